//! What the router keeps of its clients' durable subscriptions.

use std::{
    collections::{BTreeMap, BTreeSet, VecDeque},
    time::Instant,
};

use crate::amop::{
    ClientId, Sender,
    durable::{History, News, Options, Source, StoredId, SubscriptionKey, Via},
};

/// A delivery's number is these two bits, its reader, and the end of its seq. So nothing is kept for
/// each message, and no request of the router's has such a number.
const MARK: u64 = 0b01 << 62;
const SEQ_BITS: u32 = 30;

/// One connection's part in a durable subscription.
pub(super) struct DurableSubscription {
    pub client: ClientId,
    pub key: SubscriptionKey,
    pub via: Via,
    /// `None` if it only asks the stores to forget the name.
    pub options: Option<Options>,
    /// Where the name started when this node first heard of it.
    pub first_start: u64,
    /// As in [`DurableRequest`](crate::amop::DurableRequest).
    pub instance: u64,
    pub readers: BTreeMap<Source, u32>,
    /// Until then, its client is not told from how many stores it reads.
    pub confirm_by: Option<Instant>,
    /// It takes only acknowledgements now, and ends if none comes before this.
    pub leave_by: Option<Instant>,
    pub is_forbidden: bool,
    pub untold: Untold,
}

/// News that waits for room in the client's queue. It is merged, so a store cannot flood the client.
#[derive(Default)]
pub(super) struct Untold {
    pub missed: u64,
    pub refusal: Option<News>,
    pub has_sources: bool,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum ReaderState {
    Opening,
    Open,
    Refused,
}

/// A subscription at one store.
pub(super) struct Reader {
    pub subscription: u64,
    pub source: Source,
    pub state: ReaderState,
    /// Counts its pauses. A message that carries an earlier count is dropped.
    pub round: u32,
    /// It has been resumed, and has had nothing since.
    pub is_owed: bool,
    pub last_seq: u64,
    /// Its deliveries less the acknowledgements. One that came twice may be counted for ever.
    pub unacknowledged: usize,
    /// Its part of [`DurableTable::held`].
    pub held: usize,
}

#[derive(Default)]
pub(super) struct DurableTable {
    /// The stores that are ready, each with the latest message from it.
    pub sources: BTreeMap<Source, Option<StoredId>>,
    pub subscriptions: BTreeMap<u64, DurableSubscription>,
    pub readers: foldhash::HashMap<u32, Reader>,
    pub last_reader: u32,
    /// In the order in which they are resumed, each with the size of the message that did not fit.
    pub paused: VecDeque<(u32, usize)>,
    /// The subscriptions whose readers at a store wait to be opened.
    pub deferred: BTreeMap<Source, BTreeSet<u64>>,
    /// The subscriptions that clients have named, by instance and number.
    pub named: foldhash::HashMap<(u64, u32), u64>,
    /// The subscriptions that have a `confirm_by`, a `leave_by` or untold news.
    pub timed: BTreeSet<u64>,
    /// Acknowledgements that count only if their client keeps its topic until the time, oldest first.
    pub held: VecDeque<(Instant, ClientId, u64)>,
    pub history: History,
    /// Whether `history` or the latest messages have changed since they were last saved.
    pub is_unsaved: bool,
    /// Whether a name has, which should not wait.
    pub has_new_name: bool,
    /// Publications and flushes that are at this node's store.
    pub at_store: usize,
    /// Of the latest message from that store.
    pub own_sender: Option<Sender>,
}

pub(super) fn delivery_number(reader: u32, seq: u64) -> u64 {
    MARK | u64::from(reader) << SEQ_BITS | seq & ((1 << SEQ_BITS) - 1)
}

/// Whether `number` is that of a message from a store.
#[inline]
pub(crate) fn is_stored_number(number: u64) -> bool {
    reader_of(number).is_some()
}

/// The reader in a delivery's number, if it is one.
#[inline]
pub(super) fn reader_of(number: u64) -> Option<u32> {
    (number >> 62 == MARK >> 62).then_some((number >> SEQ_BITS) as u32)
}

/// The seq that is nearest to `near`, of those that end as in a delivery's number.
pub(super) fn seq_of(number: u64, near: u64) -> u64 {
    let distance = (number.wrapping_sub(near) << (64 - SEQ_BITS)) as i64 >> (64 - SEQ_BITS);
    near.wrapping_add_signed(distance)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_number_gives_back_its_reader_and_a_seq_near_the_last() {
        for (reader, seq) in [(0, 0), (7, (1 << 30) - 1), (u32::MAX, (5 << 30) + 2)] {
            let number = delivery_number(reader, seq);
            assert_eq!(reader_of(number), Some(reader));
            for near in [seq, seq + 100_000, seq.saturating_sub(100_000)] {
                assert_eq!(seq_of(number, near), seq);
            }
        }
        assert_eq!([1, 1 << 61, 1 << 63, 3 << 62].map(reader_of), [None; 4]);
    }
}
