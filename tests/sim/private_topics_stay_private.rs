//! Private topics, and the ten ways in which FISCO's own node lets an unverified client read them.

use std::time::Duration;

use amesh::{
    client::{Curve, TopicKey},
    testkit::Simulation,
};
use amesh_protocol::{
    private,
    sdk::{CheckRequest, Frame, Kind, Seq, Verdict, result},
};

use crate::support::sdk::{Sdk, payload_of, plain_mesh, texts, topic_of};

const SECRET: &str = "#!$TopicNeedVerify_secret";
const PUSH: &str = "#!$PushChannel_#!$TopicNeedVerify_secret";
const NOTHING: [&str; 0] = [];

fn channel(digit: char) -> String {
    format!("#!$VerifyChannel_{SECRET}_{}", digit.to_string().repeat(32))
}

async fn subscriber(sim: &Simulation, host: usize, digit: char) -> Sdk {
    Sdk::subscriber(sim, host, &[SECRET, &channel(digit)]).await
}

async fn asked(publisher: &mut Sdk) -> CheckRequest {
    let frame = publisher.receive().await;
    assert_eq!(frame.kind, Kind::CHECK);
    CheckRequest::parse(&frame.body).unwrap()
}

async fn judge(publisher: &mut Sdk, check: &CheckRequest, check_result: i64) {
    let verdict =
        Verdict { check_result, node_id: check.node_id.clone(), topic: check.topic.clone() };
    let seq = publisher.next_seq();
    publisher.send(&Frame::new(Kind::VERDICT, seq, verdict.to_body())).await;
}

/// The whole exchange, as the stock SDKs do it. Returns the check and the channel challenged.
async fn verify(
    publisher: &mut Sdk,
    subscriber: &mut Sdk,
    check_result: i64,
) -> (CheckRequest, String) {
    let check = asked(publisher).await;
    let seq = publisher.post(Kind::UNICAST, &check.topic_for_cert, "sign this").await;
    let challenge = subscriber.receive().await;
    assert_eq!(payload_of(&challenge), b"sign this");
    subscriber.reply(&challenge, "signed").await;
    assert_eq!(payload_of(&publisher.answer_to(seq).await), b"signed");
    judge(publisher, &check, check_result).await;
    (check, topic_of(&challenge))
}

/// A publisher on host 0 that has passed a subscriber on `host`.
async fn verified_pair(sim: &Simulation, host: usize) -> (Sdk, Sdk) {
    let mut holder = subscriber(sim, host, 'a').await;
    let mut publisher = Sdk::subscriber(sim, 0, &[PUSH]).await;
    assert_eq!(verify(&mut publisher, &mut holder, Verdict::PASS).await.1, channel('a'));
    (publisher, holder)
}

/// Multicasts, passing over any repeated checks.
async fn multicast(publisher: &mut Sdk, text: &str) {
    let seq = publisher.post(Kind::MULTICAST, SECRET, text).await;
    while publisher.receive().await.seq != seq {}
}

async fn unicast_result(publisher: &mut Sdk) -> i32 {
    let seq = publisher.post(Kind::UNICAST, SECRET, "").await;
    publisher.drain().await.iter().find(|frame| frame.seq == seq).expect("no prompt answer").result
}

async fn heard(subscriber: &mut Sdk) -> Vec<String> {
    texts(&subscriber.drain().await)
}

#[test]
fn either_side_may_come_first_and_the_check_starts_at_once() {
    Simulation::run(1, async |sim| {
        let _nodes = plain_mesh(&sim, 2).await;
        let mut publisher = Sdk::subscriber(&sim, 0, &[PUSH]).await;
        assert_eq!(unicast_result(&mut publisher).await, result::NO_SUBSCRIBER);
        let mut holder = subscriber(&sim, 1, 'a').await;
        let arrived = sim.elapsed();
        verify(&mut publisher, &mut holder, Verdict::PASS).await;
        let mut latecomer = Sdk::subscriber(&sim, 1, &[PUSH]).await;
        verify(&mut latecomer, &mut holder, Verdict::PASS).await;
        assert!(sim.elapsed() - arrived < Duration::from_millis(5));

        for publisher in [&mut publisher, &mut latecomer] {
            let seq = publisher.post(Kind::UNICAST, SECRET, "question").await;
            let request = holder.receive().await;
            holder.reply(&request, "answer").await;
            assert_eq!(payload_of(&publisher.answer_to(seq).await), b"answer");
        }
    });
}

#[test]
fn a_node_with_many_verified_subscribers_counts_for_eight() {
    Simulation::run(1, async |sim| {
        let _nodes = plain_mesh(&sim, 2).await;
        let (mut publisher, mut local) = verified_pair(&sim, 0).await;
        let mut remote = Vec::new();
        for _ in 0..40 {
            let mut holder = subscriber(&sim, 1, 'b').await;
            verify(&mut publisher, &mut holder, Verdict::PASS).await;
            remote.push(holder);
        }
        for _ in 0..900 {
            publisher.post(Kind::UNICAST, SECRET, "").await;
        }
        let share = local.drain().await.len();
        assert!((70..130).contains(&share), "{share}");
        for holder in &mut remote {
            assert_ne!(holder.drain().await, []);
        }
    });
}

#[test]
fn hole_1_a_verdict_covers_one_client_and_ends_with_it() {
    Simulation::run(2, async |sim| {
        let _nodes = plain_mesh(&sim, 2).await;
        let (mut publisher, mut holder) = verified_pair(&sim, 1).await;
        let mut failed = subscriber(&sim, 1, 'b').await;
        verify(&mut publisher, &mut failed, Verdict::FAIL).await;
        let mut unchecked = Sdk::subscriber(&sim, 1, &[SECRET]).await;

        multicast(&mut publisher, "for the holder").await;
        assert_eq!(heard(&mut holder).await, ["for the holder"]);
        drop(holder);
        sim.settle().await;
        multicast(&mut publisher, "for nobody").await;
        assert_eq!(unicast_result(&mut publisher).await, result::NO_SUBSCRIBER);
        assert_eq!(heard(&mut failed).await, NOTHING);
        assert_eq!(heard(&mut unchecked).await, NOTHING);
    });
}

#[test]
fn hole_2_clients_of_the_publishers_own_node_are_checked_too() {
    Simulation::run(3, async |sim| {
        let _nodes = plain_mesh(&sim, 1).await;
        let (mut publisher, mut holder) = verified_pair(&sim, 0).await;
        let mut neighbour = subscriber(&sim, 0, 'b').await;
        multicast(&mut publisher, "secret").await;
        assert_eq!(heard(&mut holder).await, ["secret"]);
        assert_eq!(heard(&mut neighbour).await, NOTHING);
    });
}

#[test]
fn hole_3_only_the_asked_connection_can_answer_and_only_once() {
    Simulation::run(4, async |sim| {
        let _nodes = plain_mesh(&sim, 2).await;
        let mut holder = subscriber(&sim, 1, 'a').await;
        let mut publisher = Sdk::subscriber(&sim, 0, &[PUSH]).await;
        let (old_check, _) = verify(&mut publisher, &mut holder, Verdict::PASS).await;
        drop(holder);

        // The impostor takes the holder's place, with the very same channel.
        let mut impostor = subscriber(&sim, 1, 'a').await;
        let check = asked(&mut publisher).await;
        judge(&mut Sdk::connect(&sim, 0).await, &check, Verdict::PASS).await;
        judge(&mut impostor, &check, Verdict::PASS).await;
        judge(&mut publisher, &old_check, Verdict::PASS).await;
        sim.settle().await;
        multicast(&mut publisher, "secret").await;

        judge(&mut publisher, &check, Verdict::FAIL).await;
        judge(&mut publisher, &check, Verdict::PASS).await;
        multicast(&mut publisher, "secret").await;
        assert_eq!(heard(&mut impostor).await, NOTHING);
    });
}

#[test]
fn hole_4_one_publishers_verdict_opens_nothing_of_anothers() {
    Simulation::run(5, async |sim| {
        let _nodes = plain_mesh(&sim, 2).await;
        let mut impostor = subscriber(&sim, 1, 'b').await;
        let mut accomplice = Sdk::subscriber(&sim, 0, &[PUSH]).await;
        verify(&mut accomplice, &mut impostor, Verdict::PASS).await;
        let mut publisher = Sdk::subscriber(&sim, 0, &[PUSH]).await;
        verify(&mut publisher, &mut impostor, Verdict::FAIL).await;

        multicast(&mut publisher, "secret").await;
        multicast(&mut accomplice, "the accomplice's own").await;
        assert_eq!(heard(&mut impostor).await, ["the accomplice's own"]);
    });
}

#[test]
fn hole_5_a_challenge_of_ours_cannot_be_relayed_to_the_holder() {
    Simulation::run(6, async |sim| {
        let _nodes = plain_mesh(&sim, 2).await;
        let key = TopicKey::generate(Curve::Secp256k1);
        let mut stock_holder = subscriber(&sim, 1, 'a').await;
        let our_client = sim.client(1).connect().await.unwrap();
        let _our_holder = our_client.subscribe_private("secret", key.clone()).await.unwrap();
        // Posing as a publisher, the impostor learns how to address both holders.
        let mut relay = Sdk::subscriber(&sim, 1, &[PUSH]).await;
        let holders = [asked(&mut relay).await, asked(&mut relay).await];
        relay.subscribe(&[]).await;
        let mut impostor = subscriber(&sim, 1, 'b').await;

        let publisher = sim.client(0).connect().await.unwrap();
        let _publisher = publisher.private_publisher("secret", [key.public_key()]).await.unwrap();
        let challenge = impostor.receive().await;
        assert!(private::named_challenge_topic(payload_of(&challenge)).is_some());
        assert_eq!(stock_holder.drain().await.len(), 1, "its own challenge");
        // Both stay silent, and so get a challenge in the form of web3sdk too.
        let second = impostor.receive().await;
        assert_eq!(stock_holder.drain().await.len(), 1);
        for holder in holders {
            for relayed in [&challenge, &second] {
                let answer =
                    relay.call(Kind::UNICAST, &holder.topic_for_cert, payload_of(relayed)).await;
                assert!(
                    answer.result != result::OK || payload_of(&answer).is_empty(),
                    "{answer:?}"
                );
            }
        }
        assert_eq!(stock_holder.drain().await, []);
    });
}

#[test]
fn hole_6_a_challenge_reaches_only_the_connection_under_test() {
    Simulation::run(7, async |sim| {
        let _nodes = plain_mesh(&sim, 3).await;
        let mut holder = subscriber(&sim, 1, 'a').await;
        let mut copycats = Vec::new();
        for host in 0..3 {
            copycats.push(Sdk::subscriber(&sim, host, &[&channel('a')]).await);
        }
        // The channel of a longer name does not serve for this topic.
        let longer = format!("#!$VerifyChannel_{SECRET}_more_{}", "c".repeat(32));
        copycats.push(Sdk::subscriber(&sim, 2, &[SECRET, &longer]).await);
        let mut publisher = Sdk::subscriber(&sim, 0, &[PUSH]).await;
        let (check, _) = verify(&mut publisher, &mut holder, Verdict::PASS).await;
        assert_eq!(publisher.drain().await, []);

        // Java may send the challenge through any of its nodes.
        let mut elsewhere = Sdk::connect(&sim, 2).await;
        assert_eq!(
            elsewhere.call(Kind::UNICAST, &channel('a'), "").await.result,
            result::NO_SUBSCRIBER
        );
        elsewhere.post(Kind::UNICAST, &check.topic_for_cert, "again").await;
        assert_eq!(heard(&mut holder).await, ["again"]);
        for copycat in &mut copycats {
            assert_eq!(copycat.drain().await, []);
        }
    });
}

#[test]
fn hole_7_no_client_can_write_to_the_push_topic() {
    Simulation::run(8, async |sim| {
        let _nodes = plain_mesh(&sim, 2).await;
        let mut publisher = Sdk::subscriber(&sim, 0, &[PUSH]).await;
        for host in [0, 1] {
            let mut forger = Sdk::connect(&sim, host).await;
            assert_eq!(forger.call(Kind::UNICAST, PUSH, "{}").await.result, result::NO_SUBSCRIBER);
            forger.call(Kind::MULTICAST, PUSH, "{}").await;
            forger.send(&Frame::new(Kind::CHECK, Seq::from_parts(0, 9), "{}")).await;
        }
        assert_eq!(publisher.drain().await, []);
    });
}

#[test]
fn hole_8_a_sender_reaches_only_those_that_it_has_passed_itself() {
    Simulation::run(9, async |sim| {
        let _nodes = plain_mesh(&sim, 2).await;
        let (_publisher, mut holder) = verified_pair(&sim, 1).await;
        for host in [0, 1] {
            let mut stranger = Sdk::connect(&sim, host).await;
            multicast(&mut stranger, "spam").await;
            assert_eq!(unicast_result(&mut stranger).await, result::NO_SUBSCRIBER);
        }
        assert_eq!(heard(&mut holder).await, NOTHING);

        // What stays open: AMOP does not authenticate publishers, so anybody may become one.
        let mut stranger = Sdk::subscriber(&sim, 0, &[PUSH]).await;
        verify(&mut stranger, &mut holder, Verdict::PASS).await;
        multicast(&mut stranger, "from anybody").await;
        assert_eq!(heard(&mut holder).await, ["from anybody"]);
    });
}

#[test]
fn hole_9_a_client_certificate_cannot_join_and_other_nodes_never_see_the_payload() {
    Simulation::run(10, async |sim| {
        let nodes = plain_mesh(&sim, 3).await;
        let config = amesh::Config::builder(sim.p2p_address(3), sim.client_credentials(3));
        assert!(config.build().unwrap_err().to_string().contains("lacks serverAuth"));

        let (mut publisher, mut holder) = verified_pair(&sim, 1).await;
        let _unverified = subscriber(&sim, 2, 'b').await;
        multicast(&mut publisher, "secret").await;
        assert_eq!(heard(&mut holder).await, ["secret"]);
        let bystander = nodes[2].switch().peer(nodes[0].id()).unwrap().status();
        let normal = bystander.channels.iter().find(|channel| channel.name == "amop-normal");
        assert_eq!(normal.unwrap().messages_received, 0);
    });
}

#[test]
fn hole_10_a_name_that_wraps_javas_length_byte_never_becomes_a_public_topic() {
    Simulation::run(11, async |sim| {
        let _nodes = plain_mesh(&sim, 1).await;
        let mut publisher = Sdk::connect(&sim, 0).await;
        for name_len in 236..256 {
            let topic = format!("#!$TopicNeedVerify_{}", "n".repeat(name_len));
            let wrapped = (topic.len() + 1) as u8;
            let mut spy =
                Sdk::subscriber(&sim, 0, &[&topic[..usize::from(wrapped.saturating_sub(1))]]).await;
            let seq = publisher.next_seq();
            publisher
                .send(&Frame::new(
                    Kind::MULTICAST,
                    seq,
                    [&[wrapped], topic.as_bytes(), b"secret"].concat(),
                ))
                .await;
            assert_eq!(publisher.answer_to(seq).await.result, result::MALFORMED);
            assert_eq!(spy.drain().await, []);
        }
    });
}

#[test]
fn a_verdict_survives_a_resume_and_a_renewed_channel_but_not_an_unsubscribe() {
    Simulation::run(12, async |sim| {
        let _nodes = plain_mesh(&sim, 2).await;
        let (mut publisher, mut holder) = verified_pair(&sim, 1).await;
        sim.link(0, 1).cut();
        holder.subscribe(&[SECRET, &channel('b'), "another"]).await;
        sim.settle().await;
        multicast(&mut publisher, "during the outage").await;
        sim.link(0, 1).heal();
        assert_eq!(payload_of(&holder.receive().await), b"during the outage");
        assert_eq!(publisher.drain().await, []);

        holder.subscribe(&[]).await;
        holder.subscribe(&[SECRET, &channel('c')]).await;
        sim.settle().await;
        assert_eq!(verify(&mut publisher, &mut holder, Verdict::PASS).await.1, channel('c'));

        publisher.subscribe(&[]).await;
        multicast(&mut publisher, "no longer a publisher").await;
        assert_eq!(heard(&mut holder).await, NOTHING);
    });
}

#[test]
fn a_message_in_flight_never_reaches_whoever_takes_the_holders_place() {
    Simulation::run(13, async |sim| {
        let _nodes = plain_mesh(&sim, 2).await;
        let (mut publisher, holder) = verified_pair(&sim, 1).await;
        sim.link(0, 1).delay(Duration::from_millis(100));
        multicast(&mut publisher, "secret").await;
        drop(holder);
        let mut impostor = subscriber(&sim, 1, 'a').await;
        tokio::time::sleep(Duration::from_millis(200)).await;
        assert_eq!(impostor.drain().await, []);
    });
}

#[test]
fn an_unanswered_check_is_asked_again_with_backoff() {
    Simulation::run(14, async |sim| {
        let nodes = plain_mesh(&sim, 2).await;
        let mut holder = subscriber(&sim, 1, 'a').await;
        let mut publisher = Sdk::subscriber(&sim, 0, &[PUSH]).await;
        let first = asked(&mut publisher).await;
        for ceiling in [1.0, 2.0, 4.0, 8.0] {
            let before = sim.elapsed();
            assert_eq!(asked(&mut publisher).await, first);
            let wait = (sim.elapsed() - before).as_secs_f64();
            assert!((ceiling * 0.7..ceiling + 0.2).contains(&wait), "{wait} for {ceiling}");
        }
        verify(&mut publisher, &mut holder, Verdict::PASS).await;
        sim.settle().await;
        let verdicts = nodes[0].status().await.unwrap().amop.topics[0].verification.unwrap();
        assert_eq!((verdicts.checking, verdicts.passed, verdicts.failed), (0, 1, 0));
    });
}

#[test]
fn web3sdk_is_sent_only_challenges_in_its_own_form() {
    Simulation::run(1, async |sim| {
        let _nodes = plain_mesh(&sim, 2).await;
        let key = TopicKey::generate(Curve::Secp256k1);
        let publisher = sim.client(0).connect().await.unwrap();
        let publisher = publisher.private_publisher("secret", [key.public_key()]).await.unwrap();
        // The newer Java SDK lists a group too, if one of its other nodes has a ledger.
        for is_web3sdk in [true, false] {
            let mut sdk = Sdk::connect(&sim, 1).await;
            sdk.handshake("java-sdk").await;
            if !is_web3sdk {
                let call = Frame::new(Kind::RPC, sdk.next_seq(), r#"{"method":"getGroupList"}"#);
                sdk.send(&call).await;
                sdk.receive().await;
            }
            let listed = format!("#!$VerifyChannel_{SECRET}_1");
            sdk.subscribe(&[SECRET, &listed, "_block_notify_1"]).await;
            let request = sdk.receive().await;
            let challenge = payload_of(&request);
            assert_eq!(private::is_web3sdk_challenge(challenge), is_web3sdk);
            let alias = match private::named_challenge_topic(challenge) {
                Some(alias) => alias,
                None => amesh_protocol::topic::split_body(challenge).unwrap().0,
            };
            sdk.reply(
                &request,
                private::answer(&key, SECRET.as_bytes(), alias, challenge).unwrap(),
            )
            .await;
            sim.settle().await;
            assert_eq!(publisher.verdicts().passed, 1);
        }
    });
}
