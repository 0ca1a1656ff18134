//! A status as Prometheus metrics.
//!
//! Label values are peers, channels and fixed lists of causes. Topics and clients are only
//! counted: applications choose those, and could make any number of series. Durable subscriptions
//! are the exception, and a status lists only so many.

use std::{collections::BTreeMap, fmt};

use actix_web::http::header::{Accept, Quality};
use amesh_actors::status::{
    ChannelStatus, Dialect, DurableSubscriptionStatus, LinkState, PeerStatus, Status,
    VerificationStatus,
};
use prometheus_client::{
    collector::Collector,
    encoding::{DescriptorEncoder, NoLabelSet, text},
    metrics::MetricType::{self, Counter, Gauge, Info},
    registry::Registry,
};

const OPEN_METRICS: &str = "application/openmetrics-text; version=1.0.0; charset=utf-8";
const PROMETHEUS_TEXT: &str = "text/plain; version=0.0.4; charset=utf-8";

/// The content type and the body, for a scraper with this `Accept` header.
pub(super) fn respond(status: Status, accept: Option<Accept>) -> (&'static str, String) {
    let mut acceptable = accept.unwrap_or(Accept(Vec::new()));
    acceptable.retain(|it| it.quality > Quality::ZERO);
    let is_known = |kind: &&str| ["application/openmetrics-text", "text/plain"].contains(kind);
    match acceptable.ranked().iter().map(|it| it.essence_str()).find(is_known) {
        Some("application/openmetrics-text") => (OPEN_METRICS, encode(status)),
        _ => (PROMETHEUS_TEXT, to_prometheus_text(&encode(status))),
    }
}

/// The samples are the same in both formats. The older one has no `info` type, and names a family as
/// its samples are named.
fn to_prometheus_text(open_metrics: &str) -> String {
    let (mut text, mut help) = (String::with_capacity(open_metrics.len()), "");
    for line in open_metrics.lines() {
        if let Some(rest) = line.strip_prefix("# HELP ") {
            help = rest.split_once(' ').unwrap_or_default().1;
        } else if let Some((name, kind)) =
            line.strip_prefix("# TYPE ").and_then(|it| it.split_once(' '))
        {
            let (suffix, kind) = match kind {
                "counter" => ("_total", kind),
                "info" => ("_info", "gauge"),
                _ => ("", kind),
            };
            text += &format!("# HELP {name}{suffix} {help}\n# TYPE {name}{suffix} {kind}\n");
        } else {
            text.extend([line, "\n"]);
        }
    }
    text
}

fn encode(status: Status) -> String {
    let mut registry = Registry::with_prefix("amesh");
    registry.register_collector(Box::new(Snapshot(status)));
    let mut body = String::new();
    text::encode(&mut body, &registry).expect("a String takes every write");
    body
}

#[derive(Debug)]
struct Snapshot(Status);

impl Collector for Snapshot {
    fn encode(&self, encoder: DescriptorEncoder) -> fmt::Result {
        let mut metrics = Metrics { encoder, status: &self.0 };
        metrics.node()?;
        metrics.amop()?;
        metrics.store()?;
        metrics.mesh()?;
        metrics.peers()?;
        metrics.channels()
    }
}

/// A metric's type, name and help.
type Metric = (MetricType, &'static str, &'static str);
type Labels = Vec<(&'static str, String)>;

struct Metrics<'a, 'out> {
    encoder: DescriptorEncoder<'out>,
    status: &'a Status,
}

#[rustfmt::skip] // One metric reads best as one row.
impl Metrics<'_, '_> {
    fn node(&mut self) -> fmt::Result {
        let status = self.status;
        let identity = vec![("node_id", status.node_id.to_string()), ("version", status.version.clone())];
        self.family((Info, "node", "This node"), [(identity, 1.0)])?;
        self.family((Gauge, "node_name", "The name of its certificate"), [(vec![("node_id", status.node_id.to_string()), ("name", status.name.clone())], 1.0)])?;
        self.single((Gauge, "uptime_seconds", "Time since the node started"), status.uptime_seconds as f64)?;
        self.single((Gauge, "draining", "1 while the node shuts down"), status.draining.into())?;
        self.single((Gauge, "memory_bytes", "Bytes of the memory budget that messages take"), status.memory_bytes as f64)?;
        self.single((Gauge, "memory_limit_bytes", "The memory budget"), status.memory_limit as f64)?;
        self.by((Gauge, "certificate_expiry_timestamp_seconds", "When a listener's chain expires"), "listener", &status.certificate_expiry)?;
        self.by((Counter, "undelivered", "Accepted messages that were not delivered"), "cause", &status.undelivered)?;
        self.by((Counter, "closes", "Closed and refused connections"), "reason", &status.closes)?;
        let denials = ["client", "node"].into_iter().flat_map(|kind| ["publish", "subscribe"].map(|action| {
            let count = status.denials.get(&format!("{kind}_{action}")).copied().unwrap_or(0);
            (vec![("kind", kind.to_owned()), ("action", action.to_owned())], count as f64)
        }));
        self.family((Counter, "access_denials", "What access rules have stopped"), denials)?;
        self.single((Counter, "log_lines_dropped", "Log lines of this process that stderr did not take"), crate::stderr::dropped_lines() as f64)?;
        self.by((Counter, "actor_restarts", "Panics that were survived"), "actor", &status.restarts)
    }

    fn amop(&mut self) -> fmt::Result {
        let amop = &self.status.amop;
        self.single((Gauge, "clients", "Connected clients"), amop.client_count as f64)?;
        self.single((Gauge, "client_queue_bytes", "Bytes queued for all clients"), amop.client_queue_bytes as f64)?;
        self.single((Gauge, "topics", "Topics known to this node"), amop.topic_count as f64)?;
        self.single((Gauge, "pending_requests", "Requests that await a reply"), amop.pending_requests as f64)?;
        self.single((Counter, "unicasts", "Unicasts taken from clients"), amop.unicasts as f64)?;
        self.single((Counter, "multicasts", "Multicasts taken from clients"), amop.multicasts as f64)?;
        self.single((Counter, "deliveries", "Messages handed to subscribers"), amop.deliveries as f64)?;
        self.by((Counter, "failures", "Failures answered to clients"), "code", &amop.failures)?;

        let pairs = |verdict: &str, count: fn(VerificationStatus) -> usize| {
            let total: usize = amop.topics.iter().filter_map(|topic| topic.verification).map(count).sum();
            (vec![("verdict", verdict.to_owned())], total as f64)
        };
        let verdicts = [pairs("checking", |v| v.checking), pairs("passed", |v| v.passed), pairs("failed", |v| v.failed)];
        self.family((Gauge, "private_pairs", "Publisher and subscriber pairs of the listed private topics"), verdicts)
    }

    fn store(&mut self) -> fmt::Result {
        let Some(store) = &self.status.store else { return Ok(()) };
        self.single((Gauge, "store_bytes", "Bytes of the store that are in use"), store.size as f64)?;
        self.single((Gauge, "store_limit_bytes", "The limit on those"), store.max_size as f64)?;
        self.single((Gauge, "store_messages", "Messages that the store keeps"), store.messages as f64)?;
        self.family((Gauge, "store_oldest_timestamp_seconds", "When the oldest was stored"), store.oldest.map(|at| (Labels::new(), at as f64)))?;
        self.single((Gauge, "store_failing", "1 while the store cannot write or read"), store.failure.is_some().into())?;
        self.single((Gauge, "store_filling", "1 while unread messages take half of the store"), store.warning.is_some().into())?;
        self.single((Gauge, "store_damage", "Reports of damage since the start"), store.damage.len() as f64)?;
        self.single((Counter, "store_refused", "Durable publishes that were refused"), store.refused as f64)?;
        self.single((Gauge, "store_subscriptions", "Durable subscriptions to this store"), store.subscription_count as f64)?;
        let per_subscription = |value: fn(&DurableSubscriptionStatus) -> u64| store.subscriptions.iter().map(move |it| {
            let names = [("node", &it.node), ("client", &it.client), ("name", &it.name), ("topic", &it.topic)];
            let labels = [("peer", it.node_id.to_string())].into_iter().chain(names.map(|(key, text)| (key, text.clone())));
            (Labels::from_iter(labels), value(it) as f64)
        });
        self.family((Gauge, "subscription_backlog_messages", "Messages that a durable subscription has not acknowledged"), per_subscription(|it| it.backlog))?;
        self.family((Gauge, "subscription_backlog_bytes", "About their bytes"), per_subscription(|it| it.backlog_bytes))?;
        self.family((Gauge, "subscription_connections", "Connections that read it now"), per_subscription(|it| it.connections as u64))
    }

    fn mesh(&mut self) -> fmt::Result {
        let mesh = &self.status.mesh;
        self.single((Gauge, "unlinked_nodes", "Nodes that others have a link to, and this one has none to"), mesh.unlinked.iter().filter(|it| !it.barred).count() as f64)?;
        let Some(relay) = &mesh.relay else { return Ok(()) };
        self.single((Gauge, "relay_tunnels", "Tunnels that this relay carries"), relay.tunnels as f64)?;
        self.single((Gauge, "relay_queued_bytes", "Bytes that wait in tunnels"), relay.queued_bytes as f64)?;
        self.single((Counter, "relay_bytes", "Bytes that it has passed on"), relay.bytes as f64)?;
        self.single((Counter, "relay_refused", "Tunnels that it has refused"), relay.refused as f64)
    }

    fn peers(&mut self) -> fmt::Result {
        let peers = &self.status.peers;
        let states = [("up", LinkState::Up), ("waiting", LinkState::Waiting), ("down", LinkState::Down)].map(|(name, state)| {
            (vec![("state", name.to_owned())], peers.iter().filter(|peer| peer.state == state).count() as f64)
        });
        self.family((Gauge, "peers", "Other nodes, by the state of their link"), states)?;
        let dialects = peers.iter().filter_map(|peer| {
            let dialect = if peer.dialect? == Dialect::Fisco { "fisco" } else { "native" };
            Some((vec![peer_label(peer), ("dialect", dialect.to_owned())], 1.0))
        });
        self.family((Info, "peer", "The dialect of a link"), dialects)?;
        let names = peers.iter().filter_map(|peer| Some((vec![peer_label(peer), ("name", peer.name.clone()?)], 1.0)));
        self.family((Gauge, "peer_name", "The name of a peer's certificate"), names)?;
        self.per_peer((Gauge, "peer_up", "1 while the link is up"), |peer| Some((peer.state == LinkState::Up).into()))?;
        self.per_peer((Gauge, "peer_relays", "Relays on its latest link"), |peer| Some(peer.relays.len() as f64))?;
        self.per_peer((Gauge, "peer_rtt_seconds", "Round-trip time of the latest ping"), |peer| Some(peer.rtt_micros? as f64 / 1e6))?;
        self.per_peer((Gauge, "peer_heartbeat_misses", "Unanswered pings in a row"), |peer| Some(peer.heartbeat_misses.into()))?;
        self.per_peer((Gauge, "peer_slow", "1 while messages pile up for it at less than min_rate"), |peer| Some(peer.slow.into()))?;
        self.per_peer((Counter, "peer_skipped", "Multicasts that others got and it did not"), |peer| Some(peer.skipped as f64))?;
        self.per_peer((Counter, "peer_reconnects", "Links after the first"), |peer| Some(peer.reconnects as f64))?;
        self.per_peer((Counter, "peer_sent_bytes", "Bytes sent, before TLS"), |peer| Some(peer.bytes_sent as f64))?;
        self.per_peer((Counter, "peer_received_bytes", "Bytes received, after TLS"), |peer| Some(peer.bytes_received as f64))
    }

    fn channels(&mut self) -> fmt::Result {
        self.per_channel((Gauge, "channel_queued_bytes", "Bytes that wait for the link or the window"), |channel| channel.queued_bytes)?;
        self.per_channel((Gauge, "channel_resend_bytes", "Bytes kept until they are acknowledged"), |channel| channel.resend_bytes)?;
        self.per_channel((Counter, "channel_sent_messages", "Messages that the peer acknowledged"), |channel| channel.messages_sent)?;
        self.per_channel((Counter, "channel_received_messages", "Messages received"), |channel| channel.messages_received)
    }
}

impl Metrics<'_, '_> {
    fn single(&mut self, metric: Metric, value: f64) -> fmt::Result {
        self.family(metric, [(Labels::new(), value)])
    }

    fn by(
        &mut self,
        metric: Metric,
        label: &'static str,
        values: &BTreeMap<String, u64>,
    ) -> fmt::Result {
        let series = values.iter().map(|(key, &value)| (vec![(label, key.clone())], value as f64));
        self.family(metric, series)
    }

    fn per_peer(&mut self, metric: Metric, value: fn(&PeerStatus) -> Option<f64>) -> fmt::Result {
        let peers = self.status.peers.iter();
        self.family(metric, peers.filter_map(|peer| Some((vec![peer_label(peer)], value(peer)?))))
    }

    fn per_channel(&mut self, metric: Metric, value: fn(&ChannelStatus) -> u64) -> fmt::Result {
        let series = self.status.peers.iter().flat_map(|peer| {
            peer.channels.iter().map(move |channel| {
                let (id, name) = (channel.id.to_string(), channel.name.clone());
                (vec![peer_label(peer), ("channel", id), ("name", name)], value(channel) as f64)
            })
        });
        self.family(metric, series)
    }

    fn family(
        &mut self,
        (kind, name, help): Metric,
        series: impl IntoIterator<Item = (Labels, f64)>,
    ) -> fmt::Result {
        let mut family = self.encoder.encode_descriptor(name, help, None, kind)?;
        for (labels, value) in series {
            match kind {
                Info => family.encode_info(&labels),
                Counter => {
                    let mut counter = family.encode_family(&labels)?;
                    counter.encode_counter::<NoLabelSet, _, f64>(&(value as u64), None)
                }
                _ if value.fract() == 0.0 => {
                    family.encode_family(&labels)?.encode_gauge(&(value as i64))
                }
                _ => family.encode_family(&labels)?.encode_gauge(&value),
            }?;
        }
        Ok(())
    }
}

/// The address names only a configured peer that was never reached: an inbound one has a new
/// port, and so would have a new series, on every link.
fn peer_label(peer: &PeerStatus) -> (&'static str, String) {
    ("peer", peer.node_id.as_ref().map_or_else(|| peer.address.clone(), ToString::to_string))
}

#[cfg(test)]
mod tests {
    use std::collections::HashSet;

    use super::*;
    use crate::admin::sample;

    #[test]
    fn every_part_of_a_status_becomes_a_series() {
        let status = sample::status();
        let peer = peer_label(&status.peers[0]).1;
        let body = encode(status);
        for line in [
            "amesh_clients 3",
            r#"amesh_access_denials_total{kind="node",action="publish"} 7"#,
            r#"amesh_access_denials_total{kind="client",action="publish"} 0"#,
            &format!(r#"amesh_peer_name{{peer="{peer}",name="agencyA/<b>\"a\\"}} 1"#),
            "amesh_unicasts_total 1200",
            r#"amesh_peers{state="up"} 3"#,
            r#"amesh_peer_up{peer="bank-e.example:30300"} 0"#,
            r#"amesh_failures_total{code="100"} 4"#,
            r#"amesh_private_pairs{verdict="failed"} 1"#,
            r#"amesh_actor_restarts_total{actor="session"} 1"#,
            r#"amesh_certificate_expiry_timestamp_seconds{listener="sdk"} 4102444800"#,
            &format!(r#"amesh_peer_info{{peer="{peer}",dialect="native"}} 1"#),
            &format!(r#"amesh_peer_rtt_seconds{{peer="{peer}"}} 0.00042"#),
            &format!(r#"amesh_channel_resend_bytes{{peer="{peer}",channel="3",name="bulk"}} 2048"#),
        ] {
            assert!(body.lines().any(|found| found == line), "no {line} in\n{body}");
        }
        assert!(body.ends_with("# EOF\n"));
    }

    #[test]
    fn the_scraper_gets_the_format_that_it_prefers() {
        use actix_web::{HttpMessage, test::TestRequest};

        let answer = |accept: &str| {
            let request = TestRequest::default().insert_header(("Accept", accept));
            respond(sample::status(), request.to_http_request().get_header())
        };
        let prometheus_2 =
            "application/openmetrics-text;version=1.0.0,text/plain;version=0.0.4;q=0.5,*/*;q=0.1";
        assert_eq!(answer(prometheus_2), (OPEN_METRICS, encode(sample::status())));
        for accept in [
            "*/*",
            "",
            "text/plain,application/openmetrics-text;q=0.2",
            "application/openmetrics-text;q=0",
        ] {
            let (kind, body) = answer(accept);
            assert_eq!(kind, PROMETHEUS_TEXT, "{accept}");
            assert!(body.contains("# TYPE amesh_node_info gauge\namesh_node_info{"), "{body}");
            assert!(
                body.contains("# TYPE amesh_unicasts_total counter\namesh_unicasts_total 1200")
            );
        }
    }

    #[test]
    fn the_alert_rules_name_only_metrics_that_exist() {
        let mut status = sample::status();
        status.store = Some(Default::default());
        let body = to_prometheus_text(&encode(status));
        let words = include_str!("../../config/alerts.yml")
            .split(|it: char| !it.is_alphanumeric() && it != '_');
        let names = Vec::from_iter(words.filter(|word| word.starts_with("amesh_")));
        assert!(names.len() > 5);
        for name in names {
            assert!(body.contains(&format!("# TYPE {name} ")), "{name}");
        }
    }

    #[test]
    fn no_series_repeats_and_none_holds_text_from_a_client() {
        let body = encode(sample::status());
        let mut seen = HashSet::new();
        for line in body.lines().filter(|line| !line.starts_with('#')) {
            assert!(seen.insert(line.rsplit_once(' ').unwrap().0), "{line}");
        }
        assert!(!body.contains("script") && !body.contains("orders") && !body.contains("java"));
    }
}
