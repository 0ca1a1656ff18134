//! Mutual TLS on rustls, with what FISCO BCOS 2.x needs on top: secp256k1 and X.509 v1.
//!
//! [`Credentials`] hold what was read from the PEM files. An [`Endpoint`] turns them into the
//! rustls configs of one port or client. A handshake that fails is named by a [`TlsFailure`].

mod certificate;
mod credentials;
mod endpoint;
mod extensions;
mod failure;
pub mod issue;
mod key;
mod name;
pub mod pem;
mod provider;
mod purpose;
mod revocation;
mod secp256k1;
mod sequence;
mod shared_lists;
mod trust;
mod verifier;

use std::net::Ipv4Addr;

pub use certificate::{Certificate, Signed, Unreadable};
pub use credentials::{Credentials, CredentialsError, Part};
pub use endpoint::Endpoint;
pub use failure::TlsFailure;
pub use key::{KeyType, PrivateKey, PublicKey};
pub use purpose::Purpose;
pub use revocation::RevocationList;
use rustls::pki_types::ServerName;
pub use shared_lists::{SharedList, SharedLists};
pub use verifier::{Presented, Verified};

/// The ALPN name of the native link between nodes.
pub const LINK_ALPN: &[u8] = b"amesh/1";

/// The ALPN name of a client that accepts several frames in one TLS record.
pub const SDK_ALPN: &[u8] = b"amesh-sdk/1";

/// The name to dial with. Trust rests on the CA and the key, so no host name is sent or checked.
pub fn server_name() -> ServerName<'static> {
    ServerName::from(Ipv4Addr::UNSPECIFIED)
}
