//! One mechanism for flow control and resend.
//!
//! Both ends count a channel's messages. The receiver acknowledges a count once its reactor has
//! *taken* that many, and the sender keeps the rest. So a stalled reactor stops its own channel
//! and no other, and after a break the count *received* says where to resume.

use std::collections::VecDeque;

use bytes::{Bytes, BytesMut};
use serde::{Deserialize, Serialize};

use super::{EncodedMessage, reserved};
use crate::envelope::{Kind, Outgoing};

/// A smaller body is copied if it has to be kept, because it would pin the whole read buffer that
/// it came in.
pub const COPY_BELOW: usize = 16 * 1024;

/// The messages of a channel that share one count and one window.
///
/// An application's responses are a flow of their own, which is taken on arrival. Were they counted
/// behind its requests, two reactors that answer each other could each wait for the other's room.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Debug, Serialize, Deserialize)]
pub struct Flow {
    /// The channel.
    pub channel: u8,
    /// Whether it is the flow of responses.
    pub is_responses: bool,
}

impl Flow {
    /// The flow of a message of this kind on this channel.
    pub fn of(channel: u8, kind: Kind) -> Self {
        Self { channel, is_responses: kind == Kind::Response && channel < reserved::FIRST }
    }
}

/// What a message of `wire_len` bytes counts against a window: its bytes and its bookkeeping.
pub fn cost(wire_len: usize) -> usize {
    wire_len + 64
}

/// Encodes `messages`, with their headers and each body under `copy_below` in one allocation.
pub fn encode_all(messages: Vec<Outgoing>, copy_below: usize) -> Vec<EncodedMessage> {
    let shared_len = |it: &Outgoing| if it.tail().len() < copy_below { 0 } else { it.tail().len() };
    let copied = messages.iter().map(|it| it.wire_len() - shared_len(it)).sum();
    let mut arena = BytesMut::with_capacity(copied);
    let mut encoded = Vec::with_capacity(messages.len());
    for message in messages {
        message.write_head(&mut arena);
        let tail = if shared_len(&message) > 0 {
            message.into_tail()
        } else {
            arena.extend_from_slice(message.tail());
            Bytes::new()
        };
        encoded.push(EncodedMessage { head: arena.split().freeze(), tail });
    }
    encoded
}

/// A count that no honest peer could have sent.
#[derive(Clone, Copy, PartialEq, Eq, Debug, thiserror::Error)]
#[error("the peer counts {claimed} messages, but the count must be from {low} to {high}")]
pub struct BadPosition {
    claimed: u64,
    low: u64,
    high: u64,
}

impl BadPosition {
    /// Whether it was true once, as in a hello that a later link has overtaken.
    pub fn is_stale(&self) -> bool {
        self.claimed < self.low
    }
}

/// A flow's messages, from acceptance to acknowledgement.
pub struct SendWindow {
    size: usize,
    messages: VecDeque<EncodedMessage>,
    /// Their cost.
    kept: usize,
    /// How many have been acknowledged, and so removed from `messages`.
    acknowledged: u64,
    /// How many of the messages have been released to a connection, and their cost.
    released: usize,
    in_flight: usize,
}

impl SendWindow {
    /// A window that stops releasing once `size` is in flight.
    pub fn new(size: usize) -> Self {
        let messages = VecDeque::new();
        Self { size, messages, kept: 0, acknowledged: 0, released: 0, in_flight: 0 }
    }

    /// Keeps `messages`, which get their places in the count.
    pub fn push(&mut self, messages: impl IntoIterator<Item = EncodedMessage>) {
        let kept = &mut self.kept;
        self.messages.extend(messages.into_iter().inspect(|it| *kept += cost(it.wire_len())));
    }

    /// How much more could be released at once.
    pub fn room(&self) -> usize {
        self.size.saturating_sub(self.kept)
    }

    /// The count of the messages that were ever pushed.
    pub fn pushed(&self) -> u64 {
        self.acknowledged + self.messages.len() as u64
    }

    /// Appends the messages that there is now room to send.
    pub fn release(&mut self, output: &mut Vec<EncodedMessage>) {
        let first = self.released;
        while let Some(message) =
            self.messages.get(self.released).filter(|_| self.in_flight < self.size)
        {
            self.in_flight += cost(message.wire_len());
            self.released += 1;
        }
        output.extend(self.messages.range(first..self.released).cloned());
    }

    /// The peer has taken `count` messages in all. Returns the cost that this frees.
    pub fn acknowledge(&mut self, count: u64) -> Result<usize, BadPosition> {
        let newly = self.offset(count)?;
        let freed = self.messages.drain(..newly).map(|message| cost(message.wire_len())).sum();
        self.acknowledged = count;
        self.released -= newly;
        self.in_flight -= freed;
        self.kept -= freed;
        Ok(freed)
    }

    /// On a new connection, the peer has received `count` messages in all. Returns those to resend.
    pub fn resume(&self, count: u64) -> Result<Vec<EncodedMessage>, BadPosition> {
        Ok(self.messages.range(self.offset(count)?..self.released).cloned().collect())
    }

    /// The count of acknowledged messages.
    pub fn acknowledged(&self) -> u64 {
        self.acknowledged
    }

    /// The cost of what is released and unacknowledged.
    pub fn in_flight(&self) -> usize {
        self.in_flight
    }

    /// Gives back the memory of a burst that has passed.
    pub fn shrink(&mut self) {
        self.messages.shrink_to(2 * self.messages.len());
    }

    /// Gives up. Yields each unacknowledged message, and whether the peer may have it.
    pub fn abandon(&mut self) -> impl Iterator<Item = (EncodedMessage, bool)> + use<> {
        let Self { messages, released, .. } = std::mem::replace(self, Self::new(self.size));
        messages.into_iter().enumerate().map(move |(index, message)| (message, index < released))
    }

    fn offset(&self, claimed: u64) -> Result<usize, BadPosition> {
        let (low, high) = (self.acknowledged, self.acknowledged + self.released as u64);
        if !(low..=high).contains(&claimed) {
            return Err(BadPosition { claimed, low, high });
        }
        Ok((claimed - low) as usize)
    }
}

struct Batch {
    messages: u64,
    cost: usize,
    is_taken: bool,
}

/// The batches that a reactor has been given and has not finished with.
#[derive(Default)]
pub struct ReceiveWindow {
    batches: VecDeque<Batch>,
    first_batch: u64,
    taken: u64,
    untaken_cost: usize,
}

impl ReceiveWindow {
    /// Records a batch, and returns its number.
    pub fn arrived(&mut self, messages: usize, cost: usize) -> u64 {
        self.batches.push_back(Batch { messages: messages as u64, cost, is_taken: false });
        self.untaken_cost += cost;
        self.first_batch + self.batches.len() as u64 - 1
    }

    /// The reactor has finished with a batch, perhaps out of turn. Returns the cost that can newly
    /// be acknowledged.
    pub fn take(&mut self, batch: u64) -> usize {
        self.batches[(batch - self.first_batch) as usize].is_taken = true;
        let mut freed = 0;
        while let Some(batch) = self.batches.front().filter(|batch| batch.is_taken) {
            self.taken += batch.messages;
            freed += batch.cost;
            self.batches.pop_front();
            self.first_batch += 1;
        }
        self.untaken_cost -= freed;
        freed
    }

    /// The count to acknowledge.
    pub fn taken(&self) -> u64 {
        self.taken
    }

    /// The cost of what cannot be acknowledged yet.
    pub fn untaken_cost(&self) -> usize {
        self.untaken_cost
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::envelope::Envelope;

    fn numbered(number: u8) -> Envelope {
        Envelope::new(Kind::OneWay, vec![number; COPY_BELOW - 1 + usize::from(number % 2)])
    }

    fn numbers(messages: Vec<EncodedMessage>) -> Vec<u8> {
        messages.into_iter().map(|message| message.decode().unwrap().body[0]).collect()
    }

    fn released(window: &mut SendWindow) -> Vec<EncodedMessage> {
        let mut messages = Vec::new();
        window.release(&mut messages);
        messages
    }

    fn three_of_five_released() -> SendWindow {
        let mut window = SendWindow::new(3 * COPY_BELOW);
        window.push(encode_all((0..5).map(numbered).map(Outgoing::from).collect(), COPY_BELOW));
        assert_eq!(numbers(released(&mut window)), [0, 1, 2]);
        window
    }

    #[test]
    fn acknowledgements_open_the_window_and_a_resume_skips_what_arrived() {
        let mut window = three_of_five_released();
        assert_eq!(released(&mut window), []);
        assert_eq!(window.acknowledge(1), Ok(cost(numbered(0).wire_len())));
        assert_eq!(numbers(released(&mut window)), [3]);
        assert_eq!(numbers(window.resume(2).unwrap()), [2, 3]);
        assert!(window.resume(0).is_err());
        assert!(window.acknowledge(5).is_err());
    }

    #[test]
    fn giving_up_returns_every_unacknowledged_message() {
        let mut window = three_of_five_released();
        window.acknowledge(2).unwrap();
        let expected = [(numbered(2), true), (numbered(3), false), (numbered(4), false)];
        let returned = window.abandon().map(|(message, maybe)| (message.decode().unwrap(), maybe));
        assert_eq!(returned.collect::<Vec<_>>(), expected);
    }

    #[test]
    fn batches_taken_out_of_turn_are_acknowledged_in_turn() {
        let mut window = ReceiveWindow::default();
        let (first, second) = (window.arrived(2, 200), window.arrived(3, 300));
        assert_eq!((window.take(second), window.taken()), (0, 0));
        assert_eq!((window.take(first), window.taken()), (500, 5));
    }
}
