//! A revocation list that one node is given reaches all, and only its CA can make one.

use std::{path::Path, time::Duration};

use amesh::{Config, Node, StartError, testkit::Simulation};
use amesh_protocol::{
    state::Key,
    tls::{Endpoint, RevocationList, SharedList, SharedLists, issue},
};
use tokio::time::sleep;

use crate::support::{
    peer::ScriptedPeer,
    sdk::Sdk,
    tls::{Draft, Holder, day, peer},
};

/// A root, and a member for each host. The last two are under the agency.
struct Members {
    root: Holder,
    agency: Holder,
    nodes: Vec<Holder>,
}

impl Members {
    fn new() -> Self {
        let root = Draft::ca("CN=root").self_signed();
        let agency = Draft::ca("CN=agency").by(&root);
        let member = |host| {
            Draft::node().named(&format!("n{host}")).by(if host < 4 { &root } else { &agency })
        };
        Self { nodes: (0..6).map(member).collect(), root, agency }
    }

    /// The host dials only `peers`, and has `list` in its file.
    fn config(
        &self,
        sim: &Simulation,
        host: usize,
        peers: &[usize],
        list: &str,
        store: Option<&Path>,
    ) -> Config {
        let issuers: &[_] = if host < 4 { &[] } else { &[&self.agency] };
        let mut credentials = self.nodes[host].config_credentials(issuers, &[&self.root]);
        if !list.is_empty() {
            credentials = credentials.with_crl_pem(list).unwrap();
        }
        let config = Config::builder(sim.p2p_address(host), credentials);
        let config = config.peers(peers.iter().map(|&peer| sim.p2p_address(peer)));
        store.into_iter().fold(config, |config, store| config.store_path(store)).build().unwrap()
    }

    async fn start(&self, sim: &Simulation, host: usize, peers: &[usize]) -> Node {
        sim.start(host, Node::builder(self.config(sim, host, peers, "", None))).await.unwrap()
    }
}

/// A list in the name of `named`, signed by `signer`, from `days` days after today.
fn list(named: &Holder, signer: &Holder, revoked: &[&Holder], days: i64) -> String {
    let entries = revoked.iter().flat_map(|it| {
        [it.certificate.serial().to_vec(), RevocationList::key_entry(it.certificate.public_key())]
    });
    let entries = Vec::from_iter(entries);
    issue::revocation_list(
        &named.certificate,
        &signer.key,
        entries.iter().map(Vec::as_slice),
        day(days),
    )
    .unwrap()
}

fn linked(node: &Node) -> Vec<String> {
    let peers = node.switch().peers();
    let mut names =
        Vec::from_iter(peers.iter().filter(|it| it.is_connected()).map(|it| it.name().to_owned()));
    names.sort();
    names
}

/// The state entry that says `signer` signed `list`, true or not.
fn entry(list: &str, signer: &Holder) -> (bytes::Bytes, Option<bytes::Bytes>) {
    let list = RevocationList::from_pem(list.as_bytes()).unwrap().remove(0);
    let shared = SharedList::new(list, signer.certificate.clone());
    (Key::RevocationList(&shared.key()).encode(), Some(shared.encode()))
}

#[test]
fn a_list_crosses_the_mesh_and_no_older_one_replaces_it() {
    let members = Members::new();
    let Members { root, nodes: holders, .. } = &members;
    let (old, new) = (list(root, root, &[], -1), list(root, root, &[&holders[3]], 0));
    Simulation::run(1, async |sim| {
        // A line: 0, 1, 2, and the one that will be revoked.
        let mut nodes = vec![members.start(&sim, 0, &[]).await];
        for host in 1..4 {
            nodes.push(members.start(&sim, host, &[host - 1]).await);
        }
        sim.wait_until(async || linked(&nodes[2]) == ["n1", "n3"]).await;
        nodes[0].reload(members.config(&sim, 0, &[], &new, None)).await.unwrap();
        sim.wait_until(async || linked(&nodes[2]) == ["n1"]).await;

        nodes[2].reload(members.config(&sim, 2, &[1], &old, None)).await.unwrap();
        let mut replayer = ScriptedPeer::join_as(
            &sim,
            4,
            2,
            &peer(holders[4].credentials(&[&members.agency], &[root])),
        )
        .await;
        replayer.change_state([entry(&old, root)]).await;
        sleep(Duration::from_secs(30)).await;
        assert_eq!(linked(&nodes[2]), ["n1"]);
        assert_eq!(nodes[2].status().await.unwrap().revocation_lists[0].entries, 2);

        // Only the CA can take it back, with a newer list.
        nodes[0]
            .reload(members.config(&sim, 0, &[], &list(root, root, &[], 1), None))
            .await
            .unwrap();
        sim.wait_until(async || linked(&nodes[2]) == ["n1", "n3"]).await;
    });
}

#[test]
fn a_member_cannot_revoke_outside_its_own_ca() {
    let members = Members::new();
    let Members { root, agency, nodes: holders } = &members;
    Simulation::run(2, async |sim| {
        let node = members.start(&sim, 0, &[]).await;
        let _others = [members.start(&sim, 1, &[0]).await, members.start(&sim, 5, &[0]).await];
        let mut liar =
            ScriptedPeer::join_as(&sim, 4, 0, &peer(holders[4].credentials(&[agency], &[root])))
                .await;
        let (victim, all) = (&holders[1], ["agency/n4", "agency/n5", "n1"]);
        let fake_root = Draft::ca("CN=root").self_signed();
        let deeper = Draft::ca("CN=root").by(agency);
        for (named, signer, claimed) in [
            (root, agency, root),
            (root, &fake_root, &fake_root),
            (root, &deeper, &deeper),
            (root, &holders[2], &holders[2]),
            // This one is taken, and counts only below the agency.
            (root, agency, agency),
        ] {
            liar.change_state([entry(&list(named, signer, &[victim], 0), claimed)]).await;
            liar.drain().await;
            assert_eq!(linked(&node), all);
            let lists = node.status().await.unwrap().revocation_lists;
            assert_eq!(lists.len(), usize::from(std::ptr::eq(claimed, agency)));
        }
        liar.change_state([entry(&list(agency, agency, &[&holders[5]], 1), agency)]).await;
        liar.drain().await;
        // It has just had a list taken, so this one waits.
        assert_eq!(linked(&node), all);
        while linked(&node) == all {
            liar.change_state([]).await;
            sleep(Duration::from_secs(1)).await;
        }
        assert_eq!(linked(&node), ["agency/n4", "n1"]);
    });
}

#[test]
fn a_list_survives_a_restart_and_a_damaged_copy_is_named() {
    let (members, store) = (Members::new(), tempfile::tempdir().unwrap());
    let revoked = list(&members.root, &members.root, &[&members.nodes[2]], 0);
    let folder = store.path().join("data/revoked");
    Simulation::run(3, async |sim| {
        let config =
            || Node::builder(members.config(&sim, 1, &[0], "", Some(&store.path().join("data"))));
        let _node = sim.start(1, config()).await.unwrap();
        let first = members.start(&sim, 0, &[]).await;
        sim.wait_until(async || linked(&first) == ["n1"]).await;
        assert!(!store.path().join("data").exists());
        first.reload(members.config(&sim, 0, &[], &revoked, None)).await.unwrap();
        let saved = || {
            folder
                .read_dir()
                .ok()?
                .map(|it| it.unwrap().path())
                .find(|it| it.extension().unwrap() == "crl")
        };
        sim.wait_until(async || saved().is_some()).await;
        sim.kill(0).await;
        sim.kill(1).await;

        let _node = sim.start(1, config()).await.unwrap();
        let outcast = members.start(&sim, 2, &[]).await;
        let refusal = outcast.switch().dial(sim.p2p_address(1).to_string()).await.unwrap_err();
        assert!(refusal.to_string().contains("revoked"), "{refusal}");

        sim.kill(1).await;
        let damaged = folder.join("another.crl");
        std::fs::write(&damaged, &revoked[..100]).unwrap();
        let error = sim.start(1, config()).await.unwrap_err();
        assert!(matches!(&error, StartError::Store { path, .. } if *path == damaged), "{error}");
    });
}

#[test]
fn a_client_cas_list_reaches_the_nodes_that_trust_it_and_no_other() {
    let ca = Draft::ca("CN=bank clients").self_signed();
    let (port, client) = (Draft::node().by(&ca), Draft::node().by(&ca));
    Simulation::run(4, async |sim| {
        let config = |host, list: Option<String>| {
            let credentials = port.config_credentials(&[], &[&ca]);
            let credentials =
                list.into_iter().fold(credentials, |it, list| it.with_crl_pem(list).unwrap());
            let config = sim.config(host).peers([sim.p2p_address(0)]);
            if host < 2 { config.sdk(sim.sdk_address(host), credentials) } else { config }
                .build()
                .unwrap()
        };
        let mut nodes = Vec::new();
        for host in 0..3 {
            nodes.push(sim.start(host, Node::builder(config(host, None))).await.unwrap());
        }
        let tls = Endpoint::sdk_client(client.credentials(&[], &[&ca]), false);
        let mut sdk = Sdk::connect_as(&sim, 1, 1, &tls).await.unwrap();
        sdk.handshake("test").await;
        nodes[0].reload(config(0, Some(ca.revoke(&client)))).await.unwrap();
        sdk.closed().await;
        assert!(sim.elapsed() < Duration::from_secs(5), "it was closed for being idle");
        assert!(nodes[2].status().await.unwrap().revocation_lists.is_empty());
    });
}

#[test]
fn no_list_is_taken_from_below_an_intermediate_or_from_a_revoked_or_expired_ca() {
    let Members { root, agency, .. } = &Members::new();
    let (below, expired) =
        (Draft::ca("CN=below").by(agency), Draft::ca("CN=old").days(-9, -1).by(root));
    let ca_file = [root, agency].map(|ca| ca.certificate.clone());
    let mut held = SharedLists::default();
    let check = |held: &SharedLists, ca: &Holder, revoked: &[&Holder], ca_file| {
        held.check(&entry(&list(ca, ca, revoked, 0), ca).1.unwrap(), ca_file, day(0))
    };
    assert!(
        check(&held, &below, &[], &ca_file).is_none()
            && check(&held, &expired, &[], &ca_file).is_none()
    );
    assert!(check(&held, agency, &[], &ca_file[..1]).is_some());
    held.insert(check(&held, root, &[agency], &ca_file[..1]).unwrap());
    assert!(check(&held, agency, &[], &ca_file[..1]).is_none());
}
