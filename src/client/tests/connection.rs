//! Answers, timeouts, lost connections and closing.

use std::time::Duration;

use amesh_protocol::sdk::{Frame, Kind, Seq, result};
use futures_util::{FutureExt, future::join_all};
use tokio::time::{Instant, sleep};

use super::{Port, connected, payload};
use crate::client::Error;

const SECOND: Duration = Duration::from_secs(1);

#[tokio::test(start_paused = true)]
async fn each_result_is_its_own_error() {
    let (client, mut node, _port) = connected(|builder| builder).await;
    for (code, error) in [
        (99, Error::Malformed),
        (100, Error::NoSubscriber),
        (101, Error::SubscriberLeft),
        (102, Error::Timeout),
        (103, Error::Refused),
        (104, Error::Failed { code: 104, payload: "".into() }),
    ] {
        let fail = async {
            let request = node.expect(Kind::UNICAST).await;
            assert!(!request.seq.is_random_uuid());
            node.send(Frame::failure(request.seq, code)).await;
        };
        assert_eq!(tokio::join!(client.request("t", "x"), fail).0, Err(error.clone()));
        assert_eq!(error.code(), Some(code));
    }
}

#[test]
fn a_fisco_nodes_result_is_put_in_words_and_a_subscribers_own_is_not() {
    let text = |code| Error::Failed { code, payload: "".into() }.to_string();
    assert!(text(104).ends_with("104: a FISCO node had no subscriber that answered"));
    assert_eq!(text(7), "the answer has the result 7");
}

#[tokio::test(start_paused = true)]
async fn bad_calls_fail_before_anything_is_sent() {
    let (client, mut node, _port) = connected(|builder| builder.max_message(3)).await;
    assert_eq!(client.publish("t", "four").await, Err(Error::TooLarge { size: 4, limit: 3 }));
    for topic in ["a\tb", &"x".repeat(255), "#!$TopicNeedVerify_x", "_block_notify_1"] {
        assert!(matches!(client.publish(topic, "").await, Err(Error::InvalidTopic(_))), "{topic}");
        assert!(matches!(client.subscribe(topic).await, Err(Error::InvalidTopic(_))), "{topic}");
    }
    node.during(sleep(60 * SECOND)).await;
    assert!(client.is_connected());
}

#[tokio::test(start_paused = true)]
async fn a_request_times_out_and_its_late_reply_goes_to_no_other() {
    let (client, mut node, _port) = connected(|builder| builder).await;
    let publisher = client.with_timeout(3 * SECOND).publisher("t").unwrap();
    let (start, response) = (Instant::now(), publisher.start_request("1").await.unwrap());
    let first = node.expect(Kind::UNICAST).await;
    assert_eq!(node.during(response).await, Err(Error::Timeout));
    assert_eq!(start.elapsed(), 3 * SECOND);

    let response = publisher.start_request("2").await.unwrap();
    let second = node.expect(Kind::UNICAST).await;
    node.reply(&first, b"late").await;
    node.reply(&second, b"timely").await;
    assert_eq!(response.await.unwrap(), "timely");
}

#[tokio::test(start_paused = true)]
async fn subscribing_waits_for_the_heartbeat_after_the_list_and_a_burst_is_one_list() {
    let (client, mut node, _port) = connected(|builder| builder).await;
    let mut burst = Box::pin(join_all(["a", "b", "c"].map(|topic| client.subscribe(topic))));
    assert!((&mut burst).now_or_never().is_none());
    assert_eq!(node.expect(Kind::SUBSCRIBE).await.body, r#"["a","b","c"]"#);
    let heartbeat = node.expect(Kind::HEARTBEAT).await;
    node.send(node.greeter.unasked_heartbeat().unwrap()).await;
    sleep(SECOND).await;
    assert!((&mut burst).now_or_never().is_none());
    node.greet(&heartbeat).await;

    let mut subscriptions: Vec<_> = burst.await.into_iter().map(Result::unwrap).collect();
    subscriptions.remove(1);
    assert_eq!(node.apply_list().await, ["a", "c"]);
}

#[tokio::test(start_paused = true)]
async fn a_request_that_nobody_will_answer_gets_101() {
    let (client, mut node, _port) = connected(|builder| builder).await;
    let mut subscription = node.subscribe(&client, "t").await;
    for topic in ["t", "unlisted"] {
        let seq = node.deliver(Kind::UNICAST, topic, b"").await;
        if topic == "t" {
            drop(subscription.next().await);
        }
        let answer = node.expect(Kind::REPLY).await;
        assert_eq!((answer.seq, answer.result), (seq, result::SUBSCRIBER_LEFT));
    }
}

#[tokio::test(start_paused = true)]
async fn a_silent_node_is_left_and_nothing_is_sent_twice() {
    let (client, mut node, mut port) = connected(|builder| builder).await;
    let mut subscription = node.subscribe(&client, "t").await;
    node.deliver(Kind::UNICAST, "t", b"old").await;
    let old_request = subscription.next().await.unwrap();
    let publisher = client.publisher("u").unwrap();
    let (start, unconfirmed) = (Instant::now(), publisher.start_publish("1").await.unwrap());

    let reason = client.next_disconnect().await;
    assert_eq!(reason, Error::ConnectionLost("no sign of life for 10s".into()));
    assert!((10 * SECOND..=12 * SECOND).contains(&start.elapsed()));
    assert_eq!(unconfirmed.await, Err(reason));
    assert!(!client.is_connected());

    let queued = publisher.start_publish("2").await.unwrap();
    let mut node = port.accept().await;
    assert_eq!(node.apply_list().await, ["t"]);
    let multicast = node.expect(Kind::MULTICAST).await;
    assert_eq!(payload(&multicast), "2");
    node.reply(&multicast, b"").await;
    queued.await.unwrap();
    assert!(client.is_connected());

    old_request.reply("for a connection that is gone").await.unwrap();
    node.deliver(Kind::MULTICAST, "t", b"new").await;
    assert_eq!(subscription.next().await.unwrap().payload(), "new");
    node.during(sleep(5 * SECOND)).await;
}

#[tokio::test(start_paused = true)]
async fn redials_back_off_and_waiting_calls_fail_as_unsent() {
    let (client, node, mut port) = connected(|builder| builder.reconnect(SECOND, 8 * SECOND)).await;
    drop(node);
    let mut last = Instant::now();
    for ceiling in [1, 2, 4, 8, 8].map(|seconds| seconds * SECOND) {
        drop(port.dials.recv().await);
        let waited = std::mem::replace(&mut last, Instant::now()).elapsed();
        assert!((ceiling / 2..=ceiling).contains(&waited), "{waited:?} of {ceiling:?}");
    }
    drop(port);
    let outcomes =
        tokio::join!(client.publish("t", ""), client.request("t", ""), client.subscribe("t"));
    for error in [outcomes.0.unwrap_err(), outcomes.1.unwrap_err(), outcomes.2.unwrap_err()] {
        assert!(matches!(error, Error::Unreachable(_)) && error.is_undelivered(), "{error}");
    }
    assert_eq!(last.elapsed(), 10 * SECOND);
    assert!(matches!(client.close().await, Err(Error::Unreachable(_))));
}

#[tokio::test(start_paused = true)]
async fn a_goodbye_is_passed_on_and_its_cause_is_not_repeated() {
    let goodbye = |text| Frame::new(Kind::GOODBYE, Seq::from_parts(0, 0), text);
    let (mut port, builder) = Port::new();
    let full = async { port.accept_tls().await.send(goodbye("too many clients")).await };
    let (refused, ()) = tokio::join!(builder.clone().connect(), full);
    assert_eq!(refused.unwrap_err(), Error::Denied("node0: too many clients".into()));

    let (client, mut node) = port.connect(builder).await;
    let _kept = node.subscribe(&client, "kept").await;
    let refuse = async move {
        node.expect(Kind::SUBSCRIBE).await;
        node.send(goodbye("too many topics")).await;
    };
    let (refused, ()) = tokio::join!(client.subscribe("one too many"), refuse);
    assert_eq!(refused.unwrap_err(), Error::Goodbye("too many topics".into()));
    assert_eq!(port.accept().await.apply_list().await, ["kept"]);
}

#[tokio::test(start_paused = true)]
async fn closing_sees_replies_and_calls_through() {
    let (client, mut node, _port) = connected(|builder| builder).await;
    let mut subscription = node.subscribe(&client, "t").await;
    node.deliver(Kind::UNICAST, "t", b"").await;
    subscription.next().await.unwrap().reply("last word").await.unwrap();
    let receipt = client.publisher("u").unwrap().start_publish("x").await.unwrap();

    let script = async {
        assert_eq!(payload(&node.expect(Kind::REPLY).await), "last word");
        assert!(node.apply_list().await.is_empty());
        let multicast = node.expect(Kind::MULTICAST).await;
        node.reply(&multicast, b"").await;
        node.apply_list().await;
        assert_eq!(node.read().await, None);
    };
    assert_eq!(tokio::join!(client.close(), script).0, Ok(()));
    assert_eq!(receipt.await, Ok(()));
    assert!(subscription.next().await.is_none());
    assert_eq!(client.publish("u", "").await, Err(Error::Closed));
    assert_eq!(client.subscribe("u").await.unwrap_err(), Error::Closed);
    assert_eq!(client.connected().await, Err(Error::Closed));
}

#[tokio::test(start_paused = true)]
async fn dropping_the_last_handle_closes_the_connection() {
    let (client, mut node, mut port) = connected(|builder| builder).await;
    drop(client);
    node.apply_list().await;
    assert_eq!(node.read().await, None);
    assert!(port.dials.recv().await.is_none());
}

#[tokio::test(start_paused = true)]
async fn only_an_amesh_node_gets_many_frames_in_one_record() {
    for is_amesh in [true, false] {
        let (mut port, builder) = Port::new();
        port.is_amesh = is_amesh;
        let (client, mut node) = port.connect(builder).await;
        let publisher = client.publisher("t").unwrap();
        for _ in 0..10 {
            drop(publisher.start_publish("x").await.unwrap());
        }
        // `fill_buf` shows one record's plain text at a time.
        let record = tokio::io::AsyncBufReadExt::fill_buf(&mut node.stream).await.unwrap();
        assert_eq!(record.len(), if is_amesh { 10 * 45 } else { 45 });
    }
}

#[test]
fn handles_and_their_futures_can_move_between_threads() {
    fn is_send<T: Send>(_: impl FnOnce(crate::Client, crate::client::Builder) -> T) {}
    is_send(|client, builder| async move {
        builder.connect().await?.connected().await?;
        let mut subscription = client.subscribe("t").await?;
        subscription.verified().await?;
        client.private_publisher("t", []).await?.verified(1).await?;
        subscription.next().await.ok_or(Error::Closed)?.reply(client.request("t", "").await?).await
    });
}
