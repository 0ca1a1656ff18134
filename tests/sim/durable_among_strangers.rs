//! Durable topics under access rules and filters, and beside nodes that lie.

use std::time::Duration;

use amesh::{AccessRule, ConfigBuilder, client::Error, testkit::Simulation};
use amesh_protocol::{
    amop::durable::{Notice, Options, Request, Stamp, StoredId, SubscriptionKey},
    link::reserved::{DURABLE, DURABLE_CONTROL},
};
use tokio::time::sleep;

use crate::support::{
    abef::lost,
    durable::{Stores, TOPIC, all, next, publish, read_all},
    peer::{ScriptedPeer, message},
};

fn rule_on(
    ruled: usize,
    publish: &'static [&str],
    subscribe: &'static [&str],
) -> impl Fn(usize, ConfigBuilder) -> ConfigBuilder {
    move |host, config| {
        config.access(
            (host == ruled)
                .then(|| AccessRule::new(["orders.>"]).publish(publish).subscribe(subscribe)),
        )
    }
}

fn open(reader: u32, client: &str, name: &str) -> Request {
    let key = SubscriptionKey { client: client.into(), name: name.into(), topic: TOPIC.into() };
    Request::Open { reader, key, options: Options::default(), first_start: 0 }
}

#[test]
fn each_nodes_rules_apply_at_the_time_of_reading() {
    // The storing node forbids the peer; the reading node forbids its client, or the storing node.
    let closings: [(usize, &[&str], &[&str]); 3] =
        [(0, &["client:*"], &[]), (1, &["node:*"], &[]), (1, &[], &["client:*"])];
    for (host, publish, subscribe) in closings {
        Simulation::run(1, async |sim| {
            let stores = Stores::plain(&sim, 2).await;
            let mut orders = stores.subscribe(1).await;
            stores.reload(rule_on(host, publish, subscribe)).await;
            stores.publish(0..3).await;
            assert_eq!((read_all(&mut orders).await, orders.status().sources), (vec![], 0));
            let other = stores.client(1).await.subscribe_durable("other", TOPIC).await;
            assert_eq!(other.err(), subscribe.is_empty().then_some(Error::Forbidden));
            assert_eq!(stores.backlogs().await, [3]);

            stores.reload(|_, config| config).await;
            assert_eq!(read_all(&mut orders).await, all(0..3));
        });
    }
}

#[test]
fn a_forbidden_publish_is_not_stored_and_a_forbidden_peer_hears_nothing() {
    Simulation::run(2, async |sim| {
        let stores = Stores::start(&sim, 1, rule_on(0, &["client:host0"], &["client:*"])).await;
        let outsider = sim.client_of(5, [0]).connect().await.unwrap();
        assert_eq!(outsider.publish(TOPIC, "1").await, Err(Error::Forbidden));
        stores.client(0).await.publish(TOPIC, "a secret").await.unwrap();
        let mut peer = ScriptedPeer::join(&sim, 1, 0).await;
        peer.send(DURABLE_CONTROL, &open(1, "host0", "billing").to_envelope()).await;
        peer.drain().await;
        assert!(!peer.has_heard("a secret") && !peer.has_heard("orders"));
        let status = stores.status().await;
        assert_eq!((status.messages, status.subscription_count), (1, 0));
        assert_eq!(stores.node(0).status().await.unwrap().denials["node_subscribe"], 1);
    });
}

#[test]
fn nobody_can_take_acknowledge_or_forget_anothers_messages() {
    Simulation::run(3, async |sim| {
        let stores = Stores::plain(&sim, 2).await;
        drop(stores.subscribe(1).await);
        stores.publish(0..3).await;
        let neighbour = sim.client_of(5, [1]).connect().await.unwrap();
        assert_eq!(
            read_all(&mut neighbour.subscribe_durable("billing", TOPIC).await.unwrap()).await,
            all(0..3)
        );

        let mut liar = ScriptedPeer::join(&sim, 2, 0).await;
        let Request::Open { key, .. } = open(1, "host1", "billing") else { panic!() };
        let acknowledge = |reader| Request::Acknowledge { reader, seqs: vec![0, 1, 2, u64::MAX] };
        let requests = [
            open(1, "host1", "billing"),
            acknowledge(1),
            acknowledge(2),
            Request::Forget { reader: 1, key },
        ];
        for request in requests.into_iter().chain([open(3, "a\x1b[2J", "b"), open(4, "a", "")]) {
            liar.send(DURABLE_CONTROL, &request.to_envelope()).await;
            liar.drain().await;
        }
        assert_eq!(
            (stores.backlogs().await, lost(&stores.node(0), "malformed").await),
            (vec![3, 0], 2)
        );
        assert_eq!(read_all(&mut stores.subscribe(1).await).await, all(0..3));
    });
}

#[test]
fn a_peer_that_opens_many_names_and_reads_nothing_costs_little_and_holds_up_nobody() {
    Simulation::run(4, async |sim| {
        let stores = Stores::plain(&sim, 2).await;
        publish(&stores.client(0).await, TOPIC, 0..500, 10_000).await;
        let mut hog = ScriptedPeer::join(&sim, 2, 0).await;
        for reader in 0..6000 {
            hog.send(DURABLE_CONTROL, &open(reader, &reader.to_string(), "x").to_envelope()).await;
        }
        sleep(Duration::from_secs(1)).await;
        let status = stores.node(0).status().await.unwrap();
        assert!(status.memory_bytes < 16 << 20, "{}", status.memory_bytes);
        assert_eq!(status.store.unwrap().subscription_count, 1000);
        assert_eq!(read_all(&mut stores.subscribe(1).await).await, all(0..500));
    });
}

#[test]
fn a_lying_store_reaches_only_its_own_reader_under_its_own_name() {
    Simulation::run(5, async |sim| {
        let stores = Stores::plain(&sim, 2).await;
        let mut orders = stores.subscribe(1).await;
        stores.publish(0..1).await;
        let honest = next(&mut orders).await;
        let mut liar = ScriptedPeer::join(&sim, 2, 1).await;
        liar.send(DURABLE_CONTROL, &Notice::Ready.to_envelope()).await;
        liar.drain().await;
        let Ok(Request::Open { reader: own, .. }) = Request::parse(&liar.durable[0].body) else {
            panic!()
        };

        let [_, run, time] =
            honest.id().split('-').map(str::to_owned).collect::<Vec<_>>().try_into().unwrap();
        let id =
            StoredId { run: u64::from_str_radix(&run, 16).unwrap(), time: time.parse().unwrap() };
        for (reader, topic, payload) in
            [(own - 1, TOPIC, "1"), (own, "orders.other", "2"), (own, TOPIC, "3")]
        {
            let stamp = Stamp { reader, round: 0, seq: 0, id, generation: 0, deliveries: 1 };
            liar.send(DURABLE, &stamp.encode(b"host0", message(topic, payload)).into_envelope())
                .await;
        }
        let forged = next(&mut orders).await;
        assert_eq!((&forged.payload()[..], forged.sender().node()), (&b"3"[..], "host2"));
        assert_ne!(forged.id(), honest.id());
        forged.ack().unwrap();
        assert_eq!(stores.backlogs().await, [1]);
    });
}

#[test]
fn a_store_that_floods_a_subscriber_does_not_get_it_cut_off() {
    Simulation::run(6, async |sim| {
        let stores =
            Stores::start(&sim, 2, |_, config| config.max_message(1 << 20).client_queue(4 << 20))
                .await;
        let client = sim.client(1).receive_queue(1).connect().await.unwrap();
        let mut orders = client.subscribe_durable("billing", TOPIC).await.unwrap();
        let mut liar = ScriptedPeer::join(&sim, 2, 1).await;
        liar.send(DURABLE_CONTROL, &Notice::Ready.to_envelope()).await;
        liar.drain().await;
        let Ok(Request::Open { reader, .. }) = Request::parse(&liar.durable[0].body) else {
            panic!()
        };
        let payload = "9".to_owned() + &" ".repeat(100_000);
        for seq in 0..300 {
            let stamp = Stamp {
                reader,
                round: 0,
                seq,
                id: StoredId { run: 1, time: seq },
                generation: 0,
                deliveries: 1,
            };
            liar.send(DURABLE, &stamp.encode(b"", message(TOPIC, &payload)).into_envelope()).await;
            liar.drain().await;
        }
        stores.publish(0..3).await;
        let numbers = read_all(&mut orders).await;
        assert!(numbers.len() < 100 && numbers.ends_with(&[0, 1, 2]), "{numbers:?}");
        assert_eq!(crate::support::abef::closes(&stores.node(1), "slow_consumer").await, 0);
    });
}
