//! `node.client()`: a client with no socket, on a simulated mesh.

use std::time::Duration;

use amesh::{
    Node,
    client::{Curve, Error, TopicKey},
    testkit::{Crash, Simulation},
};
use bytes::Bytes;

async fn pair(sim: &Simulation) -> Vec<Node> {
    sim.mesh(2, |_, config| Node::builder(config.build().unwrap())).await
}

#[test]
fn it_exchanges_messages_with_clients_on_sockets_and_on_other_nodes() {
    Simulation::run(1, async |sim| {
        let nodes = pair(&sim).await;
        let (local, remote) = (nodes[0].client(), sim.client(1).connect().await.unwrap());
        let mut here = local.subscribe("here").await.unwrap();
        let mut there = remote.subscribe("there").await.unwrap();
        sim.settle().await;

        local.publish("there", "news").await.unwrap();
        assert_eq!(there.next().await.unwrap().payload(), "news");
        let answer = async { here.next().await.unwrap().reply("pong").await.unwrap() };
        assert_eq!(tokio::join!(remote.request("here", "ping"), answer).0.unwrap(), "pong");
        assert_eq!(local.request("nobody", "").await, Err(Error::NoSubscriber));

        let clients = nodes[0].status().await.unwrap().amop.clients;
        assert_eq!(Vec::from_iter(clients.iter().map(|it| (&*it.port, it.topics))), [("local", 1)]);
        local.close().await.unwrap();
        sim.wait_until(async || nodes[0].status().await.unwrap().amop.client_count == 0).await;
    });
}

#[test]
fn a_large_payload_reaches_a_local_subscriber_without_a_copy() {
    Simulation::run(2, async |sim| {
        let nodes = pair(&sim).await;
        let mut subscription = nodes[0].client().subscribe("t").await.unwrap();
        let payload = Bytes::from(vec![7; 1 << 20]);
        nodes[0].client().publish("t", payload.clone()).await.unwrap();
        assert_eq!(subscription.next().await.unwrap().payload().as_ptr(), payload.as_ptr());
    });
}

#[test]
fn it_takes_both_sides_of_a_private_topic() {
    Simulation::run(3, async |sim| {
        let nodes = pair(&sim).await;
        let [key, other] = [(); 2].map(|()| TopicKey::generate(Curve::Secp256k1));
        let publisher = nodes[0].client().private_publisher("t", [key.public_key()]).await.unwrap();
        let mut member = nodes[1].client().subscribe_private("t", key).await.unwrap();
        let mut impostor = nodes[0].client().subscribe_private("t", other).await.unwrap();
        sim.settle().await;
        publisher.publish("secret").await.unwrap();
        assert_eq!(member.next().await.unwrap().payload(), "secret");
        assert!(tokio::time::timeout(Duration::from_secs(30), impostor.next()).await.is_err());
    });
}

#[test]
fn it_has_the_nodes_limit_on_messages_and_waits_for_a_slot() {
    Simulation::run(4, async |sim| {
        let config = sim.config(0).max_message(1000).max_clients(1).build().unwrap();
        let node = sim.start(0, Node::builder(config)).await.unwrap();
        let first = node.client();
        first.publish("t", vec![0; 1000]).await.unwrap();
        assert!(matches!(first.publish("t", vec![0; 1001]).await, Err(Error::TooLarge { .. })));

        let second = node.client();
        let refusal = second.publish("t", "").await.unwrap_err().to_string();
        assert!(refusal.contains("the node has 1 clients"), "{refusal}");
        first.close().await.unwrap();
        second.publish("t", "").await.unwrap();
    });
}

#[test]
fn one_that_stops_reading_is_cut_off_like_any_other_and_comes_back() {
    Simulation::run(5, async |sim| {
        let config = sim.config(0).client_queue(1 << 20).build().unwrap();
        let node = sim.start(0, Node::builder(config)).await.unwrap();
        let (reader, writer) = (node.client(), node.client());
        let (mut subscription, lost) =
            (reader.subscribe("t").await.unwrap(), reader.next_disconnect());
        let payload = Bytes::from(vec![0; 1 << 18]);
        for _ in 0..200 {
            writer.publish("t", payload.clone()).await.unwrap();
        }
        assert!(node.status().await.unwrap().undelivered["slow_consumer"] > 0);
        tokio::select! {
            reason = lost => assert!(reason.to_string().contains("bytes unread"), "{reason}"),
            () = async { while subscription.next().await.is_some() {} } => panic!("it ended"),
        }
        reader.connected().await.unwrap();
    });
}

#[test]
fn it_subscribes_again_after_a_panic_of_its_session() {
    Simulation::run(6, async |sim| {
        let nodes = pair(&sim).await;
        let client = nodes[0].client();
        let (mut subscription, lost) =
            (client.subscribe("t").await.unwrap(), client.next_disconnect());
        sim.crash(&nodes[0], Crash::Sessions);
        lost.await;
        client.connected().await.unwrap();
        client.publish("t", "again").await.unwrap();
        assert_eq!(subscription.next().await.unwrap().payload(), "again");
    });
}

#[test]
fn it_ends_when_its_node_is_shut_down_or_killed() {
    Simulation::run(7, async |sim| {
        let nodes = pair(&sim).await;
        let clients = [nodes[0].client(), nodes[1].client()];
        let mut subscriptions = Vec::new();
        for client in &clients {
            subscriptions.push(client.subscribe("t").await.unwrap());
        }
        nodes[0].shutdown().await;
        sim.kill(1).await;
        for (client, mut subscription) in clients.into_iter().zip(subscriptions) {
            assert!(subscription.next().await.is_none());
            assert_eq!(client.publish("t", "").await, Err(Error::Closed));
        }
        assert_eq!(nodes[0].client().publish("t", "").await, Err(Error::Closed));
    });
}
