//! A running FISCO 2.x link. To the rest of the node it is a link like any other.

use std::{
    sync::atomic::Ordering::Relaxed,
    task,
    time::{Duration, Instant},
};

use actix::Context;
use amesh_protocol::{
    amop::CLIENTS_WORTH_OF_REQUESTS,
    close::CloseReason,
    fisco::{HEARTBEAT_PERIOD, Message, Translator, TranslatorConfig},
    link::{SilenceTimer, reserved},
};

use super::{inbound::Inbound, outbound::Outbound};
use crate::{
    api::settings::FiscoDialect,
    flow::{FrameGate, Unfinished},
    link::{
        guard::{LinkEvent, LinkGuard},
        rate::Rate,
    },
    net::BufferedStream,
    peer::ToLink,
    runtime::{Driver, Receive, SocketActor, earliest, now},
};

/// How often a silent FISCO link is reported to the supervisor.
pub(crate) const FISCO_SILENCE_PERIOD: Duration = HEARTBEAT_PERIOD.checked_div(2).unwrap();

pub(super) struct FiscoLink {
    stream: BufferedStream,
    guard: LinkGuard,
    translator: Translator,
    gate: FrameGate,
    inbound: Inbound,
    outbound: Outbound,
    receive_rate: Rate,
    silence: SilenceTimer,
}

impl Receive<ToLink> for FiscoLink {
    fn receive(&mut self, message: ToLink) -> Result<(), CloseReason> {
        match message {
            ToLink::Transmit { channel, messages } => {
                self.outbound.push(channel, messages, &mut self.translator);
            }
            ToLink::Acknowledge { flow, taken } => self.inbound.acknowledge(flow.channel, taken),
            ToLink::Probe => self.translator.beat(),
            ToLink::Ping(_) | ToLink::OpenTunnel(..) => {}
            ToLink::Close(reason) => return Err(reason),
            #[cfg(feature = "testkit")]
            ToLink::Crash => panic!("a test asked for it"),
        }
        Ok(())
    }
}

impl Driver for FiscoLink {
    fn drive(
        &mut self,
        cx: &mut task::Context<'_>,
        now: Instant,
    ) -> Result<Option<Instant>, CloseReason> {
        self.read(cx, now)?;
        let was_held_up = !self.translator.can_read();
        if self.silence.poll(now) {
            self.guard.report(LinkEvent::Silence);
        }
        self.translator.tick(now);

        let write_again = self.outbound.write(&mut self.stream, &mut self.translator, cx, now)?;
        let waiting_messages = self.translator.waiting_messages();
        self.inbound.collect(&mut self.translator)?;
        // Each direction may have made the room that the other stopped for.
        if was_held_up && self.translator.can_read()
            || self.translator.waiting_messages() < waiting_messages
        {
            cx.waker().wake_by_ref();
        }
        self.flush();

        let timers = self.silence.deadline().min(self.translator.deadline());
        Ok(earliest([
            self.receive_rate.resumes_at(now),
            write_again,
            self.gate.deadline(now),
            Some(timers),
        ]))
    }

    fn close(mut self, reason: CloseReason) {
        // Messages that came before a fault are still delivered.
        self.flush();
        let node = self.guard.peer.context();
        node.losses.report("peer_left", self.translator.waiting_messages());
        self.stream.close_in_background(&node.sockets);
        self.guard.end(reason);
    }
}

impl FiscoLink {
    /// `first` is the frame that the handshake waited for.
    pub fn start(
        context: Context<SocketActor<Self>>,
        stream: BufferedStream,
        mut guard: LinkGuard,
        dialect: FiscoDialect,
        first: Message,
    ) {
        guard.begin();
        let (peer, now) = (guard.peer.clone(), now());
        let (node, tuning) = (peer.context(), &peer.context().tuning);
        let amop = peer.outbox(reserved::AMOP_NORMAL).expect("its hello offered the channel");
        let config = TranslatorConfig {
            node: peer.id(),
            compress: dialect.compress,
            private_topics: dialect.private_topics,
            max_body: amop.params.max_message,
            max_topics: tuning.max_node_topics,
            max_requests: tuning.max_pending_requests.saturating_mul(CLIENTS_WORTH_OF_REQUESTS),
            request_timeout: tuning.request_timeout,
        };
        let mut translator = Translator::new(config, node.rng(), now);
        translator.receive(first, now);
        let link = Self {
            stream,
            guard,
            translator,
            gate: FrameGate::for_link(&node.memory, tuning.min_rate),
            inbound: Inbound::new(&peer),
            outbound: Outbound::new(peer.clone(), Rate::new(tuning.send_rate, now)),
            receive_rate: Rate::new(tuning.receive_rate, now),
            silence: SilenceTimer::new(FISCO_SILENCE_PERIOD, now),
        };
        node.panics.spawn("connection", context, SocketActor::new(link), || ());
    }

    fn read(&mut self, cx: &mut task::Context<'_>, now: Instant) -> Result<(), CloseReason> {
        loop {
            self.inbound.collect(&mut self.translator)?;
            if !self.translator.can_read() {
                // A node that we do not read is not silent.
                self.heard(now);
                return Ok(());
            }
            let before = self.stream.input.len();
            let found = self.translator.read(&mut self.stream.input, now);
            let taken = (before - self.stream.input.len()) as u64;
            self.guard.peer.gauges().bytes_received.fetch_add(taken, Relaxed);
            if found.map_err(CloseReason::protocol)? {
                self.gate.finish();
                continue;
            }
            let input = &self.stream.input;
            let length = input.first_chunk().map_or(0, |field| u32::from_be_bytes(*field));
            let unfinished = Unfinished::of([(length as usize, input.len())]);
            if !self.gate.poll(unfinished, cx, now)? {
                self.stream.end_turn();
                self.heard(now);
                return Ok(());
            }
            self.stream.expect(unfinished);
            if self.receive_rate.poll_read(&mut self.stream, cx, now)?.is_pending() {
                return Ok(());
            }
            self.heard(now);
        }
    }

    fn heard(&mut self, now: Instant) {
        if self.silence.heard(now) {
            self.guard.report(LinkEvent::SignOfLife);
        }
    }

    /// Passes on what the translator has received, and what it has lost.
    fn flush(&mut self) {
        self.inbound.batcher.flush();
        while let Some(cause) = self.translator.next_loss() {
            self.guard.peer.context().losses.report(cause, 1);
        }
    }
}
