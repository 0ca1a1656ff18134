//! A store goes on around damage. `tests/process` has the faults that need a real disk.

use std::{fs, time::Duration};

use amesh::{client::Error, testkit::Simulation};
use amesh_actors::StoreFolder;
use rusqlite::Connection;
use tokio::time::sleep;

use crate::support::durable::{Stores, TOPIC, all, publish, read_all};

const PAGE: usize = 8192;

/// Stops the node, runs `sql` on its database, and starts it again.
async fn alter(stores: &Stores, sql: &str) {
    stores.node(0).shutdown().await;
    Connection::open(stores.path(0).join("messages.db")).unwrap().execute_batch(sql).unwrap();
    stores.start_node(0).await;
}

#[test]
fn messages_expire_past_a_damaged_index_and_a_damaged_page() {
    for is_in_index in [true, false] {
        Simulation::run(1, async |sim| {
            let stores =
                Stores::start(&sim, 1, |_, config| config.store_max_age(Duration::from_secs(60)))
                    .await;
            publish(&stores.client(0).await, TOPIC, 1000..1040, 30_000).await;
            stores.node(0).shutdown().await;
            let path = stores.path(0).join("messages.db");
            let sql = "SELECT rootpage FROM sqlite_schema WHERE name = 'blocks_in_order'";
            let index: u32 =
                Connection::open(&path).unwrap().query_one(sql, [], |row| row.get(0)).unwrap();
            let mut bytes = fs::read(&path).unwrap();
            if is_in_index {
                // The page ends with the row number of the first block.
                bytes[index as usize * PAGE - 3] ^= 1;
            } else {
                // A page inside a long value starts with the number of the next.
                let mut pages =
                    bytes.chunks_mut(PAGE).filter(|page| page[4..].trim_ascii().is_empty());
                pages.nth(20).unwrap()[0] = 0x7f;
            }
            fs::write(&path, bytes).unwrap();

            stores.start_node(0).await;
            sleep(Duration::from_secs(70)).await;
            let status = stores.status().await;
            assert_eq!((status.messages, status.damage.len(), status.failure), (0, 1, None));
            stores.publish(0..2).await;
            assert_eq!(read_all(&mut stores.subscribe(0).await).await, [0, 1]);
        });
    }
}

#[test]
fn a_damaged_or_lost_topic_closes_no_other_and_its_subscriber_gets_what_is_new() {
    for sql in ["UPDATE topics SET record = x'00' WHERE id = 2", "DELETE FROM topics WHERE id = 2"]
    {
        Simulation::run(2, async |sim| {
            let stores = Stores::plain(&sim, 1).await;
            publish(&stores.client(0).await, "orders.other", 0..2, 0).await;
            stores.publish(0..5).await;
            read_all(&mut stores.subscribe(0).await).await;
            alter(&stores, sql).await;
            assert!(stores.status().await.damage.concat().contains("a topic that has subscribers"));
            stores.publish(5..7).await;
            assert_eq!(read_all(&mut stores.subscribe(0).await).await, [5, 6]);
            let other = stores.client(0).await.subscribe_durable("a", "orders.other").await;
            assert_eq!(read_all(&mut other.unwrap()).await, [0, 1]);
        });
    }
}

#[test]
fn a_damaged_subscription_keeps_its_messages_until_the_operator_forgets_it() {
    Simulation::run(3, async |sim| {
        let stores = Stores::start(&sim, 1, |_, config| config.store_max_size(1 << 20)).await;
        drop(stores.client(0).await.subscribe_durable("away", TOPIC).await.unwrap());
        publish(&stores.client(0).await, TOPIC, 0..70, 10_000).await;
        read_all(&mut stores.subscribe(0).await).await;
        alter(&stores, "UPDATE subscriptions SET record = x'00' WHERE id = 1").await;

        let (client, large) = (stores.client(0).await, "70".to_owned() + &" ".repeat(300_000));
        let refusal = client.publish(TOPIC, large.clone()).await;
        assert!(matches!(refusal, Err(Error::Store(cause)) if cause.contains("damaged")));
        let mut away = client.subscribe_durable("away", TOPIC).await.unwrap();
        assert_eq!(read_all(&mut away).await, all(0..70));
        let folder = StoreFolder::open(&stores.path(0)).unwrap().unwrap();
        assert_eq!(folder.forget_damaged().unwrap(), 1);
        client.publish(TOPIC, large).await.unwrap();
        assert!(folder.check().unwrap().damage.is_empty());
    });
}

#[test]
fn a_damaged_id_is_not_taken_for_another() {
    Simulation::run(4, async |sim| {
        let stores = Stores::plain(&sim, 1).await;
        let publisher = async || stores.client(0).await.publisher(TOPIC).unwrap();
        publisher().await.publish_with_id("order-4", "4").await.unwrap();
        alter(&stores, "UPDATE ids SET key = unhex(replace(hex(key), hex('r-4'), hex('r-5')))")
            .await;
        publisher().await.publish_with_id("order-5", "5").await.unwrap();
        assert_eq!(read_all(&mut stores.subscribe(0).await).await, [4, 5]);
    });
}
