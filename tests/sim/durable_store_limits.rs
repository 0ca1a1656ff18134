//! A store at its limits, and what a backlog costs.

use std::time::Duration;

use amesh::{Client, client::Error, testkit::Simulation};
use tokio::{task::spawn_local, time::sleep};

use crate::support::{
    abef::{closes, lost},
    durable::{Stores, TOPIC, all, next, publish, read_all},
    load::{MIB, respond, slowest_request, with_peak_memory},
};

const SIZE: usize = 10_000;

/// Publishes until one is refused, and returns how many were not, and the cause.
async fn fill(client: &Client, topic: &str) -> (u32, String) {
    for number in 0.. {
        match client.publish(topic, format!("{number:<SIZE$}")).await {
            Ok(()) => assert!(number < 1000, "nothing was refused"),
            Err(Error::Store(cause)) => return (number, cause),
            Err(other) => panic!("{other}"),
        }
    }
    unreachable!()
}

#[test]
fn at_the_size_limit_what_is_read_goes_and_then_only_the_largest_topic_is_refused() {
    Simulation::run(1, async |sim| {
        let stores = Stores::start(&sim, 2, |_, config| config.store_max_size(4 << 20)).await;
        let (client, mut orders) = (stores.client(0).await, stores.subscribe(1).await);
        publish(&client, "orders.unread", 0..3, SIZE).await;
        for round in 0..10 {
            publish(&client, TOPIC, round * 100..(round + 1) * 100, SIZE).await;
            assert_eq!(read_all(&mut orders).await.len(), 100);
        }
        let status = stores.status().await;
        assert!(
            status.size <= 4 << 20 && status.warning.is_none() && status.messages > 250,
            "{status:?}"
        );
        drop(orders);

        publish(&client, TOPIC, 0..230, SIZE).await;
        let laggard = r#"the subscription "billing" of client host1 on node host1 is"#;
        assert!(stores.status().await.warning.unwrap().contains(laggard));
        let (count, cause) = fill(&client, TOPIC).await;
        assert!(
            count > 80 && cause.contains("max_size") && cause.contains(laggard),
            "{count}: {cause}"
        );
        publish(&client, "orders.small", 0..5, SIZE).await;
        client.publish("plain", "goes on").await.unwrap();
        assert!(stores.status().await.size <= 4 << 20);

        let mut orders = stores.subscribe(1).await;
        assert_eq!(read_all(&mut orders).await, [all(0..230), all(0..count)].concat());
        assert_eq!(orders.status().missed, 0);
        client.publish(TOPIC, " ".repeat(SIZE)).await.unwrap();
        let mut unread = client.subscribe_durable("late", "orders.unread").await.unwrap();
        assert_eq!(read_all(&mut unread).await, all(0..3));
    });
}

#[test]
fn a_full_store_still_knows_a_retry_and_refuses_what_could_never_fit() {
    Simulation::run(2, async |sim| {
        let stores = Stores::start(&sim, 1, |_, config| config.store_max_size(1 << 20)).await;
        let client = stores.client(0).await;
        let (publisher, payload) = (client.publisher(TOPIC).unwrap(), " ".repeat(2 * SIZE));
        publisher.publish_with_id("a", payload.clone()).await.unwrap();
        assert!(fill(&client, TOPIC).await.1.contains("has no durable subscriber"));
        publisher.publish_with_id("a", payload).await.unwrap();
        let error = client.publish("orders.big", vec![0; 2 * MIB]).await.unwrap_err();
        assert!(error.to_string().contains("too large for the store"), "{error}");
        assert_eq!(stores.status().await.refused, 2);
    });
}

#[test]
fn what_was_sent_behind_a_refused_message_is_refused_too() {
    Simulation::run(2, async |sim| {
        let stores = Stores::start(&sim, 1, |_, config| config.store_max_size(1 << 20)).await;
        let (publisher, mut receipts) =
            (stores.client(0).await.publisher(TOPIC).unwrap(), Vec::new());
        for size in [600_000, 600_000, 1, 1] {
            receipts.push(publisher.start_publish(vec![0; size]).await.unwrap());
        }
        let outcomes = futures_util::future::join_all(receipts).await;
        assert_eq!(Vec::from_iter(outcomes.iter().map(Result::is_ok)), [true, false, false, false]);
        sleep(Duration::from_secs(1)).await;
        publisher.publish("a second later").await.unwrap();
    });
}

#[test]
fn several_full_topics_leave_room_for_a_small_one_and_a_hopeless_message_removes_nothing() {
    Simulation::run(2, async |sim| {
        let stores = Stores::start(&sim, 1, |_, config| config.store_max_size(8 << 20)).await;
        let (client, mut orders) = (stores.client(0).await, stores.subscribe(0).await);
        publish(&client, "orders.a", 0..400, SIZE).await;
        publish(&client, TOPIC, 0..100, SIZE).await;
        read_all(&mut orders).await;
        client.publish("orders.huge", vec![0; 6 * MIB]).await.unwrap_err();
        assert_eq!(stores.status().await.messages, 500);

        for topic in ["orders.a", "orders.b", "orders.c", "orders.d"] {
            assert!(fill(&client, topic).await.1.contains("orders.a has no durable subscriber"));
        }
        publish(&client, "orders.small", 0..2, SIZE).await;
    });
}

#[test]
fn a_rewind_holds_its_messages_at_once() {
    Simulation::run(2, async |sim| {
        let stores = Stores::start(&sim, 1, |_, config| config.store_max_size(1 << 20)).await;
        let client = stores.client(0).await;
        publish(&client, TOPIC, 0..70, SIZE).await;
        read_all(&mut stores.subscribe(0).await).await;
        sim.settle().await;
        let folder = amesh_actors::StoreFolder::open(&stores.path(0)).unwrap().unwrap();
        assert_eq!(folder.rewind(folder.subscriptions().unwrap()[0].0, 0).unwrap(), 70);
        client.publish(TOPIC, vec![0; 400_000]).await.unwrap_err();
        assert_eq!(stores.backlogs().await, [70]);
    });
}

#[test]
fn one_client_cannot_take_all_the_names_of_its_node() {
    Simulation::run(5, async |sim| {
        let _stores = Stores::start(&sim, 2, |_, config| config.store_max_names(4)).await;
        for (from, fits) in [(5, 3), (6, 1)] {
            let client = sim.client_of(from, [1]).connect().await.unwrap();
            for name in 0..4 {
                let outcome = client.subscribe_durable(&name.to_string(), TOPIC).await;
                assert_eq!(outcome.is_ok(), name < fits);
            }
        }
    });
}

#[test]
fn ids_of_small_messages_do_not_fill_the_store() {
    Simulation::run(3, async |sim| {
        let stores = Stores::start(&sim, 1, |_, config| config.store_max_size(1 << 20)).await;
        let (client, mut orders) = (stores.client(0).await, stores.subscribe(0).await);
        for _ in 0..20 {
            publish(&client, TOPIC, 0..2000, 0).await;
            assert_eq!(read_all(&mut orders).await.len(), 2000);
        }
        assert!(stores.status().await.size <= 1 << 20);
    });
}

#[test]
fn a_subscriber_is_told_how_many_have_expired_and_the_disk_is_given_back() {
    Simulation::run(4, async |sim| {
        let stores =
            Stores::start(&sim, 2, |_, config| config.store_max_age(Duration::from_secs(60))).await;
        let mut orders = stores.subscribe(1).await;
        publish(&stores.client(0).await, TOPIC, 0..2000, SIZE).await;
        next(&mut orders).await.ack().unwrap();
        drop(orders);
        sleep(Duration::from_secs(45)).await;
        stores.publish(2000..2003).await;
        sleep(Duration::from_secs(30)).await;
        assert_eq!(lost(&stores.node(0), "expired").await, 1999);
        stores.restart(0, true).await;

        let mut orders = stores.subscribe(1).await;
        assert_eq!((read_all(&mut orders).await, orders.status().missed), (all(2000..2003), 1999));
        assert!(stores.path(0).join("messages.db").metadata().unwrap().len() < 5 << 20);
        sleep(Duration::from_secs(60)).await;
        assert_eq!((stores.status().await.oldest, orders.status().missed), (None, 1999));
        stores.publish(0..1).await;
        assert_eq!(read_all(&mut orders).await, [0]);
    });
}

#[test]
fn names_are_limited_for_each_member() {
    Simulation::run(5, async |sim| {
        let _stores = Stores::start(&sim, 3, |_, config| config.store_max_names(2)).await;
        for (from, host, fits) in [(5, 1, 2), (6, 1, 0), (5, 2, 2), (5, 0, 2), (6, 0, 2)] {
            let client = sim.client_of(from, [host]).connect().await.unwrap();
            for name in 0..3 {
                match client.subscribe_durable(&name.to_string(), TOPIC).await {
                    Ok(_) => assert!(name < fits),
                    Err(error) => {
                        assert!(name >= fits && error.to_string().contains("max_names"), "{error}")
                    }
                }
            }
        }
        let client = sim.client_of(5, [1]).connect().await.unwrap();
        drop(client.subscribe_durable("0", TOPIC).await.unwrap());
        client.forget_durable("0", TOPIC).await.unwrap();
        drop(client.subscribe_durable("2", TOPIC).await.unwrap());
    });
}

#[test]
fn many_backlogs_and_a_client_that_pauses_stay_within_the_budget_and_in_order() {
    Simulation::run(6, async |sim| {
        let stores = Stores::start(&sim, 2, |_, config| {
            config
                .max_message(2 * MIB)
                .memory(Some(16 * MIB))
                .client_queue(4 * MIB)
                .total_client_queue(8 * MIB)
        })
        .await;
        let publisher = stores.client(0).await;
        publish(&publisher, TOPIC, 0..200, SIZE).await;
        publish(&publisher, TOPIC, 200..201, 3 * MIB / 2).await;
        let client = sim.client(1).receive_queue(MIB / 4).connect().await.unwrap();
        let work = async {
            let names = Vec::from_iter((0..30).map(|name| name.to_string()));
            let opening = names.iter().map(|name| client.subscribe_durable(name, TOPIC));
            sim.link(0, 1).stall();
            let subscriptions = futures_util::future::try_join_all(opening).await.unwrap();
            sim.link(0, 1).heal();
            sleep(Duration::from_secs(20)).await;
            futures_util::future::join_all(
                subscriptions.into_iter().map(async |mut it| read_all(&mut it).await),
            )
            .await
        };
        let (numbers, peak) = with_peak_memory(&[stores.node(0), stores.node(1)], work).await;
        assert_eq!(numbers, vec![all(0..201); 30]);
        assert!(peak < 8 * MIB, "{peak}");
        assert_eq!(closes(&stores.node(1), "slow_consumer").await, 0);
    });
}

#[test]
fn a_reader_that_catches_up_gives_way_to_live_traffic() {
    Simulation::run(7, async |sim| {
        let stores = Stores::plain(&sim, 2).await;
        publish(&stores.client(0).await, TOPIC, 0..1500, SIZE).await;
        respond(&sim, 1, "ping", "pong").await;
        sim.link(0, 1).bandwidth(2_000_000);
        let (asker, mut orders) = (stores.client(0).await, stores.subscribe(1).await);
        let reading = spawn_local(async move { read_all(&mut orders).await.len() });
        let slowest = slowest_request(&asker, "ping", 20, Duration::from_millis(100)).await;
        assert!(stores.backlogs().await[0] > 100, "the reader had finished");
        // Its window alone takes 500 ms.
        assert!(slowest < Duration::from_millis(100), "{slowest:?}");
        assert_eq!(reading.await.unwrap(), 1500);
    });
}
