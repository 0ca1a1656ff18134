//! Who is let in, and the name given to each refusal.

use std::sync::Arc;

use amesh::NodeId;
use amesh_protocol::tls::{
    Endpoint, KeyType, LINK_ALPN, Part, Purpose, RevocationList, SDK_ALPN,
    TlsFailure::{self, *},
};
use rustls::{
    AlertDescription, CipherSuite, HandshakeKind, ProtocolVersion, SignatureScheme,
    client::{ResolvesClientCert, Resumption},
    sign::CertifiedKey,
};
use x509_cert::{
    der::{
        asn1::Ia5String,
        oid::db::rfc5280::{ID_KP_CLIENT_AUTH, ID_KP_SERVER_AUTH},
    },
    ext::pkix::{
        BasicConstraints, ExtendedKeyUsage, KeyUsage, KeyUsages, NameConstraints, SubjectAltName,
        constraints::name::GeneralSubtree, name::GeneralName,
    },
};

use crate::support::tls::{Draft, Holder, block_on, day, handshake, handshake_with, peer, serve};

/// A root, and the peer port of a node under it.
fn network() -> (Holder, Endpoint) {
    let root = Draft::ca("CN=root,O=ours").self_signed();
    let node = peer(Draft::node().by(&root).credentials(&[], &[&root]));
    (root, node)
}

#[test]
fn nodes_of_any_key_type_link_and_learn_each_others_id() {
    let root = Draft::ca("CN=root").self_signed();
    use KeyType::*;
    let nodes = [Ed25519, Secp256k1, P256, P384, P521, Rsa].into_iter().flat_map(|key_type| {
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
    assert!(handshake(&node, &offspring).refusal().to_string().contains("is not a CA"));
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
    assert_eq!(
        before.verify(chain, day(0)).unwrap().identity.id,
        member.key.public_key().node_id().unwrap()
    );

    let ours = Draft::node().by(&root).credentials(&[], &[&root]);
    let with = |list: String| ours.clone().with_crls(list.as_bytes());
    for list in [middle.revoke(&member), root.revoke(&middle)] {
        let after = peer(with(list).unwrap());
        assert_eq!(handshake(&after, &client).refusal(), Revoked);
        assert_eq!(after.verify(chain, day(0)), Err(Revoked));
    }
    // A serial number means something only with its issuer.
    handshake(&peer(with(root.revoke(&member)).unwrap()), &client).connected();
    let forged = Draft::ca("CN=root,O=ours").self_signed().revoke(&middle);
    assert_eq!(with(forged).unwrap_err().part, Part::Crl);
    assert_eq!(network().1.verify(chain, day(0)), Err(BadSignature));
    assert_eq!(before.verify(&[], day(0)), Err(NoCertificate));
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
    let v1 = Draft::v1("CN=sdk", KeyType::Ed25519);
    assert_eq!(handshake(&node, &client(v1)).refusal(), Version1);
    for (only, lacking) in
        [(ID_KP_SERVER_AUTH, Purpose::Client), (ID_KP_CLIENT_AUTH, Purpose::Server)]
    {
        let one_sided = client(Draft::leaf(KeyType::P256).with(ExtendedKeyUsage(vec![only])));
        assert_eq!(handshake(&node, &one_sided).refusal(), WrongPurpose(lacking));
    }
    assert!(WrongPurpose(Purpose::Client).to_string().contains("lacks clientAuth; reissue"));
}

#[test]
fn the_restrictions_of_a_ca_and_of_a_leaf_count() {
    let root = Draft::ca("CN=root").self_signed();
    let limit = BasicConstraints { ca: true, path_len_constraint: Some(0) };
    let short_root = Draft::v1("CN=short", KeyType::P256).with(limit).self_signed();
    let node = peer(Draft::node().by(&root).credentials(&[], &[&root, &short_root]));
    let lists_only = Draft::ca("CN=lists").with(KeyUsage(KeyUsages::CRLSign.into())).by(&root);
    let too_deep = Draft::ca("CN=deep").by(&short_root);
    let unmarked = Draft::v1("CN=old", KeyType::P256).by(&root);
    let cannot_sign = Draft::node().with(KeyUsage(KeyUsages::DataEncipherment.into()));
    for (draft, issuer, words) in [
        (
            Draft::node(),
            &lists_only,
            "\"lists\" issued a certificate, but has a key usage without keyCertSign",
        ),
        (Draft::node(), &too_deep, "\"short\" allows 0 CA(s) below it"),
        (Draft::node(), &unmarked, "\"old\" is X.509 version 1"),
        (cannot_sign, &root, "\"member\" has a key usage without digitalSignature"),
    ] {
        let caller = peer(draft.by(issuer).credentials(&[issuer], &[&root]));
        let refusal = handshake(&node, &caller).refusal().to_string();
        assert!(refusal.contains(words), "{refusal}");
    }
}

#[test]
fn certificates_that_no_trusted_ca_signed_cost_one_signature_check_each() {
    let (root, node) = network();
    // With the root's name, each is the issuer of every other as far as names go.
    let namesakes = [(); 9].map(|()| Draft::ca("CN=root,O=ours").self_signed());
    let verdict = |leaf: Holder| {
        let chain = [&leaf].into_iter().chain(&namesakes).map(|it| it.certificate.der().clone());
        node.verify(&Vec::from_iter(chain), day(0)).map(drop)
    };
    // Any more checks would run into the limit, which has another name.
    assert_eq!(verdict(Draft::node().by(&namesakes[0])), Err(UnknownCa));
    assert_eq!(verdict(Draft::node().by(&root)), Ok(()));
}

#[test]
fn a_members_ca_cannot_make_a_chain_expensive_either() {
    let (root, node) = network();
    let verdict = |chain: &[&Holder]| {
        let chain: Vec<_> = chain.iter().map(|it| it.certificate.der().clone()).collect();
        node.verify(&chain, day(0)).unwrap_err().to_string()
    };
    let mut namesakes = vec![Draft::ca("CN=x").by(&root)];
    for index in 0..8 {
        namesakes.push(Draft::ca("CN=x").by(&namesakes[index]));
    }
    let forged = Draft::node().by(&Draft::ca("CN=x").self_signed());
    let chain: Vec<_> = [&forged].into_iter().chain(&namesakes).collect();
    assert!(verdict(&chain).contains("this much work"));

    let hosts =
        || (0..400).map(|n| GeneralName::DnsName(Ia5String::new(&format!("h{n}")).unwrap()));
    let subtrees = hosts().map(|base| GeneralSubtree { base, minimum: 0, maximum: None }).collect();
    let constraints =
        NameConstraints { permitted_subtrees: Some(subtrees), excluded_subtrees: None };
    let wordy = Draft::ca("CN=wordy").with(constraints).by(&root);
    let leaf = Draft::node().with(SubjectAltName(hosts().collect())).by(&wordy);
    assert!(verdict(&[&leaf, &wordy]).contains("this much work"));
    assert!(verdict(&[&leaf; 11]).contains("over 10 certificates"));
}

#[test]
fn a_list_counts_by_its_signature_whatever_name_it_gives() {
    let (root, _) = network();
    let middle = Draft::ca("CN=middle").by(&root);
    let member = Draft::node().by(&middle);
    let client = peer(member.credentials(&[&middle], &[&root]));
    let ours = Draft::node().by(&root).credentials(&[], &[&root]);
    // "middle" as a PrintableString. This node does not hold that CA's certificate.
    for (name, ca, revoked) in [
        ("CN=#13066d6964646c65", &middle, &member),
        ("CN=renamed", &middle, &member),
        ("CN=renamed", &root, &middle),
    ] {
        let list = Draft::ca(name).with_key_of(ca).self_signed().revoke(revoked);
        let node = peer(ours.clone().with_crls(list.as_bytes()).unwrap());
        assert_eq!(handshake(&node, &client).refusal(), Revoked, "{name}");
    }
}

#[test]
fn only_a_root_or_its_own_issuer_can_shut_out_a_key() {
    let (root, _) = network();
    let new_root = Draft::ca("CN=new root").self_signed();
    let [theirs, ours] = ["CN=theirs", "CN=ours"].map(|name| Draft::ca(name).by(&root));
    let member = Draft::node().by(&theirs);
    let chain = [&member, &theirs].map(|it| it.certificate.der().clone());
    let verdict = |ca: &Holder| {
        let list = ca.list(&RevocationList::key_entry(member.key.public_key()));
        let credentials = Draft::node().by(&ours).credentials(&[&ours], &[&root, &new_root]);
        peer(credentials.with_crls(list.as_bytes()).unwrap()).verify(&chain, day(0)).map(drop)
    };
    assert_eq!([&root, &new_root, &theirs].map(verdict), [Revoked, Revoked, Revoked].map(Err));
    assert_eq!(verdict(&ours), Ok(()));
}

#[test]
fn the_expiry_is_that_of_the_path_in_use() {
    let [root, old_root] = ["CN=root", "CN=old"].map(|name| Draft::ca(name).self_signed());
    let middle = Draft::ca("CN=middle").days(-9, 50).by(&root);
    let spares = [
        Draft::ca("CN=root").with_key_of(&root).days(-9, -2).by(&old_root),
        Draft::ca("CN=middle").with_key_of(&middle).days(-9, -2).by(&root),
        Draft::ca("CN=middle").with_key_of(&middle).days(-9, 5).by(&root),
        Draft::ca("CN=middle").with_key_of(&middle).days(60, 90).by(&root),
    ];
    let leaf = Draft::node().by(&middle);
    let issuers: Vec<_> = spares.iter().chain([&middle]).collect();
    let node = peer(leaf.credentials(&issuers, &[&root, &old_root]));
    assert_eq!(node.expiry(), middle.certificate.not_after());
    let link = handshake(&node, &node).connected();
    assert_eq!(
        node.verify(link.peer_certificates().unwrap(), day(0)).unwrap().expiry,
        node.expiry()
    );

    let ended = peer(leaf.credentials(&issuers[..2], &[&root]));
    assert_eq!(ended.check_own(day(0)), Err(Expired));
    assert_eq!(ended.expiry(), spares[1].certificate.not_after());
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

#[test]
fn a_key_has_one_encoding_so_that_its_revocation_cannot_be_evaded() {
    let (_, node) = network();
    let member = Draft::node();
    let info = member.template.public_key.to_der().unwrap();
    // The whole key info, where the key should be.
    let nested = [&[0x30, 0x36], &info[2..9], &[0x03, 0x2d, 0x00], &info[..]].concat();
    let mut disguised = Draft::node();
    disguised.template.public_key = amesh_protocol::tls::PublicKey::from_der(&nested).unwrap();
    let chain = [disguised.self_signed().certificate.der().clone()];
    assert!(node.verify(&chain, day(0)).unwrap_err().to_string().contains("damaged Ed25519"));
}

#[test]
fn signature_checks_on_revocation_lists_count_against_the_limit() {
    let (root, _) = network();
    let member = Draft::node().by(&root);
    let verdict = |count| {
        let list = |_| Draft::ca("CN=elsewhere").self_signed().revoke(&member);
        let lists: String = (0..count).map(list).collect();
        let ours = Draft::node().by(&root).credentials(&[], &[&root]).with_crls(lists.as_bytes());
        peer(ours.unwrap()).verify(&[member.certificate.der().clone()], day(0)).map(drop)
    };
    assert_eq!(verdict(3), Ok(()));
    assert!(verdict(40).unwrap_err().to_string().contains("this much work"));
}
