//! The way back for the answers to a request that several subscribers may get.
//!
//! Such a request may have any number of answers, or none, so its node keeps no record of it. It
//! carries a ticket that names the asker, and an answer brings the ticket back. The ticket lets the
//! answer pass the access rules, and reach an inbox that the answering node has not heard of yet.

use std::{sync::Arc, time::Instant};

use bytes::{Buf, BufMut};

use super::{ClientId, PeerId};

/// Who waits for the answers.
#[derive(Clone, Copy, PartialEq, Eq, Hash, Debug)]
pub(super) enum Asker {
    /// A client that takes them all, on its subscriptions to the reply topic.
    Inbox(ClientId),
    /// The AMOP request with this number, which takes the first.
    Request(u64),
}

/// It is sealed, so only the node that made it can make another.
#[derive(Clone, Copy, PartialEq, Eq, Hash, Debug)]
pub struct Ticket {
    pub(super) asker: Asker,
    /// In milliseconds since the router's start.
    pub(super) deadline: u64,
    /// Tells it from others that are made at the same time.
    pub(super) serial: u32,
    /// After this many declines, nobody is left to answer. With 0, a decline is not wanted.
    pub(super) chances: u16,
    /// The answers are for the asker alone.
    pub(super) is_direct: bool,
    /// A keyed hash of the other fields and of the reply topic.
    pub(super) seal: u64,
}

impl Ticket {
    pub(super) fn write(&self, output: &mut Vec<u8>) {
        let (kind, number) = match self.asker {
            Asker::Inbox(ClientId(client)) => (0, client),
            Asker::Request(number) => (1, number),
        };
        output.put_u8(kind);
        output.put_u64(number);
        output.put_u64(self.deadline);
        output.put_u32(self.serial);
        output.put_u16(self.chances);
        output.put_u8(self.is_direct.into());
        output.put_u64(self.seal);
    }

    pub(super) fn read(input: &mut &[u8]) -> Option<Self> {
        let asker = match (input.try_get_u8().ok()?, input.try_get_u64().ok()?) {
            (0, client) => Asker::Inbox(ClientId(client)),
            (1, number) => Asker::Request(number),
            _ => return None,
        };
        Some(Self {
            asker,
            deadline: input.try_get_u64().ok()?,
            serial: input.try_get_u32().ok()?,
            chances: input.try_get_u16().ok()?,
            is_direct: input.try_get_u8().ok()? != 0,
            seal: input.try_get_u64().ok()?,
        })
    }
}

/// Where the answers to a request go. A port keeps it, and hands it back with each answer.
#[derive(Clone, PartialEq, Eq, Debug)]
pub struct ReplyTo {
    /// The answers' topic. It is a valid topic, and one word.
    pub topic: Arc<[u8]>,
    pub(super) ticket: Ticket,
    /// The asker's node, unless it is this one.
    pub(super) peer: Option<PeerId>,
    pub(super) channel: u8,
    /// From then on, an answer is an ordinary multicast.
    pub(super) deadline: Instant,
    /// Whether an answer is also a multicast on the topic. Otherwise the asker could make another
    /// publish where it may not, or take what another publishes there.
    pub is_shared: bool,
    /// Whether no other subscription on this node may answer.
    pub(super) is_sole: bool,
}

impl ReplyTo {
    /// Whether the asker is to be told if the client that has this leaves without an answer.
    pub fn awaits_this_client(&self) -> bool {
        self.is_sole && self.ticket.chances > 0 && matches!(self.ticket.asker, Asker::Request(_))
    }

    /// Whether the two lead to the same asker.
    pub fn has_asker_of(&self, other: &Self) -> bool {
        (self.peer, self.ticket.asker) == (other.peer, other.ticket.asker)
    }
}
