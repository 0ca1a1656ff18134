//! Back-pressure, in both directions.

use std::time::Duration;

use amesh_protocol::sdk::Kind;
use futures_util::{FutureExt, future::try_join_all};
use tokio::time::{sleep, timeout};

use super::{NodeEnd, connected, payload};
use crate::client::Error;

const KIB: usize = 1 << 10;
const MINUTE: Duration = Duration::from_secs(60);

/// Sends numbered multicasts of 1 KiB until the client has stopped reading, and counts them.
async fn flood(node: &mut NodeEnd, first: usize) -> usize {
    let mut number = first;
    loop {
        let message = format!("{number:1024}");
        let sent = timeout(
            Duration::from_millis(1),
            node.deliver(Kind::MULTICAST, "t", message.as_bytes()),
        );
        // TLS has taken the last one too, and only could not flush it.
        number += 1;
        if sent.await.is_err() {
            return number;
        }
    }
}

#[tokio::test(start_paused = true)]
async fn a_node_that_pushes_back_holds_publishers_up_and_loses_nothing() {
    let (client, mut node, _port) = connected(|builder| builder.send_queue(64 * KIB)).await;
    let publisher = client.publisher("t").unwrap();
    let mut receipts = Vec::new();
    while let Ok(receipt) =
        timeout(MINUTE / 60, publisher.start_publish(format!("{:1024}", receipts.len()))).await
    {
        receipts.push(receipt.unwrap());
    }
    assert!((64..320).contains(&receipts.len()), "{} KiB were taken", receipts.len());

    for _ in 0..30 {
        node.send(node.greeter.unasked_heartbeat().unwrap()).await;
        sleep(MINUTE / 15).await;
    }
    for (number, receipt) in receipts.into_iter().enumerate() {
        let multicast = node.expect(Kind::MULTICAST).await;
        assert_eq!(payload(&multicast), format!("{number:1024}"));
        node.reply(&multicast, b"").await;
        receipt.await.unwrap();
    }
}

#[tokio::test(start_paused = true)]
async fn receipts_that_have_come_are_joined_in_one_poll() {
    let (client, mut node, _port) = connected(|builder| builder).await;
    let publisher = client.publisher("t").unwrap();
    let mut receipts = Vec::new();
    for _ in 0..1000 {
        receipts.push(publisher.start_publish("").await.unwrap());
        let multicast = node.expect(Kind::MULTICAST).await;
        node.reply(&multicast, b"").await;
    }
    sleep(Duration::from_millis(1)).await;
    assert_eq!(try_join_all(receipts).now_or_never(), Some(Ok(vec![(); 1000])));
}

#[tokio::test(start_paused = true)]
async fn a_slow_upload_is_not_taken_for_a_dead_node() {
    let (client, mut node, _port) = connected(|builder| builder.send_queue(64 * KIB)).await;
    let message = vec![7; 2048 * KIB];
    let receipt = client.publisher("t").unwrap().start_publish(message.clone()).await.unwrap();
    while node.input.len() < message.len() {
        node.input.reserve(16 * KIB);
        tokio::io::AsyncReadExt::read_buf(&mut node.stream, &mut node.input).await.unwrap();
        sleep(MINUTE / 60).await;
    }
    let multicast = node.expect(Kind::MULTICAST).await;
    assert!(payload(&multicast) == message);
    node.reply(&multicast, b"").await;
    receipt.await.unwrap();
}

#[tokio::test(start_paused = true)]
async fn an_unread_subscription_stops_the_reading_and_keeps_the_connection() {
    let (client, mut node, _port) = connected(|builder| builder.receive_queue(256 * KIB)).await;
    let mut subscription = node.subscribe(&client, "t").await;
    let sent = flood(&mut node, 0).await;
    assert!((200..400).contains(&sent), "{sent} KiB were taken");
    sleep(5 * MINUTE).await;
    assert!(client.is_connected());

    let read = async {
        for number in 0..sent {
            assert_eq!(subscription.next().await.unwrap().payload(), &format!("{number:1024}"));
        }
    };
    node.during(read).await;
}

#[tokio::test(start_paused = true)]
async fn an_answer_behind_unread_messages_is_read_up_to_four_times_the_queue() {
    let (client, mut node, _port) = connected(|builder| builder.receive_queue(256 * KIB)).await;
    let _unread = node.subscribe(&client, "t").await;
    let publisher = client.publisher("u").unwrap();
    let sent = flood(&mut node, 0).await;

    let response = publisher.start_request("").await.unwrap();
    let request = node.expect(Kind::UNICAST).await;
    node.reply(&request, b"in time").await;
    assert_eq!(response.await.unwrap(), "in time");

    let response = publisher.start_request("").await.unwrap();
    let receipt = publisher.start_publish("").await.unwrap();
    let sent = flood(&mut node, sent).await;
    assert!((800..1200).contains(&sent), "{sent} KiB were taken");
    assert_eq!(response.await, Err(Error::Backlog));
    assert_eq!(receipt.await, Err(Error::Backlog));
}
