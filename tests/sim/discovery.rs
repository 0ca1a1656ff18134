//! Nodes dial those that their peers tell of, and every node behind one name.

use std::time::Duration;

use amesh::{Node, NodeId, testkit::Simulation};
use amesh_protocol::mesh::{Entry, Neighbour};
use tokio::time::sleep;

use crate::support::{
    peer::ScriptedPeer,
    relays::{links, path, start},
};

/// Every host knows only the address of host 0.
const SEED: &[(usize, usize)] = &[(1, 0), (2, 0), (3, 0)];

#[test]
fn a_new_member_needs_one_address_and_the_allow_lists_still_decide() {
    Simulation::run(1, async |sim| {
        let newcomer = sim.config(3).build().unwrap().node_id();
        let nodes = start(&sim, SEED, &[], |host, config| match host {
            2 => config.deny_nodes([newcomer]),
            _ => config.discover(host == 3),
        })
        .await;
        assert_eq!(
            [path(&nodes, 3, 1), path(&nodes, 3, 2), path(&nodes, 1, 2)],
            [Some(vec![]), None, None]
        );
        let unlinked = nodes[3].status().await.unwrap().mesh.unlinked;
        assert!(
            unlinked[0]
                .cause
                .contains("dialling 10.0.0.3:30300 failed: the peer says: not allowed"),
            "{unlinked:?}"
        );

        // An address that has worked outlasts the peer that told of it.
        for host in [0, 1] {
            nodes[host].shutdown().await;
        }
        sleep(Duration::from_secs(100)).await;
        let back = sim.start(1, Node::builder(sim.config(1).build().unwrap())).await.unwrap();
        sleep(Duration::from_secs(11)).await;
        assert_eq!(links(&back), 1);
    });
}

#[test]
fn a_node_is_dialled_where_it_advertises_and_else_reached_through_a_relay() {
    Simulation::run(2, async |sim| {
        sim.set_name("one.test", 1);
        let nodes = start(&sim, SEED, &[0], |host, config| match host {
            1 => config.advertise(["nowhere.test:1", "one.test:30300"]),
            2 => config.advertise([""; 0]),
            _ => config.discover(true),
        })
        .await;
        assert_eq!([path(&nodes, 3, 1), path(&nodes, 3, 2)], [Some(vec![]), Some(vec![0])]);
        assert_eq!(sim.link(2, 3).dials(), 0);
    });
}

#[test]
fn a_liar_has_few_addresses_dialled_and_does_not_keep_an_honest_one_waiting() {
    Simulation::run(3, async |sim| {
        let nodes = start(&sim, &[(1, 0)], &[], |_, config| config.discover(true)).await;
        let mut liar = ScriptedPeer::join(&sim, 9, 1).await;
        let invented = (0..3000_u32).map(|number| {
            let id = NodeId::from_bytes(&number.to_be_bytes().repeat(8)).unwrap();
            let addresses = vec![format!("{}:{}", sim.ip(20), 1 + number)];
            let (key, value) =
                Entry::Link(id, Neighbour { addresses, ..Neighbour::default() }).encode();
            (key, Some(value))
        });
        liar.change_state(invented).await;
        sleep(Duration::from_secs(3)).await;
        let config = sim.config(2).peers([sim.p2p_address(0)]).build().unwrap();
        let honest = sim.start(2, Node::builder(config)).await.unwrap();
        sleep(Duration::from_secs(2)).await;
        assert!(nodes[1].switch().peer(honest.id()).is_some());
        assert!((10..=50).contains(&sim.link(1, 20).dials()), "{}", sim.link(1, 20).dials());
    });
}

#[test]
fn loopback_and_link_local_addresses_from_another_host_are_never_dialled() {
    Simulation::run(4, async |sim| {
        // The simulated hosts with the addresses 127.0.0.1 and 169.254.0.1.
        let (loopback, link_local) = (0x7500_0000, 0x9ffe_0000);
        let nodes = start(&sim, &[(1, 0)], &[], |_, config| config.discover(true)).await;
        sim.set_name("inner.test", loopback);
        let mut liar = ScriptedPeer::join(&sim, 9, 1).await;
        let mut addresses = Vec::from_iter(
            [loopback, link_local, 20].map(|host| sim.p2p_address(host).to_string()),
        );
        addresses.push("inner.test:30300".to_owned());
        assert_eq!(addresses[..2], ["127.0.0.1:30300", "169.254.0.1:30300"]);
        let (key, value) =
            Entry::Link([7; 32].into(), Neighbour { addresses, ..Neighbour::default() }).encode();
        liar.change_state([(key, Some(value))]).await;
        sleep(Duration::from_secs(5)).await;
        let is_dialled = |host| sim.link(1, host).dials() + sim.link(0, host).dials() > 0;
        assert_eq!([loopback, link_local, 20].map(is_dialled), [false, false, true]);
        drop(nodes);
    });
}

#[test]
fn a_name_with_several_addresses_links_to_each_node_as_they_come_and_go() {
    Simulation::run(5, async |sim| {
        let start = async |host, peers: &[&str]| {
            sim.start(host, Node::builder(sim.config(host).peers(peers).build().unwrap()))
                .await
                .unwrap()
        };
        sim.set_name_of_several("mesh.test", 0..3);
        let mut nodes = Vec::new();
        for host in 0..3 {
            nodes.push(start(host, &["mesh.test:30300"]).await);
        }
        sleep(Duration::from_secs(1)).await;
        for node in &nodes {
            assert_eq!((links(node), node.status().await.unwrap().peers.len()), (2, 2));
        }

        nodes.pop().unwrap().shutdown().await;
        let newcomer = start(3, &[]).await;
        sim.set_name_of_several("mesh.test", [0, 1, 3]);
        sleep(Duration::from_secs(16)).await;
        assert_eq!((links(&newcomer), nodes[1].status().await.unwrap().peers.len()), (2, 2));

        sim.set_name("mesh.test", 3);
        sleep(Duration::from_secs(16)).await;
        newcomer.shutdown().await;
        let back = start(3, &[]).await;
        sleep(Duration::from_secs(3)).await;
        assert_eq!(links(&back), 2);
    });
}

#[test]
fn a_node_that_is_back_after_a_long_outage_is_dialled_as_soon_as_a_peer_has_it() {
    Simulation::run(6, async |sim| {
        let nodes = start(&sim, &SEED[..2], &[], |host, config| config.discover(host == 1)).await;
        nodes[2].shutdown().await;
        sleep(Duration::from_secs(240)).await;
        let config = sim.config(2).peers([sim.p2p_address(0)]).build().unwrap();
        let back = sim.start(2, Node::builder(config)).await.unwrap();
        sleep(Duration::from_secs(1)).await;
        assert_eq!(links(&back), 2);
    });
}

#[test]
fn allow_ips_limits_the_learnt_addresses_that_are_dialled() {
    Simulation::run(7, async |sim| {
        let nodes = start(&sim, SEED, &[], |host, config| match host {
            1 => config.discover(true).allow_ips([sim.ip(2)]),
            _ => config,
        })
        .await;
        assert_eq!((path(&nodes, 1, 2), sim.link(1, 3).dials()), (Some(vec![]), 0));
    });
}

#[test]
fn a_peer_on_this_host_cannot_pass_on_a_name_that_leads_to_loopback() {
    Simulation::run(8, async |sim| {
        // These hosts have the addresses from 127.0.0.1.
        let [own, teller, named, literal] = [0, 1, 2, 3].map(|host| 0x7500_0000 + host);
        let _node = sim
            .start(own, Node::builder(sim.config(own).discover(true).build().unwrap()))
            .await
            .unwrap();
        sim.set_name("inner.test", named);
        let addresses = vec!["inner.test:1".to_owned(), sim.p2p_address(literal).to_string()];
        let (key, value) =
            Entry::Link([7; 32].into(), Neighbour { addresses, ..Neighbour::default() }).encode();
        let mut teller = ScriptedPeer::join(&sim, teller, own).await;
        teller.change_state([(key, Some(value))]).await;
        sleep(Duration::from_secs(2)).await;
        assert_eq!([named, literal].map(|host| sim.link(own, host).dials() > 0), [false, true]);
    });
}
