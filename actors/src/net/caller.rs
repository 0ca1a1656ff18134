//! A connection that has not logged in.

use std::{
    fmt,
    net::SocketAddr,
    sync::{
        Arc, OnceLock,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
};

use amesh_protocol::{close::CloseReason, tls::Presented};

use crate::{context::NodeContext, runtime::Party};

/// What is known of it so far, so that a refusal at any step can name it.
pub(crate) struct Caller {
    pub address: SocketAddr,
    pub(super) node: Arc<NodeContext>,
    pub(super) presented: Presented,
    pub(super) has_finished_tls: AtomicBool,
    pub(super) opening: OnceLock<Opening>,
    port: &'static str,
    is_relayed: bool,
}

/// How a connection began.
#[derive(Clone, Copy, Default)]
pub(crate) struct Opening {
    pub first_byte: u8,
    /// Whether it was sent the port's greeting before that.
    pub was_greeted: bool,
}

impl Caller {
    pub(super) fn new(node: Arc<NodeContext>, port: &'static str, address: SocketAddr) -> Self {
        Self {
            address,
            node,
            presented: Presented::default(),
            has_finished_tls: false.into(),
            opening: OnceLock::new(),
            port,
            is_relayed: false,
        }
    }

    /// A node that calls through the relay at `address`.
    pub fn behind_relay(node: Arc<NodeContext>, address: SocketAddr) -> Self {
        Self { is_relayed: true, ..Self::new(node, "p2p", address) }
    }

    pub fn opening(&self) -> Opening {
        self.opening.get().copied().unwrap_or_default()
    }

    pub fn party(&self) -> Party {
        Party {
            identity: self.presented.identity().cloned(),
            is_verified: self.has_finished_tls.load(Relaxed),
            ..Party::new(self.port, self.address).behind_relay(self.is_relayed)
        }
    }

    pub fn report_refusal(&self, reason: &CloseReason) {
        self.node.report_refusal(&self.party(), reason);
    }
}

impl fmt::Display for Caller {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.party().fmt(f)
    }
}
