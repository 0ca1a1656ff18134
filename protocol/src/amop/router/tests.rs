//! The router on its own, with its output recorded.

use std::{
    collections::BTreeMap,
    mem,
    time::{Duration, Instant},
};

use bytes::Bytes;

use super::{RouterConfig, RouterCore, RouterOutput, TooManyTopics};
use crate::{
    access::{Action, Kind, Principal, Rules},
    amop::{
        Burst, ClientId, ClientOrPeer, Command, Delivery, Message, MessageId, Outcome, PeerId,
        PeerMessage, Reply, Sender, Tag,
    },
    amop::{
        DurableEvent, DurableOutput,
        durable::{Publication, Request, Source},
    },
    identity::NodeId,
    link::reserved,
    name::{Identity, Name},
    state::{Change, Key},
    topic::{CHALLENGE_PREFIX, PRIVATE_PREFIX, PUSH_PREFIX, Topic},
};

const TIMEOUT: Duration = Duration::from_secs(10);
const TAG: Tag = Tag([7; 32]);
const SENDER: ClientId = ClientId(1);
const A: ClientId = ClientId(2);
const B: ClientId = ClientId(3);
const P: PeerId = PeerId(8);
const Q: PeerId = PeerId(9);

#[derive(Default)]
struct Recorder {
    to_clients: Vec<(ClientId, Delivery)>,
    to_peers: Vec<(PeerId, u8, PeerMessage)>,
    state: BTreeMap<Bytes, Bytes>,
    /// It refuses every message, and is not reachable.
    lost_peer: Option<PeerId>,
    altered_bounces: usize,
    evicted: Vec<ClientId>,
    losses: Vec<&'static str>,
}

impl RouterOutput for Recorder {
    fn send_to_clients(&mut self, clients: &[ClientId], delivery: Delivery) {
        self.to_clients.extend(clients.iter().map(|&client| (client, delivery.clone())));
    }

    fn send_to_peers(
        &mut self,
        peers: impl ExactSizeIterator<Item = PeerId>,
        channel: u8,
        message: PeerMessage,
        _: bool,
    ) -> Vec<PeerId> {
        let (reached, refused): (Vec<_>, _) = peers.partition(|&peer| self.is_reachable(peer));
        self.to_peers.extend(reached.into_iter().map(|peer| (peer, channel, message.clone())));
        refused
    }

    fn send_burst(&mut self, peer: PeerId, channel: u8, burst: &Burst<'_>) -> usize {
        burst.offer(|it| {
            let message = PeerMessage::decode(it.clone().into_envelope()).unwrap();
            self.send_to_peer(peer, channel, message)
        })
    }

    fn has_room(&self, _: &[ClientId], _: usize) -> bool {
        true
    }

    fn has_room_for_replies(&self, _: ClientId) -> bool {
        true
    }

    fn evict(&mut self, client: ClientId, _: TooManyTopics) {
        self.evicted.push(client);
    }

    fn report_skipped(&mut self, _: PeerId, _: &Topic) {
        self.losses.push("skipped");
    }

    fn is_reachable(&self, peer: PeerId) -> bool {
        self.lost_peer != Some(peer)
    }

    fn change_state(&mut self, (key, value): Change) {
        match value {
            Some(value) => self.state.insert(key, value),
            None => self.state.remove(&key),
        };
    }

    fn report_lost(&mut self, cause: &'static str, messages: usize) {
        self.losses.extend([cause].repeat(messages));
    }

    fn report_altered_bounce(&mut self, _: PeerId) {
        self.altered_bounces += 1;
    }

    fn report_ignored_interest(&mut self, _: PeerId, _: &crate::amop::Interest) {
        self.losses.push("ignored");
    }

    fn report_subscription(&mut self, _: ClientOrPeer, _: &[u8]) {}

    fn report_denial(&mut self, _: ClientOrPeer, _: Action, _: &[u8], _: usize) {}
}

/// These tests have no durable topic: `tests/sim` has those, with real stores.
impl DurableOutput for Recorder {
    fn store(&mut self, publication: Publication) -> Option<Publication> {
        Some(publication)
    }

    fn flush_store(&mut self, _: ClientId, _: Tag) {}

    fn send_to_store(&mut self, _: Source, _: Request) {}

    fn is_store_busy(&self, _: Source) -> bool {
        false
    }

    fn acknowledge(&mut self, _: Source, _: u32, _: u64) {}

    fn take_room_for_stored(&mut self, _: ClientId, _: usize, _: bool) -> bool {
        true
    }

    fn wall_time(&self) -> u64 {
        0
    }

    fn report_durable(&mut self, _: &Identity, _: DurableEvent<'_>) {}
}

fn id(byte: u8) -> Identity {
    Identity { name: Name::from_parts(["node"]), id: NodeId::from([byte; 32]), serial: "01".into() }
}

fn from(source: ClientOrPeer) -> Option<Sender> {
    Some(Sender::new(source, id(0).name, id(0).id, None))
}

/// A router with three clients and two peers.
struct Fixture {
    core: RouterCore<Recorder>,
    now: Instant,
}

impl Fixture {
    fn new() -> Self {
        let config = RouterConfig {
            request_timeout: TIMEOUT,
            max_pending_requests: 2,
            max_topics: 5,
            durable_topics: Vec::new(),
            durable_subscribers: Vec::new(),
            max_client_topics: 4,
            outgoing_limit: None,
            // Room for two messages.
            startup_log: (TIMEOUT, 500),
            channels: vec![("a".into(), reserved::AMOP_BULK), ("ab".into(), reserved::AMOP_HIGH)],
            rules: Rules::default(),
        };
        let now = Instant::now();
        let rng = fastrand::Rng::with_seed(1);
        let mut core = RouterCore::new(id(0), config, rng, Recorder::default(), now);
        for client in [SENDER, A, B] {
            core.add_client(client, Principal::new(Kind::Client, None), client.0, "");
        }
        for peer in [P, Q] {
            core.add_peer(peer, id(peer.0 as u8), None, true);
            core.finish_first_sync(peer);
        }
        Self { core, now }
    }

    fn command(&mut self, client: ClientId, command: Command) {
        self.core.command(client, command, self.now).unwrap();
    }

    fn subscribe(&mut self, client: ClientId, topic: &str) {
        let subscribe = vec![topic.to_owned().into()];
        self.command(client, Command::ChangeTopics { subscribe, unsubscribe: Vec::new() });
    }

    fn peer_subscribes(&mut self, peer: PeerId, topic: &str) {
        let count = Bytes::copy_from_slice(&1u32.to_be_bytes());
        let change = (Key::Topic(topic.as_bytes()).encode(), Some(count));
        self.core.apply_peer_state(peer, [change], self.now);
    }

    fn publish(&mut self, message: Message) {
        self.command(SENDER, Command::Publish { tag: TAG, message, id: None });
    }

    fn request(&mut self, topic: &str) {
        self.command(SENDER, Command::Request { tag: TAG, message: message(topic) });
    }

    fn receive(&mut self, peer: PeerId, message: PeerMessage) {
        let sender = self.core.sender_at(peer, b"").unwrap();
        self.core.peer_message(sender, reserved::AMOP_NORMAL, message, self.now);
    }

    fn deliveries(&mut self) -> Vec<(ClientId, Delivery)> {
        mem::take(&mut self.core.output.to_clients)
    }

    fn multicasts(&mut self) -> Vec<(ClientId, Message)> {
        let multicast = |(client, delivery)| match delivery {
            Delivery::Multicast { message, .. } => Some((client, message)),
            _ => None,
        };
        self.deliveries().into_iter().filter_map(multicast).collect()
    }

    /// The one request that has gone to a peer.
    fn forwarded_request(&mut self) -> (PeerId, u64, Message) {
        match &mem::take(&mut self.core.output.to_peers)[..] {
            [(peer, _, PeerMessage::Request { number, message, .. })] => {
                (*peer, *number, message.clone())
            }
            other => panic!("{other:?}"),
        }
    }
}

fn message(topic: &str) -> Message {
    Message::new(Topic::new(topic.as_bytes()).unwrap(), b"payload".to_vec().into())
}

fn failure(outcome: Outcome) -> [(ClientId, Delivery); 1] {
    [(SENDER, Delivery::Reply { tag: TAG, reply: Reply::failure(outcome) })]
}

#[test]
fn a_multicast_goes_once_to_each_subscriber_and_node_with_its_headers_and_no_copy() {
    let mut it = Fixture::new();
    it.subscribe(A, "t");
    it.subscribe(B, "t");
    it.peer_subscribes(P, "t");
    let headers = crate::amop::Headers::from_block(b"NATS/1.0\r\na: 1\r\n\r\n").unwrap();
    let sent = Message { headers, sender: from(ClientOrPeer::Peer(Q)), ..message("t") };
    it.publish(sent.clone());

    let expected = Message { sender: from(ClientOrPeer::Client(SENDER)), ..sent.clone() };
    let [(P, _, PeerMessage::Multicast { message: forwarded, .. })] = &it.core.output.to_peers[..]
    else {
        panic!("{:?}", it.core.output.to_peers);
    };
    assert_eq!(forwarded.payload.as_ptr(), sent.payload.as_ptr());
    assert!(matches!(it.core.output.to_clients.last(), Some((SENDER, Delivery::Receipt { .. }))));
    let delivered = it.multicasts();
    assert_eq!(delivered, [(A, expected.clone()), (B, expected)]);
    assert!(delivered.iter().all(|(_, it)| it.payload.as_ptr() == sent.payload.as_ptr()));
}

#[test]
fn a_burst_has_the_effect_of_its_multicasts_or_is_left_alone() {
    let headers = crate::amop::Headers::from_block(b"NATS/1.0\r\na: 1\r\n\r\n").unwrap();
    let publish = |n: u8, topic| {
        let headers = if n == 3 { headers.clone() } else { Default::default() };
        let message = Message { headers, payload: vec![n; n.into()].into(), ..message(topic) };
        Command::Publish { tag: Tag([n; 32]), message, id: (n == 1).then_some(MessageId(7)) }
    };
    let commands = Vec::from_iter((0..6).map(|n| publish(n, if n < 5 { "ab" } else { "b" })));
    let burst = &commands[..Burst::len_at_start(&commands)];
    let obstacles: [fn(&mut Fixture); 8] = [
        |_| {},
        |it| it.subscribe(A, "ab"),
        |it| it.peer_subscribes(Q, "ab"),
        |it| it.core.output.lost_peer = Some(P),
        |it| it.core.drain(it.now),
        |it| it.core.config.durable_topics.push("a".into()),
        |it| it.core.outgoing = Some(crate::link::RateLimit::new(1, TIMEOUT, it.now)),
        |it| {
            let interest = crate::amop::Interest::new(b"*", None).unwrap();
            it.command(A, Command::Subscribe { id: b"1"[..].into(), interest, is_watcher: true });
        },
    ];
    for (index, obstacle) in obstacles.iter().enumerate() {
        let [together, one_by_one] = [true, false].map(|is_burst| {
            let mut it = Fixture::new();
            it.peer_subscribes(P, "ab");
            obstacle(&mut it);
            let routed = if is_burst { it.core.route_burst(SENDER, burst, it.now) } else { 0 };
            assert_eq!(routed, if is_burst && index == 0 { 5 } else { 0 }, "{index}");
            burst[routed..].iter().for_each(|command| it.command(SENDER, command.clone()));
            // A peer whose topics come late gets what the startup log has kept.
            it.core.add_peer(PeerId(10), id(10), None, true);
            it.peer_subscribes(PeerId(10), "ab");
            let Recorder { to_clients, to_peers, losses, .. } = it.core.output;
            let on_wire = |(peer, channel, it): (_, _, PeerMessage)| {
                (peer, channel, it.encode().into_envelope())
            };
            (
                to_clients,
                Vec::from_iter(to_peers.into_iter().map(on_wire)),
                losses,
                it.core.totals.multicasts,
            )
        });
        assert_eq!(together, one_by_one, "{index}");
    }
}

#[test]
fn a_peers_burst_has_the_effect_of_its_multicasts_or_is_left_alone() {
    let encode = |topic, id, sender| {
        let message = Message { sender, ..message(topic) };
        PeerMessage::Multicast { to: Vec::new(), id, message }.encode().into_envelope()
    };
    let named = Sender::new(ClientOrPeer::Client(A), id(0).name, id(0).id, Name::parse("billing"));
    let burst = vec![encode("t", None, Some(named.clone())); 3];
    let request =
        crate::envelope::Envelope { kind: crate::envelope::Kind::Request, ..burst[0].clone() };
    let with_id = encode("t", Some(MessageId(1)), Some(named.clone()));
    assert_eq!(Burst::len_in_envelopes(&[with_id.clone(), with_id.clone()]), 0);
    for other in [encode("tt", None, Some(named)), encode("t", None, None), with_id, request] {
        assert_eq!(Burst::len_in_envelopes(&[&burst[..], &[other], &burst].concat()), 3);
    }
    for has_watcher in [false, true] {
        let [together, one_by_one] = [true, false].map(|is_burst| {
            let mut it = Fixture::new();
            it.subscribe(A, "t");
            it.subscribe(B, "t");
            if has_watcher {
                let interest = crate::amop::Interest::new(b"*", None).unwrap();
                it.command(
                    A,
                    Command::Subscribe { id: b"1"[..].into(), interest, is_watcher: true },
                );
            }
            let is_done = is_burst && it.core.deliver_burst(P, &mut burst.clone(), |_| {});
            assert_eq!(is_done, is_burst && !has_watcher);
            for envelope in burst.iter().filter(|_| !is_done) {
                let sender = it.core.sender_at(P, b"billing").unwrap();
                let message = PeerMessage::decode(envelope.clone()).unwrap();
                it.core.peer_message(sender, reserved::AMOP_NORMAL, message, it.now);
            }
            (it.deliveries(), it.core.totals.deliveries)
        });
        assert_eq!(together, one_by_one);
    }
}

#[test]
fn a_peers_multicast_goes_to_no_other_peer_and_its_id_makes_it_arrive_once() {
    let mut it = Fixture::new();
    it.subscribe(A, "t");
    it.peer_subscribes(Q, "t");
    for peer in [P, Q] {
        let id = Some(MessageId(5));
        it.receive(peer, PeerMessage::Multicast { to: Vec::new(), id, message: message("t") });
    }
    let expected = Message { sender: from(ClientOrPeer::Peer(P)), ..message("t") };
    assert_eq!(it.multicasts(), [(A, expected)]);
    assert_eq!(it.core.output.to_peers, []);
}

#[test]
fn a_refused_multicast_is_partial_if_anybody_got_it() {
    let mut it = Fixture::new();
    it.peer_subscribes(P, "t");
    it.core.output.lost_peer = Some(P);
    it.publish(message("t"));
    assert_eq!(
        (it.deliveries(), it.core.output.losses.len()),
        (failure(Outcome::Refused).into(), 0)
    );

    it.peer_subscribes(Q, "t");
    it.publish(message("t"));
    assert!(matches!(it.core.output.to_peers[..], [(Q, ..)]));
    assert_eq!(it.deliveries(), failure(Outcome::Partial));
    assert_eq!(it.core.output.losses, ["skipped"]);
}

#[test]
fn a_late_peer_gets_what_was_published_since_both_nodes_started_or_it_is_counted() {
    let (mut it, late) = (Fixture::new(), PeerId(20));
    for topic in ["t", "other", "t"] {
        it.publish(message(topic));
    }
    it.core.add_peer(late, id(20), Some(it.now), true);
    for _ in 0..2 {
        it.peer_subscribes(late, "t");
    }
    assert_eq!(
        (it.core.output.to_peers.len(), &*it.core.output.losses),
        (1, &["peer_unknown"][..])
    );

    it.core.finish_first_sync(late);
    it.peer_subscribes(late, "other");
    for (peer, byte, started) in [(21, 20, it.now), (22, 22, it.now + TIMEOUT / 2)] {
        it.core.add_peer(PeerId(peer), id(byte), Some(started), true);
        it.peer_subscribes(PeerId(peer), "t");
    }
    assert_eq!((it.core.output.to_peers.len(), it.core.output.losses.len()), (1, 1));
}

#[test]
fn a_private_multicast_that_a_late_peers_subscriber_missed_is_counted_and_not_sent() {
    let (mut it, private) = (Fixture::new(), format!("{PRIVATE_PREFIX}t"));
    let (late, node) = (PeerId(20), id(20));
    it.publish(message(&private));
    it.core.add_peer(late, node.clone(), None, true);
    let key = Key::SubscriberId(crate::amop::SubscriberId::new(&node.id, 1).0).encode();
    it.core.apply_peer_state(late, [(key, Some(private.into()))], it.now);
    assert_eq!(
        (it.core.output.to_peers.len(), &*it.core.output.losses),
        (0, &["peer_unknown"][..])
    );
}

#[test]
fn the_owner_with_the_most_topics_gives_way() {
    let (mut it, twin) = (Fixture::new(), ClientId(4));
    it.core.add_client(twin, Principal::new(Kind::Client, None), A.0, "");
    for (client, topic) in [(A, "1"), (A, "2"), (twin, "3"), (B, "4"), (B, "5"), (SENDER, "6")] {
        it.subscribe(client, topic);
    }
    assert_eq!(it.core.output.evicted, [A]);
    assert_eq!([A, twin, B, SENDER].map(|client| it.core.topic_count_of(client)), [0, 1, 2, 1]);
}

#[test]
fn a_responder_with_an_open_request_is_passed_over_on_this_node_and_on_others() {
    for seed in 0..20 {
        let mut it = Fixture::new();
        it.core.rng = fastrand::Rng::with_seed(seed);
        it.core.config.max_pending_requests = 100;
        it.subscribe(A, "t");
        it.subscribe(B, "t");
        it.peer_subscribes(P, "t");
        it.peer_subscribes(Q, "t");
        for _ in 0..4 {
            it.request("t");
        }
        let clients = BTreeMap::from_iter(it.deliveries());
        let peers = BTreeMap::from_iter(it.core.output.to_peers.iter().map(|sent| (sent.0, ())));
        assert_eq!((clients.len(), peers.len()), (2, 2));
    }
}

#[test]
fn the_longest_prefix_chooses_the_channel() {
    let mut it = Fixture::new();
    for topic in ["abc", "ac", "b"] {
        it.peer_subscribes(P, topic);
        it.publish(message(topic));
    }
    let channels: Vec<_> = it.core.output.to_peers.iter().map(|sent| sent.1).collect();
    assert_eq!(channels, [reserved::AMOP_HIGH, reserved::AMOP_BULK, reserved::AMOP_NORMAL]);
}

#[test]
fn peers_are_shown_a_topic_until_its_last_subscriber_has_gone() {
    let (mut it, key) = (Fixture::new(), Key::Topic(b"t").encode());
    it.subscribe(A, "t");
    it.subscribe(B, "t");
    assert_eq!(it.core.output.state[&key], &2u32.to_be_bytes()[..]);
    it.command(A, Command::ChangeTopics { subscribe: Vec::new(), unsubscribe: vec!["t".into()] });
    assert_eq!(it.core.output.state[&key], &1u32.to_be_bytes()[..]);
    it.core.remove_client(B, it.now);
    assert!(it.core.output.state.is_empty());
}

#[test]
fn a_change_that_passes_the_limit_on_subscriptions_is_an_error() {
    let mut it = Fixture::new();
    let subscribe = ["1", "2", "3", "4", "5", "6"].map(Bytes::from).into();
    let change = Command::ChangeTopics { subscribe, unsubscribe: Vec::new() };
    assert!(it.core.command(A, change, it.now).is_err());
}

#[test]
fn only_the_responder_can_answer_a_request_and_only_once() {
    let mut it = Fixture::new();
    it.subscribe(A, "t");
    it.request("t");
    let [(A, Delivery::Request { number, .. })] = it.deliveries()[..] else { panic!() };
    let reply = Reply { outcome: Outcome::Ok, message: Some(message("t")) };
    it.command(B, Command::Reply { number, reply: reply.clone() });
    it.receive(P, PeerMessage::Reply { number, reply: reply.clone() });
    assert_eq!(it.deliveries(), []);
    for _ in 0..2 {
        it.command(A, Command::Reply { number, reply: reply.clone() });
    }
    let message = Some(Message { sender: from(ClientOrPeer::Client(A)), ..message("t") });
    let reply = Reply { outcome: Outcome::Ok, message };
    assert_eq!(it.deliveries(), [(SENDER, Delivery::Reply { tag: TAG, reply })]);
}

#[test]
fn every_way_in_which_a_request_can_fail_is_answered() {
    let mut it = Fixture::new();
    it.request("t");
    assert_eq!(it.deliveries(), failure(Outcome::NoSubscriber));

    it.peer_subscribes(P, "t");
    it.request("t");
    it.core.tick(it.now + TIMEOUT / 2);
    assert_eq!(it.deliveries(), []);
    it.core.tick(it.now + TIMEOUT);
    assert_eq!(it.deliveries(), failure(Outcome::Timeout));

    for _ in 0..3 {
        it.request("t");
    }
    assert_eq!(it.deliveries(), failure(Outcome::Refused));
    it.core.remove_peer(P, it.now);
    assert_eq!(it.deliveries(), [(); 2].map(|()| failure(Outcome::SubscriberLeft)).concat());
    assert_eq!(it.core.open_requests(), 0);
}

#[test]
fn a_bounced_request_is_tried_on_each_other_node_once() {
    let mut it = Fixture::new();
    it.peer_subscribes(P, "t");
    it.peer_subscribes(Q, "t");
    it.request("t");
    let tried = [(); 2].map(|()| {
        let (peer, number, message) = it.forwarded_request();
        it.receive(peer, PeerMessage::Bounce { number, message });
        peer
    });
    assert_ne!(tried[0], tried[1]);
    assert_eq!(it.deliveries(), failure(Outcome::NoSubscriber));
}

#[test]
fn a_request_that_comes_back_altered_is_not_tried_again() {
    let mut it = Fixture::new();
    it.peer_subscribes(P, "t");
    it.subscribe(A, "other");
    it.request("t");
    let (_, number, _) = it.forwarded_request();
    it.receive(P, PeerMessage::Bounce { number, message: message("other") });
    assert_eq!(it.deliveries(), failure(Outcome::SubscriberLeft));
    assert_eq!(it.core.output.altered_bounces, 1);
}

#[test]
fn a_node_that_is_not_reachable_is_not_drawn_while_another_is() {
    let mut it = Fixture::new();
    it.peer_subscribes(P, "t");
    it.peer_subscribes(Q, "t");
    it.core.output.lost_peer = Some(P);
    for _ in 0..20 {
        it.request("t");
        assert_eq!(it.forwarded_request().0, Q);
        it.core.tick(it.now + TIMEOUT);
    }
}

#[test]
fn a_multicast_that_a_departing_peer_never_acknowledged_is_reported() {
    let mut it = Fixture::new();
    let multicast = PeerMessage::Multicast { to: Vec::new(), id: None, message: message("t") };
    it.core.message_returned(P, multicast, true, it.now);
    assert_eq!(it.core.output.losses, ["peer_left"]);
}

#[test]
fn a_private_message_reaches_only_those_that_its_publisher_has_passed() {
    let (mut it, private) = (Fixture::new(), format!("{PRIVATE_PREFIX}t"));
    it.subscribe(SENDER, &format!("{PUSH_PREFIX}{private}"));
    for (client, has_passed) in [(A, true), (B, false)] {
        it.subscribe(client, &private);
        it.subscribe(client, &format!("{CHALLENGE_PREFIX}{private}_{:032x}", client.0));
        let [(SENDER, Delivery::Check { number, ref topic, .. })] = it.deliveries()[..] else {
            panic!()
        };
        let verdict = Command::Verdict { number, topic: topic.clone(), has_passed };
        it.command(SENDER, verdict);
    }
    it.publish(message(&private));
    assert!(matches!(it.multicasts()[..], [(A, _)]));
    it.command(B, Command::Publish { tag: TAG, message: message(&private), id: None });
    assert_eq!(it.multicasts(), []);
}

#[test]
fn a_message_that_its_port_refused_is_counted_and_answered() {
    let mut it = Fixture::new();
    it.command(SENDER, Command::Refuse { tag: TAG, is_request: true, outcome: Outcome::Malformed });
    assert_eq!(it.deliveries(), failure(Outcome::Malformed));
    let totals = it.core.totals();
    assert_eq!(
        (totals.unicasts, totals.multicasts, totals.failures[&Outcome::Malformed]),
        (1, 0, 1)
    );
}

#[test]
fn a_draining_router_refuses_clients_and_bounces_peers_requests() {
    let mut it = Fixture::new();
    it.subscribe(A, "t");
    it.core.drain(Instant::now());
    it.publish(message("t"));
    assert_eq!(it.deliveries(), failure(Outcome::Refused));
    it.receive(P, PeerMessage::Request { number: 4, to: None, message: message("t") });
    assert!(matches!(it.core.output.to_peers[..], [(P, _, PeerMessage::Bounce { number: 4, .. })]));
}

#[test]
fn a_rebuild_fails_the_open_requests_and_keeps_the_subscriptions() {
    let mut it = Fixture::new();
    it.subscribe(A, "t");
    it.request("t");
    it.deliveries();
    it.core.rebuild(it.now);
    assert_eq!(it.deliveries(), failure(Outcome::SubscriberLeft));
    it.publish(message("t"));
    assert!(matches!(it.multicasts()[..], [(A, _)]));
}

#[test]
fn a_request_whose_asker_has_left_is_not_tried_again() {
    let mut it = Fixture::new();
    it.peer_subscribes(P, "t");
    it.request("t");
    let (peer, number, message) = it.forwarded_request();
    it.core.remove_client(SENDER, it.now);
    it.subscribe(A, "t");
    it.receive(peer, PeerMessage::Bounce { number, message });
    assert_eq!((it.deliveries(), it.core.open_requests()), (vec![], 0));
}
