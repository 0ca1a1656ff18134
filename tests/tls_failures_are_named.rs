//! Who is let in, and the name given to each refusal.

pub mod tls_support;

use std::sync::Arc;

use amesh::NodeId;
use amesh_protocol::tls::{
    Endpoint, KeyType, LINK_ALPN, Part, SDK_ALPN,
    TlsFailure::{self, *},
};
use rustls::{
    AlertDescription, CipherSuite, HandshakeKind, ProtocolVersion, SignatureScheme,
    client::{ResolvesClientCert, Resumption},
    sign::CertifiedKey,
};
use tls_support::{Draft, Holder, block_on, day, handshake, handshake_with, peer, serve};
use x509_cert::{der::oid::db::rfc5280::ID_KP_SERVER_AUTH, ext::pkix::ExtendedKeyUsage};

/// A root, and the peer port of a node under it.
fn network() -> (Holder, Endpoint) {
    let root = Draft::ca("CN=root,O=ours").self_signed();
    let node = peer(Draft::node().by(&root).credentials(&[], &[&root]));
    (root, node)
}

#[test]
fn nodes_of_either_key_type_link_and_learn_each_others_id() {
    let root = Draft::ca("CN=root").self_signed();
    let nodes = [KeyType::Ed25519, KeyType::Secp256k1].into_iter().flat_map(|key_type| {
        let credentials = Draft::leaf(key_type).by(&root).credentials(&[], &[&root]);
        [false, true].map(|fisco| Endpoint::peer(credentials.clone(), fisco).unwrap())
    });
    let nodes: Vec<_> = nodes.collect();
    for (server, client) in nodes.iter().flat_map(|a| nodes.iter().map(move |b| (a, b))) {
        let link = handshake(server, client).connected();
        assert_eq!(link.alpn_protocol(), Some(LINK_ALPN));
        assert_eq!(link.handshake_kind(), Some(HandshakeKind::Full), "one hello is enough");
        assert_eq!(link.protocol_version(), Some(ProtocolVersion::TLSv1_3));
        assert_eq!(
            link.negotiated_cipher_suite().unwrap().suite(),
            CipherSuite::TLS13_AES_128_GCM_SHA256
        );
        assert_eq!(
            NodeId::from_certificate(&link.peer_certificates().unwrap()[0]).ok(),
            client.node_id()
        );
    }
}

#[test]
fn every_key_type_works_on_the_sdk_port() {
    use KeyType::*;
    for key_type in [Ed25519, Secp256k1, P256, P384, P521, Rsa] {
        let root = Draft::v1("CN=root", key_type).self_signed();
        let member = Draft::leaf(key_type).by(&root).credentials(&[], &[&root]);
        let port = Endpoint::sdk_port(member.clone(), false);
        for alpn in [None, Some(SDK_ALPN)] {
            let client = Endpoint::sdk_client(member.clone(), alpn.is_some());
            assert_eq!(handshake(&port, &client).connected().alpn_protocol(), alpn);
        }
    }
}

#[test]
fn each_fault_of_a_chain_has_its_name_in_both_directions() {
    let (root, node) = network();
    let stranger = Draft::ca("CN=root,O=theirs").self_signed();
    let namesake = Draft::ca("CN=root,O=ours").self_signed();
    let middle = Draft::ca("CN=middle,O=ours").by(&root);
    let unrelated_name = Draft::ca("CN=middle").by(&root);
    let old_middle = Draft::ca("CN=old").days(-9, -2).by(&root);
    let cases: [(Holder, &[&Holder], TlsFailure); 9] = [
        (Draft::node().by(&stranger), &[], UnknownCa),
        (Draft::node().by(&namesake), &[&namesake], UnknownCa),
        (Draft::node().self_signed(), &[], UnknownCa),
        (Draft::node().by(&namesake), &[], BadSignature),
        (Draft::node().by(&middle), &[], MissingIntermediate),
        (Draft::node().by(&unrelated_name), &[&root], MissingIntermediate),
        (Draft::node().days(-9, -2).by(&root), &[], Expired),
        (Draft::node().by(&old_middle), &[&old_middle], Expired),
        (Draft::node().days(2, 9).by(&root), &[], NotYetValid),
    ];
    for (holder, issuers, expected) in cases {
        let faulty = peer(holder.credentials(issuers, &[&root]));
        let dialled_in = handshake(&node, &faulty);
        assert!(matches!(dialled_in.client, Err(Refused(_))), "{:?}", dialled_in.client);
        assert_eq!(dialled_in.refusal(), expected);
        let dialled_out = handshake(&faulty, &node);
        assert_eq!(dialled_out.client, Err(expected));
        assert!(matches!(dialled_out.refusal(), Refused(_)));
    }
    handshake(&node, &peer(Draft::node().by(&middle).credentials(&[&middle], &[&root])))
        .connected();
}

#[test]
fn the_refused_side_is_told_why() {
    let (root, node) = network();
    let expired = peer(Draft::node().days(-9, -2).by(&root).credentials(&[], &[&root]));
    let told = handshake(&node, &expired).client.unwrap_err();
    assert_eq!(told, Refused(AlertDescription::CertificateExpired));
    assert_eq!(
        told.to_string(),
        "the other side refused our certificate: expired or not yet valid"
    );
}

#[test]
fn a_member_cannot_issue_certificates() {
    let (root, node) = network();
    let member = Draft::node().by(&root);
    let mut offspring = Draft::node();
    offspring.template.subject = "CN=offspring".parse().unwrap();
    let offspring = peer(offspring.by(&member).credentials(&[&member], &[&root]));
    assert!(handshake(&node, &offspring).refusal().to_string().contains("EndEntityUsedAsCa"));
}

#[test]
fn a_ca_file_may_hold_several_roots_and_an_expired_one_admits_nobody() {
    let roots =
        [100, 50, -2].map(|until| Draft::ca(&format!("CN={until}")).days(-9, until).self_signed());
    let member = |root| peer(Draft::node().by(root).credentials(&[], &roots.each_ref()));
    let [new, old, ended] = roots.each_ref().map(member);
    handshake(&new, &old).connected();
    assert_eq!(handshake(&new, &ended).refusal(), Expired);
    assert_eq!(old.expiry(), roots[1].certificate.not_after());
    assert!(new.expiry() > day(99));
}

#[test]
fn revoking_a_leaf_or_its_issuer_refuses_new_and_open_connections() {
    let (root, before) = network();
    let middle = Draft::ca("CN=middle").by(&root);
    let member = Draft::node().by(&middle);
    let client = peer(member.credentials(&[&middle], &[&root]));
    let open = handshake(&before, &client).connected();
    let chain = open.peer_certificates().unwrap();
    assert_eq!(before.recheck(chain), Ok(()));

    let ours = Draft::node().by(&root).credentials(&[], &[&root]);
    let with = |list: String| ours.clone().with_crls(list.as_bytes());
    for list in [middle.revoke(&member), root.revoke(&middle)] {
        let after = peer(with(list).unwrap());
        assert_eq!(handshake(&after, &client).refusal(), Revoked);
        assert_eq!(after.recheck(chain), Err(Revoked));
    }
    // A serial number means something only with its issuer.
    handshake(&peer(with(root.revoke(&member)).unwrap()), &client).connected();
    let forged = Draft::ca("CN=root,O=ours").self_signed().revoke(&middle);
    assert_eq!(with(forged).unwrap_err().part, Part::Crl);
    assert_eq!(network().1.recheck(chain), Err(BadSignature));
    assert_eq!(before.recheck(&[]), Err(NoCertificate));
}

#[test]
fn plain_text_is_named() {
    let (_, node) = network();
    for opening in
        [&b"GET / HTTP/1.1\r\n\r\n"[..], b"\xab\xef\x01\x01\0\0\0\x16", b"\0\0\0\x2b\0\x13"]
    {
        let wire = tokio::io::join(opening, tokio::io::sink());
        assert_eq!(block_on(serve(&node, wire)).unwrap_err(), PlainText);
    }
    assert_eq!(TlsFailure::of(&std::io::ErrorKind::ConnectionReset.into()), None);
}

#[derive(Debug)]
struct Anonymous;

impl ResolvesClientCert for Anonymous {
    fn resolve(&self, _: &[&[u8]], _: &[SignatureScheme]) -> Option<Arc<CertifiedKey>> {
        None
    }

    fn has_certs(&self) -> bool {
        false
    }
}

#[test]
fn a_client_without_a_certificate_is_named() {
    let (_, node) = network();
    let mut config = Arc::unwrap_or_clone(node.client_config());
    config.client_auth_cert_resolver = Arc::new(Anonymous);
    assert_eq!(handshake_with(&node, config.into()).refusal(), NoCertificate);
}

#[test]
fn a_certificate_that_is_no_nodes_cannot_join_even_under_the_same_ca() {
    let (root, node) = network();
    let client =
        |draft: Draft| Endpoint::sdk_client(draft.by(&root).credentials(&[], &[&root]), true);
    assert_eq!(handshake(&node, &client(Draft::leaf(KeyType::P256))).refusal(), SdkOnPeerPort);
    assert_eq!(
        handshake(&node, &client(Draft::v1("CN=sdk", KeyType::Ed25519))).refusal(),
        SdkOnPeerPort
    );
    let mut server_only = Draft::node();
    server_only.template =
        server_only.template.with(ExtendedKeyUsage(vec![ID_KP_SERVER_AUTH]), false).unwrap();
    assert_eq!(handshake(&node, &client(server_only)).refusal(), WrongPurpose);
}

#[test]
fn sessions_are_never_resumed() {
    let root = Draft::ca("CN=root").self_signed();
    let member = Draft::leaf(KeyType::Secp256k1).by(&root).credentials(&[], &[&root]);
    let port = Endpoint::sdk_port(member.clone(), false);
    for (alpn, version) in [(true, ProtocolVersion::TLSv1_3), (false, ProtocolVersion::TLSv1_2)] {
        let mut eager =
            Arc::unwrap_or_clone(Endpoint::sdk_client(member.clone(), alpn).client_config());
        eager.resumption = Resumption::default();
        let eager = Arc::new(eager);
        for _ in 0..2 {
            let link = handshake_with(&port, eager.clone()).connected();
            assert_eq!(
                (link.handshake_kind(), link.protocol_version()),
                (Some(HandshakeKind::Full), Some(version))
            );
        }
    }
}
