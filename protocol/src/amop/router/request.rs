//! What the router remembers of an open request.

use std::{sync::Arc, time::Instant};

use crate::{
    amop::{ClientId, ClientOrPeer, Headers, PeerId, ReplyTo, SubscriberId, Tag},
    topic::Topic,
};

/// Where a request is sent, and for a private topic the subscriber there.
pub(super) type Destination = (ClientOrPeer, Option<SubscriberId>);

/// Where its reply goes.
#[derive(Clone)]
pub(super) enum Requester {
    Client {
        client: ClientId,
        tag: Tag,
    },
    Peer {
        peer: PeerId,
        channel: u8,
        number: u64,
    },
    /// It is one answer among those that the request on `topic` may get.
    Ticket {
        source: ClientOrPeer,
        reply_to: Arc<ReplyTo>,
        topic: Topic,
    },
}

pub(super) struct Request {
    pub requester: Requester,
    pub destination: Destination,
    /// Destinations that bounced it.
    pub tried: Vec<Destination>,
    pub deadline: Instant,
    /// Of the message, once it has gone to a peer. Keeping the message would cost its memory.
    pub digest: Option<u64>,
    /// A peer that knows no headers bounces a request without them, so short ones are kept.
    pub headers: Headers,
    /// Its key in `peer_loads`: the hash of its topic, or the number of its private subscriber.
    pub load_key: Option<u64>,
}

impl Request {
    pub fn new(requester: Requester, destination: Destination, deadline: Instant) -> Self {
        Self {
            requester,
            destination,
            tried: Vec::new(),
            deadline,
            digest: None,
            headers: Headers::new(),
            load_key: None,
        }
    }
}

impl Requester {
    pub fn id(&self) -> ClientOrPeer {
        match *self {
            Self::Client { client, .. } => ClientOrPeer::Client(client),
            Self::Peer { peer, .. } => ClientOrPeer::Peer(peer),
            Self::Ticket { source, .. } => source,
        }
    }
}
