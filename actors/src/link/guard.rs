//! The right to be a peer's one link, and what the link reports to the supervisor.

use actix::Recipient;
use amesh_protocol::close::{Cause, CloseReason};

use crate::{peer::Peer, runtime::LiveGuard};

/// From the link with this number.
#[derive(actix::Message)]
#[rtype(result = "()")]
pub(crate) struct LinkReport {
    pub peer: Peer,
    pub link: u64,
    pub event: LinkEvent,
}

pub(crate) enum LinkEvent {
    /// Nothing came for one more period.
    Silence,
    /// Something came after a silence. Other traffic is never reported.
    SignOfLife,
    /// Sent exactly once for each link.
    Ended(CloseReason),
}

/// Tells the supervisor when it is dropped, so no path of failure leaves a dead link in place.
pub(crate) struct LinkGuard {
    pub peer: Peer,
    link: u64,
    supervisor: Recipient<LinkReport>,
    reason: CloseReason,
    _socket: LiveGuard,
}

impl LinkGuard {
    pub fn new(peer: Peer, link: u64, supervisor: Recipient<LinkReport>) -> Self {
        let _socket = peer.context().sockets.add_one();
        // Until an actor holds it, only the handshake's time limit can drop it.
        Self { peer, link, supervisor, reason: Cause::HandshakeTimeout.into(), _socket }
    }

    /// An actor holds it now, and only a panic can drop it without a reason.
    pub fn begin(&mut self) {
        self.reason = Cause::Panic.into();
    }

    pub fn report(&self, event: LinkEvent) {
        self.supervisor.do_send(LinkReport { peer: self.peer.clone(), link: self.link, event });
    }

    /// Ends the link. Its actor must deliver nothing afterwards.
    pub fn end(mut self, reason: CloseReason) {
        self.reason = reason;
    }
}

impl Drop for LinkGuard {
    fn drop(&mut self) {
        self.report(LinkEvent::Ended(self.reason.clone()));
    }
}
