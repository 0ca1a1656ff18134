//! Handshakes, keys and certificates against the `openssl` command, where it is installed.

use std::{
    fs,
    path::Path,
    process::{Command, Stdio},
};

use amesh_protocol::tls::{Endpoint, TlsFailure};
use rustls::{ProtocolVersion, ServerConnection};
use tempfile::TempDir;
use tokio::net::{TcpListener, TcpStream};

use crate::support::{
    process::{Network, PATIENCE, Ports, Process, amesh, fail, succeed, wait_for},
    tls::{LAYOUTS, block_on, channel_dir, fixture, handshake, has_openssl, peer, read, serve},
};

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

#[test]
fn a_group_of_last_resort_is_used_only_when_no_other_is_shared() {
    if !has_openssl() {
        return;
    }
    let network = Network::init_with(1, &["--sdk-key-type", "rsa"]);
    let dir = network.node_dir(0);
    let port = Endpoint::sdk_port(read(&dir, "sdk-port"), false);
    for version in ["-tls1_2", "-tls1_3"] {
        for (groups, chosen) in [("P-384", 24), ("X25519", 29), ("P-384:X25519:P-256", 23)] {
            let link =
                s_client(&port, &dir.join("sdk"), "sdk", &format!("{version} -groups {groups}"));
            assert_eq!(u16::from(link.negotiated_key_exchange_group().unwrap().name()), chosen);
        }
    }
}

#[test]
fn a_mismatch_of_tls_settings_is_put_in_words() {
    if !has_openssl() {
        return;
    }
    let network = Network::init(1);
    let port = Endpoint::sdk_port(read(&network.node_dir(0), "sdk-port"), false);
    for (options, words) in [
        ("-groups P-521", "no key exchange group in common; allow P-256"),
        ("-tls1_2 -cipher AES128-SHA", "in common; allow"),
        ("-tls1_1 -cipher DEFAULT@SECLEVEL=0", "no TLS version in common; allow TLS 1.2"),
        ("-sigalgs RSA-PSS+SHA256", "no signature scheme in common"),
    ] {
        let refusal = block_on(async {
            let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
            let line = format!("s_client -connect {} {options}", listener.local_addr().unwrap());
            let _client = Process::spawn(&mut openssl(network.scratch(), &line));
            let accepted = tokio::time::timeout(PATIENCE, listener.accept()).await;
            serve(&port, accepted.unwrap().unwrap().0).await.unwrap_err().to_string()
        });
        assert!(refusal.contains(words), "{options}: {refusal}");
    }
}

/// A folder in which `openssl` makes the files of one node, for `amesh check`.
struct OutsideCa(TempDir);

impl OutsideCa {
    const CA: &str = "basicConstraints=critical,CA:TRUE";
    const LEAF: &str = "basicConstraints=CA:FALSE";
    const P256: &str = "EC -pkeyopt ec_paramgen_curve:P-256";

    fn new() -> Self {
        let this = Self(TempDir::new().unwrap());
        this.issue("ca", Self::P256, "-signkey ca.key", Self::CA);
        this
    }

    fn run(&self, line: &str) -> String {
        succeed(&mut openssl(self.0.path(), line))
    }

    fn issue(&self, name: &str, key: &str, signer: &str, extensions: &str) {
        fs::write(self.0.path().join("ext"), extensions).unwrap();
        self.run(&format!("genpkey -out {name}.key -algorithm {key}"));
        self.run(&format!("req -new -key {name}.key -subj /CN={name} -out csr"));
        self.run(&format!("x509 -req -in csr -days 90 -out {name}.crt -extfile ext {signer}"));
    }

    /// What `amesh check` says of these `[p2p]` settings, and whether it passed.
    fn check(&self, settings: &str) -> (bool, String) {
        let config = format!("[p2p]\nlisten = '127.0.0.1:0'\n{settings}");
        fs::write(self.0.path().join("config.toml"), config).unwrap();
        let output = amesh(["check"]).current_dir(self.0.path()).output().unwrap();
        (
            output.status.success(),
            String::from_utf8([output.stdout, output.stderr].concat()).unwrap(),
        )
    }
}

#[test]
fn a_node_with_a_company_key_is_known_by_the_hash_of_that_key() {
    if !has_openssl() {
        return;
    }
    let ca = OutsideCa::new();
    for key in ["RSA", OutsideCa::P256, "EC -pkeyopt ec_paramgen_curve:P-384"] {
        ca.issue("node", key, "-CA ca.crt -CAkey ca.key", OutsideCa::LEAF);
        ca.run("pkey -in node.key -pubout -outform DER -out public.der");
        let hash = ca.run("dgst -sha256 -r public.der");
        let (passed, report) = ca.check("");
        assert!(passed && report.contains(&format!("node ID  {}\n", &hash[..64])), "{report}");
    }
}

#[test]
fn what_openssl_accepts_is_accepted_or_named() {
    if !has_openssl() {
        return;
    }
    let (ca, p256) = (OutsideCa::new(), OutsideCa::P256);
    let directory = "nameConstraints=critical,permitted;dirName:names\n[names]\nCN=node";
    let pss = "-sigopt rsa_padding_mode:pss -sigopt rsa_pss_saltlen";
    for (key, extension, signing, lack) in [
        (p256, "certificatePolicies=critical,2.5.29.32.0", "", None),
        (p256, directory, "", None),
        ("RSA", "", &format!("{pss}:digest"), None),
        ("RSA", "", &format!("{pss}:8"), Some("signatures with RSA-PSS whose salt")),
        (p256, "", "-sha1", Some("signatures with SHA-1, as on \"node\"")),
        (
            "EC -pkeyopt ec_paramgen_curve:brainpoolP256r1",
            "",
            "",
            Some("keys on a brainpool curve"),
        ),
        ("EC -pkeyopt ec_paramgen_curve:P-224", "", "", Some("keys on the curve 1.3.132.0.33")),
        ("ED448", "", "", Some("keys of the type Ed448, which \"sub\" has")),
        ("RSA -pkeyopt rsa_keygen_bits:1024", "", "", Some("RSA keys of 1024 bits")),
    ] {
        ca.issue(
            "sub",
            key,
            "-CA ca.crt -CAkey ca.key",
            &format!("{}\n{extension}", OutsideCa::CA),
        );
        ca.issue("node", p256, &format!("-CA sub.crt -CAkey sub.key {signing}"), OutsideCa::LEAF);
        ca.run("verify -auth_level 0 -CAfile ca.crt -untrusted sub.crt node.crt");
        let chain = ca.run("x509 -in node.crt") + &ca.run("x509 -in sub.crt");
        fs::write(ca.0.path().join("chain.crt"), chain).unwrap();
        let (passed, report) = ca.check("cert = 'chain.crt'");
        match lack {
            None => assert!(passed, "{report}"),
            Some(lack) => assert!(report.contains(&format!("does not support {lack}")), "{report}"),
        }
    }
}

#[test]
fn a_container_in_place_of_pem_is_named_with_the_command_that_opens_it() {
    if !has_openssl() {
        return;
    }
    let ca = OutsideCa::new();
    ca.issue("node", OutsideCa::P256, "-CA ca.crt -CAkey ca.key", OutsideCa::LEAF);
    ca.run("pkcs12 -export -in node.crt -inkey node.key -passout pass:x -out node.pfx");
    ca.run("crl2pkcs7 -nocrl -certfile node.crt -outform DER -out binary.p7b");
    ca.run("x509 -in node.crt -outform DER -out node.cer");
    let bundle = ca.run("crl2pkcs7 -nocrl -certfile node.crt");
    fs::write(ca.0.path().join("text.p7b"), &bundle).unwrap();
    fs::write(ca.0.path().join("windows.p7b"), bundle.replace("PKCS7", "CERTIFICATE")).unwrap();
    for (setting, command) in [
        ("cert = 'node.pfx'", "openssl pkcs12 -in FILE -nokeys"),
        ("key = 'node.pfx'", "openssl pkcs12 -in FILE -nocerts"),
        ("cert = 'binary.p7b'", "openssl pkcs7 -print_certs"),
        ("ca = 'text.p7b'", "openssl pkcs7 -print_certs"),
        ("cert = 'windows.p7b'", "openssl pkcs7 -print_certs"),
        ("cert = 'node.cer'", "openssl x509 -inform DER"),
    ] {
        let (passed, report) = ca.check(setting);
        assert!(!passed && report.contains(command), "{setting}: {report}");
    }
}
