//! FISCO's certificate layouts, its X.509 v1 certificates, and its TLS library's habits.

use std::{fs, sync::Arc};

use amesh_protocol::tls::{
    Endpoint,
    KeyType::{self, P256, Secp256k1},
    TlsFailure::*,
    server_name,
};
use rustls::{
    ClientConnection, NamedGroup, ProtocolVersion, SupportedCipherSuite,
    server::{Accepted, Acceptor},
    sign::{CertifiedKey, SingleCertAndKey},
};
use x509_cert::ext::pkix::{NameConstraints, constraints::name::GeneralSubtree, name::GeneralName};

use crate::support::{
    self,
    tls::{Draft, Holder, LAYOUTS, channel_dir, fixture, handshake, handshake_with, read},
};

fn fisco_node(layout: &str) -> Endpoint {
    Endpoint::peer(read(&fixture(layout).join("node0/conf"), "node"), true).unwrap()
}

fn sdk(layout: &str) -> Endpoint {
    Endpoint::sdk_client(read(&fixture(layout).join("sdk"), "sdk"), false)
}

#[test]
fn every_layout_works_on_both_ports() {
    for layout in LAYOUTS {
        let node = fisco_node(layout);
        let written = fs::read_to_string(fixture(layout).join("node0/conf/node.nodeid")).unwrap();
        assert_eq!(node.node_id().unwrap().to_string(), written.trim());
        handshake(&node, &node).connected();

        let channel = Endpoint::sdk_port(read(&channel_dir(layout), "node"), true);
        let link = handshake(&channel, &sdk(layout)).connected();
        assert_eq!(link.protocol_version(), Some(ProtocolVersion::TLSv1_2));
        let Some(SupportedCipherSuite::Tls12(suite)) = link.negotiated_cipher_suite() else {
            panic!()
        };
        assert!(suite.common.confidentiality_limit > 1 << 32, "a busy SDK would soon be cut off");
    }
}

#[test]
fn an_sdk_under_the_nodes_own_ca_cannot_join_as_a_node() {
    for layout in ["rsa-ca", "secp256k1"] {
        assert_eq!(handshake(&fisco_node(layout), &sdk(layout)).refusal(), SdkOnPeerPort);
    }
}

#[test]
fn another_chain_with_the_same_names_is_an_unknown_ca() {
    for other in ["rsa-ca", "rsa-channel"] {
        assert_eq!(handshake(&fisco_node("secp256k1"), &fisco_node(other)).client, Err(UnknownCa));
    }
}

#[test]
fn check_cert_issuer_keeps_out_another_agency() {
    let root = Draft::v1("CN=chain", Secp256k1).self_signed();
    let [ours, theirs] = ["CN=ours", "CN=theirs"].map(|name| Draft::ca(name).by(&root));
    let under = |agency| Draft::leaf(Secp256k1).by(agency).credentials(&[agency, &root], &[&root]);
    let connect = |check, agency| {
        handshake(
            &Endpoint::sdk_port(under(&ours), check),
            &Endpoint::sdk_client(under(agency), false),
        )
    };
    connect(true, &ours).connected();
    connect(false, &theirs).connected();
    assert_eq!(connect(true, &theirs).refusal(), WrongIssuer);

    let other_root = Draft::ca("CN=other").self_signed();
    let port = Draft::leaf(P256).by(&ours).credentials(&[&ours], &[&root, &other_root]);
    let port = Endpoint::sdk_port(port, true);
    let connect = |client: Holder, issuers: &[&Holder]| {
        handshake(&port, &Endpoint::sdk_client(client.credentials(issuers, &[&root]), false))
    };
    let namesake = Draft::ca("CN=ours").by(&theirs);
    let posing = Draft::leaf(P256).by(&namesake);
    assert_eq!(connect(posing, &[&namesake, &theirs]).refusal(), WrongIssuer);
    connect(Draft::v1("CN=sdk", P256).by(&root), &[]).connected();
    assert_eq!(connect(Draft::v1("CN=sdk", P256).by(&other_root), &[]).refusal(), WrongIssuer);
}

#[test]
fn a_v1_leaf_must_be_current_and_signed_by_a_root_itself() {
    let root = Draft::v1("CN=agency", P256).self_signed();
    let ended_root = Draft::v1("CN=ended", P256).days(-9, -2).self_signed();
    let mut narrow_root = Draft::ca("CN=narrow");
    let base = GeneralName::DirectoryName("O=narrow".parse().unwrap());
    let permitted_subtrees = Some(vec![GeneralSubtree { base, minimum: 0, maximum: None }]);
    let constraints = NameConstraints { permitted_subtrees, excluded_subtrees: None };
    narrow_root.template = narrow_root.template.with(constraints, true).unwrap();
    let narrow_root = narrow_root.self_signed();

    let v1 = || Draft::v1("CN=sdk", P256);
    let (good, revoked) = (v1().by(&root), v1().by(&root));
    let ours = v1().by(&root).credentials(&[], &[&root, &ended_root, &narrow_root]);
    let port = Endpoint::sdk_port(ours.with_crls(root.revoke(&revoked).as_bytes()).unwrap(), true);
    let connect = |holder: &Holder, issuers: &[&Holder]| {
        handshake(&port, &Endpoint::sdk_client(holder.credentials(issuers, &[&root]), false))
    };
    connect(&good, &[]).connected();

    let namesake = Draft::v1("CN=agency", P256).self_signed();
    let stranger = Draft::v1("CN=stranger", P256).self_signed();
    let middle = Draft::ca("CN=middle").by(&root);
    let cases: [(Holder, &[&Holder], &str); 13] = [
        (v1().by(&namesake), &[], "bad signature"),
        (v1().by(&namesake), &[&namesake], "unknown CA"),
        (v1().by(&stranger), &[&stranger], "unknown CA"),
        (v1().days(-9, -2).by(&root), &[], "has expired"),
        (v1().days(2, 9).by(&root), &[], "not yet valid"),
        (v1().by(&ended_root), &[], "has expired"),
        (v1().by(&narrow_root), &[], "outside the name constraints"),
        (v1().by(&middle), &[&middle], "X.509 version 1, which is not for nodes and must be"),
        (v1().by(&middle), &[], "X.509 version 1, so the CA file must hold its issuer"),
        (revoked, &[], "revoked"),
        (root.clone(), &[], "is a CA's certificate"),
        // A v1 member as an issuer, of either version.
        (Draft::v1("CN=child", P256).by(&good), &[&good], "X.509 version 1"),
        (Draft::leaf(P256).by(&good), &[&good], "cannot be an intermediate CA"),
    ];
    for (holder, issuers, expected) in cases {
        let refusal = connect(&holder, issuers).refusal().to_string();
        assert!(refusal.contains(expected), "{expected}: {refusal}");
    }
}

#[test]
fn a_certificate_is_no_use_without_its_key() {
    let root = Draft::v1("CN=agency", P256).self_signed();
    let port = Endpoint::sdk_port(Draft::leaf(P256).by(&root).credentials(&[], &[&root]), false);
    for key_type in [KeyType::Ed25519, Secp256k1, P256] {
        // With the ALPN name the handshake is TLS 1.3, and without it 1.2.
        for alpn in [true, false] {
            let [victim, thief] = [(); 2].map(|()| Draft::v1("CN=sdk", key_type).by(&root));
            let thief = Endpoint::sdk_client(thief.credentials(&[], &[&root]), alpn);
            let mut config = Arc::unwrap_or_clone(thief.client_config());
            let key = config.client_auth_cert_resolver.resolve(&[], &[]).unwrap().key.clone();
            let stolen = CertifiedKey::new(vec![victim.certificate.der().clone()], key);
            config.client_auth_cert_resolver = Arc::new(SingleCertAndKey::from(stolen));
            assert_eq!(handshake_with(&port, config.into()).refusal(), BadSignature);
        }
    }
}

fn accept(mut hello: &[u8]) -> Accepted {
    let mut acceptor = Acceptor::default();
    acceptor.read_tls(&mut hello).unwrap();
    acceptor.accept().unwrap().expect("a whole hello")
}

#[test]
fn a_real_nodes_hello_is_never_answered_with_x25519() {
    let hello =
        hex::decode(fs::read_to_string(fixture("client-hello.hex")).unwrap().trim()).unwrap();
    let credentials = read(&fixture("secp256k1/node0/conf"), "node");
    let peer_port = |fisco| Endpoint::peer(credentials.clone(), fisco).unwrap();
    let rsa_port = Endpoint::sdk_port(read(&channel_dir("rsa-channel"), "node"), true);
    for port in [peer_port(true), peer_port(false), rsa_port] {
        let accepted = accept(&hello);
        assert_eq!(accepted.client_hello().named_groups().unwrap()[0], NamedGroup::X25519);
        let config = port.server_config(&accepted.client_hello());
        let mut answer = Vec::new();
        accepted.into_connection(config).unwrap().write_tls(&mut answer).unwrap();

        // Past the record header, walk the handshake messages to ServerKeyExchange.
        let mut message = &answer[5..];
        while message[0] != 12 {
            message = &message
                [4 + u32::from_be_bytes([0, message[1], message[2], message[3]]) as usize..];
        }
        assert_eq!(message[4..7], [3, 0, 23], "a named curve, P-256");
    }
}

#[test]
fn a_dial_to_a_fisco_node_lists_secp256k1_and_not_x25519() {
    let config = fisco_node("secp256k1").client_config();
    let mut hello = Vec::new();
    ClientConnection::new(config, server_name()).unwrap().write_tls(&mut hello).unwrap();
    let accepted = accept(&hello);
    let groups = accepted.client_hello().named_groups().unwrap().to_vec();
    assert!(
        groups.contains(&NamedGroup::from(22)) && !groups.contains(&NamedGroup::X25519),
        "{groups:?}"
    );
}

#[test]
fn a_dial_never_tries_to_resume_with_a_server_that_would() {
    let node = fisco_node("secp256k1");
    let hello =
        hex::decode(fs::read_to_string(fixture("client-hello.hex")).unwrap().trim()).unwrap();
    let mut willing = Arc::unwrap_or_clone(node.server_config(&accept(&hello).client_hello()));
    willing.session_storage = rustls::server::ServerSessionMemoryCache::new(16);
    willing.ticketer = rustls::crypto::aws_lc_rs::Ticketer::new().unwrap();
    let acceptor = tokio_rustls::TlsAcceptor::from(Arc::new(willing));
    let connector = tokio_rustls::TlsConnector::from(node.client_config());
    for _ in 0..2 {
        let (near, far) = tokio::io::duplex(1 << 16);
        let both = async {
            tokio::try_join!(acceptor.accept(near), connector.connect(server_name(), far))
        };
        let (server, _client) = support::tls::block_on(both).unwrap();
        assert_eq!(server.get_ref().1.handshake_kind(), Some(rustls::HandshakeKind::Full));
    }
}
