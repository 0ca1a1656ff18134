//! Which of the addresses that other nodes tell of may be dialled.

use std::net::{IpAddr, SocketAddr};

/// The most addresses of one node.
pub const MAX_ADDRESSES: usize = 4;

/// Whether a learnt address may be dialled. `is_local` says that it was told by a node on this host.
///
/// Otherwise a member could have this node call services that only its own host can reach.
pub fn may_dial(address: SocketAddr, is_local: bool) -> bool {
    let ip = address.ip().to_canonical();
    let is_special = match ip {
        // 0.0.0.0/8 leads to this host.
        IpAddr::V4(ip) => ip.is_link_local() || ip.is_broadcast() || ip.octets()[0] == 0,
        IpAddr::V6(ip) => ip.is_unicast_link_local() || ip.is_unspecified(),
    };
    address.port() != 0 && !is_special && !ip.is_multicast() && (is_local || !ip.is_loopback())
}
