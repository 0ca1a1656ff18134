//! The rustls configs of one port or client.

use std::{fmt, sync::Arc};

use rustls::{
    ALL_VERSIONS, ClientConfig, ServerConfig, SupportedProtocolVersion,
    client::Resumption,
    pki_types::{CertificateDer, UnixTime},
    server::{ClientHello, NoServerSessionStorage},
    sign::{CertifiedKey, SingleCertAndKey},
};

use super::{
    Credentials, CredentialsError, KeyType, LINK_ALPN, Part, SDK_ALPN, SharedLists, TlsFailure,
    provider::{Groups, provider},
    secp256k1,
    verifier::{CallerVerifier, Presented, Role, Verified, Verifier},
};
use crate::{identity::NodeId, name::Identity};

type Versions = &'static [&'static SupportedProtocolVersion];

static TLS12_ONLY: Versions = &[&rustls::version::TLS12];

const SUITED: &str = "the provider has suites and groups for both versions";

/// One end of mutual TLS: our certificate, and the rules for the other side's. Cheap to clone.
///
/// Sessions are never resumed. That keeps no state for idle clients, checks every certificate
/// against today's CA file, and suits FISCO nodes, to which a resumption attempt is fatal.
#[derive(Clone)]
pub struct Endpoint(Arc<Inner>);

struct Inner {
    credentials: Credentials,
    verifier: Arc<Verifier>,
    certified: Arc<SingleCertAndKey>,
    alpn: Option<&'static [u8]>,
    dial_groups: Groups,
    client: Arc<ClientConfig>,
}

impl Endpoint {
    /// For the peer port and for dialling peers. With `fisco`, a dial also suits a FISCO node.
    ///
    /// It fails if the certificate cannot be a node's identity.
    pub fn peer(credentials: Credentials, fisco: bool) -> Result<Self, CredentialsError> {
        let id = credentials.certificate().public_key().node_id();
        id.map_err(|why| Part::Certificate.error(why))?;
        let groups = if fisco { Groups::Foreign } else { Groups::Native };
        Ok(Self::new(credentials, Role::Node, Some(LINK_ALPN), groups))
    }

    /// For the SDK port or the 0xABEF port.
    ///
    /// With `check_issuer`, FISCO's `check_cert_issuer`, a client's certificate must be from the CA
    /// that signed ours. One of version 1 may also be from our root.
    pub fn sdk_port(credentials: Credentials, check_issuer: bool) -> Self {
        Self::new(credentials, Role::ClientPort { check_issuer }, Some(SDK_ALPN), Groups::Native)
    }

    /// For a client of the SDK port. Without `offer_alpn` it is served as a stock SDK is.
    pub fn sdk_client(credentials: Credentials, offer_alpn: bool) -> Self {
        // The port may be that of a FISCO node.
        Self::new(credentials, Role::Client, offer_alpn.then_some(SDK_ALPN), Groups::Foreign)
    }

    fn new(
        credentials: Credentials,
        role: Role,
        alpn: Option<&'static [u8]>,
        dial_groups: Groups,
    ) -> Self {
        let (trust, own) = (credentials.trust.clone(), credentials.certificate().clone());
        let verifier = Arc::new(Verifier { trust, role, own });
        let chain = credentials.chain.iter().map(|cert| cert.der().clone()).collect();
        let certified = CertifiedKey::new(chain, credentials.key.signer.clone());
        let certified = Arc::new(SingleCertAndKey::from(certified));

        let mut client = ClientConfig::builder_with_provider(provider(dial_groups.dial_list()))
            .with_protocol_versions(ALL_VERSIONS)
            .expect(SUITED)
            .dangerous()
            .with_custom_certificate_verifier(verifier.clone())
            .with_client_cert_resolver(certified.clone());
        client.alpn_protocols.extend(alpn.map(Vec::from));
        client.resumption = Resumption::disabled();
        let client = Arc::new(client);
        Self(Arc::new(Inner { credentials, verifier, certified, alpn, dial_groups, client }))
    }

    /// The config to answer `hello` with. Every hello gets one; the ALPN name that the handshake
    /// then reports tells amesh from anything else.
    pub fn server_config(&self, hello: &ClientHello<'_>) -> Arc<ServerConfig> {
        self.server_config_noting(hello, Presented::default())
    }

    /// The same, for one handshake whose caller's certificate is noted in `presented`.
    pub fn server_config_noting(
        &self,
        hello: &ClientHello<'_>,
        presented: Presented,
    ) -> Arc<ServerConfig> {
        let Inner { credentials, verifier, certified, alpn, .. } = &*self.0;
        let is_amesh = hello.alpn().is_some_and(|mut names| names.any(|name| Some(name) == *alpn));
        let offered = hello.named_groups().unwrap_or_default();
        // TLS 1.3 lacks secp256k1. FISCO's Go SDK offers it even so, and then cannot sign.
        let needs_tls12 =
            credentials.key.key_type() == KeyType::Secp256k1 || offered.contains(&secp256k1::GROUP);
        let versions = if needs_tls12 && !is_amesh { TLS12_ONLY } else { ALL_VERSIONS };
        let mut groups = if is_amesh { Groups::Native } else { Groups::Foreign }.list();
        if !groups.iter().any(|group| offered.contains(&group.name())) {
            groups = Groups::LastResort.list();
        }

        let mut config = ServerConfig::builder_with_provider(provider(groups))
            .with_protocol_versions(versions)
            .expect(SUITED)
            .with_client_cert_verifier(Arc::new(CallerVerifier {
                verifier: verifier.clone(),
                presented,
            }))
            .with_cert_resolver(certified.clone());
        config.alpn_protocols.extend(alpn.filter(|_| is_amesh).map(Vec::from));
        config.ignore_client_order = true;
        config.session_storage = Arc::new(NoServerSessionStorage {});
        config.send_tls13_tickets = 0;
        Arc::new(config)
    }

    /// The config to dial with.
    pub fn client_config(&self) -> Arc<ClientConfig> {
        self.0.client.clone()
    }

    /// Whether the other side, which sent `chain`, would be let in at `now`, in Unix seconds.
    pub fn verify(&self, chain: &[CertificateDer<'_>], now: u64) -> Result<Verified, TlsFailure> {
        let (leaf, others) = chain.split_first().ok_or(TlsFailure::NoCertificate)?;
        self.0.verifier.verify(leaf, others, now)
    }

    /// Whether another end with our CA file would accept our own certificate at `now`.
    pub fn check_own(&self, now: u64) -> Result<(), TlsFailure> {
        self.0.verifier.verify_own(now).map(drop)
    }

    /// Whether, revocation lists aside, `other` lets in all that this does.
    pub fn trusts_no_more_than(&self, other: &Self) -> bool {
        let (ours, theirs) = (&self.0.verifier, &other.0.verifier);
        let is_theirs = |der| theirs.trust.roots.iter().any(|root| root.der() == der);
        let checks_issuer = |it: &Verifier| it.role == Role::ClientPort { check_issuer: true };
        let is_our_issuer = |ca| ours.own.is_issued_by(ca) && theirs.own.is_issued_by(ca);
        ours.trust.roots.iter().all(|root| is_theirs(root.der()))
            && (!checks_issuer(theirs)
                || checks_issuer(ours) && theirs.trust.known_cas().any(is_our_issuer))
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
        Self::new(credentials, self.0.verifier.role, self.0.alpn, self.0.dial_groups)
    }

    /// The same endpoint, with `lists` in place of the shared lists that it had.
    pub fn with_shared_lists(&self, lists: &SharedLists) -> Self {
        let mut credentials = self.0.credentials.clone();
        credentials.trust.shared_lists = lists.clone();
        Self::new(credentials, self.0.verifier.role, self.0.alpn, self.0.dial_groups)
    }

    /// Who we are to another end with our CA file.
    pub fn identity(&self) -> Identity {
        let Verifier { trust, own, .. } = &*self.0.verifier;
        trust.identify_unverified(own, &trust.own_issuers)
    }

    /// When the path from our certificate to the CA file expires, in Unix seconds. Spare
    /// certificates in our file do not count.
    pub fn expiry(&self) -> u64 {
        let Verifier { trust, own, .. } = &*self.0.verifier;
        let in_use = self.0.verifier.verify_own(UnixTime::now().as_secs()).ok();
        if let Some(path) = in_use.or_else(|| trust.signed_path(own, &trust.own_issuers)) {
            return path.expiry();
        }
        // The other side trusts a root that we lack, and every path to it has our issuer.
        let issuers = trust.own_issuers.iter().filter(|ca| own.is_issued_by(ca));
        own.not_after().min(issuers.map(|ca| ca.not_after()).max().unwrap_or(u64::MAX))
    }

    /// What it proves itself with, and whom it trusts.
    pub fn credentials(&self) -> &Credentials {
        &self.0.credentials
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
