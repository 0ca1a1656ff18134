//! One mechanism for flow control and resend.
//!
//! Both ends count a channel's messages. The receiver acknowledges a count once its reactor has
//! *taken* that many, and the sender keeps the rest. So a stalled reactor stops its own channel
//! and no other, and after a break the count *received* says where to resume.

use std::collections::VecDeque;

use serde::{Deserialize, Serialize};

use super::{batch::Span, reserved};
use crate::envelope::Kind;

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

/// A flow's messages, from getting their places in its count to their acknowledgement.
pub struct SendWindow {
    size: usize,
    /// What has been given to a connection, with its number of messages and its cost.
    released: VecDeque<Span>,
    released_count: u64,
    in_flight: usize,
    /// What waits for room, with its cost.
    waiting: VecDeque<Span>,
    waiting_cost: usize,
    acknowledged: u64,
}

impl SendWindow {
    /// A window that stops releasing once `size` is in flight.
    pub fn new(size: usize) -> Self {
        let (released, waiting) = Default::default();
        Self {
            size,
            released,
            released_count: 0,
            in_flight: 0,
            waiting,
            waiting_cost: 0,
            acknowledged: 0,
        }
    }

    /// Keeps `messages`.
    pub fn push(&mut self, messages: Span) {
        self.waiting_cost += messages.cost();
        self.waiting.push_back(messages);
    }

    /// How much more could be released at once.
    pub fn room(&self) -> usize {
        self.size.saturating_sub(self.in_flight + self.waiting_cost)
    }

    /// Appends the messages that there is now room to send.
    pub fn release(&mut self, output: &mut Vec<Span>) {
        while self.in_flight < self.size
            && let Some(first) = self.waiting.front_mut()
        {
            let span = first.split_to(first.count_within(self.size - self.in_flight));
            if first.is_empty() {
                self.waiting.pop_front();
            }
            self.waiting_cost -= span.cost();
            self.in_flight += span.cost();
            self.released_count += span.len() as u64;
            self.released.push_back(span.clone());
            output.push(span);
        }
    }

    /// The peer has taken `count` messages in all. Returns the cost that this frees.
    pub fn acknowledge(&mut self, count: u64) -> Result<usize, BadPosition> {
        let newly = self.offset(count)?;
        let freed = drop_front(&mut self.released, newly);
        self.acknowledged = count;
        self.released_count -= newly as u64;
        self.in_flight -= freed;
        Ok(freed)
    }

    /// On a new connection, the peer has received `count` messages in all. Returns those to resend.
    pub fn resume(&self, count: u64) -> Result<Vec<Span>, BadPosition> {
        let mut unreceived = self.released.clone();
        drop_front(&mut unreceived, self.offset(count)?);
        Ok(unreceived.into())
    }

    /// The cost of what is released and unacknowledged.
    pub fn in_flight(&self) -> usize {
        self.in_flight
    }

    /// Gives back the memory of a burst that has passed.
    pub fn shrink(&mut self) {
        self.released.shrink_to(16);
        self.waiting.shrink_to(16);
    }

    /// Gives up. Yields the unacknowledged messages, and whether the peer may have them.
    pub fn abandon(&mut self) -> impl Iterator<Item = (Span, bool)> + use<> {
        let Self { released, waiting, .. } = std::mem::replace(self, Self::new(self.size));
        released
            .into_iter()
            .map(|span| (span, true))
            .chain(waiting.into_iter().map(|span| (span, false)))
    }

    fn offset(&self, claimed: u64) -> Result<usize, BadPosition> {
        let (low, high) = (self.acknowledged, self.acknowledged + self.released_count);
        if !(low..=high).contains(&claimed) {
            return Err(BadPosition { claimed, low, high });
        }
        Ok((claimed - low) as usize)
    }
}

/// Drops the first `count` messages, and returns their cost.
fn drop_front(spans: &mut VecDeque<Span>, mut count: usize) -> usize {
    let mut cost = 0;
    while count > 0
        && let Some(first) = spans.front_mut()
    {
        let dropped = first.split_to(count);
        if first.is_empty() {
            spans.pop_front();
        }
        count -= dropped.len();
        cost += dropped.cost();
    }
    cost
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
    use crate::{
        envelope::Envelope,
        link::{BatchBuilder, COPY_BELOW, cost},
    };

    fn numbered(number: u8) -> Envelope {
        Envelope::new(Kind::OneWay, vec![number; COPY_BELOW - 1 + usize::from(number % 2)])
    }

    fn decode(mut span: Span) -> impl Iterator<Item = Envelope> {
        std::iter::from_fn(move || span.decode_next().map(Result::unwrap))
    }

    fn numbers(spans: Vec<Span>) -> Vec<u8> {
        spans.into_iter().flat_map(decode).map(|message| message.body[0]).collect()
    }

    fn released(window: &mut SendWindow) -> Vec<Span> {
        let mut messages = Vec::new();
        window.release(&mut messages);
        messages
    }

    fn three_of_five_released() -> SendWindow {
        let mut window = SendWindow::new(3 * COPY_BELOW);
        for numbers in [0..2, 2..5] {
            let mut batch = BatchBuilder::default();
            for number in numbers {
                batch.push(&numbered(number).into(), COPY_BELOW);
            }
            window.push(batch.finish(|_, _| ()).into());
        }
        assert_eq!(numbers(released(&mut window)), [0, 1, 2]);
        window
    }

    #[test]
    fn acknowledgements_open_the_window_and_a_resume_skips_what_arrived() {
        let mut window = three_of_five_released();
        assert!(released(&mut window).is_empty());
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
        let returned =
            window.abandon().flat_map(|(span, maybe)| decode(span).map(move |it| (it, maybe)));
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
