//! What an application can do with reactors, peers, the switch and filters.

use std::time::Duration;

use amesh::{
    Cause, Channel, Filter, Message, MessageKind, Node, RequestError, Route, SendFailure,
    StartError, StateError,
    testkit::{Event, Probe, Simulation},
};
use amesh_protocol::sdk::{Kind, result};

use crate::support::{
    self,
    reactors::{FIRST, Probed, SECOND, pair},
    sdk::Sdk,
};

const SECOND_LONG: Duration = Duration::from_secs(1);

#[test]
fn a_message_arrives_with_its_whole_header() {
    Simulation::run(1, async |sim| {
        let (a, b) = pair(&sim, |config| config).await;
        let sent = Message::new("body").with_priority(9).with_attachment("trace", "42").unwrap();
        a.peer(&b).send(SECOND, sent.clone()).await.unwrap();
        a.peer(&b).try_send(SECOND, sent.clone()).unwrap();
        let (first, second) = (b.probe.received().await, b.probe.received().await);
        assert_eq!((first.peer.id(), first.channel), (a.node.id(), SECOND));
        let message = &first.message;
        assert_eq!(
            (message.version(), message.kind(), message.priority()),
            ((1, 1), MessageKind::OneWay, 9)
        );
        assert_eq!((message.body(), message.attachments()), (sent.body(), sent.attachments()));
        assert_ne!(message.session_id(), second.message.session_id());
        assert_eq!(first.respond("x").await.unwrap_err().failure(), &SendFailure::NotARequest);
    });
}

#[test]
fn limits_are_the_lower_of_the_two_and_every_size_up_to_them_arrives() {
    Simulation::run(2, async |sim| {
        let b = Probed::start(&sim, 1, sim.config(1).packet_size(256).max_message(5000)).await;
        let a = Probed::start(&sim, 0, sim.config(0)).await;
        let peer = a.node.switch().dial(sim.p2p_address(1).to_string()).await.unwrap();
        // Among these, the envelope is an exact multiple of the packet size several times.
        for size in (0..1100).chain([5000]) {
            peer.send(SECOND, vec![size as u8; size]).await.unwrap();
            assert_eq!(b.probe.received().await.message.body(), &vec![size as u8; size]);
        }
        let error = peer.send(SECOND, vec![7; 5001]).await.unwrap_err();
        assert_eq!(error.failure(), &SendFailure::TooLarge(5000));
        assert_eq!(error.into_message().body(), &vec![7; 5001]);
        assert_eq!(peer.status().reconnects, 0);
    });
}

#[test]
fn a_failed_send_says_why() {
    Simulation::run(3, async |sim| {
        let (a, b) = pair(&sim, |config| config).await;
        let (switch, peer) = (a.node.switch(), a.peer(&b));
        let why = |outcome: Result<(), amesh::SendError>| outcome.unwrap_err().failure().clone();
        assert_eq!(why(switch.send(a.node.id(), FIRST, "x").await), SendFailure::UnknownPeer);
        assert_eq!(why(peer.try_send(0x21, "x")), SendFailure::UnknownChannel);
        assert_eq!(why(peer.try_send(0xF3, "x")), SendFailure::UnknownChannel);
        peer.stop();
        a.probe.left().await;
        assert_eq!(why(peer.send(FIRST, "x").await), SendFailure::PeerLeft);
    });
}

#[test]
fn bad_claims_on_channels_are_errors() {
    Simulation::run(4, async |sim| {
        let start = async |channels: [Channel; 2]| {
            let node = Node::builder(sim.config(0).build().unwrap());
            let node = channels
                .into_iter()
                .fold(node, |node, one| node.reactor(Probe::new().reactor([one])));
            sim.start(0, node).await.unwrap_err()
        };
        let twice = start([Channel::new(7, 1), Channel::new(7, 2)]).await;
        assert_eq!(
            twice.to_string(),
            "channel 0x07 is claimed by both ProbeReactor and ProbeReactor"
        );
        for bad in [Channel::new(0xF0, 1), Channel::new(8, 0)] {
            assert!(matches!(
                start([Channel::new(7, 1), bad]).await,
                StartError::BadChannel { .. }
            ));
        }
    });
}

#[test]
fn a_request_gets_its_response_a_timeout_or_word_that_the_peer_left() {
    Simulation::run(5, async |sim| {
        let (a, b) = pair(&sim, |config| config).await;
        let ask = |text| a.node.switch().request(b.node.id(), FIRST, text, SECOND_LONG);
        let answer_backwards = async {
            for request in [b.probe.received().await, b.probe.received().await].iter().rev() {
                request.respond([b"re: ", &request.message.body()[..]].concat()).await.unwrap();
            }
        };
        let (one, two, ()) = tokio::join!(ask("one"), ask("two"), answer_backwards);
        assert_eq!([one.unwrap().into_body(), two.unwrap().into_body()], ["re: one", "re: two"]);

        assert_eq!(ask("ignored").await, Err(RequestError::Timeout));
        let leave = async { b.peer(&a).stop() };
        assert_eq!(tokio::join!(ask("abandoned"), leave).0, Err(RequestError::PeerLeft));
    });
}

#[test]
fn broadcasts_and_multicasts_give_an_outcome_for_each_peer() {
    Simulation::run(6, async |sim| {
        let probes = [(); 4].map(|()| Probe::new());
        let nodes = sim
            .mesh(4, |host, config| {
                let channel = Channel::new(if host == 3 { SECOND } else { FIRST }, 1);
                Node::builder(config.build().unwrap()).reactor(probes[host].reactor([channel]))
            })
            .await;
        let switch = nodes[0].switch();
        let outcomes = switch.broadcast(FIRST, "to all").await;
        assert_eq!(outcomes.len(), 3);
        assert_eq!(outcomes.failures().map(|(id, _)| id).collect::<Vec<_>>(), [nodes[3].id()]);
        for probe in &probes[1..3] {
            assert_eq!(probe.received().await.message.body(), "to all");
        }

        nodes[2].switch().follow("votes").await.unwrap();
        sim.settle().await;
        assert_eq!(*switch.multicast("votes", FIRST, "aye").await, [(nodes[2].id(), Ok(()))]);
        assert_eq!(probes[2].received().await.message.body(), "aye");
        nodes[2].switch().unfollow("votes").await.unwrap();
        sim.settle().await;
        assert_eq!(*switch.try_multicast("votes", FIRST, "nay"), []);
    });
}

#[test]
fn an_application_publishes_its_state_and_watches_its_peers() {
    Simulation::run(7, async |sim| {
        let (a, b) = pair(&sim, |config| config).await;
        let changed = |event| if let Event::StateChanged(peer) = event { Some(peer) } else { None };
        a.node.switch().set_state("height", "1").await.unwrap();
        assert_eq!(b.probe.expect_map(changed).await.state("height").unwrap(), "1");

        sim.link(0, 1).cut();
        a.node.switch().remove_state("height").await.unwrap();
        a.node.switch().set_state("round", "2").await.unwrap();
        sim.link(0, 1).heal();
        assert_eq!(b.probe.expect_map(changed).await.states(), [("round".to_owned(), "2".into())]);
        assert_eq!(
            a.node.switch().set_state("big", vec![0; 600_000]).await,
            Err(StateError::EntryTooLarge)
        );

        assert_eq!(a.node.switch().follow(&"k".repeat(1024)).await, Err(StateError::KeyTooLong));
        a.node.switch().set_state("big", vec![1; 500_000]).await.unwrap();
        assert_eq!(b.probe.expect_map(changed).await.state("big").unwrap().len(), 500_000);
    });
}

#[test]
fn peers_are_dialled_described_and_stopped_at_run_time() {
    Simulation::run(8, async |sim| {
        let a = Probed::start(&sim, 0, sim.config(0)).await;
        let b = Probed::start(&sim, 1, sim.config(1)).await;
        let (switch, address) = (a.node.switch(), sim.p2p_address(1));
        assert_eq!(switch.dial("10.0.0.9:1").await.unwrap_err().cause(), Cause::Unreachable);
        let peer = switch.dial(address.to_string()).await.unwrap();
        assert_eq!((peer.id(), peer.address()), (b.node.id(), address));
        assert_eq!(
            (peer.is_outbound(), peer.is_persistent(), b.peer(&a).is_outbound()),
            (true, false, false)
        );
        assert_eq!(switch.dial(address.to_string()).await.unwrap(), peer);
        peer.set_data(5_u32);
        assert_eq!(
            (a.probe.joined().await.data::<u32>().as_deref(), peer.data::<u8>()),
            (Some(&5), None)
        );

        switch.add_persistent_peer(address.to_string()).await.unwrap();
        sim.wait_until(async || peer.is_persistent()).await;
        peer.stop_for_error("bad vote");
        assert_eq!(
            b.probe.left().await.1.to_string(),
            "the peer says: stopped by the application: bad vote"
        );
        let again = a.probe.joined().await;
        assert!(again != peer && again.data::<u32>().is_none());

        again.stop();
        assert_eq!(a.probe.left().await.1.cause(), Cause::Stopped);
        a.probe.expect_nothing(Duration::from_secs(100)).await;
        assert_eq!((switch.peers().len(), sim.link(0, 1).connections()), (0, 0));
    });
}

/// Wraps bodies on the way out, unwraps them on the way in, and refuses some by name.
struct Wrap(u8);

impl Filter for Wrap {
    fn outbound(&self, _: &Route, message: &mut Message) -> Result<(), String> {
        assert!(!message.body().ends_with(b"panic"), "the filter is broken");
        if message.body().ends_with(b"no exit") && self.0 == b'b' {
            return Err("may not leave".into());
        }
        message.set_body([&[self.0], &message.body()[..]].concat());
        Ok(())
    }

    fn inbound(&self, _: &Route, message: &mut Message) -> Result<(), String> {
        if message.body().ends_with(b"no entry") || message.body()[0] != self.0 {
            return Err("may not enter".into());
        }
        message.set_body(message.body().slice(1..));
        Ok(())
    }
}

#[test]
fn filters_change_and_refuse_messages_in_both_directions() {
    Simulation::run(9, async |sim| {
        let probes = [Probe::new(), Probe::new()];
        let nodes = sim
            .mesh(2, |host, config| {
                let node =
                    Node::builder(config.build().unwrap()).filter(Wrap(b'a')).filter(Wrap(b'b'));
                node.reactor(probes[host].reactor([Channel::new(FIRST, 1)]))
            })
            .await;
        let peer = probes[0].joined().await;
        let refused = peer.try_send(FIRST, "no exit").unwrap_err();
        assert_eq!(refused.failure(), &SendFailure::Filtered("may not leave".into()));
        assert_eq!(refused.into_message().body(), "no exit");
        sim.expect_panic("the filter is broken");
        assert!(peer.try_send(FIRST, "panic").is_err());
        let answer = peer.request(FIRST, "no entry", SECOND_LONG).await;
        assert_eq!(answer, Err(RequestError::Filtered("may not enter".into())));
        peer.try_send(FIRST, "no entry").unwrap();
        peer.try_send(FIRST, "welcome").unwrap();
        assert_eq!(probes[1].received().await.message.body(), "welcome");
        assert_eq!(nodes[1].status().await.unwrap().undelivered["filtered"], 1);

        let mut subscriber = Sdk::subscriber(&sim, 1, &["t"]).await;
        let mut publisher = Sdk::connect(&sim, 0).await;
        for payload in ["no exit", "no entry"] {
            assert_eq!(publisher.call(Kind::UNICAST, "t", payload).await.result, result::REFUSED);
        }
        publisher.call(Kind::MULTICAST, "t", "welcome").await;
        assert_eq!(support::sdk::texts(&subscriber.drain().await), ["welcome"]);
    });
}

#[test]
fn a_probe_is_an_actor_for_any_typed_message() {
    #[derive(actix::Message, Debug, PartialEq)]
    #[rtype(result = "()")]
    struct Vote(u8);

    Simulation::run(10, async |_| {
        let probe = Probe::new();
        probe.recipient().do_send(Vote(3));
        assert_eq!(probe.expect().await, Vote(3));
        probe.expect_nothing(SECOND_LONG).await;
    });
}
