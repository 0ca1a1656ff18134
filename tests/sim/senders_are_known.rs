//! Each message and reply says who sent it, and nodes go by their certificates' names.

use amesh::{Config, Node, client::Sender, testkit::Simulation};
use amesh_protocol::{envelope::Kind as AbefKind, sdk::Kind};

use crate::support::{
    abef::{self, Abef, attachment},
    sdk::{Sdk, plain_mesh},
    tls::{Draft, Holder},
};

fn who(sender: Option<&Sender>) -> (&str, Option<&str>) {
    sender.map(|sender| (sender.node(), sender.client())).unwrap()
}

#[test]
fn messages_and_replies_name_their_node_and_client() {
    Simulation::run(1, async |sim| {
        let nodes = plain_mesh(&sim, 2).await;
        let service = sim.client_of(7, [0]).connect().await.unwrap();
        let mut inbox = service.subscribe("t").await.unwrap();
        let senders = [
            (sim.client_of(5, [0]).connect().await.unwrap(), 0, Some("host5")),
            (sim.client_of(5, [1]).connect().await.unwrap(), 1, Some("host5")),
            (sim.client_of(6, [1]).connect().await.unwrap(), 1, Some("host6")),
            (nodes[1].client(), 1, None),
        ];
        sim.settle().await;
        for (client, host, name) in senders.iter().chain(&senders) {
            client.publish("t", "").await.unwrap();
            let response = client.publisher("t").unwrap().start_request("").await.unwrap();
            for _ in 0..2 {
                let message = inbox.next().await.unwrap();
                assert_eq!(who(message.sender()), (nodes[*host].name(), *name));
                assert_eq!(message.sender().unwrap().node_id(), nodes[*host].id());
                message.reply("").await.unwrap();
            }
            assert_eq!(who(response.reply().await.unwrap().sender()), ("host0", Some("host7")));
        }
    });
}

#[test]
fn an_abef_client_sees_senders_and_cannot_forge_one() {
    Simulation::run(2, async |sim| {
        let prepare =
            |host, config| Node::builder(abef::with_port(&sim, host, config).build().unwrap());
        let nodes = sim.mesh(2, prepare).await;
        let mut netty = Abef::named(&sim, "treasury", "t").await;
        let remote = sim.client(1).connect().await.unwrap();
        let mut inbox = remote.subscribe("u").await.unwrap();
        sim.settle().await;

        let forged = [("topic", "u"), ("from-node", "host1"), ("from-client", "x"), ("by", "x")];
        netty.send(AbefKind::Request, 1, &forged, "").await;
        let request = inbox.next().await.unwrap();
        assert_eq!(who(request.sender()), ("host0", None));
        request.reply("").await.unwrap();
        remote.publish("t", "").await.unwrap();
        let id = nodes[1].id().to_string();
        for _ in 0..2 {
            let envelope = netty.receive().await;
            let from =
                ["from-node", "from-node-id", "from-client"].map(|key| attachment(&envelope, key));
            assert_eq!(from, [Some("host1"), Some(&*id), Some("host1")]);
        }
    });
}

#[test]
fn a_client_that_has_not_asked_gets_the_same_frames_as_ever() {
    Simulation::run(3, async |sim| {
        let nodes = plain_mesh(&sim, 1).await;
        for client_type in ["java-sdk", "amesh"] {
            let mut sdk = Sdk::subscriber(&sim, 0, &["t"]).await;
            sdk.handshake(client_type).await;
            nodes[0].client().publish("t", "hello").await.unwrap();
            let frames = sdk.drain().await;
            assert_eq!(Vec::from_iter(frames.iter().map(|it| it.kind)), [Kind::MULTICAST]);
            assert_eq!(frames[0].body, "\x02thello");
        }
    });
}

#[test]
fn the_status_has_certificate_names_beside_what_clients_call_themselves() {
    Simulation::run(4, async |sim| {
        let nodes = plain_mesh(&sim, 2).await;
        let mut sdk = Sdk::connect_from(&sim, 5, 0).await.unwrap();
        sdk.handshake("bankA-treasury").await;
        let status = nodes[0].status().await.unwrap();
        let client = &status.amop.clients[0];
        assert_eq!(
            (client.certificate_name.as_deref(), &*client.name),
            (Some("host5"), "bankA-treasury")
        );
        assert_eq!((&*status.name, status.peers[0].name.as_deref()), ("host0", Some("host1")));
        // A peer that is down keeps its name.
        nodes[1].shutdown().await;
        sim.settle().await;
        assert_eq!(nodes[0].status().await.unwrap().peers[0].name.as_deref(), Some("host1"));
    });
}

#[test]
fn a_peer_that_comes_back_under_another_name_joins_afresh() {
    let root = Draft::ca("CN=root").self_signed();
    let [own, bank] = ["own", "bank"].map(|name| Draft::node().named(name).by(&root));
    let renamed = Draft::node().named("shop").with_key_of(&bank).by(&root);
    Simulation::run(5, async |sim| {
        let config = |host, holder: &Holder| {
            let credentials = holder.config_credentials(&[], &[&root]);
            Config::builder(sim.p2p_address(host), credentials)
                .peers([sim.p2p_address(0)])
                .build()
                .unwrap()
        };
        let node = sim.start(0, Node::builder(config(0, &own))).await.unwrap();
        let other = sim.start(1, Node::builder(config(1, &bank))).await.unwrap();
        let is_linked_as =
            |name| node.switch().peers().iter().any(|it| it.is_connected() && it.name() == name);
        sim.wait_until(async || is_linked_as("bank")).await;
        assert_eq!(other.reload(config(1, &renamed)).await.unwrap(), ["the node's name"]);
        sim.link(0, 1).cut();
        sim.settle().await;
        sim.link(0, 1).heal();
        sim.wait_until(async || is_linked_as("shop")).await;
    });
}
