//! The promise of durable topics, among honest nodes and our own clients.

use std::{fs, time::Duration};

use amesh::{
    client::{DurableOptions, Error, Headers, Start},
    testkit::{Crash, Simulation},
};
use amesh_actors::StoreFolder;
use futures_util::future::join_all;
use tokio::{
    task::spawn_local,
    time::{Instant, sleep},
};

use crate::support::durable::{Stores, TOPIC, all, next, number, publish, read_all};

#[test]
fn messages_wait_for_a_subscriber_through_kills_of_both_nodes() {
    for host in [0, 1] {
        Simulation::run(1, async |sim| {
            let stores = Stores::plain(&sim, 2).await;
            stores.publish(0..1000).await;
            stores.restart(0, false).await;
            let mut orders = stores.subscribe(host).await;
            assert_eq!(read_all(&mut orders).await, all(0..1000));

            sim.kill(1).await;
            stores.publish(1000..2000).await;
            sleep(Duration::from_secs(120)).await;
            stores.restart(1, false).await;
            stores.restart(0, false).await;
            sim.wait_until(async || orders.status().sources == 1).await;
            assert_eq!(read_all(&mut orders).await, all(1000..2000));
            assert_eq!(stores.backlogs().await, [0]);
        });
    }
}

#[test]
fn a_message_has_its_sender_its_headers_and_an_id_that_stays() {
    Simulation::run(2, async |sim| {
        let stores = Stores::plain(&sim, 2).await;
        let mut live = stores.client(1).await.subscribe(TOPIC).await.unwrap();
        let mut headers = Headers::new();
        headers.append("trace", "4f").unwrap();
        let publisher = sim.client_of(7, [0]).connect().await.unwrap().publisher(TOPIC).unwrap();
        publisher.with_headers(headers.clone()).publish("1").await.unwrap();
        assert_eq!(live.next().await.unwrap().headers(), &headers);

        let (mut ids, began) = (Vec::new(), Instant::now());
        for host in [0, 1] {
            let mut orders = stores.subscribe(host).await;
            for deliveries in [1, 2] {
                let message = next(&mut orders).await;
                assert_eq!((message.headers(), message.deliveries()), (&headers, deliveries));
                assert_eq!(
                    (message.sender().node(), message.sender().client()),
                    ("host0", Some("host7"))
                );
                ids.push(message.id());
            }
        }
        assert_eq!(began.elapsed().as_secs(), 60);
        stores.restart(0, false).await;
        let again = next(&mut stores.subscribe(1).await).await;
        assert_eq!((again.deliveries(), ids), (3, vec![again.id(); 4]));
    });
}

#[test]
fn a_new_name_starts_at_the_oldest_at_now_or_at_a_time_and_an_old_one_goes_on() {
    Simulation::run(3, async |sim| {
        let stores = Stores::plain(&sim, 2).await;
        for numbers in [0..300, 300..301, 301..700] {
            stores.publish(numbers).await;
            sleep(Duration::from_secs(10)).await;
        }
        let (client, mut probe) = (stores.client(1).await, stores.subscribe(1).await);
        let mut times = Vec::new();
        for _ in 0..700 {
            let message = next(&mut probe).await;
            times.push(message.stored_at());
            message.ack().unwrap();
        }
        let open = async |name, start| {
            client
                .subscribe_durable_with(name, TOPIC, DurableOptions::new().start(start))
                .await
                .unwrap()
        };
        let future = Start::Time(times[0] + Duration::from_secs(1 << 30));
        let starts = [
            ("a", Start::Oldest, 0),
            ("b", Start::Time(times[290]), 290),
            ("c", Start::Now, 700),
            ("d", future, 700),
        ];
        for (name, start, _) in starts {
            drop(open(name, start).await);
        }
        stores.publish(700..702).await;
        for (name, _, first) in starts {
            assert_eq!(
                read_all(&mut open(name, Start::Now).await).await,
                all(first..702),
                "{name}"
            );
        }
    });
}

#[test]
fn a_subscription_reads_every_store_even_one_that_was_away_when_it_began() {
    Simulation::run(4, async |sim| {
        let stores = Stores::start(&sim, 3, |host, config| {
            config.durable_topics((host == 1).then_some("ord"))
        })
        .await;
        publish(&stores.client(1).await, TOPIC, 0..1, 0).await;
        stores.node(1).shutdown().await;
        let from_now = async || {
            let options = DurableOptions::new().start(Start::Now);
            stores.client(2).await.subscribe_durable_with("billing", TOPIC, options).await.unwrap()
        };
        assert_eq!(from_now().await.status().sources, 1);
        sleep(Duration::from_secs(1)).await;

        stores.restart(1, false).await;
        stores.publish(1..2).await;
        publish(&stores.client(1).await, TOPIC, 2..3, 0).await;
        stores.restart(2, false).await;
        let mut orders = from_now().await;
        let mut numbers = read_all(&mut orders).await;
        numbers.sort();
        assert_eq!((numbers, orders.status().sources), (vec![1, 2], 2));
    });
}

#[test]
fn connections_share_a_name_and_a_successor_first_gets_what_was_not_acknowledged() {
    Simulation::run(5, async |sim| {
        let stores = Stores::plain(&sim, 2).await;
        let (mut first, mut second) = (stores.subscribe(1).await, stores.subscribe(1).await);
        stores.publish(0..1000).await;
        let (mut ones, twos) = tokio::join!(read_all(&mut first), read_all(&mut second));
        assert!(ones.len().min(twos.len()) > 300, "{} and {}", ones.len(), twos.len());
        ones.extend(twos);
        ones.sort();
        assert_eq!(ones, all(0..1000));

        drop(second);
        stores.publish(1000..1006).await;
        for _ in 0..4 {
            let message = next(&mut first).await;
            if number(&message).is_multiple_of(2) {
                message.ack().unwrap();
            }
        }
        drop(first);
        stores.publish(1006..1007).await;
        assert_eq!(read_all(&mut stores.subscribe(1).await).await, [1001, 1003, 1004, 1005, 1006]);
    });
}

#[test]
fn a_client_that_comes_back_does_not_wait_for_its_dead_connection() {
    Simulation::run(6, async |sim| {
        let stores = Stores::plain(&sim, 2).await;
        let client = sim
            .client_of(5, [1])
            .heartbeat_period(Duration::from_millis(100))
            .connect()
            .await
            .unwrap();
        let mut orders = client.subscribe_durable("billing", TOPIC).await.unwrap();
        sim.link(5, 1).stall();
        stores.publish(0..10).await;
        client.next_disconnect().await;
        sim.link(5, 1).heal();
        assert_eq!(read_all(&mut orders).await, all(0..10));
        assert_eq!(stores.status().await.subscriptions[0].connections, 1);
    });
}

#[test]
fn clean_restarts_repeat_nothing_and_count_nothing_that_was_only_fetched() {
    Simulation::run(7, async |sim| {
        let stores = Stores::plain(&sim, 2).await;
        stores.publish(0..3000).await;
        let client = stores.client(1).await;
        let mut orders = client.subscribe_durable("billing", TOPIC).await.unwrap();
        let reading = spawn_local(async move {
            for wanted in 0..2000 {
                let message = next(&mut orders).await;
                assert_eq!(number(&message), wanted);
                sleep(Duration::from_millis(100)).await;
                message.ack().unwrap();
            }
        });
        for host in [0, 1, 1, 0] {
            sleep(Duration::from_secs(10)).await;
            stores.restart(host, true).await;
        }
        reading.await.unwrap();
        client.close().await.unwrap();
        stores.restart(0, true).await;
        let message = next(&mut stores.subscribe(1).await).await;
        assert_eq!((number(&message), message.deliveries()), (2000, 1));
    });
}

#[test]
fn a_publisher_rides_out_its_nodes_kills_and_restarts_with_no_loss_and_no_duplicate() {
    Simulation::run(8, async |sim| {
        let stores = Stores::plain(&sim, 1).await;
        // Receipts are on their way at each kill.
        sim.link(5, 0).delay(Duration::from_millis(50));
        let publisher = sim.client_of(5, [0]).connect().await.unwrap().publisher(TOPIC).unwrap();
        let publishing = spawn_local(async move {
            let mut receipts = Vec::new();
            for number in 0..2000 {
                receipts.push(publisher.start_publish(number.to_string()).await.unwrap());
                sleep(Duration::from_millis(5)).await;
            }
            join_all(receipts).await
        });
        for is_clean in [false, true, false, true, false] {
            sleep(Duration::from_millis(1500)).await;
            stores.restart(0, is_clean).await;
        }
        assert_eq!(publishing.await.unwrap(), vec![Ok(()); 2000]);
        assert_eq!(read_all(&mut stores.subscribe(0).await).await, all(0..2000));
    });
}

#[test]
fn a_message_in_doubt_is_not_sent_to_another_node() {
    Simulation::run(9, async |sim| {
        let stores = Stores::start(&sim, 2, |_, config| config.durable_topics(["orders."])).await;
        let publisher = sim.client_of(5, [0, 1]).connect().await.unwrap().publisher(TOPIC).unwrap();
        sim.link(5, 0).delay(Duration::from_millis(50));
        let receipt = publisher.start_publish("1").await.unwrap();
        sleep(Duration::from_millis(75)).await;
        sim.link(5, 0).cut();
        assert!(matches!(receipt.await, Err(Error::ConnectionLost(_))));
        publisher.publish("2").await.unwrap();
        assert_eq!(read_all(&mut stores.subscribe(0).await).await, [1, 2]);
    });
}

#[test]
fn an_id_is_stored_once_for_each_client_and_topic_even_after_a_kill() {
    Simulation::run(10, async |sim| {
        let stores = Stores::plain(&sim, 1).await;
        let (long, mut live) =
            ("x".repeat(500), stores.client(0).await.subscribe(TOPIC).await.unwrap());
        for round in 0..2 {
            for (from, topic, id) in
                [(5, TOPIC, "a"), (5, TOPIC, &long), (6, TOPIC, "a"), (5, "orders.paid", "a")]
            {
                let publisher =
                    sim.client_of(from, [0]).connect().await.unwrap().publisher(topic).unwrap();
                let both = (publisher.publish_with_id(id, "1"), publisher.publish_with_id(id, "2"));
                tokio::try_join!(both.0, both.1).unwrap();
            }
            assert_eq!(stores.status().await.messages, 4);
            assert_eq!(std::iter::from_fn(|| live.try_next()).count(), [3, 0][round]);
            stores.restart(0, false).await;
        }
    });
}

#[test]
fn a_restored_or_wiped_store_is_noticed_and_nothing_new_is_skipped() {
    for is_wiped in [false, true] {
        Simulation::run(11, async |sim| {
            let stores = Stores::plain(&sim, 2).await;
            stores.publish(0..5).await;
            let backup = stores.path(9);
            StoreFolder::open(&stores.path(0)).unwrap().unwrap().back_up(&backup).unwrap();
            sleep(Duration::from_secs(1)).await;
            let from_now = async |name| {
                let options = DurableOptions::new().start(Start::Now);
                stores.client(1).await.subscribe_durable_with(name, TOPIC, options).await.unwrap()
            };
            let (mut present, mut absent) = (from_now("present").await, from_now("absent").await);
            stores.publish(5..10).await;
            let old = next(&mut present).await;
            let old_id = old.id();
            old.ack().unwrap();
            assert_eq!(
                (read_all(&mut present).await, read_all(&mut absent).await),
                (all(6..10), all(5..10))
            );
            drop(absent);
            stores.restart(1, true).await;
            sim.wait_until(async || present.status().sources == 1).await;
            assert_eq!(present.status().replaced_stores, 0);

            stores.node(0).shutdown().await;
            fs::remove_dir_all(stores.path(0)).unwrap();
            if !is_wiped {
                fs::rename(backup, stores.path(0)).unwrap();
            }
            stores.restart(0, false).await;
            stores.publish(10..13).await;
            let new = next(&mut present).await;
            assert_eq!((number(&new), new.id() == old_id), (10, false));
            assert_eq!(present.status().last_replaced.as_deref(), Some("host0"));
            assert_eq!(stores.node(0).status().await.unwrap().undelivered["store_replaced"], 1);
            sleep(Duration::from_secs(1)).await;
            assert_eq!(read_all(&mut from_now("absent").await).await, all(10..13));
        });
    }
}

#[test]
fn the_operator_rewinds_and_forgets_while_the_node_runs_and_a_subscriber_forgets_its_own() {
    Simulation::run(12, async |sim| {
        let stores = Stores::plain(&sim, 2).await;
        stores.publish(0..5).await;
        let mut orders = stores.subscribe(1).await;
        read_all(&mut orders).await;
        let folder = StoreFolder::open(&stores.path(0)).unwrap().unwrap();
        let [(id, _)] = folder.subscriptions().unwrap()[..] else { panic!() };
        assert_eq!(folder.rewind(id, 0).unwrap(), 5);
        assert_eq!(read_all(&mut orders).await, all(0..5));

        folder.forget(id).unwrap();
        sim.wait_until(async || orders.status().sources == 0).await;
        assert!(orders.status().last_refusal.unwrap().contains("forgotten"));
        drop(orders);
        stores.restart(0, false).await;
        assert_eq!(stores.backlogs().await, [0; 0]);
        let (client, options) = (stores.client(1).await, DurableOptions::new().start(Start::Now));
        drop(client.subscribe_durable_with("billing", TOPIC, options).await.unwrap());
        assert_eq!(stores.backlogs().await, [0]);

        assert_eq!(stores.client(0).await.forget_durable("billing", TOPIC).await, Ok(0));
        assert_eq!(client.forget_durable("billing", TOPIC).await, Ok(1));
        assert_eq!(stores.backlogs().await, [0; 0]);
    });
}

#[test]
fn a_store_that_is_slow_to_forget_a_name_is_not_said_to_lack_it() {
    Simulation::run(12, async |sim| {
        let stores = Stores::plain(&sim, 2).await;
        drop(stores.subscribe(1).await);
        let client = stores.client(1).await;
        sim.link(0, 1).delay(Duration::from_millis(800));
        assert_eq!(client.forget_durable("billing", TOPIC).await, Ok(1));
        assert_eq!(client.forget_durable("billing", TOPIC).await, Ok(0));
    });
}

#[test]
fn a_panic_of_the_store_or_the_router_loses_nothing() {
    Simulation::run(13, async |sim| {
        let stores = Stores::plain(&sim, 2).await;
        let (mut here, mut there) = (
            stores.node(0).client().subscribe_durable("a", TOPIC).await.unwrap(),
            stores.subscribe(1).await,
        );
        for (round, (host, part)) in
            [(0, Crash::Store), (0, Crash::Router), (1, Crash::Router), (0, Crash::Channels)]
                .into_iter()
                .enumerate()
        {
            let first = round as u32 * 20;
            stores.publish(first..first + 10).await;
            sim.crash(&stores.node(host), part);
            sim.settle().await;
            stores.publish(first + 10..first + 20).await;
            for orders in [&mut here, &mut there] {
                assert_eq!(read_all(orders).await, all(first..first + 20), "{part:?}");
            }
        }
        assert_eq!(stores.node(0).status().await.unwrap().restarts["store"], 1);
    });
}

#[test]
fn only_multicasts_on_durable_public_topics_reach_a_disk() {
    Simulation::run(14, async |sim| {
        let stores = Stores::plain(&sim, 2).await;
        let client = stores.client(0).await;
        let key = amesh::client::TopicKey::generate(amesh::client::Curve::Secp256k1);
        client
            .private_publisher(TOPIC, [key.public_key()])
            .await
            .unwrap()
            .publish("private")
            .await
            .unwrap();
        client.publish("order", "plain").await.unwrap();
        assert_eq!(client.request(TOPIC, "request").await, Err(Error::NoSubscriber));
        stores.client(1).await.publish(TOPIC, "plain there").await.unwrap();
        assert_eq!(stores.status().await.messages, 0);
        assert!(stores.node(1).status().await.unwrap().store.is_none() && !stores.path(1).exists());
        assert_eq!(client.subscribe_durable("a", "order").await.unwrap().status().sources, 0);
    });
}
