//! The right to be a peer's one link.

use std::sync::Arc;

use actix::prelude::*;
use amesh_protocol::close::{Cause, CloseReason};

use crate::Peer;

/// Sent exactly once for each lease.
#[derive(Message)]
#[rtype(result = "()")]
pub(super) struct LinkEnded {
    pub peer: Peer,
    pub link: u64,
    pub reason: CloseReason,
}

/// Tells the supervisor when it is dropped, so no path of failure leaves a dead link in place.
pub(crate) struct LinkGuard {
    pub peer: Peer,
    link: u64,
    supervisor: Recipient<LinkEnded>,
    reason: CloseReason,
    _socket: Arc<()>,
}

impl LinkGuard {
    pub(super) fn new(peer: Peer, link: u64, supervisor: Recipient<LinkEnded>) -> Self {
        let _socket = peer.commons().sockets.clone();
        // Until an actor holds it, only the handshake's time limit can drop it.
        Self { peer, link, supervisor, reason: Cause::HandshakeTimeout.into(), _socket }
    }

    /// An actor holds it now, and only a panic can drop it without a reason.
    pub fn begin(&mut self) {
        self.reason = Cause::Panic.into();
    }

    /// Gives the reason. The holder must deliver nothing after it drops the lease.
    pub fn end(&mut self, reason: CloseReason) {
        self.reason = reason;
    }
}

impl Drop for LinkGuard {
    fn drop(&mut self) {
        self.supervisor.do_send(LinkEnded {
            peer: self.peer.clone(),
            link: self.link,
            reason: self.reason.clone(),
        });
    }
}
