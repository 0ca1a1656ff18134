//! Holds back a peer's batches while too many of its frames wait for subscribers.
//!
//! The window bounds a channel's bytes, which subscribers share. But each subscriber needs a queue
//! entry for each message, and a window of tiny messages times a large audience is gigabytes.

use std::{
    collections::{BTreeMap, VecDeque},
    sync::{
        Arc,
        atomic::{AtomicUsize, Ordering::SeqCst},
    },
};

use actix::{Message, Recipient};
use amesh_protocol::{amop::PeerId, envelope::Envelope};

use crate::credit::Credit;

/// More than a default window holds, so that a lone subscriber never meets this limit.
const MAX_WAITING_FRAMES: usize = 200_000;

/// One channel from one peer has room again.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Message)]
#[rtype(result = "()")]
pub(super) struct Source(pub PeerId, pub u8);

type Batch = (Vec<Envelope>, Credit);

#[derive(Default)]
struct Queue {
    batches: VecDeque<Batch>,
    waiting_frames: Arc<AtomicUsize>,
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
        (queue.waiting_frames.load(SeqCst) < MAX_WAITING_FRAMES)
            .then(|| queue.batches.pop_front())?
    }

    /// Makes a batch's credit stand for the `frames` that came of it too.
    pub fn charge(
        &mut self,
        source: Source,
        credit: Credit,
        frames: usize,
        router: Recipient<Source>,
    ) -> Credit {
        let waiting = self.0.entry(source).or_default().waiting_frames.clone();
        waiting.fetch_add(frames, SeqCst);
        let mut credit = Some(credit);
        Credit::new(&waiting.clone(), move || {
            drop(credit.take());
            if waiting.fetch_sub(frames, SeqCst) >= MAX_WAITING_FRAMES {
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
        let queues = sources.into_iter().filter_map(|source| self.0.remove_entry(&source));
        queues
            .flat_map(|(source, queue)| queue.batches.into_iter().map(move |batch| (source, batch)))
            .collect()
    }
}
