//! Applies new settings to a running node.

use amesh_protocol::tls::Endpoint;
use tokio::time::timeout;

use super::{
    handle::{Handle, STORE_WAIT, Stopped},
    parts::NodeParts,
    revocations::Spread,
};
use crate::{
    amop::{ToClient, ToRouter},
    api::settings::{IpList, NatsPort, OptionalTlsPort, Port, Settings, Tuning},
    state::ApplyRules,
    store::ToStore,
    supervisor::Reloaded,
};

impl Handle {
    /// Applies the peers, lists, access rules and certificates of `new`, and closes whoever they no
    /// longer allow. Returns the names of the other settings that differ, which stay as they are.
    pub async fn reload(&self, new: Settings) -> Result<Vec<String>, Stopped> {
        let NodeParts { node, router, registry, supervisor, revocations, .. } = &self.parts;
        let mut need_restart = node.update_settings(|settings| {
            let need_restart;
            (*settings, need_restart) = merge(settings, new);
            need_restart
        });
        let (settings, own) = (node.settings(), node.settings().p2p.tls.identity());
        if own.name != node.identity().name {
            need_restart.push("the node's name".to_owned());
        }
        router.do_send(ToRouter::TellClients(|| ToClient::Recheck));
        revocations.do_send(Spread);
        let applied = (
            router.send(ToRouter::ApplyRules),
            registry.send(ApplyRules),
            supervisor.send(Reloaded),
        );
        tokio::try_join!(applied.0, applied.1, applied.2).map_err(|_| Stopped)?;
        if let Some(store) = &self.parts.store {
            // A disk that hangs must not hang the reload.
            let applied = store.send(ToStore::ApplyRules);
            let _ = self.runtime.spawn(async { timeout(STORE_WAIT, applied).await }).await;
        }
        let (serial, rules) = (&own.serial, settings.access.as_slice().len());
        let message = format!("reloaded, with the certificate {serial} and {rules} access rule(s)");
        node.audit.write_own(log::Level::Info, "reload", &own, &message);
        Ok(need_restart)
    }
}

fn merge(old: &Settings, new: Settings) -> (Settings, Vec<String>) {
    let sdk_listen = |settings: &Settings| settings.sdk.as_ref().map(|port| port.listen);
    let listen = |port: Option<&OptionalTlsPort>| port.map(|port| port.listen);
    let is_same_node = old.p2p.tls.node_id() == new.p2p.tls.node_id();
    let mut held = HeldBack::default();
    for (name, differs) in [
        ("the node's key", !is_same_node),
        ("[p2p] listen", old.p2p.listen != new.p2p.listen),
        ("[sdk] listen", sdk_listen(old) != sdk_listen(&new)),
        ("[abef] listen", listen(old.abef.as_ref()) != listen(new.abef.as_ref())),
        ("[abef] TLS", has_switched_tls(old.abef.as_ref(), new.abef.as_ref())),
        ("[nats] listen", listen(nats_port(old)) != listen(nats_port(&new))),
        ("[nats] TLS", has_switched_tls(nats_port(old), nats_port(&new))),
        ("[store] path", old.store != new.store),
        ("[topics] durable and [store] limits", old.durable != new.durable),
        ("[fisco]", old.fisco != new.fisco),
        ("[topics]", old.high_topics != new.high_topics || old.bulk_topics != new.bulk_topics),
    ] {
        if differs {
            held.0.push(name.to_owned());
        }
    }
    held.0.extend(differences(&old.tuning, &new.tuning).into_iter().map(str::to_owned));

    let (mut p2p, mut nodes) = (new.p2p, new.nodes);
    // The peer port's TLS is built for one dialect and one identity.
    if !is_same_node || old.fisco.is_some() != new.fisco.is_some() {
        held.add("p2p", "cert and ca");
        p2p.tls = old.p2p.tls.with_crls_of(&p2p.tls);
    }
    if p2p.listen != old.p2p.listen {
        if !nodes.is_within(&old.nodes) {
            held.add("p2p", "allow_nodes and deny_nodes");
            nodes = nodes.intersection(&old.nodes);
        }
        p2p = held.narrow_port("p2p", &old.p2p, p2p);
    }
    let sdk = match (&old.sdk, new.sdk) {
        (Some(old), Some(new)) if old.listen == new.listen => Some(new),
        (Some(old), Some(new)) => Some(held.narrow_port("sdk", old, new)),
        (old, _) => old.clone(),
    };
    let abef = held.merge_optional("abef", old.abef.as_ref(), new.abef);
    let (old_nats, new_nats) = (old.nats.as_ref(), new.nats.as_ref());
    let port = held.merge_optional(
        "nats",
        old_nats.map(|it| &it.port),
        new_nats.map(|it| it.port.clone()),
    );
    let nats = port.zip(new_nats.or(old_nats)).map(|(port, options)| NatsPort {
        is_handshake_first: options.is_handshake_first && port.tls.is_some(),
        port,
        ..options.clone()
    });
    let (peers, access, chain_id) = (new.peers, new.access, new.chain_id);
    let mut merged =
        Settings { p2p, sdk, abef, nats, peers, nodes, access, chain_id, ..old.clone() };
    (merged.durable_subscribers, merged.mesh) = (new.durable_subscribers, new.mesh);
    for list in new.revocations.iter() {
        merged.revocations.insert(list.clone());
    }
    merged.apply_revocations();
    (merged, held.0)
}

/// The names of the settings that wait for a restart.
///
/// Rules that were written for another address may be unsafe on the listener that is still open.
/// So it takes from them only what shuts callers out.
#[derive(Default)]
struct HeldBack(Vec<String>);

impl HeldBack {
    fn add(&mut self, section: &str, keys: &str) {
        self.0.push(format!("[{section}] {keys}"));
    }

    fn narrow_port(&mut self, section: &str, old: &Port, new: Port) -> Port {
        Port {
            listen: old.listen,
            tls: self.narrow_tls(section, &old.tls, &new.tls),
            allow_ips: self.narrow_ips(section, &old.allow_ips, new.allow_ips),
        }
    }

    /// A list that was written for TLS is no safer on a plain port than one for another address.
    fn merge_optional(
        &mut self,
        section: &str,
        old: Option<&OptionalTlsPort>,
        new: Option<OptionalTlsPort>,
    ) -> Option<OptionalTlsPort> {
        let (Some(old), Some(new)) = (old, new) else { return old.cloned() };
        if new.listen == old.listen && new.tls.is_some() == old.tls.is_some() {
            return Some(new);
        }
        let tls = match (&old.tls, &new.tls) {
            (Some(old), Some(new)) => Some(self.narrow_tls(section, old, new)),
            (old, _) => old.clone(),
        };
        let allow_ips = self.narrow_ips(section, &old.allow_ips, new.allow_ips);
        Some(OptionalTlsPort { listen: old.listen, tls, allow_ips })
    }

    fn narrow_ips(&mut self, section: &str, old: &IpList, new: IpList) -> IpList {
        if new.is_within(old) {
            return new;
        }
        self.add(section, "allow_ips");
        new.intersection(old)
    }

    fn narrow_tls(&mut self, section: &str, old: &Endpoint, new: &Endpoint) -> Endpoint {
        if !new.has_crls_of(old) {
            self.add(section, "crl");
        }
        if new.trusts_no_more_than(old) {
            return new.with_crls_of(old);
        }
        let keys = if section == "sdk" { "cert, ca and check_cert_issuer" } else { "cert and ca" };
        self.add(section, keys);
        old.with_crls_of(new)
    }
}

fn differences(old: &Tuning, new: &Tuning) -> Vec<&'static str> {
    macro_rules! compare {
        ($($field:ident)*) => {{
            // Fails to compile if a field is missing from the list.
            let Tuning { $($field),* } = old;
            [$((stringify!($field), *$field != new.$field)),*]
        }};
    }
    let fields = compare!(
        workers busy_poll
        heartbeat_period heartbeat_misses reconnect_interval reconnect_cap handshake_timeout
        peer_wait request_timeout client_idle_timeout announce_period drain_timeout resend_cache
        window packet_size max_message send_rate receive_rate outgoing_limit memory min_rate
        client_queue total_client_queue max_clients max_peers max_handshakes max_client_topics
        max_node_topics max_pending_requests max_restarts
    );
    fields.into_iter().filter_map(|(name, differs)| differs.then_some(name)).collect()
}

fn nats_port(settings: &Settings) -> Option<&OptionalTlsPort> {
    Some(&settings.nats.as_ref()?.port)
}

fn has_switched_tls(old: Option<&OptionalTlsPort>, new: Option<&OptionalTlsPort>) -> bool {
    old.zip(new).is_some_and(|(old, new)| old.tls.is_some() != new.tls.is_some())
}
