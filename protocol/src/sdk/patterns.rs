//! Our client's subscriptions on patterns, on the SDK port.
//!
//! They stand in its list of topics, as entries that start with a tab, which no topic has. Each has
//! a number, which its messages carry in place of a result.

use std::{collections::BTreeSet, sync::Arc};

use bytes::Bytes;

use super::{Kind, Seq, SplitFrame};
use crate::{
    amop::{
        Command, Interest, Message, Outcome, PortOutput, Reply, ReplyTable, ReplyTo,
        SubscriptionId, SubscriptionState, result,
    },
    topic::Topic,
};

/// These bits keep the seqs of its requests apart from those that the router numbers, and from checks.
const OWN_NUMBERS: u64 = 0b11 << 62;

/// One such entry of a list of topics.
#[derive(Clone, PartialEq, Eq, Debug)]
pub struct PatternEntry {
    /// The client's number for it, over 0.
    pub number: i32,
    /// Whether it never answers a request.
    pub is_watcher: bool,
    /// What it asks for.
    pub interest: Interest,
}

impl PatternEntry {
    /// The number, `watch` or `answer`, and the interest, each after a tab.
    pub fn encode(&self) -> Bytes {
        let role = if self.is_watcher { "watch" } else { "answer" };
        [format!("\t{}\t{role}\t", self.number).into_bytes(), self.interest.encode()]
            .concat()
            .into()
    }

    fn parse(entry: &[u8]) -> Option<Self> {
        let mut parts = entry.strip_prefix(b"\t")?.splitn(3, |&byte| byte == b'\t');
        let number =
            str::from_utf8(parts.next()?).ok()?.parse().ok().filter(|&number| number > 0)?;
        let is_watcher = parts.next()? == b"watch";
        Some(Self { number, is_watcher, interest: Interest::parse(parts.next()?).ok()? })
    }

    fn id(&self) -> SubscriptionId {
        self.number.to_be_bytes().into()
    }
}

/// The state of one connection.
#[derive(Default)]
pub(super) struct Patterns {
    entries: BTreeSet<Bytes>,
    pub requests: ReplyTable<u64>,
    last_request: u64,
}

impl Patterns {
    pub fn len(&self) -> usize {
        self.entries.len()
    }

    /// Takes the entries out of a new list. Returns whether they have changed.
    pub fn replace(
        &mut self,
        names: &mut Vec<Bytes>,
        output: &mut impl PortOutput<SplitFrame>,
    ) -> bool {
        let entries = BTreeSet::from_iter(names.extract_if(.., |name| name.starts_with(b"\t")));
        let before = std::mem::replace(&mut self.entries, entries);
        for entry in before.difference(&self.entries).filter_map(|it| PatternEntry::parse(it)) {
            output.send_to_router(Command::Unsubscribe {
                id: entry.id(),
                after: 0,
                may_drain: false,
            });
        }
        for entry in self.entries.difference(&before) {
            match PatternEntry::parse(entry) {
                Some(entry) => output.send_to_router(Command::Subscribe {
                    id: entry.id(),
                    is_watcher: entry.is_watcher,
                    interest: entry.interest,
                }),
                None => output.warn("one of its patterns is malformed, and is ignored"),
            }
        }
        before != self.entries
    }

    /// The frame for a subscription's message. `prefix` is the first half of its seq.
    pub fn message(
        &mut self,
        id: &[u8],
        message: Message,
        reply_to: Option<Arc<ReplyTo>>,
        prefix: u64,
    ) -> SplitFrame {
        let kind = if reply_to.is_some() { Kind::UNICAST } else { Kind::MULTICAST };
        self.last_request += 1;
        let number = OWN_NUMBERS | self.last_request;
        if let Some(reply_to) = reply_to {
            self.requests.insert(number, reply_to);
        }
        let (seq, result) = (Seq::from_parts(prefix, number), number_of(id));
        SplitFrame { kind, seq, result, topic: Some(message.topic), payload: message.payload }
    }

    /// Whether a reply with this number answers one of [`Patterns::message`].
    pub fn has_made(number: u64) -> bool {
        number & OWN_NUMBERS == OWN_NUMBERS
    }

    /// The command for such a reply, unless its request has been forgotten.
    pub fn answer(&mut self, number: u64, reply: Reply) -> Option<Command> {
        let reply_to = self.requests.answer(&number)?;
        let topic = Topic::new(&reply_to.topic).ok()?;
        let (payload, headers) =
            reply.message.map(|it| (it.payload, it.headers)).unwrap_or_default();
        let mut message = Message { headers, ..Message::new(topic, payload) };
        if message.validate().is_err() {
            message.payload.clear();
            message.headers.add_outcome(Outcome::Malformed);
        }
        message.headers.add_outcome(reply.outcome);
        Some(Command::Post { message, reply_topic: None, answers: Some(reply_to) })
    }
}

/// The frame with news of a subscription. Its seq has the subscription's number, and its topic is empty.
pub(super) fn news(id: &[u8], state: SubscriptionState) -> SplitFrame {
    let (kind, result, payload) = match state {
        SubscriptionState::Allowed => (Kind::ACCESS, result::OK, Bytes::new()),
        SubscriptionState::Forbidden => (Kind::ACCESS, result::FORBIDDEN, Bytes::new()),
        SubscriptionState::OverLimit => (Kind::ACCESS, result::REFUSED, Bytes::new()),
        SubscriptionState::Missed(count) => {
            (Kind::MISSED, result::OK, count.to_be_bytes().to_vec().into())
        }
    };
    let seq = Seq::from_parts(0, number_of(id) as u64);
    SplitFrame { kind, seq, result, topic: Topic::new(b"").ok(), payload }
}

pub(super) fn number_of(id: &[u8]) -> i32 {
    id.try_into().map_or(0, i32::from_be_bytes)
}
