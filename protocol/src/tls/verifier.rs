//! Each port's rules for the other side's certificate, in the shape that rustls asks for.

use std::sync::{Arc, OnceLock};

use rustls::{
    DigitallySignedStruct, DistinguishedName, Error, SignatureScheme,
    client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier},
    pki_types::{CertificateDer, ServerName, UnixTime},
    server::danger::{ClientCertVerified, ClientCertVerifier},
};
use x509_cert::der::oid::db::rfc4519::{ORGANIZATION_NAME, ORGANIZATIONAL_UNIT_NAME};

use super::{
    Certificate, Purpose, TlsFailure, name,
    provider::{Algorithms, SCHEMES, Scheme},
    trust::{Path, Trust},
};
use crate::name::{Identity, Name};

/// More certificates than any real chain has.
const MAX_CHAIN: usize = 10;

/// What a port or client is, which decides whom it accepts.
#[derive(Clone, Copy, PartialEq, Eq, Debug)]
pub enum Role {
    Node,
    /// With `check_issuer`, it takes only the clients of its own issuer.
    ClientPort {
        check_issuer: bool,
    },
    Client,
}

/// What an accepted chain proves.
#[derive(Clone, PartialEq, Eq, Debug)]
pub struct Verified {
    /// Who the other side is.
    pub identity: Identity,
    /// The last second in which the path is valid, in Unix time.
    pub expiry: u64,
}

/// The certificate that a caller sent in one handshake. Only if the handshake succeeds has the
/// caller shown that it holds the key.
#[derive(Clone, Debug, Default)]
pub struct Presented(Arc<OnceLock<Identity>>);

impl Presented {
    /// Who it names, if one was sent and could be read.
    pub fn identity(&self) -> Option<&Identity> {
        self.0.get()
    }
}

#[derive(Debug)]
pub struct Verifier {
    pub trust: Trust,
    pub role: Role,
    pub own: Certificate,
}

impl Verifier {
    /// Checks the other side's chain.
    pub fn verify(
        &self,
        leaf: &CertificateDer<'_>,
        others: &[CertificateDer<'_>],
        now: u64,
    ) -> Result<Verified, TlsFailure> {
        if others.len() >= MAX_CHAIN {
            return Err(TlsFailure::Unsupported(format!(
                "chains of over {MAX_CHAIN} certificates"
            )));
        }
        let leaf = parse(leaf)?;
        let others = others.iter().map(parse).collect::<Result<Vec<_>, _>>()?;
        let their_role = match self.role {
            Role::Node => Role::Node,
            Role::ClientPort { .. } => Role::Client,
            Role::Client => Role::ClientPort { check_issuer: false },
        };
        let path = self.verify_as(their_role, &leaf, &others, now)?;
        if self.role == (Role::ClientPort { check_issuer: true }) && !self.has_our_issuer(&path) {
            return Err(TlsFailure::WrongIssuer);
        }
        Ok(Verified { identity: self.trust.identify(&path), expiry: path.expiry() })
    }

    /// Checks our own chain, as another end with our CA file would.
    pub fn verify_own(&self, now: u64) -> Result<Path<'_>, TlsFailure> {
        self.verify_as(self.role, &self.own, &self.trust.own_issuers, now)
    }

    fn verify_as<'a>(
        &'a self,
        role: Role,
        leaf: &'a Certificate,
        others: &'a [Certificate],
        now: u64,
    ) -> Result<Path<'a>, TlsFailure> {
        let purposes: &[_] = match role {
            Role::Node if is_fisco_sdk(leaf) => return Err(TlsFailure::SdkOnPeerPort),
            Role::Node if leaf.is_v1() => return Err(TlsFailure::Version1),
            // A node both dials and accepts.
            Role::Node => &[Purpose::Server, Purpose::Client],
            Role::ClientPort { .. } => &[Purpose::Server],
            Role::Client => &[Purpose::Client],
        };
        self.trust.verify(leaf, others, purposes, now)
    }

    /// By signature, because any CA can give a CA of its own the name of ours.
    fn has_our_issuer(&self, client: &Path<'_>) -> bool {
        // FISCO exempts version 1. That is kept, but not for the other roots of the CA file.
        let is_under_our_root = || match self.trust.signed_path(&self.own, &self.trust.own_issuers)
        {
            Some(ours) => ours.contains(client.root()),
            None => true,
        };
        self.own.is_issued_by(client.issuer()) || client.leaf().is_v1() && is_under_our_root()
    }
}

fn parse(der: &CertificateDer<'_>) -> Result<Certificate, TlsFailure> {
    Certificate::parse(der).map_err(|why| TlsFailure::Other(format!("a certificate {why}")))
}

/// FISCO's older layouts put nodes and SDKs under one CA, and only the unit tells them apart.
fn is_fisco_sdk(leaf: &Certificate) -> bool {
    let first = |oid| name::attributes(leaf.fields().subject(), oid).next();
    first(ORGANIZATION_NAME).as_deref() == Some("fisco-bcos")
        && first(ORGANIZATIONAL_UNIT_NAME).as_deref() == Some("sdk")
}

/// Checks that the other side holds the key of its certificate.
fn verify_handshake(
    message: &[u8],
    certificate: &CertificateDer<'_>,
    signed: &DigitallySignedStruct,
    version: fn(&Scheme) -> Algorithms,
) -> Result<HandshakeSignatureValid, Error> {
    let algorithms = SCHEMES.iter().filter(|scheme| scheme.name == signed.scheme).flat_map(version);
    if parse(certificate)?.public_key().verifies(algorithms, message, signed.signature()) {
        Ok(HandshakeSignatureValid::assertion())
    } else {
        Err(TlsFailure::BadSignature.into())
    }
}

/// The methods that the two verifier traits have in common.
macro_rules! handshake_methods {
    () => {
        fn verify_tls12_signature(
            &self,
            message: &[u8],
            certificate: &CertificateDer<'_>,
            signed: &DigitallySignedStruct,
        ) -> Result<HandshakeSignatureValid, Error> {
            verify_handshake(message, certificate, signed, |scheme| scheme.tls12)
        }

        fn verify_tls13_signature(
            &self,
            message: &[u8],
            certificate: &CertificateDer<'_>,
            signed: &DigitallySignedStruct,
        ) -> Result<HandshakeSignatureValid, Error> {
            verify_handshake(message, certificate, signed, |scheme| scheme.tls13)
        }

        fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
            SCHEMES.iter().map(|scheme| scheme.name).collect()
        }
    };
}

impl ServerCertVerifier for Verifier {
    fn verify_server_cert(
        &self,
        leaf: &CertificateDer<'_>,
        others: &[CertificateDer<'_>],
        _name: &ServerName<'_>,
        _ocsp: &[u8],
        now: UnixTime,
    ) -> Result<ServerCertVerified, Error> {
        match self.verify(leaf, others, now.as_secs()) {
            Ok(_) => Ok(ServerCertVerified::assertion()),
            Err(TlsFailure::SdkOnPeerPort) => {
                let cause = "the certificate is not a node's; is that address an SDK port?";
                Err(TlsFailure::Other(cause.into()).into())
            }
            Err(failure) => Err(failure.into()),
        }
    }

    handshake_methods!();
}

/// Checks one caller, and notes its certificate, which rustls would forget if it is refused.
#[derive(Debug)]
pub struct CallerVerifier {
    pub verifier: Arc<Verifier>,
    pub presented: Presented,
}

impl CallerVerifier {
    /// The path is looked for again only if it is known to exist, so a stranger costs no more.
    fn claim(
        &self,
        leaf: &CertificateDer<'_>,
        others: &[CertificateDer<'_>],
        failure: &TlsFailure,
    ) -> Option<Identity> {
        let leaf = parse(leaf).ok()?;
        Some(if matches!(failure, TlsFailure::Revoked | TlsFailure::WrongIssuer) {
            let others: Vec<_> = others.iter().flat_map(parse).collect();
            self.verifier.trust.identify_unverified(&leaf, &others)
        } else {
            leaf.identity(Name::from_parts([leaf.holder()]))
        })
    }
}

impl ClientCertVerifier for CallerVerifier {
    /// None, as in FISCO: a client that matched none would send no certificate, hiding the cause.
    fn root_hint_subjects(&self) -> &[DistinguishedName] {
        &[]
    }

    fn verify_client_cert(
        &self,
        leaf: &CertificateDer<'_>,
        others: &[CertificateDer<'_>],
        now: UnixTime,
    ) -> Result<ClientCertVerified, Error> {
        let verdict = self.verifier.verify(leaf, others, now.as_secs());
        let identity = match &verdict {
            Ok(verified) => Some(verified.identity.clone()),
            Err(failure) => self.claim(leaf, others, failure),
        };
        if let Some(identity) = identity {
            self.presented.0.get_or_init(|| identity);
        }
        verdict.map(|_| ClientCertVerified::assertion()).map_err(Error::from)
    }

    handshake_methods!();
}
