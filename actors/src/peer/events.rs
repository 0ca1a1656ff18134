//! What a reactor is told of peers.

use std::sync::{Arc, atomic::AtomicBool};

use actix::Recipient;
use amesh_protocol::{close::CloseReason, envelope::Envelope, link::Span};

use super::{handle::Peer, outbox::ChannelParams};
use crate::{flow::Credit, runtime::LiveGuard};

/// What every reactor's actor is told, the built-in ones included.
#[derive(actix::Message)]
#[rtype(result = "()")]
pub(crate) enum ReactorEvent {
    Joined(Peer),
    /// The peer has a link again. Applications are not told.
    Resumed(Peer),
    /// The guard counts the session as unread.
    Left(Peer, CloseReason, LiveGuard),
    /// The peer is not acknowledged until the credit is dropped.
    Messages {
        peer: Peer,
        channel: u8,
        envelopes: Vec<Envelope>,
        credit: Credit,
    },
    /// Each comes with whether the peer may have it.
    Undelivered {
        peer: Peer,
        channel: u8,
        messages: Vec<(Span, bool)>,
        reason: CloseReason,
        _unread: LiveGuard,
    },
    /// No second one is sent until `is_pending` is cleared.
    StateChanged {
        peer: Peer,
        is_pending: Arc<AtomicBool>,
    },
}

/// A reactor, as the supervisor knows it.
#[derive(Clone)]
pub(crate) struct Registration {
    /// Its channels, with the limits that we offer.
    pub channels: Vec<ChannelParams>,
    pub mailbox: Recipient<ReactorEvent>,
    pub is_built_in: bool,
}
