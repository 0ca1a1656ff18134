//! Each port's rules for the other side's certificate, in the shape that rustls asks for.

use rustls::{
    DigitallySignedStruct, DistinguishedName, Error, SignatureScheme,
    client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier},
    pki_types::{CertificateDer, ServerName, UnixTime},
    server::danger::{ClientCertVerified, ClientCertVerifier},
};
use webpki::KeyUsage;
use x509_cert::name::Name;

use super::{
    Certificate, TlsFailure,
    provider::{Algorithms, SCHEMES, Scheme},
    trust::Trust,
};

/// More certificates than any real chain has. It bounds the work that a stranger can cause.
const MAX_CHAIN: usize = 10;

/// Who is expected on the other side.
#[derive(Clone, PartialEq, Debug)]
pub enum Expect {
    Node,
    Client { issuer: Option<Name> },
    SdkPort,
}

#[derive(Debug)]
pub struct Verifier {
    pub trust: Trust,
    pub expect: Expect,
}

impl Verifier {
    pub fn verify(
        &self,
        leaf: &CertificateDer<'_>,
        others: &[CertificateDer<'_>],
        now: UnixTime,
    ) -> Result<(), TlsFailure> {
        if others.len() >= MAX_CHAIN {
            return Err(TlsFailure::Other(format!("the chain has over {MAX_CHAIN} certificates")));
        }
        let leaf = parse(leaf)?;
        let others = others.iter().map(parse).collect::<Result<Vec<_>, _>>()?;
        let trusted_for = |usage| self.trust.verify(&leaf, &others, usage, now);
        match &self.expect {
            Expect::Node => {
                if leaf.is_v1() || leaf.public_key().node_id().is_err() || is_fisco_sdk(&leaf) {
                    return Err(TlsFailure::SdkOnPeerPort);
                }
                // A node both dials and accepts, so one that is restricted to either is no node.
                trusted_for(KeyUsage::server_auth())?;
                if has_purposes(&leaf) { trusted_for(KeyUsage::client_auth()) } else { Ok(()) }
            }
            _ if leaf.is_v1() => self.trust.verify_v1(&leaf, now),
            Expect::SdkPort => trusted_for(KeyUsage::server_auth()),
            Expect::Client { issuer } => {
                trusted_for(KeyUsage::client_auth())?;
                match issuer {
                    Some(ours) if ours != leaf.fields().issuer() => Err(TlsFailure::WrongIssuer),
                    _ => Ok(()),
                }
            }
        }
    }
}

fn parse(der: &CertificateDer<'_>) -> Result<Certificate, TlsFailure> {
    Certificate::parse(der)
        .map_err(|why| TlsFailure::Other(format!("a certificate is damaged: {why}")))
}

/// FISCO's older layouts put nodes and SDKs under one CA, and only the unit tells them apart.
fn is_fisco_sdk(leaf: &Certificate) -> bool {
    let subject = leaf.fields().subject();
    subject.organization().is_ok_and(|name| name.is_some_and(|name| name.value() == "fisco-bcos"))
        && subject
            .organization_unit()
            .is_ok_and(|unit| unit.is_some_and(|unit| unit.value() == "sdk"))
}

fn has_purposes(leaf: &Certificate) -> bool {
    !matches!(leaf.fields().get_extension::<x509_cert::ext::pkix::ExtendedKeyUsage>(), Ok(None))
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
        match self.verify(leaf, others, now) {
            Ok(()) => Ok(ServerCertVerified::assertion()),
            Err(TlsFailure::SdkOnPeerPort) => {
                let cause = "the certificate is not a node's; is that address an SDK port?";
                Err(TlsFailure::Other(cause.into()).into())
            }
            Err(failure) => Err(failure.into()),
        }
    }

    handshake_methods!();
}

impl ClientCertVerifier for Verifier {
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
        self.verify(leaf, others, now)?;
        Ok(ClientCertVerified::assertion())
    }

    handshake_methods!();
}
