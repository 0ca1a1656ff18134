//! What the router keeps of subscriptions on patterns.

use std::{
    cell::Cell,
    collections::{BTreeMap, VecDeque},
    rc::Rc,
    time::Instant,
};

use bytes::Bytes;

use super::interest_table::InterestTable;
use crate::amop::{ClientId, Interest, PeerId, SubscriptionId, Tag};

/// The most subscriptions of one client that one message may match.
pub(super) const MAX_CLIENT_MATCHES: usize = 1024;

/// A client's subscription on a pattern.
pub(super) struct Subscription {
    pub client: ClientId,
    pub id: SubscriptionId,
    pub interest: Interest,
    pub is_watcher: bool,
    pub delivered: Cell<u64>,
    /// It ends when it has had this many messages.
    pub limit: Cell<u64>,
    /// It has been ended, and takes only what peers have drawn it for.
    pub is_lingering: Cell<bool>,
    pub is_forbidden: Cell<bool>,
}

/// One peer's subscribers of an interest, as it claims them.
pub(super) struct PeerInterest {
    pub peer: PeerId,
    pub subscribers: u32,
    /// Those that are no watchers.
    pub responders: u32,
}

/// What the router keeps of one client's subscriptions on patterns.
#[derive(Default)]
pub(super) struct ClientPatterns {
    pub by_id: BTreeMap<SubscriptionId, Rc<Subscription>>,
    /// What they count as in the node's limit.
    pub weight: usize,
    pub has_no_echo: bool,
    /// How many of its subscriptions have begun to linger, and how many of those have ended.
    pub lingers_begun: usize,
    pub lingers_ended: usize,
    /// A NATS client drains by an unsubscription and a flush, and drops what comes after that.
    /// Each flush is kept with `lingers_begun` as it was then.
    pub held_flushes: VecDeque<(usize, Tag)>,
}

impl ClientPatterns {
    pub fn lingering(&self) -> usize {
        self.lingers_begun - self.lingers_ended
    }
}

/// The subscriptions on patterns that this node knows of.
#[derive(Default)]
pub(super) struct Patterns {
    /// Apart from those of peers, so that a peer's patterns cannot slow its own messages here.
    pub local: InterestTable<Rc<Subscription>>,
    pub remote: InterestTable<PeerInterest>,
    /// How many subscriptions this node's state counts for each interest, and how many only watch.
    pub announced: foldhash::HashMap<Interest, u32>,
    pub watchers: foldhash::HashMap<Interest, u32>,
    /// And for each topic, for the peers that know no patterns.
    pub literal: foldhash::HashMap<Bytes, u32>,
    pub lingering: VecDeque<(Instant, Rc<Subscription>)>,
}
