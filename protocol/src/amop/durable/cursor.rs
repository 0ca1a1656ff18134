//! A store's side of one subscription: which message goes to which reader, and when it goes again.

use std::{
    collections::{BTreeMap, BTreeSet, VecDeque},
    time::{Duration, Instant},
};

use serde::{Deserialize, Serialize};

use super::Options;

/// The unacknowledged bytes at which a reader gets no more.
const WINDOW_BYTES: usize = 1 << 20;

const SHORTEST_DELAY: Duration = Duration::from_millis(100);

/// A silent reader's delay doubles this often, so that copies do not pile up in front of it.
const MAX_DOUBLINGS: u32 = 4;

/// How far a subscription has read. This is what is kept on disk.
#[derive(Clone, PartialEq, Eq, Debug, Default, Serialize, Deserialize)]
pub struct Position {
    /// The first seq that has never been sent.
    pub next: u64,
    /// The earlier ones that are unacknowledged, each with how often it has been sent.
    pub unacknowledged: BTreeMap<u64, u32>,
    /// Unread messages that are gone, of which the subscriber has not been told.
    pub missed: u64,
}

impl Position {
    /// One that starts at `seq`.
    pub fn at(seq: u64) -> Self {
        Self { next: seq, ..Self::default() }
    }

    /// The first seq that is not done with.
    pub fn floor(&self) -> u64 {
        self.unacknowledged.first_key_value().map_or(self.next, |(&seq, _)| seq)
    }

    /// How many messages it has still to acknowledge, if the topic's next seq is `end`.
    pub fn backlog(&self, end: u64) -> u64 {
        end.saturating_sub(self.next) + self.unacknowledged.len() as u64
    }
}

/// A message that a reader has been sent.
struct Sent {
    seq: u64,
    bytes: usize,
    /// When it was sent, or else when a later one was acknowledged ahead of it.
    since: Instant,
    is_passed: bool,
}

struct Reader {
    limit: usize,
    delay: Duration,
    /// In the order of sending. Those that have been passed come first.
    in_flight: VecDeque<Sent>,
    bytes: usize,
    last_acknowledgement: Option<Instant>,
    /// How often its messages have timed out since then.
    timeouts: u32,
    round: u32,
    is_paused: bool,
}

impl Reader {
    /// A message's delay runs only while the reader is not working through earlier ones.
    fn deadline(&self, sent: &Sent, doublings: u32) -> Instant {
        if sent.is_passed {
            return sent.since + self.delay;
        }
        let since = self.last_acknowledgement.map_or(sent.since, |it| it.max(sent.since));
        since + self.delay * 2_u32.pow(doublings)
    }

    fn remove(&mut self, index: usize) -> Option<Sent> {
        self.in_flight.remove(index).inspect(|sent| self.bytes -= sent.bytes)
    }
}

/// A subscription with its readers, which share its messages.
pub struct Cursor {
    position: Position,
    /// The unacknowledged messages that no reader has. They go before new ones.
    due: BTreeSet<u64>,
    readers: BTreeMap<u32, Reader>,
    last_served: u32,
}

impl Cursor {
    /// A subscription with no reader.
    pub fn new(position: Position) -> Self {
        let due = position.unacknowledged.keys().copied().collect();
        Self { position, due, readers: BTreeMap::new(), last_served: 0 }
    }

    /// How far it has read.
    pub fn position(&self) -> &Position {
        &self.position
    }

    /// The numbers of its readers.
    pub fn readers(&self) -> impl ExactSizeIterator<Item = u32> {
        self.readers.keys().copied()
    }

    /// What a reader's messages carry.
    pub fn round(&self, number: u32) -> u32 {
        self.readers.get(&number).map_or(0, |reader| reader.round)
    }

    /// Whether a reader is sent nothing at present.
    pub fn is_paused(&self, number: u32) -> bool {
        self.readers.get(&number).is_some_and(|reader| reader.is_paused)
    }

    /// How many messages its readers have and have not acknowledged.
    pub fn in_flight(&self) -> usize {
        self.position.unacknowledged.len() - self.due.len()
    }

    /// Moves it to another position. Its readers stay.
    pub fn reset(&mut self, position: Position) {
        for reader in self.readers.values_mut() {
            (reader.in_flight, reader.bytes, reader.timeouts) = Default::default();
        }
        *self = Self { readers: std::mem::take(&mut self.readers), ..Self::new(position) };
    }

    /// Adds a reader, whose messages are to carry `round`.
    pub fn add_reader(&mut self, number: u32, options: &Options, round: u32) {
        let reader = Reader {
            limit: options.in_flight.clamp(1, Options::MAX_IN_FLIGHT) as usize,
            delay: Duration::from_millis(options.redeliver_after.into()).max(SHORTEST_DELAY),
            in_flight: VecDeque::new(),
            bytes: 0,
            last_acknowledgement: None,
            timeouts: 0,
            round,
            is_paused: false,
        };
        self.readers.insert(number, reader);
    }

    /// Removes a reader. If it `is_untouched`, the messages that it had do not count as delivered.
    pub fn remove_reader(&mut self, number: u32, is_untouched: bool) {
        for sent in self.readers.remove(&number).into_iter().flat_map(|it| it.in_flight) {
            self.take_back(sent.seq, is_untouched);
        }
    }

    /// Sends a reader nothing more, and takes back `seq` and all that it was sent after that.
    pub fn pause(&mut self, number: u32, seq: u64) {
        let Some(reader) = self.readers.get_mut(&number) else { return };
        reader.is_paused = true;
        let Some(index) = reader.in_flight.iter().position(|sent| sent.seq == seq) else { return };
        for sent in Vec::from_iter(std::iter::from_fn(|| reader.remove(index))) {
            self.take_back(sent.seq, true);
        }
    }

    /// Ends a pause.
    pub fn resume(&mut self, number: u32, round: u32) {
        if let Some(reader) = self.readers.get_mut(&number) {
            (reader.round, reader.is_paused) = (round, false);
        }
    }

    /// Takes a reader's acknowledgement. It counts even if the message has gone to another since.
    pub fn acknowledge(&mut self, number: u32, seq: u64, now: Instant) {
        let Some(reader) = self.readers.get_mut(&number) else { return };
        (reader.last_acknowledgement, reader.timeouts) = (Some(now), 0);
        if self.position.unacknowledged.remove(&seq).is_some() {
            self.due.remove(&seq);
        }
        let Some(index) = reader.in_flight.iter().position(|sent| sent.seq == seq) else { return };
        reader.remove(index);
        for sent in reader.in_flight.range_mut(..index).rev().take_while(|sent| !sent.is_passed) {
            (sent.since, sent.is_passed) = (now, true);
        }
    }

    /// Makes the messages whose delay has run out due again, and returns whether there were any.
    pub fn time_out(&mut self, now: Instant) -> bool {
        let (is_alone, mut overdue) = (self.readers.len() == 1, Vec::new());
        for reader in self.readers.values_mut() {
            // With other readers the delay stays short, so that a silent reader's message goes to them.
            let doublings = if is_alone { reader.timeouts.min(MAX_DOUBLINGS) } else { 0 };
            let mut is_silent = false;
            while reader.in_flight.front().is_some_and(|it| reader.deadline(it, doublings) <= now)
                && let Some(sent) = reader.remove(0)
            {
                is_silent |= !sent.is_passed;
                overdue.push(sent.seq);
            }
            reader.timeouts = reader.timeouts.saturating_add(is_silent.into());
        }
        overdue.iter().for_each(|&seq| self.take_back(seq, false));
        !overdue.is_empty()
    }

    /// Starts every delay anew, because the readers' node could not have answered.
    pub fn restart_delays(&mut self, now: Instant) {
        for sent in self.readers.values_mut().flat_map(|reader| &mut reader.in_flight) {
            sent.since = now;
        }
    }

    /// The messages from `start` up to `end` are gone. Returns how many of them were unread.
    pub fn skip(&mut self, start: u64, end: u64) -> u64 {
        let Position { next, unacknowledged, missed } = &mut self.position;
        let gone = Vec::from_iter(unacknowledged.range(start..end).map(|(&seq, _)| seq));
        for seq in &gone {
            unacknowledged.remove(seq);
            self.due.remove(seq);
        }
        let mut count = gone.len() as u64;
        if (start..end).contains(next) {
            count += end - std::mem::replace(next, end);
        }
        *missed = missed.saturating_add(count);
        count
    }

    /// How many messages it has missed since this was last called.
    pub fn take_missed(&mut self) -> u64 {
        std::mem::take(&mut self.position.missed)
    }

    /// The message that goes next, of those before `end`.
    pub fn peek(&self, end: u64) -> Option<u64> {
        self.due.first().copied().or((self.position.next < end).then_some(self.position.next))
    }

    /// The reader whose turn it is, with its round and its share of the messages before `end`.
    pub fn next_reader(&mut self, end: u64) -> Option<(u32, u32, usize)> {
        let is_healthy = |reader: &Reader| reader.timeouts == 0 && !reader.is_paused;
        let has_healthy = self.readers.values().any(is_healthy);
        let room = |reader: &Reader| {
            let limit = if has_healthy && !is_healthy(reader) { 1 } else { reader.limit };
            let is_open = !reader.is_paused && reader.bytes < WINDOW_BYTES;
            if is_open { limit.saturating_sub(reader.in_flight.len()) } else { 0 }
        };
        let (earlier, later) = (..=self.last_served, self.last_served.checked_add(1));
        let later = later.into_iter().flat_map(|first| self.readers.range(first..));
        let open = later.chain(self.readers.range(earlier)).filter(|(_, reader)| room(reader) > 0);
        // What one reader has let time out is not for it while another has room.
        let is_retry = !self.due.is_empty();
        let (&number, reader) = open.clone().min_by_key(|(_, it)| is_retry && it.timeouts > 0)?;

        let waiting = end.saturating_sub(self.position.next).min(u32::MAX.into()) as usize;
        let share = (waiting + self.due.len()).div_ceil(open.count()).min(room(reader));
        self.last_served = if share > 0 { number } else { return None };
        Some((number, reader.round, share))
    }

    /// Whether a reader's window has room for another byte.
    pub fn has_room(&self, number: u32) -> bool {
        self.readers.get(&number).is_some_and(|reader| reader.bytes < WINDOW_BYTES)
    }

    /// Gives a reader `seq`, which is from [`Cursor::peek`]. Returns how often it has been sent now.
    pub fn send(&mut self, number: u32, seq: u64, bytes: usize, now: Instant) -> u32 {
        let Some(reader) = self.readers.get_mut(&number) else { return 0 };
        reader.in_flight.push_back(Sent { seq, bytes, since: now, is_passed: false });
        reader.bytes += bytes;
        if !self.due.remove(&seq) {
            self.position.next = seq + 1;
        }
        let deliveries = self.position.unacknowledged.entry(seq).or_default();
        *deliveries = deliveries.saturating_add(1);
        *deliveries
    }

    fn take_back(&mut self, seq: u64, was_unseen: bool) {
        if let Some(deliveries) = self.position.unacknowledged.get_mut(&seq) {
            *deliveries = deliveries.saturating_sub(was_unseen.into());
            self.due.insert(seq);
        }
    }
}
