//! Priorities, windows and rate limits.

use std::time::Duration;

use amesh::{
    Bytes, Channel, ConfigBuilder, Incoming, MessageKind, Node, Reactor, SendFailure,
    testkit::{Event, Probe, Simulation},
};
use amesh_protocol::sdk::Kind;
use futures_util::future::join_all;
use tokio::time::sleep;

use crate::support::{
    self,
    reactors::{FIRST, Probed, SECOND, pair},
    sdk::Sdk,
};

const MB: u64 = 1_000_000;
const PACKET: u64 = 16 * 1024;

async fn with_channels(sim: &Simulation, channels: &[Channel]) -> (Vec<Node>, [Probe<Event>; 2]) {
    let probes = [Probe::new(), Probe::new()];
    let reactor = |host: usize| probes[host].reactor(channels.iter().copied());
    (
        sim.mesh(2, |host, config| Node::builder(config.build().unwrap()).reactor(reactor(host)))
            .await,
        probes,
    )
}

#[test]
fn saturated_channels_share_bytes_by_their_priorities() {
    Simulation::run(1, async |sim| {
        let priorities = [1, 3, 6];
        let (_nodes, probes) =
            with_channels(&sim, &priorities.map(|id| Channel::new(id, id))).await;
        let peer = probes[0].joined().await;
        sim.link(0, 1).bandwidth(2 * MB);
        // Sizes differ, since it is bytes that are shared and not messages.
        for (channel, size) in priorities.into_iter().zip([20_000, 3000, 50_000]) {
            let body = Bytes::from(vec![0; size]);
            while peer.try_send(channel, body.clone()).is_ok() {}
        }
        sleep(Duration::from_secs(5)).await;
        let mut bytes = [0; 7];
        for event in probes[1].drain() {
            if let Event::Received(incoming) = event {
                bytes[usize::from(incoming.channel)] += incoming.message.body().len();
            }
        }
        let total: usize = bytes.iter().sum();
        assert!(total > 9_500_000, "the link was not kept full: {total}");
        for priority in priorities {
            let share = bytes[usize::from(priority)] as f64 / total as f64;
            assert!((share / (f64::from(priority) / 10.0) - 1.0).abs() < 0.05, "{bytes:?}");
        }
    });
}

#[test]
fn an_urgent_message_waits_for_at_most_two_packets_of_a_bulk_one() {
    Simulation::run(2, async |sim| {
        let (_nodes, probes) =
            with_channels(&sim, &[Channel::new(FIRST, 1), Channel::new(SECOND, 10)]).await;
        let (peer, far_side) = (probes[0].joined().await, probes[1].joined().await);
        sim.link(0, 1).bandwidth(10 * MB);
        peer.send(FIRST, vec![0; 30 << 20]).await.unwrap();
        // Two packets take 3.3 ms, and the virtual clock rounds up to whole milliseconds.
        let two_packets = Duration::from_millis((2 * PACKET * 1000).div_ceil(10 * MB));
        for pause in 0..70 {
            sleep(Duration::from_millis(pause)).await;
            let sent = sim.elapsed();
            peer.try_send(SECOND, "urgent").unwrap();
            assert_eq!(probes[1].received().await.channel, SECOND);
            assert!(sim.elapsed() - sent <= two_packets, "{:?} at {sent:?}", sim.elapsed() - sent);
        }
        assert!(far_side.status().bytes_received > 24 * MB, "the bulk message was hardly moving");
        assert_eq!(probes[1].received().await.message.body().len(), 30 << 20);
    });
}

#[test]
fn topic_prefixes_give_stock_sdks_priorities() {
    Simulation::run(3, async |sim| {
        let _nodes = sim
            .mesh(2, |_, config| {
                Node::builder(
                    config.bulk_topics(["file."]).high_topics(["file.cancel"]).build().unwrap(),
                )
            })
            .await;
        let mut subscriber = Sdk::subscriber(&sim, 1, &["file.data", "file.cancel"]).await;
        let mut publisher = Sdk::connect(&sim, 0).await;
        sim.link(0, 1).bandwidth(MB);
        publisher.call(Kind::MULTICAST, "file.data", vec![0; 2 << 20]).await;
        publisher.call(Kind::MULTICAST, "file.cancel", "").await;
        assert_eq!(support::sdk::topic_of(&subscriber.receive().await), "file.cancel");
        assert_eq!(support::sdk::topic_of(&subscriber.receive().await), "file.data");
    });
}

#[test]
fn a_stalled_reactor_holds_up_its_own_channel_alone_and_loses_nothing() {
    Simulation::run(4, async |sim| {
        let [stalled, lively] = [Probe::new(), Probe::new()];
        let config = sim.config(1).window(100_000).build().unwrap();
        let reactors = Node::builder(config).reactor(stalled.reactor([Channel::new(FIRST, 1)]));
        let _b = sim
            .start(1, reactors.reactor(lively.reactor([Channel::new(SECOND, 1)])))
            .await
            .unwrap();
        let a = Probed::start(&sim, 0, sim.config(0).peers([sim.p2p_address(1)])).await;
        let peer = a.probe.joined().await;

        stalled.set_paused(true);
        let numbered = |number: u8| vec![number; 1000];
        let mut accepted = 0;
        let refusal = loop {
            match peer.try_send(FIRST, numbered(accepted)) {
                Ok(()) => accepted += 1,
                Err(refusal) => break refusal,
            }
            sleep(Duration::from_millis(20)).await;
        };
        assert_eq!(refusal.failure(), &SendFailure::Full);
        assert!((90..=100).contains(&accepted), "{accepted} messages in a window of 100");

        let waiting = tokio::task::spawn_local({
            let peer = peer.clone();
            async move { peer.send(FIRST, refusal.into_message()).await }
        });
        sleep(Duration::from_secs(120)).await;
        peer.send(SECOND, "through").await.unwrap();
        assert_eq!(lively.received().await.message.body(), "through");
        assert!(!waiting.is_finished());
        assert_eq!((peer.status().reconnects, peer.status().heartbeat_misses), (0, 0));

        stalled.set_paused(false);
        for number in 0..=accepted {
            assert_eq!(stalled.received().await.message.body(), &numbered(number));
        }
    });
}

#[test]
fn either_sides_rate_limit_sets_the_pace_without_upsetting_the_heartbeat() {
    for limits_sending in [true, false] {
        Simulation::run(5, async |sim| {
            let rate = Some(20_000);
            let (a, b) =
                pair(
                    &sim,
                    |c| if limits_sending { c.send_rate(rate) } else { c.receive_rate(rate) },
                )
                .await;
            let began = sim.elapsed();
            a.peer(&b).send(FIRST, vec![0; MB as usize]).await.unwrap();
            b.probe.received().await;
            let seconds = (sim.elapsed() - began).as_secs_f64();
            assert!((49.0..51.0).contains(&seconds), "{seconds}");
            assert_eq!(a.peer(&b).status().reconnects, 0);
        });
    }
}

#[test]
fn the_outgoing_limit_refuses_with_103_and_spares_local_messages() {
    Simulation::run(6, async |sim| {
        let _nodes = sim
            .mesh(2, |_, config| Node::builder(config.outgoing_limit(Some(1000)).build().unwrap()))
            .await;
        let _subscribers =
            [Sdk::subscriber(&sim, 0, &["near"]).await, Sdk::subscriber(&sim, 1, &["far"]).await];
        let mut publisher = Sdk::connect(&sim, 0).await;
        let mut results = Vec::new();
        for (topic, pause) in [("far", 0), ("far", 0), ("near", 0), ("far", 2)] {
            sleep(Duration::from_secs(pause)).await;
            results.push(publisher.call(Kind::MULTICAST, topic, [0; 1500]).await.result);
        }
        assert_eq!(results, [0, 103, 0, 0]);
    });
}

/// Answers a request with much, and a one-way message by asking back.
struct Chatty(Probe<Bytes>);

impl Reactor for Chatty {
    fn channels(&self) -> Vec<Channel> {
        vec![Channel::new(FIRST, 1)]
    }

    async fn receive(&mut self, incoming: Incoming) {
        if incoming.message.kind() == MessageKind::Request {
            return incoming.respond(vec![0; 10_000]).await.unwrap();
        }
        let answer = incoming.peer.request(FIRST, "and you?", Duration::from_secs(1)).await;
        self.0.record(answer.unwrap().into_body());
    }
}

#[test]
fn responses_never_wait_behind_messages_that_a_reactor_has_not_taken() {
    Simulation::run(7, async |sim| {
        let answers = Probe::new();
        let small =
            |config: ConfigBuilder| config.max_message(10_000).window(20_000).resend_cache(20_000);
        let nodes = sim
            .mesh(2, |_, config| {
                Node::builder(small(config).build().unwrap()).reactor(Chatty(answers.clone()))
            })
            .await;
        let peers = [0, 1].map(|host| nodes[host].switch().peers().remove(0));

        // Both reactors answer at once, far more than a window holds.
        let requests =
            (0..100).map(|turn| peers[turn % 2].request(FIRST, "", Duration::from_secs(60)));
        assert!(join_all(requests).await.iter().all(Result::is_ok));

        // One reactor asks back while its peer's window to it is full.
        for _ in 0..10 {
            peers[0].send(FIRST, vec![0; 10_000]).await.unwrap();
        }
        for _ in 0..10 {
            assert_eq!(answers.expect().await.len(), 10_000);
        }
    });
}

#[test]
fn a_peer_that_keeps_rejoining_cannot_pile_messages_on_a_stalled_reactor() {
    Simulation::run(8, async |sim| {
        let (a, b) = pair(&sim, |config| config).await;
        b.probe.set_paused(true);
        for _ in 0..8 {
            for peer in a.node.switch().peers() {
                peer.try_send(FIRST, "more").unwrap();
                sim.settle().await;
                peer.stop_for_error("again");
            }
            sleep(Duration::from_secs(20)).await;
        }
        assert!(a.node.switch().peers().is_empty());
        assert_eq!(a.node.status().await.unwrap().undelivered["peer_left"], 4);
        b.probe.set_paused(false);
        sim.wait_until(async || !a.node.switch().peers().is_empty()).await;
    });
}
