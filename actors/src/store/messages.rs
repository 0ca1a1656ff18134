//! What the store and the router send each other.

use std::sync::Arc;

use amesh_protocol::amop::{
    ClientId, Message, Tag,
    durable::{Notice, Publication, Request, Stamp, Stored},
};
use bytes::Bytes;

use crate::{
    api::status::StoreStatus,
    flow::{Charge, Credit},
    peer::Peer,
};

/// What goes through the store in a client's order.
pub(crate) enum Item {
    Publication(Publication),
    Flush(ClientId, Tag),
}

/// What became of an [`Item`]. A flush has no outcome.
pub(crate) type Outcome = Option<Result<Stored, Arc<str>>>;

/// The items of one batch of a client, which is not read further while too many are out.
pub(crate) struct Batch {
    pub items: Vec<Item>,
    pub bytes: usize,
    pub credit: Option<Credit>,
    pub _charge: Charge,
}

#[derive(actix::Message)]
#[rtype(result = "()")]
pub(crate) enum ToStore {
    Append(Batch),
    /// From a peer, or else from this node's own router.
    Requests {
        peer: Option<Peer>,
        requests: Vec<Request>,
        credit: Option<Credit>,
    },
    Joined(Peer),
    Left(Peer),
    /// The router has taken messages that were sent to it.
    Taken(usize),
    /// Apply the access rules of the present settings.
    ApplyRules,
    #[cfg(feature = "testkit")]
    Crash,
}

#[derive(actix::Message)]
#[rtype(result = "()")]
pub(crate) enum FromStore {
    Appended(Batch, Vec<Outcome>),
    Notice(Notice),
    /// For this node's own subscribers, each with the name of its publisher.
    Messages(Vec<(Stamp, Bytes, Message)>, Credit),
}

#[derive(actix::Message)]
#[rtype(result = "StoreStatus")]
pub(crate) struct DescribeStore;

/// Whether a draining node has no more acknowledgements to wait for.
#[derive(actix::Message)]
#[rtype(result = "bool")]
pub(crate) struct IsStoreIdle;

/// Answered once the positions are saved and the files are closed.
#[derive(actix::Message)]
#[rtype(result = "()")]
pub(crate) struct CloseStore;
