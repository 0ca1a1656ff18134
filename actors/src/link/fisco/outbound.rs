//! Feeds the channels' messages to the translator as fast as the socket takes its output.

use std::{
    collections::{BTreeMap, VecDeque},
    sync::atomic::Ordering::Relaxed,
    task::Context,
    time::Instant,
};

use amesh_protocol::{
    close::{Cause, CloseReason},
    fisco::{IDLE_TIMEOUT, Translator},
    link::{Span, Written, reserved},
    state::SyncMessage,
};

use crate::{
    link::rate::Rate,
    net::BufferedStream,
    peer::{Peer, ToChannel},
};

/// One write. A heartbeat waits behind this much, or behind one larger message.
const WRITE_BYTES: usize = 64 * 1024;
/// What one turn writes before the other actors have theirs.
const TURN_BYTES: usize = 256 * 1024;
/// The translator answers some messages itself. With this many not yet taken, it is given no more.
const MAX_WAITING_MESSAGES: usize = 1024;

pub(super) struct Outbound {
    peer: Peer,
    /// The AMOP channels' messages in one queue. Each channel adds only what can be written soon.
    messages: VecDeque<(u8, Span)>,
    counts: BTreeMap<u8, Count>,
    rate: Rate,
    /// Since when the socket has not taken the last write.
    blocked_since: Option<Instant>,
}

#[derive(Default)]
struct Count {
    translated: u64,
    acknowledged: u64,
    /// Bytes that wait to be translated.
    queued: usize,
}

impl Outbound {
    pub fn new(peer: Peer, rate: Rate) -> Self {
        Self { peer, messages: VecDeque::new(), counts: BTreeMap::new(), rate, blocked_since: None }
    }

    /// Sync messages never reach the socket, so they do not wait for it.
    pub fn push(&mut self, channel: u8, messages: Vec<Span>, translator: &mut Translator) {
        if channel != reserved::SYNC {
            let bytes = messages.iter().map(Span::wire_len).sum::<usize>();
            self.counts.entry(channel).or_default().queued += bytes;
            return self.messages.extend(messages.into_iter().map(|message| (channel, message)));
        }
        for mut span in messages {
            self.counts.entry(channel).or_default().translated += span.len() as u64;
            while let Some(envelope) = span.decode_next() {
                let body = envelope.expect("our channel encoded it").body;
                translator.send_sync(SyncMessage::parse(&body).expect("our node wrote it"));
            }
        }
        self.acknowledge(|id| id == reserved::SYNC);
    }

    /// Returns when to write again, if the rate limit is what stopped it.
    pub fn write(
        &mut self,
        stream: &mut BufferedStream,
        translator: &mut Translator,
        cx: &mut Context<'_>,
        now: Instant,
    ) -> Result<Option<Instant>, CloseReason> {
        let mut total = 0;
        while stream.poll_flush(cx)?.is_ready() {
            self.blocked_since = None;
            let allowance = self.rate.allowance(now);
            let limit = allowance.unwrap_or(0).min(WRITE_BYTES);
            if translator.output_len() == 0 {
                self.acknowledge(|_| true);
                if self.messages.is_empty() || translator.waiting_messages() >= MAX_WAITING_MESSAGES
                {
                    return Ok(None);
                }
                self.translate(translator, limit, now);
            }
            if let Err(later) = allowance {
                return Ok(Some(later));
            }
            if total >= TURN_BYTES {
                cx.waker().wake_by_ref();
                return Ok(None);
            }
            let bytes = translator.take_output(limit);
            stream.write(|writer| writer.put(&bytes));
            self.rate.spend(bytes.len(), now);
            self.peer.gauges().bytes_sent.fetch_add(bytes.len() as u64, Relaxed);
            self.report_written(bytes.len());
            total += bytes.len();
        }
        if now - *self.blocked_since.get_or_insert(now) >= IDLE_TIMEOUT {
            let detail = format_args!("the FISCO node has read nothing for {IDLE_TIMEOUT:?}");
            return Err(CloseReason::new(Cause::SlowConsumer, detail));
        }
        Ok(None)
    }

    fn translate(&mut self, translator: &mut Translator, bytes: usize, now: Instant) {
        while translator.output_len() < bytes
            && translator.waiting_messages() < MAX_WAITING_MESSAGES
            && let Some((channel, span)) = self.messages.front_mut()
        {
            let (count, mut message) = (self.counts.entry(*channel).or_default(), span.split_to(1));
            if span.is_empty() {
                self.messages.pop_front();
            }
            count.translated += 1;
            count.queued -= message.wire_len();
            let envelope = message.decode_next().expect("no span is empty");
            translator.send_message(envelope.expect("our channel encoded it"), now);
        }
    }

    /// The translator's output has no channels, so each that has messages in it gets the credit.
    fn report_written(&self, bytes: usize) {
        for (&channel, count) in
            self.counts.iter().filter(|(_, it)| it.acknowledged < it.translated)
        {
            if let Some(outbox) = self.peer.outbox(channel) {
                outbox.link_wrote(Written { bytes, left: count.queued }, WRITE_BYTES);
            }
        }
    }

    /// The node acknowledges nothing, so a message counts as taken once the socket has it.
    fn acknowledge(&mut self, is_written: impl Fn(u8) -> bool) {
        for (&channel, count) in self.counts.iter_mut().filter(|(id, _)| is_written(**id)) {
            if count.acknowledged < count.translated
                && let Some(outbox) = self.peer.outbox(channel)
            {
                count.acknowledged = count.translated;
                outbox.link_wrote(Written { bytes: 0, left: count.queued }, WRITE_BYTES);
                outbox.actor.do_send(ToChannel::Acknowledged(count.acknowledged));
            }
        }
    }
}
