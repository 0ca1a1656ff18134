//! Messages that are ready for the wire. Queues, windows and links share them in batches, so that
//! nothing is done for each message between its encoding and its packets.

use std::{any::Any, ops::Range, sync::Arc};

use bytes::Bytes;

use crate::{
    envelope::{Envelope, EnvelopeError, HEADER_LEN, Kind, Outgoing, PREFIX_LEN},
    flow::Weighted,
};

/// A smaller body is copied if it has to be kept, because it would pin the whole read buffer that
/// it came in.
pub const COPY_BELOW: usize = 16 * 1024;

/// What a message of `wire_len` bytes counts against a window: its bytes and its bookkeeping.
pub fn cost(wire_len: usize) -> usize {
    wire_len + 64
}

/// The totals of a batch up to the end of one message.
#[derive(Clone, Copy, Default)]
struct End {
    arena: usize,
    tails: usize,
    wire_len: usize,
}

/// Encodes messages into a [`Batch`].
#[derive(Default)]
pub struct BatchBuilder {
    /// The headers and the small bodies.
    arena: Vec<u8>,
    /// The large bodies, which are never copied to sit behind their headers.
    tails: Vec<Bytes>,
    ends: Vec<End>,
}

/// The room that some messages will need in a [`BatchBuilder`].
#[derive(Clone, Copy, Default)]
pub struct Capacity {
    bytes: usize,
    messages: usize,
}

impl Capacity {
    /// For bodies of these lengths, with some room for attachments.
    #[inline]
    pub fn for_bodies(lengths: impl ExactSizeIterator<Item = usize>) -> Self {
        let messages = lengths.len();
        let copied: usize = lengths.filter(|&length| length < COPY_BELOW).sum();
        let bytes = copied + messages * (HEADER_LEN + size_of::<u32>());
        Self { bytes: bytes + bytes / 5, messages }
    }
}

impl BatchBuilder {
    /// A builder that need not move what it holds as it grows.
    pub fn with_capacity(Capacity { bytes, messages }: Capacity) -> Self {
        Self {
            arena: Vec::with_capacity(bytes),
            tails: Vec::new(),
            ends: Vec::with_capacity(messages),
        }
    }

    /// Whether it has no message.
    pub fn is_empty(&self) -> bool {
        self.ends.is_empty()
    }

    /// The cost of its messages.
    pub fn cost(&self) -> usize {
        self.ends.last().map_or(0, |end| end.wire_len) + cost(0) * self.ends.len()
    }

    /// Adds a message, and copies its body if that is under `copy_below`.
    #[inline(always)]
    pub fn push(&mut self, message: &Outgoing, copy_below: usize) {
        message.write_head(&mut self.arena);
        if message.tail().len() < copy_below {
            self.arena.extend_from_slice(message.tail());
        } else {
            self.tails.push(message.tail().clone());
        }
        self.end_message(message.wire_len());
    }

    /// Adds a message that need not be an envelope.
    pub fn push_bytes(&mut self, bytes: &[u8]) {
        self.arena.extend_from_slice(bytes);
        self.end_message(bytes.len());
    }

    /// `keep` is given the batch's own bytes and its large bodies. What it returns is dropped with
    /// the batch.
    pub fn finish<T: Any + Send + Sync>(self, keep: impl FnOnce(usize, &[Bytes]) -> T) -> Batch {
        let Self { mut arena, tails, mut ends } = self;
        if arena.capacity() > arena.len() + arena.len() / 4 {
            arena.shrink_to_fit();
            ends.shrink_to_fit();
        }
        let own_bytes = arena.capacity() + ends.capacity() * size_of::<End>();
        let _kept = Box::new(keep(own_bytes, &tails));
        Batch(Arc::new(Contents { arena: arena.into(), tails, ends, _kept }))
    }

    #[inline]
    fn end_message(&mut self, wire_len: usize) {
        let wire_len = self.ends.last().map_or(0, |end| end.wire_len) + wire_len;
        self.ends.push(End { arena: self.arena.len(), tails: self.tails.len(), wire_len });
    }
}

/// Encoded messages. Clones share them.
#[derive(Clone)]
pub struct Batch(Arc<Contents>);

struct Contents {
    arena: Bytes,
    tails: Vec<Bytes>,
    ends: Vec<End>,
    _kept: Box<dyn Any + Send + Sync>,
}

impl Batch {
    /// Tells it from every other batch that exists.
    pub fn id(&self) -> usize {
        Arc::as_ptr(&self.0).addr()
    }

    /// The totals of the first `count` messages.
    #[inline]
    fn end(&self, count: usize) -> End {
        count.checked_sub(1).map_or(End::default(), |last| self.0.ends[last])
    }
}

impl Weighted for Batch {
    fn weight(&self) -> usize {
        self.end(self.0.ends.len()).wire_len + cost(0) * self.0.ends.len()
    }
}

/// Consecutive messages of one batch.
#[derive(Clone)]
pub struct Span {
    batch: Batch,
    range: Range<usize>,
}

impl From<Batch> for Span {
    fn from(batch: Batch) -> Self {
        Self { range: 0..batch.0.ends.len(), batch }
    }
}

impl Span {
    /// How many messages it has.
    pub fn len(&self) -> usize {
        self.range.len()
    }

    /// Whether it has none.
    pub fn is_empty(&self) -> bool {
        self.range.is_empty()
    }

    /// Their length on the wire.
    pub fn wire_len(&self) -> usize {
        self.batch.end(self.range.end).wire_len - self.batch.end(self.range.start).wire_len
    }

    /// Their cost.
    pub fn cost(&self) -> usize {
        self.wire_len() + cost(0) * self.len()
    }

    /// Takes off the first `count` messages, or all that there are.
    pub fn split_to(&mut self, count: usize) -> Self {
        let middle = self.range.start + count.min(self.len());
        let range = std::mem::replace(&mut self.range.start, middle)..middle;
        Self { batch: self.batch.clone(), range }
    }

    /// How many of its messages start before its cost has reached `limit`.
    pub fn count_within(&self, limit: usize) -> usize {
        if self.cost() <= limit {
            return self.len();
        }
        let start = self.batch.end(self.range.start).wire_len;
        let before =
            |count| self.batch.end(self.range.start + count).wire_len - start + cost(0) * count;
        (0..self.len()).take_while(|&count| before(count) < limit).count()
    }

    /// The first message, in two parts. It must have one.
    #[inline]
    pub fn first(&self) -> [&[u8]; 2] {
        let (start, end) = (self.batch.end(self.range.start), self.batch.0.ends[self.range.start]);
        let tail = self.batch.0.tails[start.tails..end.tails].first();
        [&self.batch.0.arena[start.arena..end.arena], tail.map_or(&[], |tail| tail)]
    }

    /// The kind of the first message, if it has a large body, which decoding would copy.
    pub fn kind_if_large(&self) -> Option<Kind> {
        let [head, [_, ..]] = self.first() else { return None };
        Kind::try_from(*head.get(PREFIX_LEN + size_of::<u64>())?).ok()
    }

    /// Goes past the first message.
    #[inline]
    pub fn skip(&mut self) {
        self.range.next();
    }

    /// Takes off the first message, and decodes it.
    pub fn decode_next(&mut self) -> Option<Result<Envelope, EnvelopeError>> {
        let whole = match (!self.is_empty()).then(|| self.first())? {
            [head, []] => self.batch.0.arena.slice_ref(head),
            parts => parts.concat().into(),
        };
        self.skip();
        Some(Envelope::parse(whole))
    }
}
