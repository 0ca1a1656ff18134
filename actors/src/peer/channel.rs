//! The actor of one channel to one peer. It outlives connections, and resends across them.

use std::{
    fmt::Display,
    sync::{Arc, atomic::Ordering::Relaxed},
    time::{Duration, Instant},
};

use actix::prelude::*;
use amesh_protocol::{
    close::{Cause, CloseReason},
    envelope::{Envelope, Kind, REFUSED_KEY},
    link::{COPY_BELOW, Flow, ReceiveWindow, SendWindow, Span, reserved},
};
use bytes::Bytes;

use super::{
    events::ReactorEvent,
    handle::Peer,
    messages::{ToChannel, ToLink},
    outbox::{Outbox, QueueLimit},
};
use crate::{
    api::Route,
    flow::{Charge, Credit},
    runtime::{LiveCount, now},
};

/// An acknowledgement is delayed to cover more messages, unless it covers `ACK_BYTES` already.
const ACK_DELAY: Duration = Duration::from_millis(10);
const ACK_BYTES: usize = 256 * 1024;
const MAX_REFUSAL_CHARS: usize = 256;
/// How often the log names a peer that stays slow.
const WARNING_PERIOD: Duration = Duration::from_secs(60);

pub(crate) struct ChannelActor {
    peer: Peer,
    outbox: Arc<Outbox>,
    reactor: Recipient<ReactorEvent>,
    link: Option<Recipient<ToLink>>,
    sending: SendWindow,
    review: Option<(Instant, SpawnHandle)>,
    warned_at: Option<Instant>,
    receiving: ReceiveWindow,
    /// The cost of what is taken and not yet acknowledged.
    unconfirmed: usize,
    is_ack_timer_set: bool,
    was_resume_stale: bool,
    /// The batches that wait for the reactor.
    untaken: LiveCount,
    is_closed: bool,
}

impl Actor for ChannelActor {
    type Context = Context<Self>;
}

impl Handler<ToChannel> for ChannelActor {
    type Result = ();

    fn handle(&mut self, message: ToChannel, context: &mut Context<Self>) {
        if self.is_closed {
            return;
        }
        let outcome = match message {
            ToChannel::Staged => {
                self.transmit(Vec::new(), context);
                Ok(())
            }
            ToChannel::Arrived { envelopes, cost, last_cost } => {
                self.arrived(envelopes, cost, last_cost)
            }
            ToChannel::Acknowledged(count) => self.acknowledged(count, context),
            ToChannel::Taken(batch) => {
                self.taken(batch, context);
                Ok(())
            }
            ToChannel::Attach { link, position } => self.attach(link, position, context),
            ToChannel::Detach => {
                self.link = None;
                self.transmit(Vec::new(), context);
                self.outbox.free(0);
                Ok(())
            }
            ToChannel::Close(reason) => {
                self.close(reason);
                context.stop();
                Ok(())
            }
            #[cfg(feature = "testkit")]
            ToChannel::Crash => panic!("a test asked for it"),
        };
        if let Err(violation) = outcome {
            self.peer.expel(violation.clone());
            self.close(violation);
            context.stop();
        }
    }
}

impl ChannelActor {
    pub fn new(
        peer: Peer,
        outbox: Arc<Outbox>,
        reactor: Recipient<ReactorEvent>,
        untaken: LiveCount,
    ) -> Self {
        Self {
            sending: SendWindow::new(outbox.params.window),
            review: None,
            warned_at: None,
            receiving: ReceiveWindow::default(),
            peer,
            outbox,
            reactor,
            link: None,
            unconfirmed: 0,
            is_ack_timer_set: false,
            was_resume_stale: false,
            untaken,
            is_closed: false,
        }
    }

    fn attach(
        &mut self,
        link: Recipient<ToLink>,
        position: u64,
        context: &mut Context<Self>,
    ) -> Result<(), CloseReason> {
        let was_stale = std::mem::take(&mut self.was_resume_stale);
        let unreceived = match self.sending.resume(position) {
            Ok(unreceived) => unreceived,
            // The network can delay a hello past a whole later link. Only the link of the stale
            // hello is closed then, and the peer stays.
            Err(error) if error.is_stale() && !was_stale => {
                self.was_resume_stale = true;
                link.do_send(ToLink::Close(CloseReason::new(
                    Cause::Duplicate,
                    "its hello was overtaken",
                )));
                return Ok(());
            }
            Err(error) => return Err(self.violation(error)),
        };
        self.link = Some(link);
        // The last acknowledgement may have gone down with the old link.
        if self.receiving.taken() > 0 {
            self.acknowledge();
        }
        self.outbox.relink();
        self.transmit(unreceived, context);
        Ok(())
    }

    /// Takes what it can from the outbox, and gives the link `messages` and all that the window
    /// releases.
    fn transmit(&mut self, mut messages: Vec<Span>, context: &mut Context<Self>) {
        let room = if self.link.is_some() { self.sending.room() } else { 0 };
        for batch in self.outbox.take(room) {
            self.sending.push(batch.into());
        }
        if self.link.is_some() {
            self.sending.release(&mut messages);
        }
        self.outbox.in_flight.store(self.sending.in_flight(), Relaxed);
        // Counted before the link has them, because it reports from its own thread. It counts both
        // flows of a channel under the first.
        let is_counted = !self.outbox.params.is_responses;
        let bytes = if is_counted { messages.iter().map(Span::wire_len).sum() } else { 0 };
        if let Some(deadline) = self.outbox.review(bytes, self.link.is_some(), now()) {
            self.review_by(deadline, context);
        }
        if let Some(link) = self.link.as_ref().filter(|_| !messages.is_empty()) {
            link.do_send(ToLink::Transmit { channel: self.outbox.params.id, messages });
        }
    }

    fn review_by(&mut self, deadline: Instant, context: &mut Context<Self>) {
        if self.review.is_some_and(|(set_for, _)| set_for <= deadline) {
            return;
        }
        let wait = deadline.saturating_duration_since(now());
        let timer = context.run_later(wait, |this, context| {
            this.review = None;
            if !this.is_closed {
                this.transmit(Vec::new(), context);
                this.warn_if_slow();
            }
        });
        if let Some((_, earlier)) = self.review.replace((deadline, timer)) {
            context.cancel_future(earlier);
        }
    }

    fn warn_if_slow(&mut self) {
        if self.warned_at.is_none_or(|then| now() >= then + WARNING_PERIOD)
            && self.outbox.is_falling_behind()
        {
            self.warned_at = Some(now());
            log::warn!(
                "{} peer {} at {} is slow: it takes {} at less than min_rate, and will miss \
                 multicasts once its resend_cache is full",
                self.peer.context(),
                self.peer.identity(),
                self.peer.address(),
                self.outbox.params.name
            );
        }
    }

    fn acknowledged(&mut self, count: u64, context: &mut Context<Self>) -> Result<(), CloseReason> {
        let freed = self.sending.acknowledge(count).map_err(|error| self.violation(error))?;
        self.outbox.acknowledged.store(count, Relaxed);
        self.transmit(Vec::new(), context);
        self.outbox.free(freed);
        if self.sending.in_flight() == 0 {
            self.sending.shrink();
        }
        Ok(())
    }

    fn arrived(
        &mut self,
        mut envelopes: Vec<Envelope>,
        cost: usize,
        last_cost: usize,
    ) -> Result<(), CloseReason> {
        // An honest sender overshoots the window by its last message only.
        if self.receiving.untaken_cost() + cost - last_cost >= self.outbox.params.window {
            return Err(self.violation("the peer sent past the window"));
        }
        let batch = self.receiving.arrived(envelopes.len(), cost);
        let (actor, channel) = (self.outbox.actor.clone(), self.outbox.params.id);
        // The router's messages are charged where they wait next.
        let charge = (channel < reserved::FIRST).then(|| {
            let mut charge = Charge::new(&self.peer.context().memory);
            charge.set(cost);
            charge
        });
        let mut untaken = Some((self.untaken.add_one(), charge));
        let credit = Credit::new(move || {
            drop(untaken.take());
            actor.do_send(ToChannel::Taken(batch));
        });

        if self.peer.is_filtered(channel) {
            envelopes =
                envelopes.into_iter().filter_map(|envelope| self.filter(envelope)).collect();
        }
        if channel < reserved::FIRST {
            envelopes = envelopes
                .into_iter()
                .filter_map(|envelope| self.sort_for_application(envelope))
                .collect();
        }
        if !envelopes.is_empty() {
            self.reactor.do_send(ReactorEvent::Messages {
                peer: self.peer.clone(),
                channel,
                envelopes,
                credit,
            });
        }
        Ok(())
    }

    /// Whoever waits for a refused request or response is told, in place of the answer.
    fn filter(&self, envelope: Envelope) -> Option<Envelope> {
        let (node, kind, session) = (self.peer.context(), envelope.kind, envelope.session);
        if kind == Kind::Response && envelope.attachments.get(REFUSED_KEY).is_some() {
            return Some(envelope);
        }
        let route = Route::Peer { id: self.peer.id(), channel: self.outbox.params.id };
        let reason: String = match node.filters.inbound(&route, envelope) {
            Ok(envelope) => return Some(envelope),
            Err(reason) => reason.chars().take(MAX_REFUSAL_CHARS).collect(),
        };
        let mut refusal = Envelope { session, ..Envelope::new(Kind::Response, Bytes::new()) };
        refusal
            .attachments
            .insert(REFUSED_KEY, reason.as_bytes())
            .expect("one short attachment fits");
        if kind == Kind::Response {
            return Some(refusal);
        }
        let answers = self.peer.flow_outbox(Flow::of(self.outbox.params.id, Kind::Response));
        if answers.filter(|_| kind == Kind::Request).is_none_or(|outbox| {
            outbox.offer(&refusal.into(), QueueLimit::WindowPlusCache).is_err()
        }) {
            node.losses.report("filtered", 1);
        }
        None
    }

    /// Responses go straight to their requests, so a reactor may await one while it handles a message.
    fn sort_for_application(&self, mut envelope: Envelope) -> Option<Envelope> {
        // An application might keep the message.
        if envelope.body.len() < COPY_BELOW {
            envelope.body = Bytes::copy_from_slice(&envelope.body);
            envelope.attachments.detach();
        }
        if envelope.kind != Kind::Response {
            return Some(envelope);
        }
        if self
            .outbox
            .forget_request(envelope.session)
            .is_none_or(|asker| asker.send(envelope).is_err())
        {
            self.peer.context().losses.report("late_response", 1);
        }
        None
    }

    fn taken(&mut self, batch: u64, context: &mut Context<Self>) {
        self.unconfirmed += self.receiving.take(batch);
        if self.unconfirmed >= ACK_BYTES.min(self.outbox.params.window / 4).max(1) {
            self.acknowledge();
        } else if self.unconfirmed > 0 && !std::mem::replace(&mut self.is_ack_timer_set, true) {
            context.run_later(ACK_DELAY, |this, _| {
                this.is_ack_timer_set = false;
                if this.unconfirmed > 0 {
                    this.acknowledge();
                }
            });
        }
    }

    fn acknowledge(&mut self) {
        self.unconfirmed = 0;
        if let Some(link) = &self.link {
            let taken = self.receiving.taken();
            link.do_send(ToLink::Acknowledge { flow: self.outbox.params.flow(), taken });
            self.outbox.confirmed.store(taken, Relaxed);
        }
    }

    fn close(&mut self, reason: CloseReason) {
        if std::mem::replace(&mut self.is_closed, true) {
            return;
        }
        let untaken = self.outbox.close().into_iter().map(|batch| (Span::from(batch), false));
        let (messages, channel) =
            (Vec::from_iter(self.sending.abandon().chain(untaken)), self.outbox.params.id);
        if !messages.is_empty() {
            // Counted here, in case the application's reactor is stalled and never hears.
            if channel < reserved::FIRST {
                self.peer
                    .context()
                    .losses
                    .report("peer_left", messages.iter().map(|it| it.0.len()).sum());
            }
            let (peer, _unread) = (self.peer.clone(), self.untaken.add_one());
            let event = ReactorEvent::Undelivered { peer, channel, messages, reason, _unread };
            self.reactor.do_send(event);
        }
    }

    fn violation(&self, what: impl Display) -> CloseReason {
        CloseReason::protocol(format_args!("channel {:#04x}: {what}", self.outbox.params.id))
    }
}

/// Even after a panic, what was accepted is reported.
impl Drop for ChannelActor {
    fn drop(&mut self) {
        self.close(Cause::Panic.into());
    }
}
