//! The Rust client against `amesh run` processes.

use std::{collections::BTreeSet, time::Duration};

use amesh::{
    Client,
    client::{Builder, Curve, Error, Subscription, TopicKey},
};
use bytes::Bytes;

use crate::support::process::{Network, PATIENCE, Process};

fn mesh(nodes: u16) -> (Network, Vec<Process>) {
    let network = Network::init_with(nodes.into(), &["--sdk-key-type", "p256"]);
    let processes = (0..nodes).map(|node| network.run(node)).collect();
    (network, processes)
}

async fn connect(network: &Network, node: u16) -> Client {
    Builder::node_folder(network.node_dir(node)).timeout(PATIENCE).connect().await.unwrap()
}

async fn soon<T>(future: impl Future<Output = T>) -> T {
    tokio::time::timeout(PATIENCE, future).await.expect("it never happened")
}

async fn next(subscription: &mut Subscription) -> Bytes {
    soon(subscription.next()).await.unwrap().payload().clone()
}

async fn echo(mut requests: Subscription) {
    while let Some(request) = requests.next().await {
        let payload = request.payload().clone();
        request.reply(payload).await.unwrap();
    }
}

#[tokio::test]
async fn pipelined_messages_of_every_size_arrive_in_order() {
    let (network, _nodes) = mesh(2);
    let mut subscription = connect(&network, 1).await.subscribe("价格 \"a\"").await.unwrap();
    network.wait_for_topic(0, "价格 \"a\"");
    let publisher = connect(&network, 0).await.publisher("价格 \"a\"").unwrap();
    let large = [0, 16 << 10, (64 << 10) - 1, 64 << 10, 1 << 20, 32 << 20];
    let small = (0..40_000).map(|number: u32| Bytes::from(number.to_string()));
    let messages: Vec<_> =
        large.map(|size| vec![0xAB; size].into()).into_iter().chain(small).collect();

    let send = async {
        let mut receipts = Vec::new();
        for message in &messages {
            receipts.push(publisher.start_publish(message.clone()).await.unwrap());
        }
        futures_util::future::try_join_all(receipts).await.unwrap();
    };
    let receive = async {
        for (number, message) in messages.iter().enumerate() {
            assert!(next(&mut subscription).await == message, "message {number}");
        }
    };
    tokio::join!(soon(send), receive);
}

#[tokio::test]
async fn a_client_hears_itself_and_can_ask_from_inside_its_loop() {
    let (network, _node) = mesh(1);
    let client = connect(&network, 0).await;
    tokio::spawn(echo(client.subscribe("inner").await.unwrap()));
    let mut outer = client.subscribe("outer").await.unwrap();
    let publisher = client.publisher("outer").unwrap();
    let mut responses = Vec::new();
    for number in 0..500 {
        responses.push(publisher.start_request(number.to_string()).await.unwrap());
    }
    for _ in 0..500 {
        let request = soon(outer.next()).await.unwrap();
        let reply = client.request("inner", request.payload().clone()).await.unwrap();
        request.reply(reply).await.unwrap();
    }
    for (number, response) in responses.into_iter().enumerate() {
        assert_eq!(response.await.unwrap(), number.to_string());
    }
}

#[tokio::test]
async fn a_request_that_gets_no_reply_says_what_became_of_it() {
    let (network, _node) = mesh(1);
    let (client, other) = (connect(&network, 0).await, connect(&network, 0).await);
    assert_eq!(client.request("t", "").await, Err(Error::NoSubscriber));
    assert_eq!(client.publish("t", "").await, Ok(()));

    let mut subscription = other.subscribe("t").await.unwrap();
    let dropped = tokio::join!(client.request("t", ""), async { drop(subscription.next().await) });
    assert_eq!(dropped.0, Err(Error::SubscriberLeft));
    let hasty = client.with_timeout(Duration::from_millis(20));
    assert_eq!(hasty.request("t", "").await, Err(Error::Timeout));

    drop(subscription);
    // The node applies lists in order, so this is a barrier for the unsubscription too.
    let _another = other.subscribe("u").await.unwrap();
    assert_eq!(client.request("t", "").await, Err(Error::NoSubscriber));
}

#[tokio::test]
async fn subscriptions_and_keys_are_restored_after_the_node_is_killed() {
    let (network, node) = mesh(1);
    let (sender, receiver) = (connect(&network, 0).await, connect(&network, 0).await);
    let key = TopicKey::generate(Curve::Secp256k1);
    let publisher = sender.private_publisher("secret", [key.public_key()]).await.unwrap();
    let mut secrets = receiver.subscribe_private("secret", key).await.unwrap();
    let mut news = receiver.subscribe("news").await.unwrap();
    let unanswered = sender.publisher("news").unwrap().start_request("before").await.unwrap();
    let _held = soon(news.next()).await.unwrap();

    let lost = receiver.next_disconnect();
    drop(node);
    assert!(matches!(soon(lost).await, Error::ConnectionLost(_)));
    assert!(matches!(unanswered.await, Err(Error::ConnectionLost(_))));

    let _node = network.run(0);
    soon(receiver.connected()).await.unwrap();
    sender.publish("news", "after").await.unwrap();
    assert_eq!(next(&mut news).await, "after");
    publisher.verified(1).await.unwrap();
    publisher.publish("still private").await.unwrap();
    assert_eq!(next(&mut secrets).await, "still private");
}

#[tokio::test]
async fn a_node_that_stops_says_goodbye() {
    let (network, nodes) = mesh(1);
    let client = connect(&network, 0).await;
    let lost = client.next_disconnect();
    nodes[0].signal("TERM");
    assert!(matches!(soon(lost).await, Error::Goodbye(reason) if !reason.is_empty()));
}

#[tokio::test]
async fn the_limits_of_a_node_fail_one_call_and_not_the_client() {
    let network = Network::init_with(1, &["--sdk-key-type", "p256"]);
    network.set(0, "limits", "max_client_topics", 1);
    network.set(0, "limits", "max_message", "64KiB");
    let _node = network.run(0);
    let client = connect(&network, 0).await;
    let mut kept = client.subscribe("kept").await.unwrap();
    let error = client.subscribe("one too many").await.unwrap_err();
    assert!(error.to_string().contains("topics"), "{error}");
    soon(client.connected()).await.unwrap();
    let error = client.publish("kept", vec![0; 1 << 20]).await.unwrap_err();
    assert!(matches!(error, Error::Goodbye(_) | Error::Refused), "{error}");

    client.publish("kept", "small").await.unwrap();
    assert_eq!(next(&mut kept).await, "small");
}

#[tokio::test]
async fn a_private_topic_serves_key_holders_of_both_curves_and_nobody_else() {
    let (network, _nodes) = mesh(2);
    let keys = [Curve::Secp256k1, Curve::Ed25519].map(TopicKey::generate);
    let (mut holders, mut impostors) = (Vec::new(), Vec::new());
    for node in [0, 1] {
        for key in &keys {
            let holder = connect(&network, node).await;
            holders.push(holder.subscribe_private("t", key.clone()).await.unwrap());
            let (impostor, wrong) =
                (connect(&network, node).await, TopicKey::generate(key.public_key().curve()));
            impostors.push((impostor.subscribe_private("t", wrong).await.unwrap(), impostor));
        }
    }
    let client = connect(&network, 0).await;
    let publisher =
        client.private_publisher("t", keys.iter().map(TopicKey::public_key)).await.unwrap();
    for (subscription, _) in &impostors {
        assert_eq!(subscription.verified().await, Err(Error::KeyRefused));
    }
    assert_eq!(
        publisher.verified(4).await.unwrap().to_string(),
        "4 passed, 4 failed, 0 unanswered"
    );

    publisher.publish("secret").await.unwrap();
    for (number, mut holder) in holders.into_iter().enumerate() {
        holder.verified().await.unwrap();
        assert_eq!(next(&mut holder).await, "secret");
        tokio::spawn(async move {
            while let Some(request) = holder.next().await {
                request.reply(number.to_string()).await.unwrap();
            }
        });
    }
    let mut answerers = BTreeSet::new();
    for _ in 0..200 {
        answerers.insert(publisher.request("who?").await.unwrap());
    }
    assert_eq!(answerers.len(), 4);
    for (mut subscription, impostor) in impostors {
        impostor.publish("round trip", "").await.unwrap();
        assert!(subscription.try_next().is_none());
    }
}

#[tokio::test]
async fn a_publisher_with_new_keys_no_longer_serves_the_old_one() {
    let (network, _node) = mesh(1);
    let (client, holder) = (connect(&network, 0).await, connect(&network, 0).await);
    let [old, new] = [Curve::Ed25519; 2].map(TopicKey::generate);
    let publisher = client.private_publisher("t", [old.public_key()]).await.unwrap();
    tokio::spawn(echo(holder.subscribe_private("t", old).await.unwrap()));
    publisher.verified(1).await.unwrap();
    assert_eq!(publisher.request("x").await.unwrap(), "x");

    drop(publisher);
    let publisher = client.private_publisher("t", [new.public_key()]).await.unwrap();
    assert_eq!(publisher.request("x").await, Err(Error::NoSubscriber));
}

#[tokio::test]
async fn a_client_fails_over_when_its_node_is_killed_frozen_or_stopped() {
    let (network, nodes) = mesh(4);
    let file = |name| network.node_dir(0).join("sdk").join(name);
    let credentials =
        amesh::Credentials::from_files(file("sdk.crt"), file("sdk.key"), file("ca.crt"));
    let builder =
        Builder::with_credentials((0..4).map(|node| network.sdk(node)), credentials.unwrap());
    let client = builder.heartbeat_period(Duration::from_millis(400)).connect().await.unwrap();
    let mut news = client.subscribe("news").await.unwrap();

    for (node, signal) in [(0, "KILL"), (1, "STOP"), (2, "TERM")] {
        let lost = client.next_disconnect();
        nodes[usize::from(node)].signal(signal);
        assert_eq!(matches!(soon(lost).await, Error::Goodbye(_)), signal == "TERM");
        soon(client.connected()).await.unwrap();
        connect(&network, node + 1).await.publish("news", signal).await.unwrap();
        assert_eq!(next(&mut news).await, signal);
    }
}

#[test]
fn a_simulated_client_takes_its_private_topics_to_the_next_node() {
    amesh::testkit::Simulation::run(1, async |sim| {
        let _nodes = crate::support::sdk::plain_mesh(&sim, 3).await;
        let key = TopicKey::generate(Curve::Ed25519);
        let sender = sim.client_of(3, [0, 1]).connect().await.unwrap();
        let receiver = sim.client_of(4, [0, 2]).connect().await.unwrap();
        let publisher = sender.private_publisher("t", [key.public_key()]).await.unwrap();
        let mut secrets = receiver.subscribe_private("t", key).await.unwrap();
        publisher.verified(1).await.unwrap();

        let (lost, start) = (sender.next_disconnect(), sim.elapsed());
        sim.kill(0).await;
        lost.await;
        sender.connected().await.unwrap();
        receiver.connected().await.unwrap();
        assert!(sim.elapsed() - start < Duration::from_millis(100), "there is no back-off");
        publisher.verified(1).await.unwrap();
        publisher.publish("still private").await.unwrap();
        assert_eq!(next(&mut secrets).await, "still private");
    });
}
