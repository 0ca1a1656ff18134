//! Who gets in at the 0xABEF port, and when the node lets go of them.

use std::time::Duration;

use amesh::testkit::{Crash, Simulation};
use amesh_protocol::{abef::Form, envelope::Kind};
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    time::sleep,
};

use crate::support::{
    self,
    abef::{Abef, HOME, closes, config, node, with_tls},
};

const SECOND: Duration = Duration::from_secs(1);

#[test]
fn a_bare_handshake_is_answered_in_its_own_form() {
    Simulation::run(1, async |sim| {
        let _node = node(&sim, |config| config).await;
        // The handshake's length field and size, then the reply's.
        for (length, size, reply_length, reply_size) in
            [(22, 22, 27, 27), (18, 26, 93, 101), (26, 26, 101, 101)]
        {
            let mut hello = vec![0; size];
            hello[..8].copy_from_slice(&[0xab, 0xef, 1, 1, 0, 0, 0, length]);
            hello[16] = 3;
            let (mut stream, mut reply) = (Abef::plain(&sim).await.stream, vec![0; reply_size]);
            stream.write_all(&hello).await.unwrap();
            stream.read_exact(&mut reply).await.unwrap();
            assert_eq!((reply[7], reply[16], reply[reply_size - 1]), (reply_length, 4, 0));
        }
    });
}

#[test]
fn a_stranger_is_answered_minus_one_and_closed() {
    Simulation::run(2, async |sim| {
        let node = node(&sim, |config| config).await;
        for form in [Form::Plain, Form::Book] {
            let mut stranger = Abef::connect(&sim, HOME + 1, 0, form).await;
            assert_eq!(stranger.log_in(&[("subscribe", "news")]).await, -1);
            assert_eq!(stranger.next().await, None);
        }
        sim.settle().await;
        assert_eq!(closes(&node, "not_allowed").await, 2);
        assert_eq!(node.status().await.unwrap().amop.client_count, 0);
    });
}

#[test]
fn a_name_or_else_an_address_logs_in_once() {
    Simulation::run(3, async |sim| {
        let node = node(&sim, |config| config).await;
        let mut present = Vec::new();
        for identity in [&[][..], &[("node-id", "a")], &[("node-id", "b")]] {
            let (mut first, mut second) = (Abef::plain(&sim).await, Abef::plain(&sim).await);
            assert_eq!(first.log_in(identity).await, 0);
            assert_eq!(second.log_in(identity).await, -1);
            assert_eq!(second.next().await, None);
            first.ping().await;
            present.push(first);
        }
        let clients = node.status().await.unwrap().amop.clients;
        let names: Vec<_> = clients.iter().map(|client| client.name.as_str()).collect();
        assert_eq!(names, ["10.0.0.10", "a", "b"]);

        assert_eq!(present[1].log_in(&[("node-id", "c")]).await, -1);
        assert_eq!(present[1].next().await, None);
        assert_eq!(closes(&node, "duplicate").await, 4);
    });
}

#[test]
fn nothing_is_served_before_the_login() {
    Simulation::run(4, async |sim| {
        let node = node(&sim, |config| config).await;
        let mut subscriber = Abef::named(&sim, "subscriber", "news").await;
        for kind in [Kind::Ping, Kind::Request, Kind::OneWay] {
            let mut early = Abef::plain(&sim).await;
            early.send(kind, 1, &[("topic", "news")], "early").await;
            assert_eq!(early.login_result().await, -1);
            assert_eq!(early.next().await, None);
        }
        for bytes in [&b"GET / HTTP/1.1\r\n"[..], b"\xab\xef\x01\x01\x00\x01\x00\x01"] {
            let mut bad = Abef::plain(&sim).await;
            bad.stream.write_all(bytes).await.unwrap();
            assert_eq!(bad.next().await, None);
        }
        assert_eq!(Abef::plain(&sim).await.next().await, None);
        subscriber.ping().await;
        assert_eq!(closes(&node, "protocol_violation").await, 5);
        assert_eq!(closes(&node, "handshake_timeout").await, 1);
    });
}

#[test]
fn a_bad_name_a_closed_topic_or_a_full_node_refuses_the_login() {
    Simulation::run(5, async |sim| {
        let node = node(&sim, |config| config.max_clients(1)).await;
        let long = "x".repeat(256);
        for bad in [("node-id", ""), ("node-id", &long), ("subscribe", "#!$TopicNeedVerify_a")] {
            assert_eq!(Abef::plain(&sim).await.log_in(&[bad]).await, -1, "{bad:?}");
        }
        let _only = Abef::named(&sim, "only", "").await;
        assert_eq!(Abef::plain(&sim).await.log_in(&[]).await, -1);
        sim.settle().await;
        assert_eq!(closes(&node, "over_limit").await, 1);
    });
}

#[test]
fn missed_heartbeats_close_the_link_and_free_the_login() {
    Simulation::run(6, async |sim| {
        let node = node(&sim, |config| config.heartbeat_period(SECOND).heartbeat_misses(2)).await;
        let (mut mute, began) = (Abef::named(&sim, "a", "news").await, sim.elapsed());
        assert_eq!(mute.closed().await, []);
        assert_eq!((sim.elapsed() - began).as_secs(), 3);
        assert_eq!(closes(&node, "heartbeat_timeout").await, 1);

        // Answering pings is enough.
        let mut back = Abef::named(&sim, "a", "").await;
        tokio::time::timeout(20 * SECOND, back.receive()).await.unwrap_err();
        back.ping().await;
    });
}

#[test]
fn the_books_client_lives_on_a_ping_every_five_seconds() {
    Simulation::run(7, async |sim| {
        let _node = node(&sim, |config| config.heartbeat_period(SECOND / 10)).await;
        let mut book = Abef::connect(&sim, HOME, 0, Form::Book).await;
        assert_eq!(book.log_in(&[]).await, 0);
        for _ in 0..10 {
            sleep(5 * SECOND).await;
            book.send(Kind::Ping, 0, &[], "").await;
            while book.next().await.unwrap().kind != Kind::Pong {}
        }
        let began = sim.elapsed();
        book.closed().await;
        assert_eq!((sim.elapsed() - began).as_secs(), 8);
    });
}

#[test]
fn a_huge_message_on_a_slow_link_is_not_silence() {
    Simulation::run(8, async |sim| {
        let node = node(&sim, |config| config).await;
        sim.link(0, HOME).bandwidth(50_000);
        let mut client = Abef::named(&sim, "a", "self").await;
        client.publish("self", vec![7; 1_000_000]).await;
        assert_eq!(client.receive().await.body, vec![7; 1_000_000]);
        assert!(sim.elapsed() > 39 * SECOND);
        assert_eq!(closes(&node, "heartbeat_timeout").await, 0);
    });
}

#[test]
fn a_port_with_certificates_speaks_only_tls() {
    Simulation::run(9, async |sim| {
        let _node = node(&sim, |config| with_tls(&sim, config)).await;
        let mut client = Abef::connect(&sim, HOME, 0, Form::Book).await.secure(&sim).await;
        assert_eq!(client.log_in(&[]).await, 0);
        client.ping().await;

        let (mut bare, mut answer) = (Abef::plain(&sim).await, Vec::new());
        bare.send(Kind::Hello, 0, &[("node-id", "bare")], "").await;
        let _ = bare.stream.read_to_end(&mut answer).await;
        assert!(!answer.starts_with(&[0xab, 0xef]));
    });
}

#[test]
fn a_reload_ends_the_sessions_that_it_no_longer_allows() {
    Simulation::run(10, async |sim| {
        let node = node(&sim, |config| config).await;
        let mut present = Abef::named(&sim, "present", "news").await;
        drop(Abef::named(&sim, "away", "news").await);
        node.reload(config(&sim, |config| config)).await.unwrap();
        present.ping().await;

        let elsewhere = sim.config(0).abef(support::abef::address(&sim, 0), None);
        node.reload(elsewhere.abef_allow_ips([sim.ip(1)]).build().unwrap()).await.unwrap();
        present.closed().await;
        assert_eq!(closes(&node, "not_allowed").await, 2);
        assert_eq!(node.status().await.unwrap().amop.topic_count, 0);
    });
}

#[test]
fn a_panic_frees_the_login() {
    Simulation::run(11, async |sim| {
        let node = node(&sim, |config| config).await;
        let mut client = Abef::named(&sim, "a", "news").await;
        sim.crash(&node, Crash::Sessions);
        client.closed().await;
        let mut back = Abef::named(&sim, "a", "").await;
        back.ping().await;
        assert_eq!(node.status().await.unwrap().amop.client_count, 1);
    });
}
