//! Both sides of the private-topic check.

use std::time::Duration;

use amesh_protocol::{
    private::{answer, challenge, check, is_web3sdk_answer},
    sdk::{CheckRequest, Frame, Kind, Seq, Side, Verdict, Verification, result},
    topic::{Role, split_body},
};
use tokio::time::{Instant, sleep};

use super::{NodeEnd, Port, connected, payload};
use crate::{
    Client,
    client::{Curve, Error, Publisher, TopicKey},
};

const TOPIC: &str = "#!$TopicNeedVerify_t";
const PUSH: &str = "#!$PushChannel_#!$TopicNeedVerify_t";
const ALIAS: &str = "#!$VerifyChannel_#!$TopicNeedVerify_t_0123456789abcdef0123456789abcdef";

fn check_request() -> CheckRequest {
    CheckRequest { node_id: "token".into(), topic: TOPIC.into(), topic_for_cert: ALIAS.into() }
}

fn sign(key: &TopicKey, challenge: &Frame) -> Vec<u8> {
    answer(key, TOPIC.as_bytes(), ALIAS.as_bytes(), &payload(challenge)).unwrap()
}

impl NodeEnd {
    async fn private_publisher(&mut self, client: &Client, key: &TopicKey) -> Publisher {
        let publisher = client.private_publisher("t", [key.public_key()]);
        let (publisher, list) = tokio::join!(publisher, self.apply_list());
        assert_eq!(list, [PUSH]);
        publisher.unwrap()
    }

    /// Asks for a check, and returns the challenge.
    async fn ask(&mut self) -> Frame {
        let seq = Seq::from_parts(7, 7);
        self.send(Frame::new(Kind::CHECK, seq, check_request().to_body())).await;
        assert_eq!(self.expect(Kind::CHECK).await.seq, seq);
        let challenge = self.expect(Kind::UNICAST).await;
        assert_eq!(split_body(&challenge.body).unwrap().0, ALIAS.as_bytes());
        challenge
    }

    async fn verdict(&mut self) -> i64 {
        let verdict = Verdict::parse(&self.expect(Kind::VERDICT).await.body).unwrap();
        assert_eq!((&*verdict.node_id, &*verdict.topic), ("token", TOPIC));
        verdict.check_result
    }

    async fn tell(&mut self, side: Side, [passed, failed, checking]: [usize; 3]) {
        let counts = Verification { topic: TOPIC.into(), side, passed, failed, checking };
        self.send(Frame::new(Kind::VERIFICATION, Seq::from_parts(7, 8), counts.to_body())).await;
    }
}

#[tokio::test(start_paused = true)]
async fn a_publisher_judges_answers_and_only_when_the_node_asks() {
    let (client, mut node, _port) = connected(|builder| builder).await;
    let [key, other] = [Curve::Secp256k1; 2].map(TopicKey::generate);
    let _publisher = node.private_publisher(&client, &key).await;

    // The Go SDK takes such a message for a check.
    node.deliver(Kind::MULTICAST, PUSH, &check_request().to_body()).await;
    node.deliver(Kind::UNICAST, PUSH, &check_request().to_body()).await;
    assert_eq!(node.expect(Kind::REPLY).await.result, result::SUBSCRIBER_LEFT);

    let unanswered = node.ask().await;
    node.send(Frame::failure(unanswered.seq, result::TIMEOUT)).await;
    let replayed = sign(&key, &unanswered);
    let challenge = node.ask().await;
    node.reply(&challenge, &replayed).await;
    assert_eq!(node.verdict().await, Verdict::FAIL);

    for (signer, verdict) in [(&other, Verdict::FAIL), (&key, Verdict::PASS)] {
        let challenge = node.ask().await;
        node.reply(&challenge, &sign(signer, &challenge)).await;
        assert_eq!(node.verdict().await, verdict);
    }
}

#[tokio::test(start_paused = true)]
async fn a_silent_subscriber_is_also_challenged_in_the_form_of_web3sdk() {
    let (client, mut node, _port) = connected(|builder| builder).await;
    let [key, other] = [Curve::Secp256k1; 2].map(TopicKey::generate);
    let _publisher = node.private_publisher(&client, &key).await;
    for (signer, verdict) in [(&other, Verdict::FAIL), (&key, Verdict::PASS)] {
        node.ask().await;
        let second = node.expect(Kind::UNICAST).await;
        assert!(is_web3sdk_answer(&sign(signer, &second)));
        node.reply(&second, &sign(signer, &second)).await;
        assert_eq!(node.verdict().await, verdict);
    }

    // A slow stock SDK signs both as plain bytes, and may answer them in either order.
    let (first, second) = (node.ask().await, node.expect(Kind::UNICAST).await);
    node.reply(&second, &[7; 65]).await;
    node.reply(&first, &sign(&key, &first)).await;
    assert_eq!(node.verdict().await, Verdict::PASS);

    let prompt = node.ask().await;
    node.reply(&prompt, &sign(&key, &prompt)).await;
    assert_eq!(node.verdict().await, Verdict::PASS);
    node.during(sleep(Duration::from_secs(5))).await;
}

async fn on_fisco_node(timeout: Duration) -> (Client, NodeEnd, Port) {
    let (mut port, builder) = Port::new();
    port.is_amesh = false;
    let (client, node) = port.connect(builder.timeout(timeout)).await;
    (client, node, port)
}

#[tokio::test(start_paused = true)]
async fn on_a_fisco_node_the_first_message_cannot_overtake_the_verdict() {
    let (client, mut node, _port) = on_fisco_node(Duration::from_secs(10)).await;
    let key = TopicKey::generate(Curve::Secp256k1);
    let publisher = node.private_publisher(&client, &key).await;
    let publish = async {
        assert_eq!(
            publisher.verified(1).await.unwrap().to_string(),
            "1 passed, 0 failed, 0 unanswered"
        );
        publisher.publish("first").await.unwrap();
    };
    let thread_pool = async {
        // The node asks at each topic list and each heartbeat, so twice about one peer.
        for challenge in [node.ask().await, node.ask().await] {
            node.reply(&challenge, &sign(&key, &challenge)).await;
        }
        let mut heartbeats = Vec::new();
        for _ in 0..2 {
            assert_eq!(node.verdict().await, Verdict::PASS);
            heartbeats.push(node.expect(Kind::HEARTBEAT).await);
        }
        // The verdicts wait for a thread, and then one thread finishes after the others.
        sleep(Duration::from_secs(1)).await;
        let in_force = Instant::now() + Duration::from_millis(200);
        for heartbeat in &heartbeats {
            node.greet(heartbeat).await;
        }
        let message = node.expect(Kind::MULTICAST).await;
        assert!(Instant::now() >= in_force);
        node.reply(&message, b"").await;
    };
    tokio::join!(publish, thread_pool);
}

#[tokio::test(start_paused = true)]
async fn on_a_fisco_node_a_later_publisher_is_never_asked_and_can_still_send() {
    let key = TopicKey::generate(Curve::Secp256k1);
    let (client, mut node, _port) = on_fisco_node(Duration::from_secs(10)).await;
    let (publisher, start) = (node.private_publisher(&client, &key).await, Instant::now());
    assert_eq!(node.during(publisher.verified(1)).await.unwrap().passed, 0);
    assert_eq!(start.elapsed().as_secs(), 6, "a new subscriber would have been asked about by now");

    let (challenge, _second) = (node.ask().await, node.expect(Kind::UNICAST).await);
    let failure = node.during(publisher.verified(1)).await.unwrap_err();
    assert_eq!(failure.to_string(), "not verified in time: 0 passed, 0 failed, 1 unanswered");
    node.reply(&challenge, &sign(&TopicKey::generate(Curve::Secp256k1), &challenge)).await;
    assert_eq!(node.verdict().await, Verdict::FAIL);
    let failure = node.during(publisher.verified(1)).await.unwrap_err();
    assert_eq!(failure.to_string(), "not verified in time: 0 passed, 1 failed, 0 unanswered");

    let (hasty, mut node, _port) = on_fisco_node(Duration::from_secs(2)).await;
    let publisher = node.private_publisher(&hasty, &key).await;
    assert!(matches!(node.during(publisher.verified(1)).await, Err(Error::NotVerified(_))));

    let (on_amesh, mut node, _port) = connected(|builder| builder).await;
    let publisher = node.private_publisher(&on_amesh, &key).await;
    assert!(matches!(node.during(publisher.verified(1)).await, Err(Error::NotVerified(_))));
}

#[tokio::test(start_paused = true)]
async fn a_false_refusal_does_not_cut_the_wait_for_acceptance_short() {
    let (client, mut node, _port) = connected(|builder| builder).await;
    let subscription = client.subscribe_private("t", TopicKey::generate(Curve::Ed25519));
    let subscription = tokio::join!(subscription, node.apply_list()).0.unwrap();
    // A node of the first release names no sender, and does report verdicts.
    node.deliver(Kind::UNICAST, ALIAS, b"random").await;
    assert_eq!(node.expect(Kind::REPLY).await.result, result::OK);
    assert!(matches!(node.during(subscription.accepted()).await, Err(Error::NotVerified(_))));
    node.tell(Side::Subscriber, [0, 1, 0]).await;
    assert_eq!(node.during(subscription.accepted()).await, Err(Error::KeyRefused));
    let real_publisher = async {
        node.during(sleep(Duration::from_secs(9))).await;
        node.tell(Side::Subscriber, [1, 1, 0]).await;
    };
    assert_eq!(tokio::join!(subscription.accepted(), real_publisher).0, Ok(()));
}

#[tokio::test(start_paused = true)]
async fn on_a_fisco_node_a_subscriber_learns_the_verdict_only_from_a_message() {
    let (client, mut node, _port) = on_fisco_node(Duration::from_secs(10)).await;
    let subscription = client.subscribe_private("t", TopicKey::generate(Curve::Secp256k1));
    let (subscription, list) = tokio::join!(subscription, node.apply_list());
    let subscription = subscription.unwrap();
    node.deliver(Kind::UNICAST, &list[1], b"random").await;
    assert_eq!(node.expect(Kind::REPLY).await.result, result::OK);
    assert_eq!(node.during(subscription.accepted()).await, Err(Error::VerdictUnknown));
    node.deliver(Kind::MULTICAST, TOPIC, b"secret").await;
    assert_eq!(node.during(subscription.accepted()).await, Ok(()));
}

#[tokio::test(start_paused = true)]
async fn on_a_fisco_node_a_subscribers_challenge_topic_can_serve_as_its_alias() {
    let (mut port, builder) = Port::new();
    port.is_amesh = false;
    let (client, mut node) = port.connect(builder).await;
    let subscription = client.subscribe_private("t", TopicKey::generate(Curve::Secp256k1));
    let (_subscription, list) = tokio::join!(subscription, node.apply_list());
    let subscriber = amesh_protocol::amop::SubscriberId::of_alias(list[1].as_bytes()).unwrap();
    assert!(subscriber.is_from(&port.tls.node_id().unwrap()));
}

#[tokio::test(start_paused = true)]
async fn a_subscriber_signs_only_what_was_meant_for_it() {
    let (client, mut node, _port) = connected(|builder| builder).await;
    let key = TopicKey::generate(Curve::Ed25519);
    let subscription = client.subscribe_private("t", key.clone());
    let (subscription, list) = tokio::join!(subscription, node.apply_list());
    let (subscription, own_challenge_topic) = (subscription.unwrap(), &list[1]);
    assert_eq!(list[0], TOPIC);
    assert_eq!(Role::of(own_challenge_topic.as_bytes()), Role::Challenge(TOPIC.as_bytes()));

    let ours = challenge(TOPIC.as_bytes(), ALIAS.as_bytes());
    let json = br#"{"randValue":"1413","topic":"t"}"#;
    for (challenge_topic, challenge) in
        [(ALIAS, &ours[..]), (own_challenge_topic, b"raw"), (own_challenge_topic, json)]
    {
        node.deliver(Kind::UNICAST, challenge_topic, challenge).await;
        assert!(check(&[key.public_key()], challenge, &payload(&node.expect(Kind::REPLY).await)));
    }
    node.deliver(Kind::UNICAST, own_challenge_topic, &ours).await;
    let refusal = node.expect(Kind::REPLY).await;
    assert_eq!((refusal.result, payload(&refusal).len()), (result::REFUSED, 0));

    assert!(matches!(node.during(subscription.verified()).await, Err(Error::NotVerified(_))));
    node.tell(Side::Subscriber, [0, 1, 0]).await;
    assert_eq!(subscription.verified().await, Err(Error::KeyRefused));
    node.tell(Side::Subscriber, [1, 0, 0]).await;
    node.tell(Side::Subscriber, [0, 0, 0]).await;
    sleep(Duration::from_millis(1)).await;
    assert_eq!(subscription.verified().await, Ok(()), "a publisher that came and went counts");
}

#[tokio::test(start_paused = true)]
async fn new_keys_never_inherit_the_verdicts_on_old_ones() {
    let (client, mut node, _port) = connected(|builder| builder).await;
    let [old, new] = [Curve::Ed25519; 2].map(TopicKey::generate);
    let publisher = node.private_publisher(&client, &old).await;
    let (second, _) =
        tokio::join!(client.private_publisher("t", [new.public_key()]), node.apply_list());
    assert_eq!(second.unwrap_err(), Error::KeyConflict);

    drop(publisher);
    let script = async {
        node.tell(Side::Publisher, [1, 0, 0]).await;
        assert!(node.apply_list().await.is_empty());
        assert_eq!(node.apply_list().await, [PUSH]);
    };
    let (publisher, ()) = tokio::join!(client.private_publisher("t", [new.public_key()]), script);
    assert_eq!(publisher.unwrap().verdicts().passed, 0);
}

#[tokio::test(start_paused = true)]
async fn after_a_reconnection_messages_wait_for_the_checks_but_not_for_ever() {
    for subscriber_answers in [true, false] {
        let (client, mut node, mut port) = connected(|builder| builder).await;
        let key = TopicKey::generate(Curve::Ed25519);
        let publisher = node.private_publisher(&client, &key).await;
        node.tell(Side::Publisher, [1, 0, 0]).await;
        publisher.verified(1).await.unwrap();
        drop(node);
        client.next_disconnect().await;
        assert_eq!(publisher.verdicts().passed, 0);
        let _receipt = publisher.start_publish("x").await.unwrap();
        // The queued message keeps the topic listed.
        drop(publisher);

        let (mut node, start) = (port.accept().await, Instant::now());
        node.tell(Side::Publisher, [0, 0, 1]).await;
        assert_eq!(node.apply_list().await, [PUSH]);
        let challenge = node.ask().await;
        if subscriber_answers {
            node.reply(&challenge, &sign(&key, &challenge)).await;
            assert_eq!(node.verdict().await, Verdict::PASS);
            node.tell(Side::Publisher, [1, 0, 0]).await;
        }
        node.expect(Kind::MULTICAST).await;
        assert_eq!(start.elapsed().as_secs(), if subscriber_answers { 0 } else { 3 });
    }
}
