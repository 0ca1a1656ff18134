//! A status as plain tables.
//!
//! Text that a client chose goes in the last column, where its width misaligns nothing.

use std::time::{Duration, SystemTime};

use amesh_actors::status::{
    AmopStatus, ChannelStatus, Dialect, DurableSubscriptionStatus, LinkState, PeerStatus,
    RelayStatus, RevocationStatus, Status, StoreStatus, UnlinkedNode, VerificationStatus,
};
use amesh_protocol::topic::PRIVATE_PREFIX;
use indicatif::BinaryBytes;

use super::mesh;
use crate::{
    NodeId,
    calendar::{date, second},
    cli::{
        daemon::expiry,
        table::{align, table},
    },
};

/// The tree of the mesh has the rest of the unlinked nodes.
const MAX_WARNINGS: usize = 8;

const FISCO_LACKS: &str = "A FISCO link carries AMOP only: no priorities, no resend, \
    and private topics verified per node.\n";

pub(super) fn render(status: &Status, now: SystemTime) -> String {
    let parts = [
        summary(status, now),
        listeners(status),
        peers(status),
        mesh::render(status),
        channels(&status.peers),
        clients(&status.amop),
        topics(&status.amop),
        status.store.as_ref().map(stored_topics).unwrap_or_default(),
        status.store.as_ref().map(subscriptions).unwrap_or_default(),
        events(status),
    ];
    parts.into_iter().filter(|part| !part.is_empty()).collect::<Vec<_>>().join("\n")
}

fn summary(status: &Status, now: SystemTime) -> String {
    let AmopStatus { unicasts, multicasts, deliveries, pending_requests, .. } = &status.amop;
    let up = status.peers.iter().filter(|peer| peer.state == LinkState::Up).count();
    let missing = status.mesh.unlinked.iter().filter(|it| !it.barred);
    let remark =
        |count: usize, what| if count > 0 { format!(", {count} {what}") } else { String::new() };
    let is_relayed = |peer: &&PeerStatus| peer.state == LinkState::Up && !peer.relays.is_empty();
    let relayed = remark(status.peers.iter().filter(is_relayed).count(), "relayed");
    let unlinked = remark(missing.clone().count(), "node(s) of the mesh not linked");
    let uptime = humantime::format_duration(Duration::from_secs(status.uptime_seconds));
    let state = if status.draining { "draining after" } else { "up for" };
    let row = |name: &str, value| [name.to_owned(), value];
    let mut rows = vec![
        row("Node", status.node_id.to_string()),
        row("State", format!("{state} {uptime}, version {}", status.version)),
        row("Links", format!("{up} of {} up{relayed}{unlinked}", status.peers.len())),
        row("Unicasts", format!("{unicasts} from clients, {pending_requests} open")),
        row("Multicasts", format!("{multicasts} from clients")),
        row("Deliveries", format!("{deliveries} to subscribers")),
    ];
    // A node of the first release has no name and no budget.
    if !status.name.is_empty() {
        rows.insert(0, row("Name", status.name.clone()));
    }
    if status.memory_limit > 0 {
        rows.push(row(
            "Memory",
            format!(
                "{} of {} for messages",
                bytes(status.memory_bytes),
                bytes(status.memory_limit)
            ),
        ));
    }
    if let Some(store) = &status.store {
        let oldest =
            store.oldest.map(|at| format!(", the oldest from {}", second(at))).unwrap_or_default();
        let (size, limit) = (bytes(store.size), bytes(store.max_size));
        rows.push(row("Store", format!("{size} of {limit}, {} messages{oldest}", store.messages)));
        let failure = store.failure.iter().map(|cause| format!("the store has failed: {cause}"));
        let refused = (store.refused > 0)
            .then(|| format!("the store has refused {} publishes", store.refused));
        let damage = store.damage.iter().filter(|&it| Some(it) != store.failure.as_ref()).cloned();
        let warnings = failure.chain(damage).chain(store.warning.clone()).chain(refused);
        rows.extend(warnings.map(|warning| row("Warning", warning)));
    }
    if let Some(relay) = &status.mesh.relay {
        let RelayStatus { tunnels, max_tunnels, refused, .. } = relay;
        let (passed, queued) = (bytes(relay.bytes), bytes(relay.queued_bytes));
        rows.push(row("Relay", format!("{tunnels} of {max_tunnels} tunnels, {passed} passed on, {queued} queued, {refused} refused")));
    }
    for UnlinkedNode { name, peer_of, cause, .. } in missing.take(MAX_WARNINGS) {
        rows.push(row("Warning", format!("no link to {name}, a peer of {peer_of}. {cause}")));
    }
    for RevocationStatus { issuer, issued, entries, .. } in &status.revocation_lists {
        rows.push(row("Revoked", format!("{entries} entries, by {issuer} on {}", date(*issued))));
    }
    for peer in status.peers.iter().filter(|peer| peer.skipped > 0) {
        rows.push(row(
            "Warning",
            format!("peer {} has missed {} multicasts", label(peer), peer.skipped),
        ));
    }
    for (listener, &at) in &status.certificate_expiry {
        rows.extend(expiry::warning(listener, at, now).map(|warning| row("Warning", warning)));
    }
    align(&rows)
}

fn listeners(status: &Status) -> String {
    let rows = status.listeners.iter().map(|(name, address)| {
        let expiry = status.certificate_expiry.get(name).map(|&at| second(at));
        [name.clone(), address.to_string(), or_dash(expiry)]
    });
    table(["LISTENER", "ADDRESS", "CERTIFICATE EXPIRES"], rows)
}

/// Those in trouble come first.
fn peers(status: &Status) -> String {
    let peers = &status.peers;
    let mut sorted = Vec::from_iter(peers);
    sorted.sort_by_key(|peer| {
        (peer.state == LinkState::Up, peer.heartbeat_misses == 0 && !peer.slow, &peer.name)
    });
    let rows = sorted.into_iter().map(|peer| {
        let state = match (peer.state, peer.heartbeat_misses) {
            (LinkState::Up, misses @ 1..) => format!("up, {misses} missed"),
            (LinkState::Up, _) if peer.slow => "up, slow".to_owned(),
            (state, _) => format!("{state:?}").to_lowercase(),
        };
        let rtt = peer.rtt_micros.filter(|_| peer.state == LinkState::Up);
        [
            label(peer),
            if peer.relays.is_empty() {
                peer.address.clone()
            } else {
                format!("via {}", mesh::path(status, peer).join(" > "))
            },
            state,
            or_dash(peer.dialect.map(|dialect| format!("{dialect:?}").to_lowercase())),
            or_dash(rtt.map(|micros| format!("{:.2} ms", micros as f64 / 1e3))),
            bytes(peer.bytes_sent),
            bytes(peer.bytes_received),
            peer.reconnects.to_string(),
            or_dash(peer.last_close.as_ref()),
        ]
    });
    let head = [
        "PEER",
        "ADDRESS",
        "LINK",
        "DIALECT",
        "RTT",
        "SENT",
        "RECEIVED",
        "RECONNECTS",
        "LAST CLOSE",
    ];
    let any_fisco = peers.iter().any(|peer| peer.dialect == Some(Dialect::Fisco));
    table(head, rows) + if any_fisco { FISCO_LACKS } else { "" }
}

/// Only the channels that hold something: on a healthy node, few or none.
fn channels(peers: &[PeerStatus]) -> String {
    let holds_bytes =
        |channel: &&ChannelStatus| channel.queued_bytes > 0 || channel.resend_bytes > 0;
    let rows = peers.iter().flat_map(|peer| {
        peer.channels.iter().filter(holds_bytes).map(|channel| {
            let (queued, kept) = (bytes(channel.queued_bytes), bytes(channel.resend_bytes));
            [label(peer), queued, kept, channel.name.clone()]
        })
    });
    table(["PEER", "QUEUED", "KEPT FOR RESEND", "CHANNEL"], rows)
}

fn clients(amop: &AmopStatus) -> String {
    let rows = amop.clients.iter().map(|client| {
        [
            client.id.to_string(),
            name_and_id(client.certificate_name.as_deref(), client.key_id),
            client.port.clone(),
            client.address.clone(),
            client.topics.to_string(),
            bytes(client.queued_bytes) + if client.slow { ", slow" } else { "" },
            client.name.clone(),
        ]
    });
    table(["CLIENT", "NAME", "PORT", "FROM", "TOPICS", "QUEUED", "CALLS ITSELF"], rows)
        + &rest(amop.clients.len(), amop.client_count, "clients")
}

fn topics(amop: &AmopStatus) -> String {
    let rows = amop.topics.iter().map(|topic| {
        let access = match topic.verification {
            None if topic.name.starts_with(PRIVATE_PREFIX) => "private".to_owned(),
            None => "public".to_owned(),
            Some(VerificationStatus { passed, checking, failed, .. }) => {
                format!("{passed} passed, {checking} checking, {failed} failed")
            }
        };
        let (here, elsewhere) = (topic.local_subscribers, topic.remote_subscribers);
        [here.to_string(), elsewhere.to_string(), access, topic.name.clone()]
    });
    table(["SUBSCRIBERS HERE", "ELSEWHERE", "ACCESS", "TOPIC"], rows)
        + &rest(amop.topics.len(), amop.topic_count, "topics")
}

fn stored_topics(store: &StoreStatus) -> String {
    let rows = store
        .topics
        .iter()
        .map(|it| [it.messages.to_string(), bytes(it.bytes), second(it.oldest), it.name.clone()]);
    table(["STORED", "SIZE", "OLDEST", "DURABLE TOPIC"], rows)
        + &rest(store.topics.len(), store.topic_count, "stored topics")
}

fn subscriptions(store: &StoreStatus) -> String {
    let rows = &store.subscriptions;
    subscription_table(rows, true)
        + &rest(rows.len(), store.subscription_count, "durable subscriptions")
}

/// `is_live` says whether the rows count connections.
pub(in crate::cli) fn subscription_table(
    rows: &[DurableSubscriptionStatus],
    is_live: bool,
) -> String {
    let rows = rows.iter().map(|it| {
        let absence = if is_live && it.connections == 0 { ", away" } else { "" };
        [
            it.backlog.to_string(),
            bytes(it.backlog_bytes),
            name_and_id(Some(&it.node), Some(it.node_id)),
            it.client.clone() + absence,
            it.name.clone(),
            it.topic.clone(),
        ]
    });
    table(["BACKLOG", "SIZE", "NODE", "CLIENT", "SUBSCRIPTION", "TOPIC"], rows)
}

fn events(status: &Status) -> String {
    let kinds = [
        ("undelivered", &status.undelivered),
        ("error to a client", &status.amop.failures),
        ("denied by a rule", &status.denials),
        ("actor restart", &status.restarts),
        ("connection closed", &status.closes),
    ];
    let rows = kinds.into_iter().flat_map(|(kind, causes)| {
        let causes = causes.iter().filter(|&(_, &times)| times > 0);
        causes.map(move |(cause, times)| [kind.to_owned(), times.to_string(), cause.clone()])
    });
    table(["EVENT", "TIMES", "CAUSE"], rows)
}

fn rest(listed: usize, total: usize, things: &str) -> String {
    match total {
        0 => format!("No {things}.\n"),
        _ if listed < total => format!("These are the first {listed} of {total} {things}.\n"),
        _ => String::new(),
    }
}

fn label(peer: &PeerStatus) -> String {
    name_and_id(peer.name.as_deref(), peer.node_id)
}

fn name_and_id(name: Option<&str>, id: Option<NodeId>) -> String {
    match (name, id) {
        (Some(name), Some(id)) => format!("{name} ({})", id.short()),
        _ => or_dash(id.as_ref().map(NodeId::short)),
    }
}

fn bytes(count: u64) -> String {
    BinaryBytes(count).to_string()
}

fn or_dash(value: Option<impl ToString>) -> String {
    value.map_or_else(|| "-".to_owned(), |value| value.to_string())
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::admin::sample;

    #[test]
    fn the_tables_show_one_of_everything() {
        let now = SystemTime::UNIX_EPOCH + Duration::from_secs(999_000_000);
        assert_eq!(render(&sample::status(), now), include_str!("sample.txt"));
    }
}
