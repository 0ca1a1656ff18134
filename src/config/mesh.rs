//! The keys of relays and discovery, which are under `[p2p]`.

use amesh_actors::settings::MeshSettings;
use amesh_protocol::{identity::NodeId, mesh::MAX_ADDRESSES};

use super::{ConfigBuilder, ConfigError, toml_reader::Reader, values};

/// Beyond this, the next relay would ignore the tunnels from this one.
const MAX_TUNNELS: usize = 60_000;

impl ConfigBuilder {
    /// Whether this node carries the links of nodes that cannot reach each other. It cannot read them.
    pub fn relay(mut self, is_relay: bool) -> Self {
        self.mesh.is_relay = is_relay;
        self
    }

    /// As a relay, carries only the tunnels that come from these neighbours or go to them.
    pub fn relay_for(mut self, nodes: impl IntoIterator<Item = NodeId>) -> Self {
        self.mesh.relay_for.extend(nodes);
        self
    }

    /// How many tunnels a relay carries at once.
    pub fn max_tunnels(mut self, count: usize) -> Self {
        self.mesh.max_tunnels = count;
        self
    }

    /// Bytes per second that a relay passes on in each direction of a tunnel, or `None` for no limit.
    pub fn tunnel_rate(mut self, rate: Option<u64>) -> Self {
        self.mesh.tunnel_rate = rate;
        self
    }

    /// Whether this node's own links may run through relays, as they do by default.
    pub fn tunnels(mut self, has_tunnels: bool) -> Self {
        self.mesh.has_tunnels = has_tunnels;
        self
    }

    /// Whether this node dials the nodes that its peers tell of.
    pub fn discover(mut self, discovers: bool) -> Self {
        self.mesh.discovers = discovers;
        self
    }

    /// Where other nodes may dial this one, each as `host:port`, in place of its peer port. With an
    /// empty list, they learn no address.
    pub fn advertise(mut self, addresses: impl IntoIterator<Item: ToString>) -> Self {
        self.mesh.advertise = Some(addresses.into_iter().map(|it| it.to_string()).collect());
        self
    }
}

pub(super) fn read(file: &Reader<'_>) -> Result<MeshSettings, ConfigError> {
    let (default, switch) = (MeshSettings::default(), |key| file.get(key, |value| value.switch()));
    let count =
        file.get("p2p.max_tunnels", |it| Ok(it.number()?.try_into().unwrap_or(usize::MAX)))?;
    let rate = file.get("p2p.tunnel_rate", |it| {
        it.text().map_or_else(|_| it.number().map(Some), values::rate)
    })?;
    let advertise = file.list("p2p.advertise", |address| Ok(address.trim().to_owned()))?;
    Ok(MeshSettings {
        is_relay: switch("p2p.relay")?.unwrap_or(default.is_relay),
        relay_for: file
            .list("p2p.relay_for", |id| id.parse::<NodeId>().map_err(|why| why.to_string()))?,
        max_tunnels: count.unwrap_or(default.max_tunnels),
        tunnel_rate: rate.flatten(),
        has_tunnels: switch("p2p.tunnels")?.unwrap_or(default.has_tunnels),
        discovers: switch("p2p.discover")?.unwrap_or(default.discovers),
        advertise: file.has("p2p.advertise").then_some(advertise),
    })
}

/// The key at fault, and the cause.
pub(super) fn check(mesh: &MeshSettings) -> Result<(), (&'static str, String)> {
    let advertised = mesh.advertise.as_deref().unwrap_or_default();
    for address in advertised {
        values::check_peer(address).map_err(|cause| ("p2p.advertise", cause))?;
        if address.parse::<std::net::SocketAddr>().is_ok_and(|it| it.ip().is_unspecified()) {
            return Err(("p2p.advertise", format!("no other node can dial {address:?}")));
        }
    }
    if advertised.len() > MAX_ADDRESSES {
        return Err(("p2p.advertise", format!("it may have {MAX_ADDRESSES} addresses at most")));
    }
    if !(1..=MAX_TUNNELS).contains(&mesh.max_tunnels) {
        return Err(("p2p.max_tunnels", format!("it must be from 1 to {MAX_TUNNELS}")));
    }
    if mesh.tunnel_rate.is_some_and(|rate| rate < 1024) {
        return Err(("p2p.tunnel_rate", r#"it must be at least 1 KiB/s, or "unlimited""#.into()));
    }
    Ok(())
}

/// A warning for limits that have no relay to apply to.
pub(super) fn surprise(mesh: &MeshSettings) -> Option<String> {
    let has_limits = !mesh.relay_for.is_empty() || mesh.tunnel_rate.is_some();
    (has_limits && !mesh.is_relay)
        .then(|| "relay_for and tunnel_rate do nothing without relay = true".to_owned())
}
