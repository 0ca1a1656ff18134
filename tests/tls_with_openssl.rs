//! Handshakes, keys and certificates against the `openssl` command, where it is installed.

pub mod support;
pub mod tls_support;

use std::{
    fs,
    io::Write,
    path::Path,
    process::{Command, Stdio},
};

use amesh_protocol::tls::{Endpoint, TlsFailure};
use rustls::{ProtocolVersion, ServerConnection};
use support::process::{Network, PATIENCE, Ports, Process, amesh, fail, succeed, wait_for};
use tempfile::TempDir;
use tls_support::{LAYOUTS, block_on, channel_dir, fixture, handshake, peer, read, serve};
use tokio::net::{TcpListener, TcpStream};

/// Whether to go on. It writes past the test harness, which would hide a skip.
fn has_openssl() -> bool {
    let version = Command::new("openssl").arg("version").output();
    let found = version.is_ok_and(|output| output.stdout.starts_with(b"OpenSSL 3"));
    if !found {
        std::io::stderr()
            .write_all(b"SKIPPED: this test needs the openssl command, version 3\n")
            .unwrap();
    }
    found
}

fn openssl(dir: &Path, line: &str) -> Command {
    let mut command = Command::new("openssl");
    command.current_dir(dir).args(line.split_whitespace());
    command
}

/// Has `openssl s_client`, with the files `STEM.*` of `dir`, connect to `port`.
fn s_client(port: &Endpoint, dir: &Path, stem: &str, options: &str) -> ServerConnection {
    block_on(async {
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let address = listener.local_addr().unwrap();
        let files =
            format!("-cert {stem}.crt -cert_chain {stem}.crt -key {stem}.key -CAfile ca.crt");
        let line =
            format!("s_client -quiet -verify_return_error -connect {address} {files} {options}");
        let client = Process::spawn(&mut openssl(dir, &line));
        let accepted = tokio::time::timeout(PATIENCE, listener.accept()).await;
        let mut socket = accepted.unwrap_or_else(|_| panic!("{}", client.log())).unwrap().0;
        let served = serve(port, &mut socket).await;
        let link = served.unwrap_or_else(|why| panic!("{line}: {why}\n{}", client.log()));
        client.wait_for_stdout("!");
        link
    })
}

#[test]
fn openssl_dials_both_ports_of_every_layout_on_secp256k1() {
    if !has_openssl() {
        return;
    }
    for layout in LAYOUTS {
        let conf = fixture(layout).join("node0/conf");
        let node = Endpoint::peer(read(&conf, "node"), true).unwrap();
        let channel = Endpoint::sdk_port(read(&channel_dir(layout), "node"), true);
        for (options, group) in [
            ("-tls1_2 -groups secp256k1 -client_sigalgs ECDSA+SHA512:RSA+SHA512", 22),
            ("-tls1_2 -groups X25519:P-256:secp256k1 -client_sigalgs ECDSA+SHA384:RSA+SHA256", 23),
            // As the Go SDK does, offer TLS 1.3 too.
            ("-groups P-256:secp256k1", 23),
        ] {
            let sdk = fixture(layout).join("sdk");
            for link in
                [s_client(&node, &conf, "node", options), s_client(&channel, &sdk, "sdk", options)]
            {
                assert_eq!(link.protocol_version(), Some(ProtocolVersion::TLSv1_2));
                assert_eq!(u16::from(link.negotiated_key_exchange_group().unwrap().name()), group);
            }
        }
    }
}

#[test]
fn we_dial_openssl_set_up_as_a_fisco_node() {
    if !has_openssl() {
        return;
    }
    let conf = fixture("secp256k1/node0/conf");
    let ports = Ports::claim();
    let address = format!("127.0.0.1:{}", ports.base);
    let files = "-cert node.crt -cert_chain node.crt -key node.key -CAfile ca.crt";
    let line = format!(
        "s_server -rev -accept {address} -tls1_2 -groups secp256k1 -Verify 5 -verify_return_error {files}"
    );
    let _server = Process::spawn(openssl(&conf, &line).stdin(Stdio::null()));
    wait_for("openssl to listen", || std::net::TcpStream::connect(&address).ok());

    let connector = tokio_rustls::TlsConnector::from(
        Endpoint::peer(read(&conf, "node"), true).unwrap().client_config(),
    );
    // Half of OpenSSL's signatures have a high s.
    for _ in 0..12 {
        block_on(async {
            let socket = TcpStream::connect(&address).await.unwrap();
            let link = connector
                .connect(amesh_protocol::tls::server_name(), socket)
                .await
                .unwrap()
                .into_inner()
                .1;
            assert_eq!(u16::from(link.negotiated_key_exchange_group().unwrap().name()), 22);
            assert_eq!(link.handshake_kind(), Some(rustls::HandshakeKind::Full));
        });
    }
}

#[test]
fn openssl_accepts_what_init_writes() {
    if !has_openssl() {
        return;
    }
    let network = Network::init_with(1, &["--sdk-key-type", "rsa"]);
    let (dir, sdk) = (network.node_dir(0), network.node_dir(0).join("sdk"));
    let port = Endpoint::sdk_port(read(&dir, "sdk-port"), false);
    for (options, version) in [
        ("-x509_strict -tls1_3", ProtocolVersion::TLSv1_3),
        ("-x509_strict -tls1_2", ProtocolVersion::TLSv1_2),
        ("-tls1_2 -groups secp256k1", ProtocolVersion::TLSv1_2),
    ] {
        assert_eq!(s_client(&port, &sdk, "sdk", options).protocol_version(), Some(version));
    }
    let link = s_client(&peer(read(&dir, "node")), &dir, "node", "-x509_strict -alpn amesh/1");
    assert_eq!(link.alpn_protocol(), Some(&b"amesh/1"[..]));

    succeed(amesh(["cert", "revoke", "..", "node.crt"]).current_dir(&dir));
    let verify = "verify -crl_check -CRLfile ../ca/revoked.crl -CAfile ca.crt node.crt";
    assert!(fail(&mut openssl(&dir, verify), 2).contains("certificate revoked"));
}

#[test]
fn keys_requests_and_lists_from_an_outside_ca_work() {
    if !has_openssl() {
        return;
    }
    let scratch = TempDir::new().unwrap();
    let dir = scratch.path();
    let write = |name, contents| fs::write(dir.join(name), contents).unwrap();
    write("leaf.ext", "basicConstraints = CA:FALSE");
    write(
        "ca.cnf",
        "[ca]\ndefault_ca = it\n[it]\ndatabase = index\ndefault_md = sha256\ndefault_crl_days = 1",
    );
    write("index", "");
    let by_ca = "-CA ca.crt -CAkey ca.key -extfile leaf.ext -days 90";
    let as_ca = "ca -config ca.cnf -cert ca.crt -keyfile ca.key";
    for line in [
        "req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-384 -noenc -keyout ca.key -subj /CN=outside -days 90 -out ca.crt",
        // SEC1, after a block of parameters; and PKCS#1.
        "ecparam -genkey -name secp256k1 -out node.key",
        "genrsa -traditional -out sdk.key 2048",
        "ecparam -genkey -name prime256v1 -out p256.key",
        "req -new -key node.key -subj /CN=node -out node.csr",
        "req -new -key sdk.key -subj /CN=sdk -out sdk.csr",
        "req -new -key p256.key -subj /CN=p256 -out p256.csr",
        &format!("x509 -req -in node.csr {by_ca} -text -out node.crt"),
        &format!("x509 -req -in sdk.csr {by_ca} -set_serial 0x80 -out sdk.crt"),
        &format!("x509 -req -in p256.csr {by_ca} -out p256.crt"),
        &format!("{as_ca} -gencrl -out empty.crl"),
        &format!("{as_ca} -revoke sdk.crt"),
        &format!("{as_ca} -gencrl -out v1.crl"),
        "pkey -in node.key -aes128 -passout pass:secret -out pkcs8-locked.key",
        "ec -in node.key -aes128 -passout pass:secret -out sec1-locked.key",
    ] {
        succeed(&mut openssl(dir, line));
    }
    let port = |list| {
        Endpoint::sdk_port(
            read(dir, "node").with_crls(&fs::read(dir.join(list)).unwrap()).unwrap(),
            false,
        )
    };
    let client = |stem| Endpoint::sdk_client(read(dir, stem), true);
    handshake(&port("empty.crl"), &client("sdk")).connected();
    handshake(&port("v1.crl"), &client("p256")).connected();
    assert_eq!(handshake(&port("v1.crl"), &client("sdk")).refusal(), TlsFailure::Revoked);
    for locked in ["pkcs8-locked.key", "sec1-locked.key"] {
        let error = amesh::Credentials::from_files(
            dir.join("node.crt"),
            dir.join(locked),
            dir.join("ca.crt"),
        );
        assert!(error.unwrap_err().to_string().contains("the key is encrypted"));
    }

    let network = Network::init(1);
    fs::copy(dir.join("node.csr"), network.scratch().join("theirs.csr")).unwrap();
    let mut sign = amesh(["cert", "sign", "--role", "node"]);
    let shown = succeed(sign.arg(network.dir()).arg(network.scratch().join("theirs.csr")));
    assert!(shown.contains(&peer(read(dir, "node")).node_id().unwrap().to_string()), "{shown}");
    succeed(amesh(["cert", "request", "ours"]).current_dir(dir));
    succeed(&mut openssl(dir, "req -verify -noout -in ours/node.csr"));
}
