//! The `amesh` binary and embedded nodes, on real sockets.

#[path = "../../examples/amop_client.rs"]
pub mod example;
#[path = "../support/mod.rs"]
pub mod support;

mod admin_port;
mod bench_mesh;
mod client_on_real_nodes;
mod client_relayed_challenge;
mod config_mistakes;
mod daemon_drain;
mod daemon_reload;
mod daemon_start;
mod demo;
mod durable_commands;
mod durable_disk_faults;
mod embedded_in_a_program;
mod organisations;
mod readme;
mod relays;
mod shell_messaging;
mod status_page;
mod tutorial;
