//! Sends stored messages to the readers of one node, whose subscriptions take turns.

use std::{sync::Arc, time::Instant};

use actix::Recipient;
use amesh_protocol::{
    amop::{
        Headers, Message,
        durable::{Block, Notice, Stamp},
    },
    link::{cost, reserved},
    topic::Topic,
};
use bytes::Bytes;

use super::{
    blocks::Found,
    database::Result,
    log::Log,
    members::Member,
    messages::{FromStore, ToStore},
    subscriptions::Subscriptions,
};
use crate::{
    api::SendFailure,
    context::NodeContext,
    flow::{Charge, Credit},
    peer::{Peer, QueueLimit},
};

/// What may be on its way to one node.
const TRANSIT_BYTES: usize = 2 << 20;

/// What one node is sent in a turn, and one of its subscriptions before the next.
const TURN_BYTES: usize = 256 * 1024;
const STEP_BYTES: usize = 64 * 1024;

/// Once a peer has this many unacknowledged messages in all, each subscription may have only a few.
const MAX_UNACKNOWLEDGED: usize = 64 * 1024;
const FEW: usize = 16;

/// Why a node's turn has ended.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Stop {
    Done,
    /// Its link or the node's memory has no room.
    Blocked,
    /// It has had its share, and there is more.
    Yielded,
}

pub(super) struct Sender<'a> {
    pub node: &'a NodeContext,
    pub log: &'a mut Log,
    pub subscriptions: &'a mut Subscriptions,
    pub store: &'a Recipient<ToStore>,
    pub now: Instant,
}

/// What a node has been sent in this turn.
#[derive(Default)]
struct Turn {
    /// With what was read from the disk for it.
    work: usize,
    own: Vec<(Stamp, Bytes, Message)>,
    own_bytes: usize,
    is_crowded: bool,
}

impl Sender<'_> {
    pub fn take_turn(&mut self, member: &mut Member) -> Result<Stop> {
        if member.ready.is_empty() {
            return Ok(Stop::Done);
        }
        let held = || {
            self.subscriptions
                .of_node(member.identity.id)
                .map(|it| it.1.cursor.position().unacknowledged.len())
        };
        let may_be_crowded =
            self.subscriptions.count(member.identity.id, None) > FEW || member.readers.len() > FEW;
        let is_crowded = may_be_crowded && held().sum::<usize>() > MAX_UNACKNOWLEDGED;
        let mut turn = Turn { is_crowded, ..Turn::default() };
        let stop = self.serve(member, &mut turn);

        if !turn.own.is_empty() {
            let (store, bytes, mut charge) =
                (self.store.clone(), turn.own_bytes, Charge::new(&self.node.memory));
            charge.set(bytes);
            let credit = Credit::new(move || {
                charge.set(0);
                store.do_send(ToStore::Taken(bytes));
            });
            member.router.do_send(FromStore::Messages(turn.own, credit));
        }
        stop
    }

    fn serve(&mut self, member: &mut Member, turn: &mut Turn) -> Result<Stop> {
        while let Some(&id) = member.ready.front() {
            if turn.work >= TURN_BYTES {
                return Ok(Stop::Yielded);
            }
            if !self.has_room(member) {
                return Ok(Stop::Blocked);
            }
            // It goes to the back first, so that one whose messages cannot be read holds up no other.
            member.ready.rotate_left(1);
            if !self.step(member, id, turn)? {
                member.ready.pop_back();
                member.is_ready.remove(&id);
            }
        }
        Ok(Stop::Done)
    }

    /// Sends one reader some messages. Returns whether the subscription may have more to send.
    fn step(&mut self, member: &mut Member, id: u64, turn: &mut Turn) -> Result<bool> {
        let Some(subscription) = self.subscriptions.get(id) else { return Ok(false) };
        let (name, cursor) = (&subscription.owner.key.topic, &subscription.cursor);
        let Some(any_reader) = cursor.readers().next() else { return Ok(false) };
        let (Some((topic_id, stored)), Ok(topic)) = (self.log.topic(name), Topic::new(name)) else {
            return Ok(false);
        };
        let (first, end, position) = (stored.first, stored.end, cursor.position());
        if position.missed == 0 && cursor.peek(end).is_none() && position.floor() >= first {
            return Ok(false);
        }

        let subscription = self.subscriptions.change(id).expect("it was there above");
        let (generation, cursor) = (subscription.generation, &mut subscription.cursor);
        cursor.skip(0, first);
        if let count @ 1.. = cursor.take_missed() {
            member.notify(Notice::Missed { reader: any_reader, count });
        }
        let Some((reader, round, share)) = cursor.next_reader(end) else { return Ok(false) };
        let (mut block, limit) = (None::<Arc<Block>>, turn.work + STEP_BYTES);

        for _ in 0..share {
            let Some(seq) = cursor.peek(end) else { break };
            if turn.is_crowded
                && seq == cursor.position().next
                && cursor.position().unacknowledged.len() >= FEW
            {
                return Ok(false);
            }
            if block.as_ref().is_none_or(|block| block.get(seq).is_none()) {
                let (found, length) = self.log.read(topic_id, seq)?;
                turn.work += length / 4;
                match found {
                    Found::Block(found) => block = Some(found),
                    Found::Damage(end, error) => {
                        self.node.losses.report("store_damaged", cursor.skip(seq, end) as usize);
                        self.log.damage.push(error);
                        turn.work += STEP_BYTES;
                        return Ok(true);
                    }
                }
            }
            let (stored_id, entry) =
                block.as_ref().and_then(|it| it.get(seq)).expect("it was read for this seq");
            let headers = Headers::from_block(&entry.headers).unwrap_or_default();
            let message = Message { headers, ..Message::new(topic.clone(), entry.payload.clone()) };
            let bytes = cost(message.size());
            let deliveries = cursor.send(reader, seq, bytes, self.now);
            let stamp = Stamp { reader, round, seq, id: stored_id, generation, deliveries };
            turn.work += bytes;
            match &member.peer {
                Some(peer) => send_to_peer(peer, &stamp, &entry.client, message),
                None => {
                    turn.own.push((stamp, entry.client.clone(), message));
                    turn.own_bytes += bytes;
                    member.untaken += bytes;
                }
            }
            if turn.work >= limit || !cursor.has_room(reader) {
                break;
            }
        }
        Ok(true)
    }

    /// When memory is short, only a node that has nothing on its way gets more.
    fn has_room(&self, member: &Member) -> bool {
        let transit = match &member.peer {
            Some(peer) if !peer.is_connected() => return false,
            Some(peer) => peer.outbox(reserved::DURABLE).map_or(usize::MAX, |outbox| outbox.used()),
            None => member.untaken,
        };
        let memory = &self.node.memory;
        if transit == 0 {
            !memory.is_nearly_full(0)
        } else {
            transit < TRANSIT_BYTES && !memory.is_tight()
        }
    }
}

/// A message that cannot be sent stays unacknowledged, and is tried again after its delay.
fn send_to_peer(peer: &Peer, stamp: &Stamp, client: &[u8], message: Message) {
    let send = || {
        let mut outgoing = stamp.encode(client, message);
        if peer.is_filtered(reserved::DURABLE) {
            outgoing = peer.filter(reserved::DURABLE, outgoing.into_envelope())?.into();
        }
        peer.outbox(reserved::DURABLE)
            .ok_or(SendFailure::UnknownChannel)?
            .offer(&outgoing, QueueLimit::Notices)
    };
    if let Err(failure @ (SendFailure::TooLarge(_) | SendFailure::Filtered(_))) = send()
        && peer.context().losses.counter.add("stored_unsendable", 1).is_some()
    {
        log::warn!(
            "{} a stored message waits, since it cannot go to {}: {failure}",
            peer.context(),
            peer.identity()
        );
    }
}
