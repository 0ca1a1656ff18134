//! Private topics across a FISCO link, where there is one verdict for a whole node.

use std::time::Duration;

use amesh::{
    ConfigBuilder,
    client::{Curve, Error, TopicKey},
    testkit::Simulation,
};
use amesh_protocol::{
    amop::SubscriberId,
    fisco::Message,
    private,
    sdk::{CheckRequest, Frame, Kind, Verdict, result},
};
use tokio::time::sleep;

use crate::support::{
    fisco::{Chain, Fisco, OURS, THEIRS, linked},
    sdk::{Sdk, body, payload_of, texts, topic_of},
};

const TOPIC: &str = "#!$TopicNeedVerify_secret";
const PUSH: &str = "#!$PushChannel_#!$TopicNeedVerify_secret";

fn crossing(config: ConfigBuilder) -> ConfigBuilder {
    config.fisco_private_topics(true)
}

fn channel(topic: &str, digits: u128) -> String {
    format!("#!$VerifyChannel_{topic}_{digits:032x}")
}

/// Plays the subscriber behind the FISCO node through one challenge, and returns its channel.
async fn sign(fisco: &mut Fisco, key: &TopicKey) -> String {
    let request = fisco.request().await;
    let channel = topic_of(&request.1);
    // A stock SDK signs without reading, as ours does if it is told the channel that is named.
    let challenge = payload_of(&request.1);
    let named = private::named_challenge_topic(challenge).unwrap();
    let proof = private::answer(key, TOPIC.as_bytes(), named, challenge).unwrap();
    fisco.respond(&request, result::OK, body(&channel, proof)).await;
    channel
}

#[test]
fn they_do_not_cross_unless_asked_for() {
    Simulation::run(1, async |sim| {
        let (_node, mut fisco) = linked(&sim, |config| config).await;
        fisco.list(&[TOPIC, &channel(TOPIC, 1)]).await;
        let mut publisher = Sdk::subscriber(&sim, OURS, &[PUSH]).await;
        assert_eq!(publisher.drain().await, []);
        assert_eq!(publisher.call(Kind::UNICAST, TOPIC, "").await.result, result::NO_SUBSCRIBER);

        let mut subscriber = Sdk::subscriber(&sim, OURS, &[TOPIC, &channel(TOPIC, 2)]).await;
        let alias = CheckRequest::parse(&publisher.receive().await.body).unwrap().topic_for_cert;
        assert!(fisco.fetch().await.is_empty());
        for topic in [TOPIC, &alias, PUSH] {
            fisco.post(Kind::MULTICAST, topic, "").await;
            fisco.post(Kind::UNICAST, topic, "").await;
            assert_eq!(fisco.response().await.result, 104);
        }
        assert_eq!(subscriber.drain().await, []);
    });
}

#[test]
fn our_publisher_serves_the_node_only_while_its_key_holder_stays() {
    Simulation::run(1, async |sim| {
        let (_node, mut fisco) = linked(&sim, crossing).await;
        let [key, wrong] = [(); 2].map(|()| TopicKey::generate(Curve::Secp256k1));
        let client = sim.client(OURS).connect().await.unwrap();
        let publisher = client.private_publisher("secret", [key.public_key()]).await.unwrap();
        let [impostor, holder, renewed] = [1, 2, 3].map(|digits| channel(TOPIC, digits));
        let is_shut = async || {
            sim.settle().await;
            matches!(publisher.request("").await, Err(Error::NoSubscriber))
        };

        // The channel of a longer name is not this topic's.
        fisco.list(&[TOPIC, &channel(&format!("{TOPIC}1"), 0), &impostor]).await;
        assert_eq!(sign(&mut fisco, &wrong).await, impostor);
        assert!(is_shut().await);

        fisco.list(&[TOPIC, &impostor, &holder]).await;
        assert_eq!(sign(&mut fisco, &key).await, holder);
        publisher.verified(1).await.unwrap();

        fisco.list(&[TOPIC, &impostor, &renewed]).await;
        publisher.publish("classified").await.unwrap();
        let Message::Multicast { frame, .. } = fisco.receive().await else { panic!("interrupted") };
        assert_eq!(frame.body, body(TOPIC, "classified"));

        fisco.list(&[TOPIC, &impostor]).await;
        assert_eq!(sign(&mut fisco, &wrong).await, impostor);
        assert!(is_shut().await);
    });
}

#[test]
fn a_stock_publisher_challenges_through_the_alias_and_a_relayed_challenge_is_refused() {
    Simulation::run(1, async |sim| {
        let (_node, mut fisco) = linked(&sim, crossing).await;
        fisco.list(&[TOPIC, &channel(TOPIC, 1)]).await;
        let mut sdk = Sdk::subscriber(&sim, OURS, &[PUSH]).await;
        let CheckRequest { node_id, topic, topic_for_cert: alias } =
            CheckRequest::parse(&sdk.receive().await.body).unwrap();

        let other = channel(TOPIC, 9).into_bytes();
        for relayed in [
            private::challenge(TOPIC.as_bytes(), &other),
            private::web3sdk_challenge(TOPIC, &other),
        ] {
            assert_eq!(
                sdk.call(Kind::UNICAST, &alias, relayed).await.result,
                result::NO_SUBSCRIBER
            );
        }
        assert!(fisco.is_left_alone().await);

        let seq = sdk.post(Kind::UNICAST, &alias, "random").await;
        let request = fisco.request().await;
        assert_eq!(request.1.body, body(&channel(TOPIC, 1), "random"));
        fisco.respond(&request, result::OK, body(&channel(TOPIC, 1), "proof")).await;
        assert_eq!(payload_of(&sdk.answer_to(seq).await), b"proof");

        let verdict = Verdict { check_result: Verdict::PASS, node_id, topic };
        sdk.send(&Frame::new(Kind::VERDICT, seq, verdict.to_body())).await;
        sdk.post(Kind::UNICAST, TOPIC, "classified").await;
        assert_eq!(fisco.request().await.1.body, body(TOPIC, "classified"));
    });
}

#[test]
fn our_client_behind_a_fisco_node_is_named_by_its_own_channel() {
    Simulation::run(1, async |sim| {
        let chain = Chain::default();
        let _node = chain.start(&sim, OURS, crossing).await;
        let mut fisco = chain.dial_in(&sim).await;
        fisco.greet().await;
        let key = TopicKey::generate(Curve::Ed25519);
        let client = sim.client(OURS).connect().await.unwrap();
        let _publisher = client.private_publisher("secret", [key.public_key()]).await.unwrap();

        let own = channel(TOPIC, SubscriberId::new(&chain.id(THEIRS), 5).0);
        fisco.list(&[TOPIC, &own]).await;
        let (_, challenge) = fisco.request().await;
        assert_eq!(topic_of(&challenge), own);
        assert_eq!(private::named_challenge_topic(payload_of(&challenge)), Some(own.as_bytes()));
    });
}

#[test]
fn its_verdict_opens_only_the_subscriber_that_it_was_shown() {
    Simulation::run(1, async |sim| {
        let (_node, mut fisco) = linked(&sim, crossing).await;
        let mut holder = Sdk::subscriber(&sim, OURS, &[TOPIC, &channel(TOPIC, 2)]).await;
        let mut bystander = Sdk::subscriber(&sim, OURS, &[TOPIC, &channel(TOPIC, 1)]).await;
        let [topic, alias] = fisco.fetch().await.try_into().unwrap();
        assert_eq!(topic, TOPIC);

        fisco.post(Kind::UNICAST, &alias, "random").await;
        let challenge = holder.receive().await;
        assert_eq!(challenge.body, body(&channel(TOPIC, 2), "random"));
        holder.reply(&challenge, "proof").await;
        assert_eq!(payload_of(&fisco.response().await), b"proof");
        fisco.post(Kind::MULTICAST, TOPIC, "classified").await;
        assert_eq!(texts(&holder.drain().await), ["classified"]);

        // The node keeps its verdict until it has fetched a list without the topic.
        drop(holder);
        sleep(Duration::from_secs(20)).await;
        assert!(fisco.fetch().await.is_empty());
        // It drops a list that comes late, so a slow link proves nothing.
        for lag in [3, 3, 3, 3, 0] {
            let Message::TopicQuery { seq } = fisco.receive().await else { panic!("no probe") };
            sleep(Duration::from_secs(lag)).await;
            fisco
                .send(&Message::TopicList { seq, topic_seq: 0, topics: [""; 0].iter().collect() })
                .await;
        }
        for _ in 0..3 {
            assert!(fisco.fetch().await.is_empty());
            fisco.post(Kind::MULTICAST, TOPIC, "under the old verdict").await;
            sleep(Duration::from_secs(9)).await;
        }
        assert_eq!(bystander.drain().await, []);

        sleep(Duration::from_secs(6)).await;
        let [_, next_alias] = fisco.fetch().await.try_into().unwrap();
        fisco.post(Kind::UNICAST, &alias, "late").await;
        assert_eq!(fisco.response().await.result, 104);
        fisco.post(Kind::UNICAST, &next_alias, "random").await;
        assert_eq!(bystander.receive().await.body, body(&channel(TOPIC, 1), "random"));
    });
}

#[test]
fn the_channel_of_a_longer_name_never_answers_for_a_shorter_one() {
    Simulation::run(1, async |sim| {
        let (_node, mut fisco) = linked(&sim, crossing).await;
        let longer = format!("{TOPIC}1");
        let _holder = Sdk::subscriber(&sim, OURS, &[&longer, &channel(&longer, 1)]).await;
        let mut impostor = Sdk::subscriber(&sim, OURS, &[TOPIC, &channel(TOPIC, 2)]).await;

        let prefix = format!("#!$VerifyChannel_{TOPIC}");
        let chosen = fisco.fetch().await.into_iter().filter(|t| t.starts_with(&prefix)).min();
        fisco.post(Kind::UNICAST, &chosen.unwrap(), "random").await;
        assert_eq!(impostor.receive().await.body, body(&channel(TOPIC, 2), "random"));
    });
}

#[test]
fn our_subscriber_counts_as_verified_once_a_message_comes() {
    Simulation::run(1, async |sim| {
        let (_node, mut fisco) = linked(&sim, crossing).await;
        let key = TopicKey::generate(Curve::Secp256k1);
        let client = sim.client(OURS).connect().await.unwrap();
        let mut subscription = client.subscribe_private("secret", key.clone()).await.unwrap();
        sim.settle().await;
        let [_, alias] = fisco.fetch().await.try_into().unwrap();

        let challenge = private::challenge(TOPIC.as_bytes(), alias.as_bytes());
        fisco.post(Kind::UNICAST, &alias, &challenge).await;
        assert!(private::check(
            &[key.public_key()],
            &challenge,
            payload_of(&fisco.response().await)
        ));
        assert_eq!(subscription.verdicts().passed, 0);
        assert_eq!(subscription.accepted().await, Err(amesh::client::Error::VerdictUnknown));
        fisco.post(Kind::MULTICAST, TOPIC, "classified").await;
        assert_eq!(subscription.next().await.unwrap().payload(), "classified");
        assert_eq!(subscription.verdicts().passed, 1);
    });
}
