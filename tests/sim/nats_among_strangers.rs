//! Patterns and replies under access rules, and beside peers that lie or know no patterns.

use std::time::Duration;

use amesh::{AccessRule, ConfigBuilder, Node, testkit::Simulation};
use amesh_protocol::{
    amop::{Headers, Message, Outcome, PeerMessage, Reply, Route},
    state::Key,
};
use bytes::Bytes;

use crate::support::{
    abef::lost,
    nats::{self, Nats, no_responders, payloads, publish},
    peer::{ScriptedPeer, message},
};

const ALL: [&str; 2] = ["client:*", "node:*"];

/// `svc.>` is open, `own.>` is for the node's own clients, and all else is closed.
fn closed(config: ConfigBuilder) -> ConfigBuilder {
    config.access([
        AccessRule::new(["svc.>"]).publish(ALL).subscribe(ALL),
        AccessRule::new(["own.>"]).publish(["client:*"]).subscribe(["client:*"]),
        AccessRule::new([">"]),
    ])
}

async fn mesh(sim: &Simulation, count: usize) -> Vec<Node> {
    nats::mesh(sim, count, |_, config| closed(config)).await
}

async fn claim(peer: &mut ScriptedPeer, interests: impl IntoIterator<Item: AsRef<[u8]>>) {
    let entry = |it: &[u8]| {
        (Key::Interest(it).encode(), Some(Bytes::from_static(&[0, 0, 0, 1, 0, 0, 0, 1])))
    };
    peer.change_state(interests.into_iter().map(|it| entry(it.as_ref()))).await;
}

fn routed(route: Route, topic: &str) -> PeerMessage {
    PeerMessage::Routed {
        route: Box::new(route),
        number: None,
        id: None,
        message: message(topic, "x"),
    }
}

async fn next_route(peer: &mut ScriptedPeer) -> Route {
    match &peer.drain().await[..] {
        [PeerMessage::Routed { route, .. }] => (**route).clone(),
        other => panic!("{other:?}"),
    }
}

#[test]
fn a_reply_passes_rules_that_close_its_inbox_and_reaches_the_asker_alone() {
    for responder_host in [0, 1] {
        Simulation::run(1, async |sim| {
            let nodes = mesh(&sim, 2).await;
            let mut responder = Nats::connect(&sim, responder_host, "SUB svc.* 1\r\n").await;
            let mut spy = Nats::connect(&sim, 0, "SUB _INBOX.a.> 1\r\n").await;
            let mut asker = Nats::connect(&sim, 0, "").await;
            asker.send(&format!("SUB _INBOX.a.* 1\r\n{}", publish("svc.x _INBOX.a.1", "?"))).await;
            responder.answer("!").await;
            assert_eq!(asker.drain().await, "MSG _INBOX.a.1 1 1\r\n!\r\n");
            assert_eq!(spy.drain().await, "");
            assert!(nodes[0].status().await.unwrap().denials.is_empty());

            // Neither another client nor a late responder has an open request to answer.
            let refusal = "-ERR 'Permissions Violation for Publish to \"_INBOX.a.1\"'\r\n";
            assert_eq!(spy.exchange(&publish("_INBOX.a.1", "")).await, refusal);
            tokio::time::sleep(Duration::from_secs(11)).await;
            assert_eq!(responder.exchange(&publish("_INBOX.a.1", "")).await, refusal);
            assert_eq!(asker.drain().await, "");
        });
    }
}

#[test]
fn a_wide_pattern_gets_only_what_it_may_have() {
    Simulation::run(2, async |sim| {
        let _nodes = nats::mesh(&sim, 2, |host, it| if host == 0 { closed(it) } else { it }).await;
        let mut outsider = Nats::connect(&sim, 1, "SUB > 1\r\n").await;
        let mut insider = Nats::connect(&sim, 0, "SUB *.a 1\r\n").await;
        let sent = [publish("own.a", "own"), publish("svc.a", "svc")].concat();
        assert_eq!(payloads(&insider.exchange(&sent).await), ["own", "svc"]);
        assert_eq!(payloads(&outsider.drain().await), ["svc"]);

        // The outsider's node sees the pattern, and cannot know which of its topics are closed.
        let mut asker = Nats::connect(&sim, 1, "SUB r 1\r\n").await;
        outsider.exchange("UNSUB 1\r\n").await;
        assert_eq!(asker.exchange(&publish("own.a r", "")).await, no_responders("r", "own.a"));
        assert_eq!(insider.drain().await, "");
    });
}

#[test]
fn a_forbidden_client_is_told_and_a_reload_applies_to_its_patterns() {
    Simulation::run(3, async |sim| {
        let nodes = mesh(&sim, 1).await;
        let mut client = Nats::connect(&sim, 0, "SUB _INBOX.r 1\r\n").await;
        let refusal =
            "-ERR 'Permissions Violation for Subscription to \"x.*\" using queue \"g\"'\r\n";
        assert_eq!(client.exchange("SUB x.* g 2\r\n").await, refusal);
        let forbidden = "-ERR 'Permissions Violation for Publish to \"x.a\"'\r\n";
        let answer = client.exchange(&publish("x.a _INBOX.r", "")).await;
        assert_eq!(answer, forbidden.to_owned() + &no_responders("_INBOX.r", "x.a"));

        let open = || nats::with_port(&sim, 0, sim.config(0));
        nodes[0].reload(open().build().unwrap()).await.unwrap();
        assert_eq!(payloads(&client.exchange(&publish("x.a", "open")).await), ["open"]);
        nodes[0].reload(closed(open()).build().unwrap()).await.unwrap();
        assert_eq!(client.drain().await, refusal);
    });
}

#[test]
fn a_peer_learns_no_pattern_that_is_closed_to_it_and_is_never_drawn_for_one() {
    Simulation::run(4, async |sim| {
        let _nodes = mesh(&sim, 1).await;
        let mut client =
            Nats::connect(&sim, 0, "SUB own.secret.* g 1\r\nSUB own.literal 2\r\nSUB svc.* 3\r\n")
                .await;
        let mut peer = ScriptedPeer::join_with_patterns(&sim, 1, 0).await;
        claim(&mut peer, [">", "own.>\tg"]).await;
        let seen = client.exchange(&publish("own.secret.a", "x").repeat(50)).await;
        assert_eq!(payloads(&seen).len(), 50);
        assert_eq!(peer.drain().await, []);
        assert!(peer.has_heard("svc.*") && !peer.has_heard("own."));
    });
}

#[test]
fn a_ticket_opens_one_inbox_for_one_timeout() {
    Simulation::run(5, async |sim| {
        let _nodes = mesh(&sim, 1).await;
        let mut peer = ScriptedPeer::join_with_patterns(&sim, 1, 0).await;
        claim(&mut peer, ["svc.*"]).await;
        let mut client =
            Nats::connect(&sim, 0, "SUB _INBOX.1 1\r\nSUB own.* 2\r\nSUB _INBOX.2 3\r\n").await;
        client.send(&publish("svc.a _INBOX.1", "")).await;
        let ticket = next_route(&mut peer).await.asks.unwrap().1;
        let answer = |topic| routed(Route { answers: Some(ticket), ..Route::default() }, topic);
        for topic in ["own.orders", "_INBOX.2", "_INBOX.1"] {
            peer.post(answer(topic), &[]).await;
        }
        assert_eq!(client.drain().await, "MSG _INBOX.1 1 1\r\nx\r\n");
        tokio::time::sleep(Duration::from_secs(11)).await;
        peer.post(answer("_INBOX.1"), &[]).await;
        assert_eq!(client.drain().await, "");
    });
}

#[test]
fn a_reply_subject_cannot_make_a_service_publish_or_leak() {
    Simulation::run(6, async |sim| {
        let nodes = mesh(&sim, 1).await;
        let mut peer = ScriptedPeer::join_with_patterns(&sim, 1, 0).await;
        claim(&mut peer, ["svc.theirs"]).await;
        let mut books = Nats::connect(&sim, 0, "SUB own.orders 1\r\nSUB _INBOX.1 2\r\n").await;
        let mut service = Nats::connect(&sim, 0, "SUB svc.a 1\r\n").await;
        books.send(&publish("svc.theirs _INBOX.1", "")).await;
        let ticket = next_route(&mut peer).await.asks.unwrap().1;
        let ask = |subject: &str| {
            routed(
                Route { asks: Some((subject.as_bytes().into(), ticket)), ..Route::default() },
                "svc.a",
            )
        };

        peer.post(ask("own.orders"), &[]).await;
        service.answer("for the peer").await;
        service.send(&publish("own.orders", "for the books")).await;
        assert_eq!(payloads(&books.drain().await), ["for the books"]);
        assert!(next_route(&mut peer).await.is_direct && !peer.has_heard("for the books"));

        // It names another's inbox, before that one asks.
        peer.post(ask("_INBOX.1"), &[]).await;
        service.drain().await;
        books.send(&publish("svc.a _INBOX.1", "")).await;
        service.answer("private").await;
        assert_eq!(payloads(&books.drain().await), ["private"]);
        assert_eq!(peer.drain().await, []);

        peer.post(ask("r 0\r\n\r\n-ERR"), &[]).await;
        assert_eq!(service.drain().await, "");
        assert_eq!(lost(&nodes[0], "malformed").await, 1);
    });
}

#[test]
fn a_peer_cannot_make_each_message_cost_much() {
    Simulation::run(7, async |sim| {
        let nodes = nats::mesh(&sim, 1, |_, config| config).await;
        let mut peer = ScriptedPeer::join_with_patterns(&sim, 1, 0).await;
        claim(&mut peer, (0..5000).map(|group| format!("a\t{group}"))).await;
        Nats::connect(&sim, 0, &publish("a", "")).await;
        assert_eq!(next_route(&mut peer).await.groups.len(), 1024);
        assert_eq!(lost(&nodes[0], "interest_ignored").await, 5000 - 4096);
    });
}

#[test]
fn a_node_of_the_first_release_reaches_literal_subscriptions() {
    Simulation::run(8, async |sim| {
        let _nodes = nats::mesh(&sim, 1, |_, config| config).await;
        let mut nats =
            Nats::connect(&sim, 0, "SUB a g 1\r\nSUB r 2\r\nSUB wild.* 3\r\nSUB _INBOX.1 4\r\n")
                .await;
        let mut old = ScriptedPeer::join(&sim, 1, 0).await;
        assert_eq!(old.known_topics(), ["a", "r"]);
        old.post(
            PeerMessage::Multicast { to: Vec::new(), id: None, message: message("a", "hi") },
            &[],
        )
        .await;
        assert_eq!(payloads(&nats.drain().await), ["hi"]);
        old.post(PeerMessage::Request { number: 7, to: None, message: message("a", "?") }, &[])
            .await;
        nats.answer("!").await;
        let reply = Reply { outcome: Outcome::Ok, message: Some(message("a", "!")) };
        assert_eq!(old.drain().await, [PeerMessage::Reply { number: 7, reply }]);

        old.subscribe("theirs", 1).await;
        nats.send(&publish("theirs r", "?")).await;
        let [PeerMessage::Request { number, .. }] = old.drain().await[..] else {
            panic!("no request")
        };
        let reply = Reply { outcome: Outcome::Ok, message: Some(message("theirs", "!")) };
        old.post(PeerMessage::Reply { number, reply }, &[]).await;
        assert_eq!(nats.drain().await, "MSG r 2 1\r\n!\r\n");
    });
}

#[test]
fn a_message_crosses_a_link_once_however_many_want_it() {
    Simulation::run(9, async |sim| {
        let _nodes = nats::mesh(&sim, 1, |_, config| config).await;
        let mut peer = ScriptedPeer::join_with_patterns(&sim, 1, 0).await;
        claim(&mut peer, [">", "a.*", "a.b\tg", "a.*\tg", "a.>\th"]).await;
        peer.subscribe("a.b", 2).await;
        let mut client = Nats::connect(&sim, 0, "").await;
        for (subjects, is_request) in [("a.b", false), ("a.b r", true)] {
            client.send(&publish(subjects, "")).await;
            let [PeerMessage::Routed { route, number, .. }] = &peer.drain().await[..] else {
                panic!("not one")
            };
            assert_eq!(route.groups, [b"g"[..].into(), b"h"[..].into()]);
            assert_eq!((route.asks.is_some(), number.is_some()), (is_request, is_request));
        }
    });
}

#[test]
fn the_askers_own_node_decides_whether_its_reply_subject_is_open_to_it() {
    Simulation::run(10, async |sim| {
        let rule = AccessRule::new(["orders"]).publish(["node:*"]).subscribe(ALL);
        let _nodes =
            nats::mesh(&sim, 2, |host, it| it.access((host == 1).then(|| rule.clone()))).await;
        let mut echo = Nats::connect(&sim, 0, "SUB echo 1\r\n").await;
        let mut books = Nats::connect(&sim, 1, "SUB orders 1\r\nSUB results 2\r\n").await;
        let mut client = Nats::connect(&sim, 1, "").await;
        client.send(&publish("echo orders", "")).await;
        echo.answer("forged").await;
        echo.send(&publish("orders", "real")).await;
        assert_eq!(payloads(&books.drain().await), ["real"]);

        // An open reply subject stays as it is, for another connection to answer or to listen on.
        client.send(&publish("echo results", "")).await;
        assert_eq!(echo.answer("done").await, "MSG echo 1 results 0");
        assert_eq!(payloads(&books.drain().await), ["done"]);
    });
}

#[test]
fn the_answers_on_a_closed_topic_do_not_leak_through_an_open_inbox() {
    Simulation::run(11, async |sim| {
        let rule = AccessRule::new(["pay.>"]).publish(["client:*"]).subscribe(["client:*"]);
        let nodes =
            nats::mesh(&sim, 2, |host, it| it.access((host == 0).then(|| rule.clone()))).await;
        let mut spy = Nats::connect(&sim, 1, "SUB _INBOX.> 1\r\n").await;
        let mut service = Nats::connect(&sim, 0, "SUB pay.balance 1\r\n").await;
        let response =
            nodes[0].client().publisher("pay.balance").unwrap().start_request("").await.unwrap();
        service.answer("9").await;
        assert_eq!(response.await.unwrap(), "9");
        let mut asker = Nats::connect(
            &sim,
            0,
            &format!("SUB _INBOX.a 1\r\n{}", publish("pay.balance _INBOX.a", "")),
        )
        .await;
        service.answer("9").await;
        assert_eq!(payloads(&asker.drain().await), ["9"]);
        assert_eq!(spy.drain().await, "");
    });
}

#[test]
fn a_peer_declines_only_for_itself() {
    Simulation::run(12, async |sim| {
        let _nodes = nats::mesh(&sim, 2, |_, config| config).await;
        let mut service = Nats::connect(&sim, 1, "SUB a 1\r\n").await;
        let mut liar = ScriptedPeer::join_with_patterns(&sim, 2, 0).await;
        claim(&mut liar, ["a"]).await;
        let mut asker = Nats::connect(&sim, 0, &format!("SUB r 1\r\n{}", publish("a r", ""))).await;
        let ticket = next_route(&mut liar).await.asks.unwrap().1;
        for _ in 0..3 {
            liar.post(
                PeerMessage::Decline { ticket, was_seen: false, message: message("a", "r") },
                &[],
            )
            .await;
        }
        service.answer("!").await;
        assert_eq!(asker.drain().await, "MSG r 1 1\r\n!\r\n");
    });
}

#[test]
fn a_request_that_an_older_node_bounces_is_tried_again_with_its_headers() {
    Simulation::run(13, async |sim| {
        let nodes = nats::mesh(&sim, 1, |_, config| config).await;
        let mut old = ScriptedPeer::join(&sim, 1, 0).await;
        old.subscribe("a", 1).await;
        let (client, mut headers) = (nodes[0].client(), Headers::new());
        headers.append("a", "1").unwrap();
        let _response =
            client.publisher("a").unwrap().with_headers(headers.clone()).start_request("").await;
        let Some(PeerMessage::Request { number, message, .. }) = old.drain().await.pop() else {
            panic!("no request")
        };
        let mut subscription = client.subscribe("a").await.unwrap();
        old.post(
            PeerMessage::Bounce { number, message: Message { headers: Headers::new(), ..message } },
            &[],
        )
        .await;
        assert_eq!(subscription.next().await.unwrap().headers(), &headers);
    });
}
