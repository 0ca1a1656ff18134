//! Why a TLS handshake failed.

use std::{io, sync::Arc};

use rustls::{
    AlertDescription, CertificateError, Error, ExtendedKeyPurpose, InvalidMessage, OtherError,
    PeerIncompatible,
};

use super::Purpose;
use crate::proxy_header;

/// The cause of a TLS failure. "The certificate" is the other side's.
#[derive(Clone, PartialEq, Eq, Debug, thiserror::Error)]
#[non_exhaustive]
pub enum TlsFailure {
    /// The chain does not lead to the CA file.
    #[error("unknown CA: the certificate does not lead to any CA in the CA file")]
    UnknownCa,
    /// The chain seems to be from our CA, but has a gap.
    #[error("missing intermediate: the certificate came without that of its issuer")]
    MissingIntermediate,
    /// A certificate of the chain has expired.
    #[error("the certificate, or that of its CA, has expired")]
    Expired,
    /// A certificate of the chain starts in the future.
    #[error("the certificate is not yet valid; check the clocks")]
    NotYetValid,
    /// A certificate of the chain is on a revocation list.
    #[error("the certificate is revoked")]
    Revoked,
    /// The other side does not speak TLS.
    #[error("plain text on a TLS port")]
    PlainText,
    /// A load balancer put its header before the caller's bytes.
    #[error("{}", proxy_header::ADVICE)]
    ProxyHeader,
    /// The other side sent no certificate.
    #[error("no certificate was presented")]
    NoCertificate,
    /// A certificate is forged, or its sender does not hold its key.
    #[error("bad signature: the certificate is not from the CA it names, or came without its key")]
    BadSignature,
    /// An extended key usage on the path lacks this purpose.
    #[error(
        "the extended key usage of the certificate, or of its CA, lacks {0}; reissue it with that \
         (a node needs serverAuth and clientAuth)"
    )]
    WrongPurpose(Purpose),
    /// A leaf without extensions, where one that has them is needed.
    #[error(
        "the certificate is X.509 version 1, which is not for nodes and must be from a CA in the CA \
         file; reissue it with basicConstraints=CA:FALSE (openssl x509 -req -extfile FILE)"
    )]
    Version1,
    /// The same, when its issuer is not known at all.
    #[error(
        "unknown CA: the certificate is X.509 version 1, so the CA file must hold its issuer; add \
         that, or reissue it with basicConstraints=CA:FALSE (openssl x509 -req -extfile FILE)"
    )]
    Version1UnknownCa,
    /// A certificate of the chain is used against its own restrictions, or those of a CA above it.
    #[error("{0}")]
    Forbidden(String),
    /// The chain needs this feature, and may well be valid.
    #[error("amesh does not support {0}")]
    Unsupported(String),
    /// FISCO's `check_cert_issuer` is on, and the client is from another agency.
    #[error("the certificate has another issuer than this node's (check_cert_issuer)")]
    WrongIssuer,
    /// The other side refused our certificate with this alert.
    #[error("the other side refused our certificate: {}", refusal(*.0))]
    Refused(AlertDescription),
    /// A client dialled the port for nodes.
    #[error("an SDK on the peer port; clients belong on the SDK port")]
    SdkOnPeerPort,
    /// Anything else.
    #[error("{0}")]
    Other(String),
}

impl TlsFailure {
    /// A name for metrics and status, from a fixed set.
    pub fn label(&self) -> &'static str {
        match self {
            Self::UnknownCa | Self::Version1UnknownCa => "unknown_ca",
            Self::MissingIntermediate => "missing_intermediate",
            Self::Expired => "expired",
            Self::NotYetValid => "not_yet_valid",
            Self::Revoked => "revoked",
            Self::PlainText => "plain_text",
            Self::NoCertificate => "no_certificate",
            Self::BadSignature => "bad_signature",
            Self::ProxyHeader => "proxy_header",
            Self::WrongPurpose(_) => "wrong_purpose",
            Self::Version1 => "version_1_certificate",
            Self::Forbidden(_) => "restricted_certificate",
            Self::Unsupported(_) => "unsupported_certificate",
            Self::WrongIssuer => "wrong_issuer",
            Self::Refused(_) => "certificate_refused",
            Self::SdkOnPeerPort => "sdk_on_peer_port",
            Self::Other(_) => "tls_other",
        }
    }

    /// Whether the chain may be sound, and only lead to a CA that the CA file lacks.
    pub fn is_about_the_ca_file(&self) -> bool {
        matches!(self, Self::UnknownCa | Self::Version1UnknownCa | Self::MissingIntermediate)
    }

    /// The TLS failure inside an error from tokio-rustls, or `None` if it was the socket's.
    pub fn of(error: &io::Error) -> Option<Self> {
        error.get_ref()?.downcast_ref::<Error>().map(Self::from)
    }
}

fn refusal(alert: AlertDescription) -> &'static str {
    match alert {
        AlertDescription::UnknownCA => "unknown CA",
        AlertDescription::CertificateExpired => "expired or not yet valid",
        AlertDescription::CertificateRevoked => "revoked",
        AlertDescription::CertificateRequired => "none was sent",
        AlertDescription::DecryptError => "bad signature",
        AlertDescription::UnsupportedCertificate => {
            "wrong type, or an extended key usage without this purpose"
        }
        _ => "its log says why",
    }
}

impl From<&Error> for TlsFailure {
    fn from(error: &Error) -> Self {
        use AlertDescription as Alert;
        use CertificateError as Cert;
        let other = || Self::Other(in_words(error));
        match error {
            Error::InvalidCertificate(cause) => match cause {
                Cert::UnknownIssuer => Self::UnknownCa,
                Cert::Expired => Self::Expired,
                Cert::NotValidYet => Self::NotYetValid,
                Cert::Revoked => Self::Revoked,
                Cert::BadSignature => Self::BadSignature,
                Cert::InvalidPurposeContext { required, .. } => {
                    Self::WrongPurpose(match required {
                        ExtendedKeyPurpose::ServerAuth => Purpose::Server,
                        _ => Purpose::Client,
                    })
                }
                Cert::Other(OtherError(ours)) => ours.downcast_ref().cloned().unwrap_or_else(other),
                _ => other(),
            },
            Error::NoCertificatesPresented => Self::NoCertificate,
            Error::InvalidMessage(
                InvalidMessage::InvalidContentType | InvalidMessage::UnknownProtocolVersion,
            ) => Self::PlainText,
            Error::AlertReceived(
                alert @ (Alert::UnknownCA
                | Alert::BadCertificate
                | Alert::UnsupportedCertificate
                | Alert::CertificateRevoked
                | Alert::CertificateExpired
                | Alert::CertificateUnknown
                | Alert::CertificateRequired
                | Alert::DecryptError
                | Alert::AccessDenied),
            ) => Self::Refused(*alert),
            _ => other(),
        }
    }
}

/// rustls's own texts end in the names of its enums.
fn in_words(error: &Error) -> String {
    use PeerIncompatible::*;
    let text = match error {
        Error::PeerIncompatible(cause) => match cause {
            NoKxGroupsInCommon | NamedGroupsExtensionRequired => {
                "no key exchange group in common; allow P-256, P-384 or X25519"
            }
            NoCipherSuitesInCommon => {
                "no cipher suite in common; allow ECDHE with AES-GCM or ChaCha20, for this type of key"
            }
            NoSignatureSchemesInCommon | NoCertificateRequestSignatureSchemesInCommon => {
                "no signature scheme in common: one side cannot check the other's type of key"
            }
            // Hellos older than TLS 1.2 have no list of signature algorithms.
            Tls12NotOffered
            | ServerDoesNotSupportTls12Or13
            | SignatureAlgorithmsExtensionRequired
            | SupportedVersionsExtensionRequired => {
                "no TLS version in common; allow TLS 1.2 or 1.3"
            }
            Tls12NotOfferedOrEnabled | ServerTlsVersionIsDisabledByOurConfig => {
                "no TLS version in common; allow TLS 1.2, which secp256k1 keys need"
            }
            _ => {
                "the other side's TLS lacks an extension that is needed, or needs one that we lack"
            }
        },
        Error::AlertReceived(alert) => match alert {
            AlertDescription::HandshakeFailure | AlertDescription::InsufficientSecurity => {
                "the other side found no cipher, curve or type of key in common, or wants a \
                 certificate (a FISCO node's Channel port says this if it has \
                 rsa_crypto_channel=true; connect to an amesh node instead)"
            }
            AlertDescription::ProtocolVersion => "the other side has no TLS version in common",
            AlertDescription::NoApplicationProtocol => {
                "the other side serves another protocol; check the address"
            }
            AlertDescription::InternalError => {
                "the other side had an internal error; see its log (a FISCO node says this if \
                 our node ID is missing from its [certificate_whitelist])"
            }
            _ => return format!("the other side sent TLS alert {}; see its log", u8::from(*alert)),
        },
        Error::DecryptError => "a record cannot be decrypted; something altered it on the way",
        Error::InvalidMessage(InvalidMessage::HandshakePayloadTooLarge) => {
            "a handshake message is over 64 KiB; send fewer or smaller certificates"
        }
        Error::InvalidMessage(_) | Error::PeerSentOversizedRecord => {
            "the other side sent a malformed TLS message"
        }
        Error::InappropriateMessage { .. } | Error::InappropriateHandshakeMessage { .. } => {
            "the other side sent a TLS message out of order"
        }
        Error::PeerMisbehaved(_) => "the other side broke the rules of TLS",
        Error::General(text) => text,
        _ => "an internal error of the TLS library",
    };
    text.to_owned()
}

/// rustls chooses the alert by the error, so its own variant is used wherever it has one.
impl From<TlsFailure> for Error {
    fn from(failure: TlsFailure) -> Self {
        Self::InvalidCertificate(match failure {
            TlsFailure::UnknownCa => CertificateError::UnknownIssuer,
            TlsFailure::Expired => CertificateError::Expired,
            TlsFailure::NotYetValid => CertificateError::NotValidYet,
            TlsFailure::Revoked => CertificateError::Revoked,
            TlsFailure::BadSignature => CertificateError::BadSignature,
            TlsFailure::WrongPurpose(purpose) => CertificateError::InvalidPurposeContext {
                required: match purpose {
                    Purpose::Server => ExtendedKeyPurpose::ServerAuth,
                    Purpose::Client => ExtendedKeyPurpose::ClientAuth,
                },
                presented: Vec::new(),
            },
            ours => CertificateError::Other(OtherError(Arc::new(ours))),
        })
    }
}
