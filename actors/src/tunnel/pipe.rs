//! The queues of a tunnel on one node.

use std::{
    collections::VecDeque,
    sync::{Arc, Weak, atomic::Ordering::Relaxed},
    task::Waker,
    time::{Duration, Instant},
};

use amesh_protocol::link::RateLimit;
use bytes::{Buf, Bytes};
use parking_lot::{Mutex, MutexGuard};

use super::pool::{Level, Pool};
use crate::{flow::Charge, runtime::LiveGuard};

/// About what a tunnel takes on one node while it is empty, and each piece beside its bytes.
const TUNNEL_BYTES: usize = 1024;
const PIECE_BYTES: usize = 96;

/// How much unused time a tunnel's rate limit saves up.
const RATE_BURST: Duration = Duration::from_millis(50);

/// One direction.
#[derive(Default)]
pub(super) struct Pipe {
    /// Each with the time at which it came.
    pieces: VecDeque<(Instant, Bytes)>,
    pub len: usize,
    /// Why nothing more is written. It is empty after a normal close.
    pub end: Option<String>,
    /// Nothing more is read.
    pub is_abandoned: bool,
    /// Woken by bytes in an empty queue, and by its end.
    pub reader: Option<Waker>,
    /// The link that fills it, which grants credit as it drains.
    pub writer: Option<Waker>,
    /// The writer is woken once this many more bytes have been taken.
    pub wake_after: Option<usize>,
    /// How long a stream may make the queue.
    pub room: usize,
    /// A stream that waits for more room.
    pub stream: Option<Waker>,
    /// A relay's limit on its reader.
    pub rate: Option<RateLimit>,
}

pub(super) struct Shared {
    pipes: [Pipe; 2],
    pool: Arc<Pool>,
    charge: Charge,
    /// Its part of the pool.
    cost: usize,
    counts: Vec<LiveGuard>,
    is_relayed: bool,
}

/// One holder's side of a tunnel. Dropping it ends the tunnel, once what it wrote has been read.
pub(crate) struct End {
    shared: Arc<Mutex<Shared>>,
    side: usize,
}

/// An end, while it is locked.
pub(super) struct Locked<'a> {
    shared: MutexGuard<'a, Shared>,
    side: usize,
}

/// Lets the node see and close a tunnel that it does not hold.
pub(crate) struct Watch(Weak<Mutex<Shared>>);

impl End {
    pub fn pair(pool: &Arc<Pool>) -> [Self; 2] {
        let (charge, pool) = (Charge::new(&pool.memory), pool.clone());
        let mut shared = Shared {
            pipes: Default::default(),
            pool,
            charge,
            cost: 0,
            counts: Vec::new(),
            is_relayed: false,
        };
        shared.recount();
        let shared = Arc::new(Mutex::new(shared));
        [0, 1].map(|side| Self { shared: shared.clone(), side })
    }

    /// Keeps `count` until both ends are gone.
    pub fn count(&self, count: LiveGuard) {
        self.shared.lock().counts.push(count);
    }

    /// Marks it as one that this node passes on.
    pub fn mark_relayed(&self) {
        self.shared.lock().is_relayed = true;
    }

    pub fn watch(&self) -> Watch {
        Watch(Arc::downgrade(&self.shared))
    }

    /// Ends the tunnel, and tells the other end why.
    pub fn close(self, cause: impl ToString) {
        self.lock().finish(cause.to_string());
    }

    pub(super) fn lock(&self) -> Locked<'_> {
        Locked { shared: self.shared.lock(), side: self.side }
    }
}

impl Drop for End {
    fn drop(&mut self) {
        let mut locked = self.lock();
        locked.finish("a link on its path has broken".to_owned());
        locked.input().abandon();
        (locked.input().reader, locked.output().writer) = (None, None);
        locked.shared.recount();
    }
}

impl Locked<'_> {
    /// What this end reads.
    pub fn input(&mut self) -> &mut Pipe {
        &mut self.shared.pipes[self.side]
    }

    /// What it writes.
    pub fn output(&mut self) -> &mut Pipe {
        &mut self.shared.pipes[1 - self.side]
    }

    pub fn write(&mut self, bytes: Bytes, now: Instant) {
        let output = self.output();
        if output.is_abandoned || bytes.is_empty() {
            return;
        }
        if output.len == 0 {
            output.reader.iter().for_each(Waker::wake_by_ref);
        }
        output.len += bytes.len();
        output.pieces.push_back((now, bytes));
        self.shared.recount();
        match self.shared.pool.level() {
            Level::Full => self.shared.abort("a node on its path is out of memory"),
            Level::ThreeQuarters => self.shared.pool.filling.notify_one(),
            Level::Low | Level::Half => {}
        }
    }

    /// Gives `take` the next `count` bytes, which must be there.
    pub fn read(&mut self, count: usize, mut take: impl FnMut(&[u8])) {
        let (input, mut left) = (self.input(), count);
        while left > 0
            && let Some((_, piece)) = input.pieces.front_mut()
        {
            let length = left.min(piece.len());
            take(&piece[..length]);
            piece.advance(length);
            left -= length;
            if piece.is_empty() {
                input.pieces.pop_front();
            }
        }
        input.len -= count;
        if input.len == 0 {
            input.pieces.shrink_to(4);
        }
        input.wake_after = input.wake_after.map(|bytes| bytes.saturating_sub(count));
        if input.wake_after.take_if(|bytes| *bytes == 0).is_some() {
            input.writer.iter().for_each(Waker::wake_by_ref);
        }
        if self.shared.is_relayed {
            self.shared.pool.relayed.fetch_add(count as u64, Relaxed);
        }
        self.shared.recount();
    }

    /// Writes nothing more.
    pub fn finish(&mut self, cause: String) {
        self.output().finish(cause);
    }
}

impl Pipe {
    /// When its oldest byte came.
    pub fn oldest(&self) -> Option<Instant> {
        self.pieces.front().map(|piece| piece.0)
    }

    /// A stream may queue only what can leave soon, because its own priorities end here.
    pub fn set_room(&mut self, room: usize) {
        self.room = room;
        self.stream.take_if(|_| room > self.len).into_iter().for_each(Waker::wake);
    }

    fn finish(&mut self, cause: String) {
        self.end.get_or_insert(cause);
        self.reader.iter().for_each(Waker::wake_by_ref);
    }

    fn abandon(&mut self) {
        (self.pieces, self.len, self.is_abandoned) = (VecDeque::new(), 0, true);
        self.stream.take().into_iter().for_each(Waker::wake);
    }
}

impl Shared {
    fn recount(&mut self) {
        let cost =
            self.pipes.iter().map(|it| it.len + it.pieces.len() * PIECE_BYTES).sum::<usize>();
        self.pool.queued.fetch_add(cost.wrapping_sub(self.cost), Relaxed);
        self.cost = cost;
        self.charge.set(TUNNEL_BYTES + cost);
    }

    fn abort(&mut self, cause: &str) {
        for pipe in &mut self.pipes {
            pipe.abandon();
            pipe.finish(cause.to_owned());
        }
        self.recount();
    }
}

impl Watch {
    pub fn is_open(&self) -> bool {
        self.0.strong_count() > 0
    }

    /// When the oldest byte in it came, and whether one of its ends has gone.
    pub fn oldest(&self) -> Option<(Instant, bool)> {
        let shared = self.0.upgrade()?;
        let pipes = &shared.lock().pipes;
        Some((
            pipes.iter().filter_map(Pipe::oldest).min()?,
            pipes.iter().any(|it| it.end.is_some()),
        ))
    }

    /// Limits each direction to `rate` bytes a second.
    pub fn limit(&self, rate: Option<u64>, now: Instant) {
        if let Some(shared) = self.0.upgrade() {
            for pipe in &mut shared.lock().pipes {
                pipe.rate = rate.map(|rate| RateLimit::new(rate, RATE_BURST, now));
            }
        }
    }

    /// Ends it at once, and drops what it holds. The link inside it sends that again.
    pub fn abort(&self, cause: &str) {
        if let Some(shared) = self.0.upgrade() {
            shared.lock().abort(cause);
        }
    }
}
