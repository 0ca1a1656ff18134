//! Access rules on honest nodes: on every port, on private topics, and across a reload.

use amesh::{
    AccessRule, Config, Node,
    client::{Curve, Error, TopicKey},
    testkit::Simulation,
};
use amesh_protocol::{envelope::Kind as AbefKind, sdk::Kind};
use futures_util::StreamExt;

use crate::support::{
    abef::{self, Abef, attachment},
    fisco,
    sdk::{Sdk, texts},
};

fn rule(publish: &[&str], subscribe: &[&str]) -> AccessRule {
    AccessRule::new(["pay.>"]).publish(publish).subscribe(subscribe)
}

/// Host 0 has the rule, and the others have none.
fn config(sim: &Simulation, rule: AccessRule) -> Config {
    abef::config(sim, |config| config.access([rule]))
}

async fn mesh(sim: &Simulation, count: usize, rule: AccessRule) -> Vec<Node> {
    let prepare = |host, plain: amesh::ConfigBuilder| match host {
        0 => Node::builder(config(sim, rule.clone())),
        _ => Node::builder(plain.build().unwrap()),
    };
    sim.mesh(count, prepare).await
}

#[test]
fn a_forbidden_publish_or_request_gets_106_on_every_port() {
    Simulation::run(1, async |sim| {
        let nodes = mesh(&sim, 1, rule(&["client:host5"], &["client:*"])).await;
        let mut subscriber = Sdk::subscriber(&sim, 0, &["pay.eur"]).await;
        let mut stock = Sdk::connect(&sim, 0).await;
        for kind in [Kind::MULTICAST, Kind::UNICAST] {
            assert_eq!(stock.call(kind, "pay.eur", "stock").await.result, 106);
        }
        for client in [sim.client(0).connect().await.unwrap(), nodes[0].client()] {
            assert_eq!(client.publish("pay.eur", "ours").await, Err(Error::Forbidden));
            assert_eq!(client.request("pay.eur", "ours").await, Err(Error::Forbidden));
            client.publish("payments", "no rule matches").await.unwrap();
        }
        // What it calls itself counts for nothing.
        let mut netty = Abef::named(&sim, "host5", "").await;
        netty.publish("pay.eur", "netty").await;
        assert_eq!(netty.result_of(&[("topic", "pay.eur")], "netty").await, Some(106));

        let billing = sim.client_of(5, [0]).connect().await.unwrap();
        billing.publish("pay.eur", "allowed").await.unwrap();
        assert_eq!(texts(&subscriber.drain().await), ["allowed"]);
        let status = nodes[0].status().await.unwrap();
        assert_eq!((status.denials["client_publish"], status.amop.failures["106"]), (8, 8));
    });
}

#[test]
fn a_forbidden_subscriber_is_told_gets_nothing_and_is_never_drawn() {
    Simulation::run(2, async |sim| {
        let nodes = mesh(&sim, 2, rule(&["client:*", "node:*"], &["client:host5"])).await;
        let ours = sim.client(0).connect().await.unwrap();
        for client in [&ours, &ours, &nodes[0].client()] {
            assert_eq!(client.subscribe("pay.eur").await.unwrap_err(), Error::Forbidden);
        }
        let mut stock = Sdk::subscriber(&sim, 0, &["pay.eur", "news"]).await;
        let mut netty = Abef::named(&sim, "netty", "").await;
        netty.send(AbefKind::Request, 4, &[("subscribe", "news,pay.eur")], "").await;
        let response = netty.receive().await;
        assert_eq!((response.session, attachment(&response, "result")), (4, Some("106")));
        assert!(attachment(&response, "amesh-refused").unwrap().contains("pay.eur"));

        let remote = sim.client(1).connect().await.unwrap();
        assert_eq!(remote.request("pay.eur", "").await, Err(Error::NoSubscriber));
        let billing = sim.client_of(5, [0]).connect().await.unwrap();
        let mut service = billing.subscribe("pay.eur").await.unwrap();
        sim.settle().await;
        for asker in [&ours, &remote].repeat(20) {
            let response = asker.publisher("pay.eur").unwrap().start_request("").await.unwrap();
            service.next().await.unwrap().reply("done").await.unwrap();
            assert_eq!(response.await.unwrap(), "done");
            asker.publish("pay.eur", "secret").await.unwrap();
            service.next().await.unwrap();
        }
        remote.publish("news", "open").await.unwrap();
        assert_eq!(texts(&stock.drain().await), ["open"]);
        assert_eq!(netty.receive().await.body, "open");
        assert_eq!(netty.result_of(&[("subscribe", "news")], "").await, None);
    });
}

#[test]
fn a_reply_needs_no_rule_in_either_direction() {
    Simulation::run(3, async |sim| {
        for (asker, responder, rule) in [
            (0, 1, rule(&["client:*"], &["node:host1"])),
            (1, 0, rule(&["node:host1"], &["client:*"])),
        ] {
            let nodes = mesh(&sim, 2, rule).await;
            crate::support::load::respond(&sim, responder, "pay.eur", "done").await;
            sim.settle().await;
            let client = sim.client(asker).connect().await.unwrap();
            assert_eq!(client.request("pay.eur", "").await.unwrap(), "done");
            futures_util::future::join_all(nodes.iter().map(Node::shutdown)).await;
        }
    });
}

#[test]
fn a_reload_applies_to_open_subscriptions_of_clients_and_peers() {
    Simulation::run(4, async |sim| {
        let everyone = ["client:*", "node:*"];
        let nodes = mesh(&sim, 2, rule(&everyone, &everyone)).await;
        let (here, there) =
            (sim.client(0).connect().await.unwrap(), sim.client(1).connect().await.unwrap());
        let mut local = here.subscribe("pay.eur").await.unwrap();
        let mut remote = there.subscribe("pay.eur").await.unwrap();
        let mut changes = local.watch_forbidden();
        let topics_there =
            async || nodes[1].status().await.unwrap().amop.topics[0].remote_subscribers;
        sim.settle().await;
        assert_eq!(topics_there().await, 1);

        nodes[0].reload(config(&sim, rule(&everyone, &[]))).await.unwrap();
        here.publish("pay.eur", "closed").await.unwrap();
        assert_eq!(changes.next().await, Some(true));
        sim.settle().await;
        assert_eq!(topics_there().await, 0);

        // The subscriber is back, but only a node that may publish hears of it.
        nodes[0].reload(config(&sim, rule(&["client:*"], &everyone))).await.unwrap();
        here.publish("pay.eur", "open").await.unwrap();
        assert_eq!(changes.next().await, Some(false));
        for subscription in [&mut local, &mut remote] {
            assert_eq!(subscription.next().await.unwrap().payload(), "open");
        }
        assert_eq!(topics_there().await, 0);

        nodes[0].reload(abef::config(&sim, |config| config)).await.unwrap();
        sim.wait_until(async || topics_there().await == 1).await;
        there.publish("pay.eur", "from there").await.unwrap();
        assert_eq!(local.next().await.unwrap().payload(), "from there");
        assert_eq!(nodes[0].switch().peers()[0].status().reconnects, 0);
    });
}

#[test]
fn rules_hold_after_the_router_and_the_registry_have_been_rebuilt() {
    Simulation::run(5, async |sim| {
        let nodes = mesh(&sim, 2, rule(&["client:*"], &["client:host5"])).await;
        let mut barred = [
            Sdk::subscriber(&sim, 0, &["pay.eur"]).await,
            Sdk::subscriber(&sim, 1, &["pay.eur"]).await,
        ];
        let billing = sim.client_of(5, [0]).connect().await.unwrap();
        let mut allowed = billing.subscribe("pay.eur").await.unwrap();
        for part in [amesh::testkit::Crash::Router, amesh::testkit::Crash::Registry] {
            sim.crash(&nodes[0], part);
        }
        sim.settle().await;
        billing.publish("pay.eur", "secret").await.unwrap();
        allowed.next().await.unwrap();
        for sdk in &mut barred {
            assert_eq!(sdk.drain().await, []);
        }
        assert_eq!(nodes[1].status().await.unwrap().amop.topics[0].remote_subscribers, 0);
    });
}

#[test]
fn a_private_topic_takes_only_the_publishers_that_a_rule_names() {
    Simulation::run(6, async |sim| {
        let nodes = mesh(&sim, 3, rule(&["node:host1"], &["client:*"])).await;
        let key = TopicKey::generate(Curve::Secp256k1);
        let here = sim.client(0).connect().await.unwrap();
        let mut holder = here.subscribe_private("pay.roll", key.clone()).await.unwrap();
        let publisher = async |host| {
            let client = sim.client(host).connect().await.unwrap();
            client.private_publisher("pay.roll", [key.public_key()]).await
        };
        assert_eq!(publisher(0).await.unwrap_err(), Error::Forbidden);
        let (friend, stranger) = (publisher(1).await.unwrap(), publisher(2).await.unwrap());
        friend.verified(1).await.unwrap();
        assert_eq!(stranger.verified(1).await, Err(Error::NotVerified(Default::default())));
        stranger.publish("forged").await.unwrap();
        friend.publish("real").await.unwrap();
        assert_eq!(holder.next().await.unwrap().payload(), "real");

        // A subscriber that is shut out loses its verdict, and is checked anew when it is let back in.
        nodes[0].reload(config(&sim, rule(&["node:host1"], &[]))).await.unwrap();
        friend.publish("too late").await.unwrap();
        sim.wait_until(async || friend.verdicts().passed == 0).await;
        nodes[0].reload(config(&sim, rule(&["node:host1"], &["client:*"]))).await.unwrap();
        friend.verified(1).await.unwrap();
        friend.publish("again").await.unwrap();
        assert_eq!(holder.next().await.unwrap().payload(), "again");
    });
}

#[test]
fn a_fisco_node_is_held_to_the_rules_too() {
    Simulation::run(7, async |sim| {
        let closed =
            |config: amesh::ConfigBuilder| config.access([rule(&["client:*"], &["client:*"])]);
        let (node, mut chain) = fisco::linked(&sim, closed).await;
        let client = node.client();
        let mut payments = client.subscribe("pay.eur").await.unwrap();
        let mut news = client.subscribe("news").await.unwrap();
        chain.list(&["pay.usd"]).await;
        sim.settle().await;
        assert_eq!(chain.fetch().await, ["news"]);
        assert_eq!(client.request("pay.usd", "").await, Err(Error::NoSubscriber));
        chain.post(Kind::UNICAST, "pay.eur", "").await;
        assert_eq!(chain.response().await.result, 106);
        chain.post(Kind::MULTICAST, "pay.eur", "").await;
        chain.post(Kind::MULTICAST, "news", "").await;
        let sender = news.next().await.unwrap().sender().unwrap().clone();
        assert_eq!((sender.node_id(), sender.client()), (node.switch().peers()[0].id(), None));
        assert!(payments.try_next().is_none());
    });
}

#[test]
fn a_denial_outlasts_a_cancelled_subscribe_and_a_lost_connection() {
    Simulation::run(8, async |sim| {
        let nodes = mesh(&sim, 1, rule(&[], &["client:*"])).await;
        let client = sim.client_of(5, [0]).connect().await.unwrap();
        let open = client.subscribe("pay.eur").await.unwrap();
        let mut changes = open.watch_forbidden();
        nodes[0].reload(config(&sim, rule(&[], &[]))).await.unwrap();
        assert_eq!(changes.next().await, Some(true));

        sim.link(5, 0).stall();
        let hurried = client.with_timeout(std::time::Duration::from_millis(10));
        assert_eq!(hurried.subscribe("pay.usd").await.unwrap_err(), Error::Timeout);
        let heal = async {
            sim.settle().await;
            sim.link(5, 0).heal();
        };
        assert_eq!(
            tokio::join!(client.subscribe("pay.usd"), heal).0.unwrap_err(),
            Error::Forbidden
        );

        let lost = client.next_disconnect();
        sim.link(5, 0).cut();
        lost.await;
        assert!(open.is_forbidden());
        nodes[0].reload(config(&sim, rule(&[], &["client:*"]))).await.unwrap();
        sim.link(5, 0).heal();
        assert_eq!(changes.next().await, Some(false));
    });
}
