//! The state machine of one FISCO link: its stream, its heartbeat and its topic lists.

use std::{
    collections::VecDeque,
    time::{Duration, Instant},
};

use bytes::{Buf, BytesMut};

use super::{
    FiscoError, HEARTBEAT_PERIOD, MAX_FRAME, MAX_OVERHEAD, Message, TranslatorConfig,
    listing::Listing, mirror::Mirror, requests::Requests,
};
use crate::{
    envelope::Envelope,
    state::{Replica, SyncMessage},
};

/// Each heartbeat with a new topic seq makes the node fetch and log the whole list. So the gap
/// between two of them starts at this, and doubles up to the heartbeat period while changes go on.
const MIN_HEARTBEAT_GAP: Duration = Duration::from_millis(100);
/// The node drops a list that comes 5 s after its query. On a link this quick, it takes ours.
const MAX_ROUND_TRIP: Duration = Duration::from_secs(2);
/// Room for a topic list, however small messages must be.
const MIN_FRAME_LIMIT: usize = 16 << 20;
/// A node that asks and does not read our answers is not read past this.
const MAX_UNSENT_ANSWERS: usize = 1 << 20;

/// Makes a FISCO node look like a native peer, and this node like a FISCO node.
///
/// | | The FISCO node | Our node |
/// |---|---|---|
/// | from | [`read`](Self::read), while [`can_read`](Self::can_read) | [`send_message`](Self::send_message), [`send_sync`](Self::send_sync) |
/// | to | [`take_output`](Self::take_output) | [`next_message`](Self::next_message), [`next_sync`](Self::next_sync), [`next_loss`](Self::next_loss) |
///
/// Call [`tick`](Self::tick) by [`deadline`](Self::deadline).
pub struct Translator {
    pub(super) config: TranslatorConfig,
    pub(super) listing: Listing,
    pub(super) mirror: Mirror,
    pub(super) requests: Requests,
    pub(super) to_router: VecDeque<Envelope>,
    pub(super) losses: Vec<&'static str>,
    /// Our own node's state.
    replica: Replica,
    syncs: VecDeque<SyncMessage>,
    output: BytesMut,
    /// How much of the output the node itself has asked for.
    unsent_answers: usize,
    /// What is still to come of a frame that is too long to keep.
    unwanted: usize,
    next_heartbeat: Instant,
    next_extra_heartbeat: Instant,
    /// How long the next announced change holds back the one after it.
    heartbeat_gap: Duration,
    announced_seq: u32,
    /// The query by which we are timing the link, and when it was sent.
    probe: Option<(u32, Instant)>,
}

impl Translator {
    /// What a node says first: a heartbeat that announces no topics.
    pub const GREETING: Message = Message::Heartbeat { topic_seq: 0 };

    /// A translator for a link on which the greeting has just been sent.
    pub fn new(config: TranslatorConfig, mut rng: fastrand::Rng, now: Instant) -> Self {
        Self {
            listing: Listing::default(),
            requests: Requests::new(rng.u64(..)),
            mirror: Mirror::new(rng),
            to_router: VecDeque::new(),
            losses: Vec::new(),
            // The application's entries come on top of the topics, and our registry bounds both.
            replica: Replica::new(usize::MAX),
            syncs: VecDeque::new(),
            output: BytesMut::new(),
            unsent_answers: 0,
            unwanted: 0,
            next_heartbeat: now + HEARTBEAT_PERIOD,
            next_extra_heartbeat: now,
            heartbeat_gap: MIN_HEARTBEAT_GAP,
            announced_seq: 0,
            probe: None,
            config,
        }
    }

    /// Whether what earlier frames led to has been taken. Reading only then bounds every queue.
    pub fn can_read(&self) -> bool {
        self.to_router.is_empty()
            && self.syncs.is_empty()
            && self.unsent_answers < MAX_UNSENT_ANSWERS
    }

    /// Takes one frame from `input`, and returns whether there was one.
    ///
    /// A bad frame is skipped and counted as a loss, unless the stream cannot be read past it.
    pub fn read(&mut self, input: &mut BytesMut, now: Instant) -> Result<bool, FiscoError> {
        if self.unwanted > 0 {
            let count = self.unwanted.min(input.len());
            input.advance(count);
            self.unwanted -= count;
            return Ok(self.unwanted == 0);
        }
        let limit = (self.config.max_body + MAX_OVERHEAD).clamp(MIN_FRAME_LIMIT, MAX_FRAME);
        match Message::decode(input, limit) {
            Ok(None) => return Ok(false),
            Ok(Some(message)) => self.receive(message, now),
            // It is legal in FISCO's network, so it must not cost the other messages their link.
            Err(FiscoError::TooLong { length, .. }) if length <= MAX_FRAME => {
                self.unwanted = length;
                self.losses.push("too_large");
            }
            Err(error) if error.is_fatal() => return Err(error),
            Err(FiscoError::UnpacksTooLong { .. }) => self.losses.push("too_large"),
            Err(_) => self.losses.push("malformed"),
        }
        Ok(true)
    }

    /// Acts on a message from the FISCO node.
    pub fn receive(&mut self, message: Message, now: Instant) {
        let before = self.output.len();
        match message {
            Message::Heartbeat { topic_seq } if topic_seq == self.mirror.topic_seq => {
                self.announce()
            }
            // Nothing is announced until the list comes, or our router would take an empty
            // mirror for all the node's topics.
            Message::Heartbeat { .. } => {
                let seq = self.requests.next_seq();
                self.write(&Message::TopicQuery { seq });
            }
            Message::TopicQuery { seq } => {
                let (topic_seq, topics) = (self.listing.topic_seq(), self.listing.serve());
                self.write(&Message::TopicList { seq, topic_seq, topics });
            }
            Message::TopicList { seq, topic_seq, topics } => {
                if self
                    .probe
                    .is_some_and(|(probe, sent)| probe == seq && now - sent < MAX_ROUND_TRIP)
                {
                    self.listing.start_quarantines(now);
                }
                self.mirror.replace(&topics, &self.config);
                self.mirror.topic_seq = topic_seq;
                self.announce();
            }
            Message::Unicast { seq, frame } => self.unicast_from_node(seq, frame, now),
            Message::Response { seq, frame } => self.response_from_node(seq, frame),
            Message::Multicast { frame, .. } => self.multicast_from_node(frame, now),
            Message::Ignored { .. } => {}
        }
        self.unsent_answers += self.output.len() - before;
    }

    /// Acts on a message from our registry or our sync worker.
    pub fn send_sync(&mut self, message: SyncMessage) {
        match message {
            SyncMessage::Query(query) => {
                return self.syncs.push_back(self.mirror.state.answer(query));
            }
            SyncMessage::Announce(version) => self.replica.announce(version),
            SyncMessage::Reply { query, latest, page } => {
                let Some(changes) = self.replica.apply(&query, latest, page) else { return };
                self.listing.apply(changes, self.config.private_topics);
            }
        }
        self.syncs.extend(self.replica.query().map(SyncMessage::Query));
    }

    /// Sends a heartbeat if one is due, and forgets requests that nobody waits for.
    pub fn tick(&mut self, now: Instant) {
        if now >= self.next_heartbeat {
            self.next_heartbeat = now + HEARTBEAT_PERIOD;
            self.requests.expire(self.config.request_timeout, now);
            self.listing.end_quarantines(now);
            self.back_off(now);
            self.beat();
            self.probe = self.listing.awaits_prompt_link().then(|| (self.requests.next_seq(), now));
            if let Some((seq, _)) = self.probe {
                self.write(&Message::TopicQuery { seq });
            }
        } else if now >= self.deadline() {
            self.back_off(now);
            self.beat();
        }
    }

    /// When the next heartbeat is due. A change of our topics brings an extra one.
    pub fn deadline(&self) -> Instant {
        if self.announced_seq == self.listing.topic_seq() {
            return self.next_heartbeat;
        }
        self.next_heartbeat.min(self.next_extra_heartbeat)
    }

    /// Sends a heartbeat now.
    pub fn beat(&mut self) {
        self.announced_seq = self.listing.topic_seq();
        self.write(&Message::Heartbeat { topic_seq: self.announced_seq });
    }

    /// How many bytes wait for the FISCO node.
    pub fn output_len(&self) -> usize {
        self.output.len()
    }

    /// The next bytes for the FISCO node, `limit` at most.
    pub fn take_output(&mut self, limit: usize) -> BytesMut {
        if limit < self.output.len() {
            return self.output.split_to(limit);
        }
        self.unsent_answers = 0;
        std::mem::take(&mut self.output)
    }

    /// How many messages wait for our router.
    pub fn waiting_messages(&self) -> usize {
        self.to_router.len()
    }

    /// The next [`PeerMessage`](crate::amop::PeerMessage) for our router.
    pub fn next_message(&mut self) -> Option<Envelope> {
        self.to_router.pop_front()
    }

    /// The next message for our registry or our sync worker.
    pub fn next_sync(&mut self) -> Option<SyncMessage> {
        self.syncs.pop_front()
    }

    /// Why a message was dropped whose sender cannot be told.
    pub fn next_loss(&mut self) -> Option<&'static str> {
        self.losses.pop()
    }

    pub(super) fn write(&mut self, message: &Message) {
        message.encode(&mut self.output, self.config.compress);
    }

    /// Delays the next extra heartbeat, if the one about to be sent announces a change.
    fn back_off(&mut self, now: Instant) {
        if self.announced_seq == self.listing.topic_seq() {
            return;
        }
        if now >= self.next_extra_heartbeat + HEARTBEAT_PERIOD {
            self.heartbeat_gap = MIN_HEARTBEAT_GAP;
        }
        self.next_extra_heartbeat = now + self.heartbeat_gap;
        self.heartbeat_gap = (self.heartbeat_gap * 2).min(HEARTBEAT_PERIOD);
    }

    fn announce(&mut self) {
        self.syncs.push_back(SyncMessage::Announce(self.mirror.state.version()));
    }
}
