//! Whole nodes on a simulated network and clock.

#[path = "../support/mod.rs"]
pub mod support;

mod abef_client_comes_back;
mod abef_logins_and_heartbeats;
mod abef_messages_across_the_mesh;
mod access_rules;
mod amop_on_public_topics;
mod certificates_on_open_connections;
mod channels_share_a_link;
mod client_inside_a_node;
mod discovery;
mod dishonest_peer;
mod durable_among_strangers;
mod durable_in_a_storm;
mod durable_on_every_port;
mod durable_store_damage;
mod durable_store_limits;
mod durable_topics;
mod fisco_amop;
mod fisco_link;
mod fisco_private_topics;
mod five_nodes_in_a_storm;
mod links_break_and_heal;
mod members_are_isolated;
mod members_in_a_storm;
mod memory_has_one_budget;
mod nats_among_strangers;
mod nats_port;
mod nothing_is_lost_in_an_outage;
mod overload_is_bounded;
mod panics_are_contained;
mod patterns_and_groups;
mod private_topics_stay_private;
mod reactors_on_the_switch;
mod receipts_are_true;
mod relayed_links;
mod relays_among_strangers;
mod relays_in_a_storm;
mod revocations_spread;
mod sdk3_port;
mod senders_are_known;
