//! Why a TLS handshake failed.

use std::{io, sync::Arc};

use rustls::{AlertDescription, CertificateError, Error, InvalidMessage, OtherError};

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
    /// The other side sent no certificate.
    #[error("no certificate was presented")]
    NoCertificate,
    /// A certificate is forged, or its sender does not hold its key.
    #[error("bad signature: the certificate is not from the CA it names, or came without its key")]
    BadSignature,
    /// The extended key usage does not allow this side of the connection.
    #[error("the certificate's extended key usage does not allow this use")]
    WrongPurpose,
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
            Self::UnknownCa => "unknown_ca",
            Self::MissingIntermediate => "missing_intermediate",
            Self::Expired => "expired",
            Self::NotYetValid => "not_yet_valid",
            Self::Revoked => "revoked",
            Self::PlainText => "plain_text",
            Self::NoCertificate => "no_certificate",
            Self::BadSignature => "bad_signature",
            Self::WrongPurpose => "wrong_purpose",
            Self::WrongIssuer => "wrong_issuer",
            Self::Refused(_) => "certificate_refused",
            Self::SdkOnPeerPort => "sdk_on_peer_port",
            Self::Other(_) => "tls_other",
        }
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
        AlertDescription::UnsupportedCertificate => "wrong type or purpose",
        _ => "its log says why",
    }
}

impl From<&Error> for TlsFailure {
    fn from(error: &Error) -> Self {
        use AlertDescription as Alert;
        use CertificateError as Cert;
        let other = || Self::Other(error.to_string());
        match error {
            Error::InvalidCertificate(cause) => match cause {
                Cert::UnknownIssuer => Self::UnknownCa,
                Cert::Expired => Self::Expired,
                Cert::NotValidYet => Self::NotYetValid,
                Cert::Revoked => Self::Revoked,
                Cert::BadSignature => Self::BadSignature,
                Cert::InvalidPurpose => Self::WrongPurpose,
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

/// rustls chooses the alert by the error, so its own variant is used wherever it has one.
impl From<TlsFailure> for Error {
    fn from(failure: TlsFailure) -> Self {
        Self::InvalidCertificate(match failure {
            TlsFailure::UnknownCa => CertificateError::UnknownIssuer,
            TlsFailure::Expired => CertificateError::Expired,
            TlsFailure::NotYetValid => CertificateError::NotValidYet,
            TlsFailure::Revoked => CertificateError::Revoked,
            TlsFailure::BadSignature => CertificateError::BadSignature,
            TlsFailure::WrongPurpose => CertificateError::InvalidPurpose,
            ours => CertificateError::Other(OtherError(Arc::new(ours))),
        })
    }
}
