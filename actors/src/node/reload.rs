//! Applies new settings to a running node.

use super::{Handle, Stopped};
use crate::{
    router::ToRouter,
    session::ToClient,
    settings::{AbefPort, Port, Settings, Tuning},
    supervisor::Reloaded,
};

impl Handle {
    /// Applies the peers, lists and certificates of `new`, and closes whoever they no longer allow.
    /// Returns the names of the other settings that differ, which stay as they are.
    pub async fn reload(&self, new: Settings) -> Result<Vec<String>, Stopped> {
        let (merged, need_restart) = merge(&self.commons.settings(), new);
        self.commons.replace_settings(merged);
        self.router.do_send(ToRouter::TellClients(|| ToClient::Recheck));
        self.switch.supervisor.send(Reloaded).await.map_err(|_| Stopped)?;
        Ok(need_restart.into_iter().map(str::to_owned).collect())
    }
}

fn merge(old: &Settings, new: Settings) -> (Settings, Vec<&'static str>) {
    let sdk_listen = |settings: &Settings| settings.sdk.as_ref().map(|port| port.listen);
    let abef_listen = |settings: &Settings| settings.abef.as_ref().map(|port| port.listen);
    let abef_has_tls = |settings: &Settings| settings.abef.as_ref().map(|port| port.tls.is_some());
    let is_same_node = old.p2p.tls.node_id() == new.p2p.tls.node_id();
    let fixed = [
        ("the node's key", !is_same_node),
        ("[p2p] listen", old.p2p.listen != new.p2p.listen),
        ("[sdk] listen", sdk_listen(old) != sdk_listen(&new)),
        ("[abef] listen, and with it the rest of [abef]", abef_listen(old) != abef_listen(&new)),
        (
            "[abef] TLS, and with it the rest of [abef]",
            abef_has_tls(old).zip(abef_has_tls(&new)).is_some_and(|(old, new)| old != new),
        ),
        ("[fisco]", old.fisco != new.fisco),
        ("[topics]", old.high_topics != new.high_topics || old.bulk_topics != new.bulk_topics),
    ];
    let mut need_restart: Vec<_> =
        fixed.into_iter().filter_map(|(name, differs)| differs.then_some(name)).collect();
    need_restart.extend(differences(&old.tuning, &new.tuning));

    // The peer port's TLS is built for one dialect and one identity.
    let keeps_tls = !is_same_node || old.fisco.is_some() != new.fisco.is_some();
    if keeps_tls {
        need_restart.push("[p2p] cert, ca and crl");
    }
    let tls = if keeps_tls { old.p2p.tls.clone() } else { new.p2p.tls };
    let merged = Settings {
        p2p: Port { listen: old.p2p.listen, tls, allow_ips: new.p2p.allow_ips },
        sdk: old.sdk.clone().map(|old| Port { listen: old.listen, ..new.sdk.unwrap_or(old) }),
        abef: old.abef.clone().map(|old| {
            // A whitelist is only safe with the address and the TLS that it was written for.
            let is_alike =
                |new: &AbefPort| new.listen == old.listen && new.tls.is_some() == old.tls.is_some();
            new.abef.filter(is_alike).unwrap_or(old)
        }),
        peers: new.peers,
        nodes: new.nodes,
        chain_id: new.chain_id,
        ..old.clone()
    };
    (merged, need_restart)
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
        window packet_size max_message send_rate receive_rate outgoing_limit client_queue
        total_client_queue max_clients max_peers max_handshakes max_client_topics max_node_topics
        max_pending_requests max_restarts
    );
    fields.into_iter().filter_map(|(name, differs)| differs.then_some(name)).collect()
}
