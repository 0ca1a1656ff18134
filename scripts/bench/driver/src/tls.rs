//! amesh's own TLS for every client and relay, and certificates that NATS accepts too.

use std::{fs, io, path::Path, sync::Arc};

use amesh_protocol::tls::{Credentials, Endpoint};
use rcgen::{BasicConstraints, CertificateParams, CertifiedIssuer, DnType, IsCa, KeyPair};
use rustls::ClientConfig;

/// The files of an SDK's folder: certificate, key and CA.
const FILES: [&str; 3] = ["sdk.crt", "sdk.key", "ca.crt"];

/// A client with the files in `folder`.
pub fn client(folder: &Path, offer_alpn: bool) -> io::Result<Arc<ClientConfig>> {
    Ok(Endpoint::sdk_client(credentials(folder)?, offer_alpn).client_config())
}

/// A server with the files in `folder`, which demands a certificate of each client.
pub fn server(folder: &Path) -> io::Result<Endpoint> {
    Ok(Endpoint::sdk_port(credentials(folder)?, false))
}

fn credentials(folder: &Path) -> io::Result<Credentials> {
    let [chain, key, roots] = FILES.map(|name| fs::read(folder.join(name)));
    Credentials::from_pem(&chain?, &key?, &roots?).map_err(io::Error::other)
}

/// Writes a CA, and one certificate that serves every end of every hop.
pub fn write_certificates(folder: &Path) -> io::Result<()> {
    let contents = issue().map_err(io::Error::other)?;
    FILES.iter().zip(contents).try_for_each(|(name, pem)| fs::write(folder.join(name), pem))
}

fn issue() -> Result<[String; 3], rcgen::Error> {
    let mut ca = CertificateParams::default();
    ca.distinguished_name.push(DnType::CommonName, "benchmark CA");
    ca.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
    let ca = CertifiedIssuer::self_signed(ca, KeyPair::generate()?)?;
    let key = KeyPair::generate()?;
    let certificate = CertificateParams::new(["127.0.0.1".to_owned()])?.signed_by(&key, &ca)?;
    Ok([certificate.pem(), key.serialize_pem(), ca.pem()])
}
