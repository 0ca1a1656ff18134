//! A client with several addresses. A port that the test does not accept on is a silent node.

use std::time::Duration;

use amesh_protocol::sdk::{Frame, Kind, Seq};
use tokio::time::{Instant, sleep};

use super::{Port, payload};
use crate::client::{Builder, Curve, Error, TopicKey};

const SECOND: Duration = Duration::from_secs(1);

fn goodbye(reason: &'static str) -> Frame {
    Frame::new(Kind::GOODBYE, Seq::from_parts(0, 0), reason)
}

impl Port {
    async fn refuse_as_full(&mut self) {
        let mut node = self.accept_tls().await;
        node.expect(Kind::HANDSHAKE).await;
        node.send(goodbye("too many clients")).await;
    }
}

#[tokio::test(start_paused = true)]
async fn dead_full_and_silent_nodes_are_passed_over_in_order() {
    let ([dead, mut full, silent, mut good, spare], builder) = Port::several();
    drop(dead);
    let start = Instant::now();
    let _connected = tokio::join!(good.connect(builder), full.refuse_as_full());
    assert_eq!(start.elapsed(), SECOND, "only the silent node costs time");
    assert_eq!([full.dials.len(), silent.dials.len(), spare.dials.len()], [0, 1, 0]);
}

#[tokio::test(start_paused = true)]
async fn a_short_timeout_still_reaches_the_last_address() {
    let ([_first, _second, mut good], builder) = Port::several();
    let start = Instant::now();
    good.connect(builder.timeout(Duration::from_millis(300))).await;
    assert_eq!(start.elapsed(), Duration::from_millis(200));
}

#[tokio::test(start_paused = true)]
async fn a_slow_node_has_the_whole_timeout() {
    let ([mut slow, _silent], builder) = Port::several();
    let accept_late = async {
        sleep(9 * SECOND).await;
        slow.accept().await
    };
    assert!(tokio::join!(builder.connect(), accept_late).0.unwrap().is_connected());
}

#[tokio::test(start_paused = true)]
async fn the_first_error_names_each_address_with_its_cause() {
    let ([silent, dead, mut full], builder) = Port::several();
    drop(dead);
    let start = Instant::now();
    let (outcome, ()) = tokio::join!(builder.connect(), full.refuse_as_full());
    let causes = "node0: no answer within 10s; node1: connection refused; node2: too many clients";
    assert_eq!(outcome.unwrap_err(), Error::Unreachable(causes.into()));
    assert_eq!((start.elapsed(), silent.dials.len()), (10 * SECOND, 1));

    let ([mut a, mut b], builder) = Port::several();
    let (outcome, ..) = tokio::join!(builder.connect(), a.refuse_as_full(), b.refuse_as_full());
    let causes = "node0: too many clients; node1: too many clients";
    assert_eq!(outcome.unwrap_err(), Error::Denied(causes.into()));
}

#[tokio::test(start_paused = true)]
async fn a_list_without_addresses_is_refused() {
    let error = Port::several::<0>().1.connect().await.unwrap_err();
    assert_eq!(error, Error::Config("the list of addresses is empty".into()));
    let error = Builder::addresses(["127.0.0.1:1", "no port"], "sdk").connect().await.unwrap_err();
    assert_eq!(
        error,
        Error::Config(r#"the address "no port" is not of the form host:port"#.into())
    );
}

#[tokio::test(start_paused = true)]
async fn after_a_goodbye_the_next_node_gets_the_topics_at_once() {
    let ([mut first, mut second], builder) = Port::several();
    let (client, mut node) = first.connect(builder).await;
    let mut news = node.subscribe(&client, "news").await;
    let secrets = client.subscribe_private("secrets", TopicKey::generate(Curve::Ed25519));
    let (_secrets, list) = tokio::join!(secrets, node.apply_list());

    let start = Instant::now();
    node.send(goodbye("shutting down")).await;
    let mut node = second.accept().await;
    assert_eq!(node.apply_list().await, list);
    node.deliver(Kind::MULTICAST, "news", b"moved").await;
    assert_eq!(news.next().await.unwrap().payload(), "moved");
    assert_eq!((start.elapsed(), first.dials.len()), (Duration::ZERO, 0));

    // The list wraps around, and a call that was not sent goes to the next node.
    node.during(sleep(60 * SECOND)).await;
    drop(node);
    let start = Instant::now();
    client.next_disconnect().await;
    let _receipt = client.publisher("t").unwrap().start_publish("queued").await.unwrap();
    let mut node = first.accept().await;
    assert_eq!(node.apply_list().await, list);
    assert_eq!(payload(&node.expect(Kind::MULTICAST).await), "queued");
    assert_eq!(start.elapsed(), Duration::ZERO);
}

#[tokio::test(start_paused = true)]
async fn the_client_backs_off_only_between_rounds() {
    let (mut ports, builder) = Port::several::<3>();
    let (_client, node) = ports[0].connect(builder.reconnect(SECOND, 8 * SECOND)).await;
    drop(node);
    // Each dial's port, and the longest wait before it in seconds.
    for (port, ceiling) in [(1, 0), (2, 0), (0, 1), (1, 0), (2, 0), (0, 2), (1, 0), (2, 0), (0, 4)]
    {
        let (start, ceiling) = (Instant::now(), ceiling * SECOND);
        drop(ports[port].dials.recv().await);
        assert!((ceiling / 2..=ceiling).contains(&start.elapsed()), "port {port}, {ceiling:?}");
    }
}

#[tokio::test(start_paused = true)]
async fn nodes_that_close_each_connection_are_not_circled_at_full_speed() {
    let (mut ports, builder) = Port::several::<2>();
    let (_client, node) = ports[0].connect(builder.reconnect(SECOND, 8 * SECOND)).await;
    drop(node);
    for (port, ceiling) in [(1, 0), (0, 1), (1, 0), (0, 2), (1, 0), (0, 4)] {
        let (start, ceiling) = (Instant::now(), ceiling * SECOND);
        drop(ports[port].accept().await);
        assert!((ceiling / 2..=ceiling).contains(&start.elapsed()), "port {port}, {ceiling:?}");
    }
}
