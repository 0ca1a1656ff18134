//! Certificates of any shape, and TLS handshakes in memory.

use std::{
    fs,
    path::{Path, PathBuf},
    process::Command,
    sync::Arc,
};

use amesh_protocol::tls::{
    Certificate, Credentials, Endpoint, KeyType, PrivateKey, TlsFailure,
    issue::{self, Template},
    server_name,
};
use rustls::{ClientConfig, ServerConnection, pki_types::UnixTime, server::Acceptor};
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};
use tokio_rustls::{LazyConfigAcceptor, TlsConnector};
use x509_cert::{
    der::{Encode, asn1::OctetString, oid::AssociatedOid},
    ext::{Extension, pkix::BasicConstraints},
};

/// FISCO's certificate layouts, by the names of their fixtures.
pub const LAYOUTS: [&str; 3] = ["rsa-ca", "secp256k1", "rsa-channel"];

/// A path under `tests/fixtures/fisco`.
pub fn fixture(path: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/fixtures/fisco").join(path)
}

/// The folder with the certificate of a layout's Channel port.
pub fn channel_dir(layout: &str) -> PathBuf {
    let conf = fixture(layout).join("node0/conf");
    if layout == "rsa-channel" { conf.join("channel_cert") } else { conf }
}

/// Reads `STEM.crt`, `STEM.key` and the CA file beside them.
pub fn read(dir: &Path, stem: &str) -> Credentials {
    let ca = if stem == "sdk-port" { "sdk-ca.crt" } else { "ca.crt" };
    let names = [format!("{stem}.crt"), format!("{stem}.key"), ca.into()];
    let [chain, key, roots] = names.map(|name| fs::read(dir.join(name)).unwrap());
    Credentials::from_pem(&chain, &key, &roots).unwrap()
}

/// Whether OpenSSL 3 is installed. If it is not, this reports the test as skipped.
pub fn has_openssl() -> bool {
    let version = Command::new("openssl").arg("version").output();
    let found = version.is_ok_and(|output| output.stdout.starts_with(b"OpenSSL 3"));
    if !found {
        super::skip("the openssl command, version 3");
    }
    found
}

/// Any extension, with its value as DER in hex.
pub fn extension(oid: &str, critical: bool, value: &str) -> Extension {
    let extn_value = OctetString::new(hex::decode(value).unwrap()).unwrap();
    Extension { extn_id: oid.parse().unwrap(), critical, extn_value }
}

/// Unix seconds, `days` from now.
pub fn day(days: i64) -> u64 {
    UnixTime::now().as_secs().checked_add_signed(days * 86_400).unwrap()
}

/// A certificate with its key.
#[derive(Clone)]
pub struct Holder {
    /// What the other side sees.
    pub certificate: Certificate,
    /// What proves it.
    pub key: PrivateKey,
}

/// A certificate yet to be signed.
pub struct Draft {
    /// What it will say.
    pub template: Template,
    key: PrivateKey,
}

impl Draft {
    /// Version 1, and valid from yesterday for 100 days.
    pub fn v1(subject: &str, key_type: KeyType) -> Self {
        let key = PrivateKey::generate(key_type).unwrap();
        let template = Template {
            subject: subject.parse().unwrap(),
            public_key: key.public_key().clone(),
            not_before: day(-1),
            not_after: day(100),
            extensions: Vec::new(),
        };
        Self { template, key }
    }

    /// A version 3 CA.
    pub fn ca(subject: &str) -> Self {
        Self::v1(subject, KeyType::Ed25519).constrained(true)
    }

    /// A version 3 member.
    pub fn leaf(key_type: KeyType) -> Self {
        Self::v1("CN=member", key_type).constrained(false)
    }

    /// A member with an Ed25519 key.
    pub fn node() -> Self {
        Self::leaf(KeyType::Ed25519)
    }

    fn constrained(self, ca: bool) -> Self {
        let template = self.template.with(BasicConstraints { ca, path_len_constraint: None }, true);
        Self { template: template.unwrap(), ..self }
    }

    /// With this common name, whatever characters it has.
    pub fn named(mut self, name: &str) -> Self {
        let escaped: String = name.bytes().map(|byte| format!("\\{byte:02x}")).collect();
        self.template.subject = format!("CN={escaped}").parse().unwrap();
        self
    }

    /// With one more extension.
    pub fn with<T: Encode + AssociatedOid>(self, value: T) -> Self {
        Self { template: self.template.with(value, true).unwrap(), ..self }
    }

    /// With the key of `holder` in place of its own.
    pub fn with_key_of(mut self, holder: &Holder) -> Self {
        self.template.public_key = holder.key.public_key().clone();
        Self { key: holder.key.clone(), ..self }
    }

    /// Valid between these days, counted from today.
    pub fn days(mut self, from: i64, until: i64) -> Self {
        (self.template.not_before, self.template.not_after) = (day(from), day(until));
        self
    }

    /// Has `issuer` sign it.
    pub fn by(self, issuer: &Holder) -> Holder {
        let certificate = self.template.sign(issuer.certificate.fields().subject(), &issuer.key);
        Holder { certificate: certificate.unwrap(), key: self.key }
    }

    /// Signs it with its own key.
    pub fn self_signed(self) -> Holder {
        let certificate = self.template.sign(&self.template.subject, &self.key).unwrap();
        Holder { certificate, key: self.key }
    }
}

impl Holder {
    /// Credentials that send `issuers` after this certificate, and trust `roots`.
    pub fn credentials(&self, issuers: &[&Holder], roots: &[&Holder]) -> Credentials {
        let chain = [self].into_iter().chain(issuers.iter().copied());
        let roots = roots.iter().map(|root| root.certificate.clone()).collect();
        Credentials::new(chain.map(|it| it.certificate.clone()).collect(), self.key.clone(), roots)
            .unwrap()
    }

    /// This CA's PEM revocation list, with `revoked` on it.
    pub fn revoke(&self, revoked: &Holder) -> String {
        self.list(revoked.certificate.serial())
    }

    /// This CA's PEM revocation list, with one entry.
    pub fn list(&self, entry: &[u8]) -> String {
        issue::revocation_list(&self.certificate, &self.key, [entry], day(0)).unwrap()
    }

    /// The same as [`Holder::credentials`], for a config.
    pub fn config_credentials(&self, issuers: &[&Holder], roots: &[&Holder]) -> amesh::Credentials {
        let pem = |all: &[&Holder]| all.iter().map(|it| it.certificate.pem()).collect::<String>();
        amesh::Credentials::from_pem(pem(&[self]) + &pem(issuers), self.key.pem(), pem(roots))
            .unwrap()
    }
}

/// A peer port without the FISCO dialect.
pub fn peer(credentials: Credentials) -> Endpoint {
    Endpoint::peer(credentials, false).unwrap()
}

/// How a handshake ended on each side.
pub struct Outcome {
    /// The connection as the server has it, or why it has none.
    pub server: Result<ServerConnection, TlsFailure>,
    /// Whether the client was served.
    pub client: Result<(), TlsFailure>,
}

impl Outcome {
    /// The server's end of a handshake that must have succeeded.
    #[track_caller]
    pub fn connected(self) -> ServerConnection {
        assert_eq!((self.server.as_ref().err(), self.client), (None, Ok(())));
        self.server.unwrap()
    }

    /// The server's reason in a handshake that must have failed.
    #[track_caller]
    pub fn refusal(self) -> TlsFailure {
        assert!(self.client.is_err(), "the client was served");
        self.server.unwrap_err()
    }
}

/// Accepts one connection as a node does, and sends one byte on it.
pub async fn serve(
    server: &Endpoint,
    wire: impl AsyncRead + AsyncWrite + Unpin,
) -> Result<ServerConnection, TlsFailure> {
    let served = async {
        let start = LazyConfigAcceptor::new(Acceptor::default(), wire).await?;
        let config = server.server_config(&start.client_hello());
        let mut stream = start.into_stream(config).await?;
        stream.write_u8(b'!').await?;
        stream.shutdown().await?;
        Ok(stream.into_inner().1)
    };
    served.await.map_err(failure)
}

/// Dials, and reads the byte of [`serve`]: under TLS 1.3 a refusal comes after the handshake.
pub async fn dial(
    client: Arc<ClientConfig>,
    wire: impl AsyncRead + AsyncWrite + Unpin,
) -> Result<(), TlsFailure> {
    let stream = TlsConnector::from(client).connect(server_name(), wire).await;
    stream.map_err(failure)?.read_u8().await.map(drop).map_err(failure)
}

fn failure(error: std::io::Error) -> TlsFailure {
    TlsFailure::of(&error).unwrap_or_else(|| TlsFailure::Other(format!("not from TLS: {error}")))
}

/// Runs `future` on this thread.
pub fn block_on<T>(future: impl Future<Output = T>) -> T {
    tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap().block_on(future)
}

/// Has `client` dial `server`.
pub fn handshake(server: &Endpoint, client: &Endpoint) -> Outcome {
    handshake_with(server, client.client_config())
}

/// Has a client with an altered config dial `server`.
pub fn handshake_with(server: &Endpoint, client: Arc<ClientConfig>) -> Outcome {
    // Both ends stay open to the last, so that no alert is lost to a closed pipe.
    let (mut near, mut far) = tokio::io::duplex(1 << 16);
    let (server, client) =
        block_on(async { tokio::join!(serve(server, &mut near), dial(client, &mut far)) });
    Outcome { server, client }
}
