//! Feeds the messages of clients and peers to the core, so that a panic costs only the one in hand.

use std::time::Instant;

use amesh_protocol::{
    amop::{Burst, ClientId, ClientOrPeer, Command, Outcome, PeerMessage},
    close::{Cause, CloseReason},
    envelope::{Envelope, Kind},
    link::{Capacity, Span},
};

use super::{
    actor::Router,
    dispatcher::{Core, Dispatcher},
};
use crate::{api::status::Dialect, peer::Peer, runtime::now};

/// Fewer multicasts in a row gain nothing from being routed together.
const MIN_BURST: usize = 4;

impl Router {
    pub(super) fn run_commands(&mut self, client: ClientId, commands: Vec<Command>) {
        let now = now();
        self.core.output.peers.expected = Capacity::for_bodies(commands.iter().map(Command::size));
        let mut commands = commands.into_iter();
        while commands.len() > 0 {
            let mut count = Burst::len_at_start(commands.as_slice());
            if count >= MIN_BURST {
                let burst = &commands.as_slice()[..count];
                let routed = self.guarded(|core| core.route_burst(client, burst, now));
                for command in commands.by_ref().take(routed.unwrap_or(count)) {
                    count -= 1;
                    if let (None, Command::Publish { tag, .. }) = (routed, command) {
                        self.core.fail(client, tag, Outcome::SubscriberLeft);
                    }
                }
            } else {
                count = MIN_BURST;
            }
            for command in commands.by_ref().take(count) {
                self.run_command(client, command, now);
            }
        }
    }

    #[inline(always)]
    fn run_command(&mut self, client: ClientId, command: Command, now: Instant) {
        let changes_topics = matches!(
            command,
            Command::ChangeTopics { .. } | Command::Subscribe { .. } | Command::Unsubscribe { .. }
        );
        let is_post = matches!(command, Command::Post { .. });
        let tag = match &command {
            Command::Publish { tag, .. } | Command::Request { tag, .. } => Some(*tag),
            _ => None,
        };
        match (self.guarded(|core| core.command(client, command, now)), tag) {
            (Some(Ok(())), _) => {}
            (Some(Err(error)), _) => {
                self.core.output.clients.close(client, CloseReason::new(Cause::OverLimit, error));
            }
            (None, Some(tag)) => self.core.fail(client, tag, Outcome::SubscriberLeft),
            // The client cannot know which of its topics it has.
            (None, None) if changes_topics => {
                self.core.output.clients.close(client, Cause::Panic.into())
            }
            (None, None) => self.node.losses.report("router_panicked", is_post.into()),
        }
        self.core.output.congestion.end_message();
    }

    pub(super) fn route_from_peer(&mut self, peer: &Peer, channel: u8, envelopes: Vec<Envelope>) {
        let (id, now) = (peer.number(), now());
        // A FISCO node that is not read queues without limit, and then fails its other topics.
        self.core.output.source =
            (peer.dialect() != Dialect::Fisco).then_some(ClientOrPeer::Peer(id));
        let mut envelopes = envelopes.into_iter();
        while envelopes.len() > 0 {
            let count = Burst::len_in_envelopes(envelopes.as_slice());
            if count >= MIN_BURST {
                let burst = &mut envelopes.as_mut_slice()[..count];
                let end_message = |output: &mut Dispatcher| output.congestion.end_message();
                let outcome = self.guarded(|core| core.deliver_burst(id, burst, end_message));
                if outcome.is_none() {
                    self.node.losses.report("router_panicked", count);
                }
                if outcome != Some(false) {
                    envelopes.nth(count - 1);
                    continue;
                }
            }
            for envelope in envelopes.by_ref().take(count.max(MIN_BURST)) {
                let Some(sender) = self.core.sender_at(id, PeerMessage::claimed_client(&envelope))
                else {
                    self.node.losses.report("peer_left", 1);
                    continue;
                };
                self.with_decoded(envelope, |core, message| {
                    core.peer_message(sender, channel, message, now)
                });
                self.core.output.congestion.end_message();
            }
        }
    }

    /// Takes back the messages that a departing peer never acknowledged.
    pub(super) fn take_back(&mut self, peer: &Peer, messages: Vec<(Span, bool)>) {
        let now = now();
        for (mut span, maybe_delivered) in messages {
            while !span.is_empty() {
                if span.kind_if_large() == Some(Kind::OneWay) {
                    span.skip();
                    self.node.losses.report("peer_left", 1);
                } else if let Some(envelope) = span.decode_next() {
                    self.with_decoded(
                        envelope.expect("our channel encoded it"),
                        |core, message| {
                            core.message_returned(peer.number(), message, maybe_delivered, now);
                        },
                    );
                }
            }
        }
    }

    #[inline(always)]
    fn with_decoded(&mut self, envelope: Envelope, step: impl FnOnce(&mut Core, PeerMessage)) {
        let Ok(message) = PeerMessage::decode(envelope) else {
            return self.node.losses.report("malformed", 1);
        };
        if self.guarded(|core| step(core, message)).is_none() {
            self.node.losses.report("router_panicked", 1);
        }
    }
}
