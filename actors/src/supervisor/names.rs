//! A name in `peers` with several addresses, as a Kubernetes service has. Each of them is dialled.

use std::time::Duration;

use actix::prelude::*;

use super::actor::Supervisor;
use crate::link::Resolved;

/// How often the names are resolved while nothing is dialled.
const RESOLVE_PERIOD: Duration = Duration::from_secs(15);

impl Handler<Resolved> for Supervisor {
    type Result = ();

    fn handle(&mut self, Resolved { target, addresses }: Resolved, context: &mut Context<Self>) {
        let Some(target) = self.targets.get_mut(&target) else { return };
        let before = target.evidence.several();
        target.evidence.addresses = addresses;
        target.evidence.had_several |= !before.is_empty();
        for session in self.members.values().filter_map(|member| member.session.as_ref()) {
            target.evidence.consider(session);
        }
        if target.evidence.several() != before {
            self.follow_configured_peers(context);
        }
    }
}

impl Supervisor {
    /// The addresses in `peers`, and then those behind the names that are dialled.
    pub(super) fn configured_addresses(&self) -> Vec<String> {
        let listed = self.node.settings().peers.clone();
        let names =
            self.targets.iter().filter(|(name, it)| !it.is_configured || listed.contains(name));
        let behind =
            names.flat_map(|(_, it)| it.evidence.several()).take(self.node.tuning.max_peers);
        let behind = Vec::from_iter(behind.map(|address| address.to_string()));
        [listed, behind].concat()
    }

    /// An address for the status, with the name that it comes from if that is what the config has.
    pub(super) fn with_name(&self, address: &str) -> String {
        let Ok(literal) = address.parse() else { return address.to_owned() };
        match self.targets.iter().find(|(_, it)| it.evidence.several().contains(&literal)) {
            Some((name, _)) => format!("{address} (from {name})"),
            None => address.to_owned(),
        }
    }

    pub(super) fn resolve_names_later(&self, context: &mut Context<Self>) {
        context.run_interval(RESOLVE_PERIOD, |this, context| {
            let names =
                this.targets.keys().filter(|it| it.parse::<std::net::SocketAddr>().is_err());
            let (names, network) = (Vec::from_iter(names.cloned()), this.network.clone());
            let supervisor = context.address();
            // One at a time, since each takes a thread.
            let resolving = async move {
                for target in names {
                    if let Ok(addresses) = network.resolve(&target).await {
                        supervisor.do_send(Resolved { target, addresses });
                    }
                }
            };
            context.spawn(fut::wrap_future(async {
                let _ = tokio::time::timeout(RESOLVE_PERIOD, resolving).await;
            }));
        });
    }
}
