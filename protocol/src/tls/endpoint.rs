//! The rustls configs of one port or client.

use std::{fmt, sync::Arc};

use rustls::{
    ALL_VERSIONS, ClientConfig, ServerConfig, SupportedProtocolVersion,
    client::Resumption,
    pki_types::{CertificateDer, UnixTime},
    server::{ClientHello, NoServerSessionStorage},
    sign::{CertifiedKey, SingleCertAndKey},
};
use webpki::KeyUsage;

use super::{
    Credentials, CredentialsError, KeyType, LINK_ALPN, Part, SDK_ALPN, TlsFailure,
    provider::{Groups, provider},
    secp256k1,
    verifier::{Expect, Verifier},
};
use crate::identity::NodeId;

type Versions = &'static [&'static SupportedProtocolVersion];

static TLS12_ONLY: Versions = &[&rustls::version::TLS12];

/// One end of mutual TLS: our certificate, and the rules for the other side's. Cheap to clone.
///
/// Sessions are never resumed. That keeps no state for idle clients, checks every certificate
/// against today's CA file, and suits FISCO nodes, to which a resumption attempt is fatal.
#[derive(Clone)]
pub struct Endpoint(Arc<Inner>);

struct Inner {
    credentials: Credentials,
    verifier: Arc<Verifier>,
    alpn: Option<&'static [u8]>,
    dial_groups: Groups,
    /// For a client that offers our ALPN name, and so is amesh.
    native: Arc<ServerConfig>,
    foreign: Arc<ServerConfig>,
    /// For a foreign client when either side may have a secp256k1 key, which TLS 1.3 lacks.
    foreign_tls12: Arc<ServerConfig>,
    client: Arc<ClientConfig>,
}

impl Endpoint {
    /// For the peer port and for dialling peers. With `fisco`, a dial also suits a FISCO node.
    ///
    /// It fails if the certificate cannot be a node's identity.
    pub fn peer(credentials: Credentials, fisco: bool) -> Result<Self, CredentialsError> {
        let id = credentials.certificate().public_key().node_id();
        id.map_err(|why| Part::Certificate.error(why))?;
        let groups = if fisco { Groups::WithoutX25519 } else { Groups::All };
        Ok(Self::new(credentials, Expect::Node, Some(LINK_ALPN), groups))
    }

    /// For the SDK port or the 0xABEF port.
    ///
    /// With `check_issuer`, FISCO's `check_cert_issuer`, a version 3 client certificate must have
    /// the same issuer as ours.
    pub fn sdk_port(credentials: Credentials, check_issuer: bool) -> Self {
        let issuer = check_issuer.then(|| credentials.certificate().fields().issuer().clone());
        Self::new(credentials, Expect::Client { issuer }, Some(SDK_ALPN), Groups::All)
    }

    /// For a client of the SDK port. Without `offer_alpn` it is served as a stock SDK is.
    pub fn sdk_client(credentials: Credentials, offer_alpn: bool) -> Self {
        // The port may be that of a FISCO node.
        Self::new(
            credentials,
            Expect::SdkPort,
            offer_alpn.then_some(SDK_ALPN),
            Groups::WithoutX25519,
        )
    }

    fn new(
        credentials: Credentials,
        expect: Expect,
        alpn: Option<&'static [u8]>,
        dial_groups: Groups,
    ) -> Self {
        const SUITED: &str = "the provider has suites and groups for both versions";
        let verifier = Arc::new(Verifier { trust: credentials.trust.clone(), expect });
        let chain = credentials.chain.iter().map(|cert| cert.der().clone()).collect();
        let certified = CertifiedKey::new(chain, credentials.key.signer.clone());
        let certified = Arc::new(SingleCertAndKey::from(certified));

        let server = |groups, versions, alpn: Option<&[u8]>| {
            let mut config = ServerConfig::builder_with_provider(provider(groups))
                .with_protocol_versions(versions)
                .expect(SUITED)
                .with_client_cert_verifier(verifier.clone())
                .with_cert_resolver(certified.clone());
            config.alpn_protocols.extend(alpn.map(Vec::from));
            config.ignore_client_order = true;
            config.session_storage = Arc::new(NoServerSessionStorage {});
            config.send_tls13_tickets = 0;
            Arc::new(config)
        };
        let mut client = ClientConfig::builder_with_provider(provider(dial_groups))
            .with_protocol_versions(ALL_VERSIONS)
            .expect(SUITED)
            .dangerous()
            .with_custom_certificate_verifier(verifier.clone())
            .with_client_cert_resolver(certified.clone());
        client.alpn_protocols.extend(alpn.map(Vec::from));
        client.resumption = Resumption::disabled();

        Self(Arc::new(Inner {
            native: server(Groups::All, ALL_VERSIONS, alpn),
            foreign: server(Groups::WithoutX25519, ALL_VERSIONS, None),
            foreign_tls12: server(Groups::WithoutX25519, TLS12_ONLY, None),
            client: Arc::new(client),
            credentials,
            verifier,
            alpn,
            dial_groups,
        }))
    }

    /// The config to answer `hello` with. Every hello gets one; the ALPN name that the handshake
    /// then reports tells amesh from anything else.
    pub fn server_config(&self, hello: &ClientHello<'_>) -> Arc<ServerConfig> {
        let Inner { credentials, alpn, native, foreign, foreign_tls12, .. } = &*self.0;
        // FISCO's Go SDK offers TLS 1.3, where it then cannot sign with a secp256k1 key.
        let needs_tls12 = credentials.key.key_type() == KeyType::Secp256k1
            || hello.named_groups().is_some_and(|groups| groups.contains(&secp256k1::GROUP));
        if hello.alpn().is_some_and(|mut names| names.any(|name| Some(name) == *alpn)) {
            native.clone()
        } else if needs_tls12 {
            foreign_tls12.clone()
        } else {
            foreign.clone()
        }
    }

    /// The config to dial with.
    pub fn client_config(&self) -> Arc<ClientConfig> {
        self.0.client.clone()
    }

    /// Whether the other side of an open connection, which sent `chain`, would be let in now.
    pub fn recheck(&self, chain: &[CertificateDer<'_>]) -> Result<(), TlsFailure> {
        let (leaf, others) = chain.split_first().ok_or(TlsFailure::NoCertificate)?;
        self.0.verifier.verify(leaf, others, UnixTime::now())
    }

    /// Whether another end with our CA file would accept our own certificate at `now`.
    pub fn check_own(&self, now: UnixTime) -> Result<(), TlsFailure> {
        let Credentials { chain, trust, .. } = &self.0.credentials;
        let (leaf, others) = (&chain[0], &chain[1..]);
        match self.0.verifier.expect {
            Expect::Node => {
                let others: Vec<_> = others.iter().map(|cert| cert.der().clone()).collect();
                self.0.verifier.verify(leaf.der(), &others, now)
            }
            _ if leaf.is_v1() => trust.verify_v1(leaf, now),
            Expect::Client { .. } => trust.verify(leaf, others, KeyUsage::server_auth(), now),
            Expect::SdkPort => trust.verify(leaf, others, KeyUsage::client_auth(), now),
        }
    }

    /// Whether, revocation lists aside, `other` lets in all that this does.
    pub fn trusts_no_more_than(&self, other: &Self) -> bool {
        let (ours, theirs) = (&self.0.verifier, &other.0.verifier);
        let is_theirs = |der| theirs.trust.roots().any(|root| root.der() == der);
        ours.trust.roots().all(|root| is_theirs(root.der()))
            && (ours.expect == theirs.expect || theirs.expect == Expect::Client { issuer: None })
    }

    /// Whether this revokes all that `other` does.
    pub fn has_crls_of(&self, other: &Self) -> bool {
        let (ours, theirs) = (&self.0.credentials.trust.crls, &other.0.credentials.trust.crls);
        theirs.iter().all(|list| ours.iter().any(|own| own.covers(list)))
    }

    /// The same endpoint, which also refuses what `other` revokes.
    pub fn with_crls_of(&self, other: &Self) -> Self {
        let mut credentials = self.0.credentials.clone();
        for list in &other.0.credentials.trust.crls {
            if !credentials.trust.crls.iter().any(|own| own.covers(list)) {
                credentials.trust.crls.push(list.clone());
            }
        }
        Self::new(credentials, self.0.verifier.expect.clone(), self.0.alpn, self.0.dial_groups)
    }

    /// When the first certificate of our chain expires, in Unix seconds.
    pub fn expiry(&self) -> u64 {
        self.0.credentials.expiry()
    }

    /// The node ID of our certificate, if its key can be one. It always can on the peer port.
    pub fn node_id(&self) -> Option<NodeId> {
        self.0.credentials.certificate().public_key().node_id().ok()
    }
}

impl fmt::Debug for Endpoint {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let subject = self.0.credentials.certificate().fields().subject().to_string();
        f.debug_struct("Endpoint").field("subject", &subject).finish_non_exhaustive()
    }
}
