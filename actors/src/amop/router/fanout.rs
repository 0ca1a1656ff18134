//! Holds back a peer's batches while too many of its messages wait for subscribers.
//!
//! The window bounds a channel's bytes, which subscribers share. But each subscriber needs a queue
//! entry for each message, and a window of tiny messages times many subscribers is gigabytes.

use std::{
    collections::{BTreeMap, VecDeque},
    sync::{
        Arc,
        atomic::{AtomicUsize, Ordering::SeqCst},
    },
};

use actix::{Message, Recipient};
use amesh_protocol::{amop::PeerId, envelope::Envelope};

use crate::runtime::Credit;

/// More than a default window holds, so that a lone subscriber never meets this limit.
const MAX_DELIVERIES: usize = 200_000;

/// One channel from one peer. As a message, it tells the router that the channel has room again.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Message)]
#[rtype(result = "()")]
pub(super) struct Source(pub PeerId, pub u8);

type Batch = (Vec<Envelope>, Credit);

#[derive(Default)]
struct Queue {
    batches: VecDeque<Batch>,
    deliveries: Arc<AtomicUsize>,
}

#[derive(Default)]
pub(super) struct FanoutLimiter(BTreeMap<Source, Queue>);

impl FanoutLimiter {
    pub fn push(&mut self, source: Source, batch: Batch) {
        self.0.entry(source).or_default().batches.push_back(batch);
    }

    /// The next batch, if there is room for it.
    pub fn pop(&mut self, source: Source) -> Option<Batch> {
        let queue = self.0.get_mut(&source)?;
        (queue.deliveries.load(SeqCst) < MAX_DELIVERIES).then(|| queue.batches.pop_front())?
    }

    /// Makes a batch's credit stand for the `count` deliveries that came of it too.
    pub fn charge(
        &mut self,
        source: Source,
        credit: Credit,
        count: usize,
        router: Recipient<Source>,
    ) -> Credit {
        let waiting = self.0.entry(source).or_default().deliveries.clone();
        waiting.fetch_add(count, SeqCst);
        let mut credit = Some(credit);
        Credit::new(&waiting.clone(), move || {
            drop(credit.take());
            if waiting.fetch_sub(count, SeqCst) >= MAX_DELIVERIES {
                router.do_send(source);
            }
        })
    }

    /// Forgets a peer, and returns what it had sent.
    pub fn remove(&mut self, peer: PeerId) -> Vec<(Source, Batch)> {
        let sources: Vec<_> = self
            .0
            .range(Source(peer, 0)..=Source(peer, u8::MAX))
            .map(|(&source, _)| source)
            .collect();
        let mut batches = Vec::new();
        for source in sources {
            if let Some(queue) = self.0.remove(&source) {
                batches.extend(queue.batches.into_iter().map(|batch| (source, batch)));
            }
        }
        batches
    }
}
