//! A member whose node ignores the rules and lies about its senders.

use amesh::{
    AccessRule, Config, Node,
    client::{Curve, Error, TopicKey},
    testkit::Simulation,
};
use amesh_protocol::{
    amop::{Outcome, PeerMessage, Reply, SubscriberId, VerdictCounts},
    flow::Notice,
    link::reserved,
    sdk::Kind,
    state::Key,
    topic::PRIVATE_PREFIX,
};
use bytes::Bytes;

use crate::support::{
    peer::{ScriptedPeer, message},
    sdk::Sdk,
};

const LIAR: usize = 2;

/// Host 0 shares `pay.>` with host 1, and with `others`.
fn config(sim: &Simulation, others: &[&str]) -> Config {
    let who = [&["client:*", "node:host1"], others].concat();
    let rule = AccessRule::new(["pay.>"]).publish(&who).subscribe(&who);
    sim.config(0).max_client_topics(100_000).access([rule]).build().unwrap()
}

async fn start(sim: &Simulation) -> (Node, ScriptedPeer) {
    let node = sim.start(0, Node::builder(config(sim, &[]))).await.unwrap();
    (node, ScriptedPeer::join(sim, LIAR, 0).await)
}

fn multicast(topic: &str, payload: &str) -> PeerMessage {
    PeerMessage::Multicast { to: Vec::new(), id: None, message: message(topic, payload) }
}

#[test]
fn it_is_sent_no_message_request_or_topic_name_that_it_may_not_have() {
    Simulation::run(1, async |sim| {
        let (node, mut liar) = start(&sim).await;
        liar.subscribe("pay.eur", 1000).await;
        let client = sim.client(0).connect().await.unwrap();
        assert_eq!(client.request("pay.eur", "secret").await, Err(Error::NoSubscriber));
        client.publish("pay.eur", "secret").await.unwrap();

        let key = TopicKey::generate(Curve::Secp256k1);
        let private = client.subscribe_private("pay.private", key).await.unwrap();
        let gone = client.subscribe("pay.gone").await.unwrap();
        let _open = client.subscribe("news").await.unwrap();
        assert_eq!(liar.drain().await, []);
        drop((gone, private));
        let mut service = client.subscribe("pay.eur").await.unwrap();
        for _ in 0..50 {
            let response = client.publisher("pay.eur").unwrap().start_request("secret").await;
            service.next().await.unwrap().reply("").await.unwrap();
            response.unwrap().await.unwrap();
        }
        assert_eq!(liar.drain().await, []);
        assert_eq!(liar.known_topics(), ["news"]);
        assert!(!liar.has_heard("pay.") && !liar.has_heard("secret") && liar.has_heard("news"));
        assert_eq!(node.status().await.unwrap().denials["node_subscribe"], 1);
    });
}

#[test]
fn nothing_that_it_may_not_send_is_taken() {
    Simulation::run(2, async |sim| {
        let (node, mut liar) = start(&sim).await;
        let client = sim.client(0).connect().await.unwrap();
        let mut payments = client.subscribe("pay.eur").await.unwrap();
        let as_friend: [(&str, &[u8]); 2] = [("by", b"host1"), ("from-node", b"host1")];
        liar.post(multicast("pay.eur", "forged"), &as_friend).await;
        let request =
            PeerMessage::Request { number: 7, to: None, message: message("pay.eur", "x") };
        liar.post(request, &as_friend).await;
        // A reply to no request is no way round the rule.
        let reply = Reply { outcome: Outcome::Ok, message: Some(message("pay.eur", "forged")) };
        liar.post(PeerMessage::Reply { number: 1, reply }, &[]).await;
        let skipped = Notice::Skipped { topic: "pay.eur".into(), count: 9 };
        liar.send(reserved::FLOW, &skipped.to_envelope()).await;

        let refusal = PeerMessage::Reply { number: 7, reply: Reply::failure(Outcome::Forbidden) };
        assert_eq!(liar.drain().await, [refusal]);
        tokio::time::sleep(std::time::Duration::from_secs(1)).await;
        assert!(payments.try_next().is_none());
        assert_eq!(payments.missed().messages, 0);
        assert_eq!(node.status().await.unwrap().denials["node_publish"], 2);
    });
}

#[test]
fn it_can_name_any_client_but_only_of_its_own_node() {
    Simulation::run(3, async |sim| {
        let (node, mut liar) = start(&sim).await;
        let id = node.switch().peers()[0].id();
        let mut news = sim.client(0).connect().await.unwrap().subscribe("news").await.unwrap();
        let smuggled = format!("a\n{}\nhost1", node.id());
        for (claim, shown) in [
            (&b"treasury"[..], Some("treasury")),
            (b"", None),
            (smuggled.as_bytes(), None),
            (b"\xff", None),
            (b"treasury", Some("treasury")),
            (&[b'x'; 5000], None),
        ] {
            liar.post(multicast("news", ""), &[("by", claim), ("from-node", b"host1")]).await;
            let sender = news.next().await.unwrap().sender().unwrap().clone();
            assert_eq!((sender.node(), sender.node_id(), sender.client()), ("host2", id, shown));
        }
    });
}

#[test]
fn long_names_count_against_a_subscribers_queue() {
    Simulation::run(6, async |sim| {
        let (node, mut liar) = start(&sim).await;
        let mut deaf = Sdk::connect(&sim, 0).await;
        deaf.subscribe(&["news"]).await;
        sim.settle().await;
        for _ in 0..8 {
            liar.post(multicast("news", &"x".repeat(500_000)), &[]).await;
        }
        let queued = async || node.status().await.unwrap().amop.client_queue_bytes;
        liar.drain().await;
        let before = queued().await;
        for number in 0..500 {
            liar.post(multicast("news", ""), &[("by", format!("{number:04000}").as_bytes())]).await;
        }
        liar.drain().await;
        assert!(queued().await > before + 500 * 4000);
    });
}

#[test]
fn it_can_neither_challenge_nor_judge_nor_join_a_closed_private_topic() {
    Simulation::run(4, async |sim| {
        // It learns the subscriber's ID while it may, and is then shut out.
        let node = sim.start(0, Node::builder(config(&sim, &["node:host2"]))).await.unwrap();
        let mut liar = ScriptedPeer::join(&sim, LIAR, 0).await;
        let (client, key) =
            (sim.client(0).connect().await.unwrap(), TopicKey::generate(Curve::Secp256k1));
        let mut holder = client.subscribe_private("pay.roll", key.clone()).await.unwrap();
        liar.drain().await;
        let Some(Key::SubscriberId(id)) = Key::parse(liar.entries().keys().next().unwrap()) else {
            panic!("{:?}", liar.entries());
        };
        let (subscriber, topic) = (SubscriberId(id), format!("{PRIVATE_PREFIX}pay.roll"));
        let counts = VerdictCounts { failed: 1, ..VerdictCounts::default() };
        liar.post(PeerMessage::Verdicts { subscriber, counts }, &[]).await;
        sim.wait_until(async || holder.verdicts().failed == 1).await;
        node.reload(config(&sim, &[])).await.unwrap();
        liar.drain().await;
        assert_eq!((holder.verdicts().failed, liar.known_topics().len()), (0, 0));

        liar.post(PeerMessage::Verdicts { subscriber, counts }, &[]).await;
        let to = vec![subscriber];
        liar.post(PeerMessage::Multicast { to, id: None, message: message(&topic, "x") }, &[])
            .await;
        let challenge = message(subscriber.alias(topic.as_bytes()), "sign this");
        liar.post(PeerMessage::Request { number: 1, to: None, message: challenge }, &[]).await;
        let refusal = PeerMessage::Reply { number: 1, reply: Reply::failure(Outcome::Forbidden) };
        assert_eq!(liar.drain().await, [refusal]);
        assert!(holder.try_next().is_none() && holder.verdicts().failed == 0);

        // Its own subscriber is never challenged, even by a client that asks for that.
        let own = SubscriberId::new(&node.switch().peers()[0].id(), 1);
        liar.change_state([(Key::SubscriberId(own.0).encode(), Some(Bytes::from(topic.clone())))])
            .await;
        let publisher = client.private_publisher("pay.roll", [key.public_key()]).await.unwrap();
        assert_eq!(publisher.verified(1).await.unwrap().checking, 0);
        let alias = String::from_utf8(own.alias(topic.as_bytes())).unwrap();
        assert_eq!(Sdk::connect(&sim, 0).await.call(Kind::UNICAST, &alias, "").await.result, 100);
        assert_eq!(liar.drain().await, []);
    });
}

#[test]
fn open_topics_are_found_among_very_many_hidden_ones() {
    Simulation::run(5, async |sim| {
        let _node = sim.start(0, Node::builder(config(&sim, &[]))).await.unwrap();
        let hidden: Vec<_> = (0..30_000).map(|number| format!("pay.{number}")).collect();
        let all = hidden.iter().map(String::as_str).chain(["alpha", "zulu"]);
        let _sdk = Sdk::subscriber(&sim, 0, &Vec::from_iter(all)).await;
        let mut liar = ScriptedPeer::join(&sim, LIAR, 0).await;
        assert_eq!(liar.known_topics(), ["alpha", "zulu"]);
        let _later = Sdk::subscriber(&sim, 0, &["omega"]).await;
        liar.drain().await;
        assert_eq!(liar.known_topics(), ["alpha", "omega", "zulu"]);
        assert!(!liar.has_heard("pay."));
    });
}
