//! `amesh init`, `cert` and `key`, judged by whether what they write can connect.

use std::{fs, path::PathBuf, process::Command};

use amesh::{Config, Node};
use amesh_protocol::{
    private::{TopicKey, TopicPublicKey},
    tls::{
        Certificate, Endpoint, PrivateKey, Purpose, RevocationList, TlsFailure, issue, server_name,
    },
};
use tempfile::TempDir;
use tokio::{io::AsyncReadExt, net::TcpStream};
use tokio_rustls::TlsConnector;

use crate::support::{
    self,
    process::{amesh, fail, succeed},
    tls::{Draft, day, handshake, handshake_with, peer, read},
};

/// A scratch folder to run commands in.
struct Shell(TempDir);

impl Shell {
    /// With a network of two nodes in `mesh`.
    fn with_mesh(options: &str) -> Self {
        let shell = Self(TempDir::new().unwrap());
        shell.run(&format!("init mesh --nodes 2 --sdk-key-type p256 {options}"));
        shell
    }

    fn command(&self, line: &str) -> Command {
        let mut command = amesh(line.split_whitespace());
        command.current_dir(self.0.path());
        command
    }

    #[track_caller]
    fn run(&self, line: &str) -> String {
        succeed(&mut self.command(line))
    }

    #[track_caller]
    fn refuses(&self, line: &str, cause: &str) {
        let error = fail(&mut self.command(line), 2);
        assert!(error.contains(cause), "{line}: {error}");
    }

    fn path(&self, path: &str) -> PathBuf {
        self.0.path().join(path)
    }

    fn text(&self, path: &str) -> String {
        fs::read_to_string(self.path(path)).unwrap()
    }

    fn node(&self, dir: &str) -> Endpoint {
        peer(read(&self.path(dir), "node"))
    }

    fn sdk_port(&self, dir: &str) -> Endpoint {
        Endpoint::sdk_port(read(&self.path(dir), "sdk-port"), false)
    }

    fn client(&self, dir: &str) -> Endpoint {
        Endpoint::sdk_client(read(&self.path(dir), "sdk"), true)
    }

    fn copy(&self, from: &str, to: &str) {
        fs::create_dir_all(self.path(to)).unwrap();
        for file in fs::read_dir(self.path(from)).unwrap().map(Result::unwrap) {
            fs::copy(file.path(), self.path(to).join(file.file_name())).unwrap();
        }
    }

    /// The SDK port of node 0, with the network's revocation list.
    fn guarded_port(&self) -> Endpoint {
        let list = self.text("mesh/ca/revoked.crl");
        let credentials = read(&self.path("mesh/node0"), "sdk-port").with_crls(list.as_bytes());
        Endpoint::sdk_port(credentials.unwrap(), false)
    }

    fn certificate(&self, path: &str) -> Certificate {
        Certificate::from_pem(self.text(path).as_bytes()).unwrap().remove(0)
    }

    /// The states that `cert list` shows for the member `name`.
    fn states(&self, name: &str) -> Vec<String> {
        let list = self.run("cert list mesh");
        let rows = list.lines().filter(|row| row.contains(name));
        rows.map(|row| row.split_whitespace().nth_back(1).unwrap().to_owned()).collect()
    }

    #[track_caller]
    fn assert_secret(&self, path: &str) {
        let metadata = fs::metadata(self.path(path)).unwrap();
        #[cfg(unix)]
        assert_eq!(std::os::unix::fs::MetadataExt::mode(&metadata) & 0o777, 0o600, "{path}");
    }
}

#[test]
fn init_writes_nodes_that_link_and_clients_that_reach_any_of_them() {
    for (key_type, digits) in [("ed25519", 64), ("secp256k1", 128)] {
        let shell = Shell::with_mesh(&format!("--key-type {key_type} --base-port 9000"));
        handshake(&shell.node("mesh/node0"), &shell.node("mesh/node1")).connected();
        handshake(&shell.sdk_port("mesh/node0"), &shell.client("mesh/node1/sdk")).connected();
        for key in ["ca/node-ca", "ca/sdk-ca", "node1/node", "node1/sdk-port", "node1/sdk/sdk"] {
            shell.assert_secret(&format!("mesh/{key}.key"));
        }
        let id = shell.run("cert show --id mesh/node1/node.crt");
        assert_eq!(id.trim().len(), digits);
        let report = shell.run("check -c mesh/node1/config.toml");
        for part in [&id, "p2p      127.0.0.1:9010", ":9011", ":9012", "peers    127.0.0.1:9000\n"]
        {
            assert!(report.contains(part), "{part}: {report}");
        }
    }
}

#[test]
fn a_client_can_pose_neither_as_a_node_nor_as_its_port() {
    let shell = Shell(TempDir::new().unwrap());
    // The client's key is of a type that a node could have, and it trusts the nodes.
    shell.run("init mesh --nodes 1 --key-type secp256k1 --sdk-key-type secp256k1");
    let honest = shell.client("mesh/node0/sdk");
    let posing = Endpoint::sdk_port(read(&shell.path("mesh/node0/sdk"), "sdk"), false);
    assert_eq!(handshake(&posing, &honest).client, Err(TlsFailure::WrongPurpose(Purpose::Server)));

    fs::copy(shell.path("mesh/node0/ca.crt"), shell.path("mesh/node0/sdk/ca.crt")).unwrap();
    let posing = peer(read(&shell.path("mesh/node0/sdk"), "sdk")).client_config();
    assert_eq!(
        handshake_with(&shell.node("mesh/node0"), posing).refusal(),
        TlsFailure::WrongPurpose(Purpose::Server)
    );
}

#[test]
fn init_overwrites_nothing_and_leaves_nothing_half_made() {
    let shell = Shell::with_mesh("");
    let key = shell.text("mesh/node1/node.key");
    fs::remove_dir_all(shell.path("mesh/ca")).unwrap();
    fs::remove_dir_all(shell.path("mesh/node0")).unwrap();
    shell.refuses("init mesh --sdk-key-type p256", "already exists");
    assert_eq!(shell.text("mesh/node1/node.key"), key);
    assert!(!shell.path("mesh/ca").exists());

    shell.refuses("init other --nodes 3 --base-port 65520", "65536");
    shell.refuses("init other --nodes 3 --hosts a,b", "--hosts names 2");
    shell.refuses("init other --hosts a:1,a:1", "two nodes have the address");
    shell.refuses("init other --hosts a\"b", "not a host and port");
    assert!(!shell.path("other").exists());
}

#[test]
fn hosts_make_nodes_that_listen_beyond_loopback() {
    let shell = Shell::with_mesh("--hosts a.example,[2001:db8::1]:9000");
    let report = shell.run("check -c mesh/node0") + &shell.run("check -c mesh/node1");
    for part in [
        "0.0.0.0:7400",
        "[::]:9001",
        "http://127.0.0.1:9002",
        " a.example:7400\n",
        " [2001:db8::1]:9000\n",
    ] {
        assert!(report.contains(part), "{part}: {report}");
    }
}

#[test]
fn members_added_later_connect() {
    let shell = Shell::with_mesh("--key-type secp256k1");
    shell.run("cert add-node mesh");
    let report = shell.run("check -c mesh/node2");
    assert!(
        report.contains("127.0.0.1:7420") && report.contains("127.0.0.1:7400, 127.0.0.1:7410\n"),
        "{report}"
    );
    handshake(&shell.node("mesh/node0"), &shell.node("mesh/node2")).connected();
    shell.refuses("cert add-node mesh --name ../out", "cannot be the name");

    shell.run("cert add-client mesh 账单,OU=node");
    handshake(&shell.sdk_port("mesh/node2"), &shell.client("账单,OU=node")).connected();
    assert!(
        shell.run("cert show 账单,OU=node/sdk.crt").contains("subject  CN=账单\\,OU=node,OU=sdk\n")
    );
    shell.refuses("cert add-client mesh 账单,OU=node", "already exists");
    shell.refuses("cert add-client mesh/node0 app", "amesh init");
}

#[test]
fn a_member_joins_by_request_and_keeps_its_key() {
    let shell = Shell::with_mesh("");
    shell.run("cert request bank");
    shell.run("cert request bank --role sdk-port --key-type p256");
    shell.assert_secret("bank/node.key");
    shell.run("cert request shop --key-type p384");
    shell.run("cert sign mesh shop/node.csr --role node");
    handshake(&shell.node("mesh/node0"), &shell.node("shop")).connected();
    shell.run("cert sign mesh bank/node.csr --role node");
    shell.run("cert sign mesh bank/sdk-port.csr --role sdk-port");
    handshake(&shell.node("mesh/node0"), &shell.node("bank")).connected();
    handshake(&shell.sdk_port("bank"), &shell.client("mesh/node0/sdk")).connected();

    let label = "CERTIFICATE REQUEST";
    let mut request =
        amesh_protocol::tls::pem::decode(shell.text("bank/node.csr").as_bytes(), label)
            .unwrap()
            .remove(0);
    let name = request.windows(4).position(|bytes| bytes == b"bank").unwrap();
    request[name] = b't';
    fs::write(shell.path("altered.csr"), amesh_protocol::tls::pem::encode(label, &request))
        .unwrap();
    shell.refuses("cert sign mesh altered.csr --role node", "bad signature");
}

#[test]
fn renewing_keeps_the_node_id() {
    let shell = Shell::with_mesh("--days 5");
    let before = shell.node("mesh/node0");
    shell.run("init other --nodes 1 --sdk-key-type p256");
    shell.refuses("cert renew mesh mesh/node0/node.crt other/node0/node.crt", "not a member's");
    shell.refuses("cert renew mesh mesh/node0/ca.crt", "not a member's");
    assert_eq!(shell.node("mesh/node0").expiry(), before.expiry());

    let both = shell.text("mesh/node0/node.crt") + &shell.text("mesh/node0/node.key");
    std::fs::write(shell.path("both.pem"), &both).unwrap();
    shell.refuses("cert renew mesh both.pem", "also holds a key");
    assert_eq!(shell.text("both.pem"), both);

    shell.run("cert renew mesh mesh/node0/node.crt mesh/node0/sdk-port.crt --days 400");
    let after = shell.node("mesh/node0");
    assert_eq!(after.node_id(), before.node_id());
    assert!((day(399)..=day(400)).contains(&after.expiry()));
    assert!(!shell.run("check -c mesh/node0").contains("warning"));
    handshake(&after, &shell.node("mesh/node1")).connected();
}

#[test]
fn a_node_added_on_another_machine_is_known_to_the_next() {
    let shell = Shell::with_mesh("");
    shell.run("cert add-node mesh --host d.example");
    shell.run("cert add-node mesh --host e.example --name last");
    assert!(shell.text("mesh/last/config.toml").contains("d.example"));
}

#[test]
fn revocations_add_up() {
    let shell = Shell::with_mesh("");
    shell.run("cert add-node mesh");
    shell.run("cert revoke mesh mesh/node1/node.crt mesh/node1/sdk/sdk.crt");
    shell.run("cert revoke mesh mesh/node2/node.crt");
    let list = shell.text("mesh/ca/revoked.crl");
    let ours = |stem| read(&shell.path("mesh/node0"), stem).with_crls(list.as_bytes()).unwrap();
    let (node, port) = (peer(ours("node")), Endpoint::sdk_port(ours("sdk-port"), false));
    for revoked in ["mesh/node1", "mesh/node2"] {
        assert_eq!(handshake(&node, &shell.node(revoked)).refusal(), TlsFailure::Revoked);
    }
    assert_eq!(handshake(&port, &shell.client("mesh/node1/sdk")).refusal(), TlsFailure::Revoked);
    handshake(&port, &shell.client("mesh/node2/sdk")).connected();
    shell.refuses("cert renew mesh mesh/node1/node.crt", "revoked");
}

#[test]
fn revoking_shuts_out_every_certificate_of_the_key() {
    for has_record in [true, false] {
        let shell = Shell::with_mesh("");
        shell.run("cert request billing --role client --key-type p256");
        shell.run("cert sign mesh billing/sdk.csr --role client");
        shell.copy("billing", "earlier");
        shell.run("cert renew mesh billing/sdk.crt");
        assert_eq!(shell.states("billing"), ["valid", "valid"]);
        if !has_record {
            fs::remove_dir_all(shell.path("mesh/ca/issued")).unwrap();
            assert!(shell.run("cert list mesh").contains("no record yet"));
        }
        assert_eq!(shell.states("node1"), ["valid"; 3]);

        shell.run("cert revoke mesh billing/sdk.crt");
        for copy in ["billing", "earlier"] {
            let refusal = handshake(&shell.guarded_port(), &shell.client(copy)).refusal();
            assert_eq!(refusal, TlsFailure::Revoked);
            shell.refuses(&format!("cert renew mesh {copy}/sdk.crt"), "key is revoked");
        }
        shell.refuses("cert sign mesh billing/sdk.csr --role node", "key is revoked");
        handshake(&shell.guarded_port(), &shell.client("mesh/node1/sdk")).connected();
        assert_eq!(shell.states("billing"), vec!["revoked"; 1 + usize::from(has_record)]);

        // Software that knows only serial numbers needs the record.
        let lists = RevocationList::from_pem(shell.text("mesh/ca/revoked.crl").as_bytes()).unwrap();
        let earlier = shell.certificate("earlier/sdk.crt");
        assert_eq!(lists[0].serials().any(|serial| serial == earlier.serial()), has_record);
    }
}

#[test]
fn a_lost_certificate_is_revoked_from_the_record() {
    let shell = Shell::with_mesh("");
    shell.run("cert add-client mesh laptop");
    let list = shell.run("cert list mesh");
    let serial =
        list.lines().find(|row| row.contains("laptop")).unwrap().rsplit(' ').next().unwrap();
    shell.refuses(&format!("cert renew mesh mesh/ca/issued/{serial}.crt"), "the CA's record");
    shell.run(&format!("cert revoke mesh mesh/ca/issued/{serial}.crt"));
    assert_eq!(
        handshake(&shell.guarded_port(), &shell.client("laptop")).refusal(),
        TlsFailure::Revoked
    );
}

#[test]
fn a_list_of_serial_numbers_alone_gains_their_keys() {
    let shell = Shell::with_mesh("");
    shell.copy("mesh/node1/sdk", "earlier");
    shell.run("cert renew mesh mesh/node1/sdk/sdk.crt");
    fs::remove_dir_all(shell.path("mesh/ca/issued")).unwrap();
    let (ca, renewed) =
        (shell.certificate("mesh/ca/sdk-ca.crt"), shell.certificate("mesh/node1/sdk/sdk.crt"));
    let key = PrivateKey::from_pem(shell.text("mesh/ca/sdk-ca.key").as_bytes()).unwrap();
    let list = issue::revocation_list(&ca, &key, [renewed.serial()], day(0)).unwrap();
    fs::write(shell.path("mesh/ca/revoked.crl"), list).unwrap();

    shell.refuses("cert renew mesh earlier/sdk.crt", "key is revoked");
    shell.run("cert revoke mesh mesh/node1/node.crt");
    assert_eq!(
        handshake(&shell.guarded_port(), &shell.client("earlier")).refusal(),
        TlsFailure::Revoked
    );
}

#[test]
fn check_warns_of_a_list_that_revokes_nothing_here() {
    let shell = Shell::with_mesh("");
    shell.run("init other --nodes 1 --sdk-key-type p256");
    shell.run("cert revoke other other/node0/node.crt");
    shell.run("cert revoke mesh mesh/node1/node.crt mesh/node1/sdk/sdk.crt");
    let check = |p2p: &str, sdk: &str| {
        let listen = "listen = '127.0.0.1:0'";
        let config = format!("[p2p]\n{listen}\n{p2p}\n[sdk]\n{listen}\n{sdk}\n");
        fs::write(shell.path("mesh/node0/config.toml"), config).unwrap();
        shell.run("check -c mesh/node0")
    };
    let ours = "crl = '../ca/revoked.crl'";
    assert!(!check(ours, ours).contains("warning"));
    // A list counts on every port, wherever it is named.
    assert!(!check(ours, "").contains("warning"));
    assert!(check("crl = '../../other/ca/revoked.crl'", ours).contains("matches no CA"));
}

#[test]
fn check_warns_while_clients_could_join_as_nodes() {
    let shell = Shell::with_mesh("");
    let root = Draft::ca("CN=company").self_signed();
    let clients = Draft::ca("CN=clients").by(&root);
    let (node, port) = (Draft::node().by(&root), Draft::node().by(&clients));
    for (name, pem) in [
        ("node.crt", node.certificate.pem()),
        ("node.key", node.key.pem().to_owned()),
        ("ca.crt", root.certificate.pem()),
        ("sdk-port.crt", port.certificate.pem()),
        ("sdk-port.key", port.key.pem().to_owned()),
        ("sdk-ca.crt", clients.certificate.pem()),
    ] {
        fs::write(shell.path("mesh/node0").join(name), pem).unwrap();
    }
    assert!(shell.run("check -c mesh/node0").contains("list the nodes' IDs in p2p.allow_nodes"));
    assert!(!shell.run("check -c mesh/node1").contains("warning"));
    let list = format!("[p2p]\nallow_nodes = '{}'", shell.node("mesh/node0").node_id().unwrap());
    let config = shell.text("mesh/node0/config.toml").replace("[p2p]", &list);
    fs::write(shell.path("mesh/node0/config.toml"), config).unwrap();
    assert!(!shell.run("check -c mesh/node0").contains("warning"));

    for (layout, is_shared) in [("secp256k1", true), ("rsa-ca", true), ("rsa-channel", false)] {
        let report =
            succeed(amesh(["check", "-c"]).arg(support::tls::fixture(layout).join("node0")));
        assert_eq!(report.contains("IDs in [certificate_whitelist]"), is_shared, "{report}");
    }
}

#[test]
fn a_ca_is_rotated_to_an_outside_intermediate() {
    let shell = Shell::with_mesh("");
    let root = Draft::ca("CN=corporate").self_signed();
    let middle = Draft::ca("CN=messaging").by(&root);
    let both = shell.text("mesh/ca/node-ca.crt") + &root.certificate.pem();
    fs::write(shell.path("mesh/ca/node-ca.crt"), middle.certificate.pem() + &both).unwrap();
    fs::write(shell.path("mesh/ca/node-ca.key"), middle.key.pem()).unwrap();
    for node in ["node0", "node1"] {
        fs::write(shell.path(&format!("mesh/{node}/ca.crt")), &both).unwrap();
    }
    shell.run("cert renew mesh mesh/node0/node.crt");
    assert!(shell.run("cert show mesh/node0/node.crt").contains("issuer   CN=messaging"));
    assert_eq!(shell.node("mesh/node0").expiry(), root.certificate.not_after());
    handshake(&shell.node("mesh/node0"), &shell.node("mesh/node1")).connected();
}

#[test]
fn key_writes_a_matching_pair_once() {
    let shell = Shell(TempDir::new().unwrap());
    for (line, stem) in
        [("key orders.eu", "orders.eu"), ("key keys/a.pem --key-type ed25519", "keys/a")]
    {
        shell.run(line);
        shell.refuses(line, "already exists");
        shell.assert_secret(&format!("{stem}.pem"));
        let public = shell.text(&format!("{stem}.public.pem"));
        let private = TopicKey::from_pem(shell.text(&format!("{stem}.pem"))).unwrap();
        assert_eq!(private.public_key(), TopicPublicKey::from_pem(&public).unwrap());
        assert_eq!(shell.run(&format!("key --public {stem}")), public);
    }
    shell.refuses("key keys", "not a folder");
}

#[tokio::test]
async fn a_client_revoked_on_the_sdk_port_is_revoked_on_the_abef_port_too() {
    let shell = Shell::with_mesh("");
    shell.run("cert revoke mesh mesh/node1/sdk/sdk.crt");
    let config = "p2p.listen = '127.0.0.1:0'
        sdk = { listen = '127.0.0.1:0', crl = '../ca/revoked.crl' }
        abef = { listen = '127.0.0.1:0', cert = 'sdk-port.crt' }";
    std::fs::write(shell.path("mesh/node0/config.toml"), config).unwrap();
    let node = Node::start(Config::load(shell.path("mesh/node0")).unwrap()).await.unwrap();

    let stream = TcpStream::connect(node.abef_address().unwrap()).await.unwrap();
    let connector = TlsConnector::from(shell.client("mesh/node1/sdk").client_config());
    let attempt = async { connector.connect(server_name(), stream).await?.read_u8().await };
    let refusal = TlsFailure::of(&attempt.await.unwrap_err());
    assert_eq!(refusal, Some(TlsFailure::Refused(rustls::AlertDescription::CertificateRevoked)));
    node.shutdown().await;
}

#[test]
fn what_a_list_cannot_shut_out_is_warned_of() {
    let shell = Shell::with_mesh("");
    let ca = shell.certificate("mesh/ca/sdk-ca.crt");
    let key = PrivateKey::from_pem(shell.text("mesh/ca/sdk-ca.key").as_bytes()).unwrap();
    let list = issue::revocation_list(&ca, &key, [&[7][..]], day(0)).unwrap();
    fs::write(shell.path("mesh/ca/revoked.crl"), list).unwrap();
    for line in ["cert list mesh", "cert renew mesh mesh/node0/node.crt"] {
        assert!(shell.run(line).contains("1 revoked certificate(s) are not in the record"));
    }
    assert!(!shell.run("cert revoke mesh mesh/node0/sdk/sdk.crt").contains("warning"));

    let new_root = Draft::ca("CN=new").self_signed();
    fs::write(shell.path("mesh/ca/sdk-ca.crt"), ca.pem() + &new_root.certificate.pem()).unwrap();
    fs::write(shell.path("mesh/ca/sdk-ca.key"), new_root.key.pem()).unwrap();
    fs::copy(shell.path("mesh/ca/sdk-ca.crt"), shell.path("mesh/node0/sdk-ca.crt")).unwrap();
    assert!(shell.run("cert revoke mesh mesh/node1/sdk/sdk.crt").contains("from an earlier CA"));
    let refusal = handshake(&shell.guarded_port(), &shell.client("mesh/node1/sdk")).refusal();
    assert_eq!(refusal, TlsFailure::Revoked);
}

#[test]
fn a_client_warns_of_a_list_that_none_of_its_cas_has_signed() {
    let shell = Shell::with_mesh("");
    shell.run("init other --nodes 1 --sdk-key-type p256");
    // The port is kept, and never answers, so that no other program is dialled.
    let silent = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
    let address = silent.local_addr().unwrap();
    let publish = format!("pub t x --address {address} --certs mesh/node0/sdk --timeout 10ms");
    for (mesh, is_unmatched) in [("other", true), ("mesh", false)] {
        shell.run(&format!("cert revoke {mesh} {mesh}/node0/sdk-port.crt"));
        let list = shell.path(&format!("{mesh}/ca/revoked.crl"));
        fs::copy(list, shell.path("mesh/node0/sdk/revoked.crl")).unwrap();
        let error = fail(&mut shell.command(&publish), 5);
        assert_eq!(error.contains("matches no CA in this folder"), is_unmatched, "{error}");
    }
}

#[test]
fn a_ports_certificate_names_its_hosts_and_a_renewal_keeps_and_adds_them() {
    let shell = Shell::with_mesh("--nats --hosts 127.0.0.2,127.0.0.3");
    let hosts = |file| Certificate::from_pem(shell.text(file).as_bytes()).unwrap()[0].hosts();
    assert_eq!(hosts("mesh/node0/sdk-port.crt"), ["127.0.0.2", "localhost", "127.0.0.1", "::1"]);
    assert!(hosts("mesh/node0/node.crt").is_empty() && hosts("mesh/node0/sdk/sdk.crt").is_empty());
    let report = shell.run("check -n mesh/node0");
    assert!(report.contains("nats     127.0.0.2:7404") && !report.contains("warning"), "{report}");
    shell.run("cert renew mesh mesh/node0/sdk-port.crt --host A.localhost");
    assert_eq!(hosts("mesh/node0/sdk-port.crt")[..2], ["a.localhost", "127.0.0.2"]);
    assert!(shell.run("cert show mesh/node0/sdk-port.crt").contains("hosts    a.localhost, "));
    shell.refuses("cert renew mesh mesh/node0/sdk-port.crt --host a/b", "neither a host name");

    // A node's certificate names no host, as a port's from the first release does not.
    let config = shell.text("mesh/node1/config.toml").replace("sdk-port.", "node.");
    fs::write(shell.path("mesh/node1/config.toml"), config).unwrap();
    assert!(shell.run("check -n mesh/node1").contains("names no host"));
}
