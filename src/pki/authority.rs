//! A certificate authority in memory.

use std::{error::Error, net::IpAddr};

use amesh_protocol::tls::{Certificate, KeyType, PrivateKey, PublicKey, RevocationList, issue};
use x509_cert::{
    der::{
        asn1::{Ia5String, OctetString},
        oid::db::rfc5280::{ID_KP_CLIENT_AUTH, ID_KP_SERVER_AUTH},
    },
    ext::pkix::{
        AuthorityKeyIdentifier, BasicConstraints, ExtendedKeyUsage, KeyUsage, KeyUsages,
        NameConstraints, SubjectAltName, SubjectKeyIdentifier, name::GeneralName,
    },
    name::Name,
};

use super::PkiError;
use crate::{
    Credentials,
    calendar::{DAY, date, now},
};

/// How long a member's certificate lasts unless told otherwise.
pub(crate) const DEFAULT_DAYS: u32 = 3650;
const AUTHORITY_DAYS: u32 = 30 * 365;

/// Every SDK port's certificate names these, for the NATS clients on its own machine.
const LOOPBACK: [&str; 3] = ["localhost", "127.0.0.1", "::1"];

/// What a certificate lets its holder be.
#[derive(Clone, Copy, PartialEq, Eq, Debug)]
#[cfg_attr(feature = "cli", derive(clap::ValueEnum))]
pub(crate) enum Role {
    /// A node, on its peer port
    Node,
    /// A node, on its SDK port
    SdkPort,
    /// An SDK or other client
    Client,
}

impl Role {
    /// The name of the key and certificate files, without their endings.
    pub(crate) fn stem(self) -> &'static str {
        match self {
            Self::Node => "node",
            Self::SdkPort => "sdk-port",
            Self::Client => "sdk",
        }
    }

    /// What it is called in a message.
    pub(crate) fn name(self) -> &'static str {
        match self {
            Self::Node => "node",
            Self::SdkPort => "SDK port",
            Self::Client => "client",
        }
    }

    /// The name of the CA file that goes beside them.
    pub(crate) fn ca_file(self) -> &'static str {
        match self {
            Self::Node | Self::Client => "ca.crt",
            Self::SdkPort => "sdk-ca.crt",
        }
    }

    /// The role that `certificate` was issued for, by its extended key usage.
    pub(crate) fn of(certificate: &Certificate) -> Option<Self> {
        let (_, usage) = certificate.fields().get_extension::<ExtendedKeyUsage>().ok()??;
        [Self::Node, Self::SdkPort, Self::Client].into_iter().find(|role| role.usage() == usage)
    }

    /// The SDK CA signs both ends of its port, so this is what keeps a client from posing as a node.
    fn usage(self) -> ExtendedKeyUsage {
        ExtendedKeyUsage(match self {
            Self::Node => vec![ID_KP_SERVER_AUTH, ID_KP_CLIENT_AUTH],
            Self::SdkPort => vec![ID_KP_SERVER_AUTH],
            Self::Client => vec![ID_KP_CLIENT_AUTH],
        })
    }

    /// The X.509 name for a member called `name`.
    pub(crate) fn subject(self, name: &str) -> Result<Name, PkiError> {
        if !(1..=64).contains(&name.chars().count()) {
            return Err(PkiError::new("a name has 1 to 64 characters"));
        }
        format!("CN={},OU={}", escape(name), self.stem()).parse().map_err(PkiError::new)
    }
}

/// A CA with its key.
#[derive(Clone, Debug)]
pub(crate) struct Authority {
    own: Certificate,
    key: PrivateKey,
    /// The whole CA file: `own`, and any CAs above or beside it.
    all: Vec<Certificate>,
}

impl Authority {
    /// A new root. Its name ends in a fingerprint, so that two networks never share a name.
    pub(crate) fn new(name: &str, key: PrivateKey) -> Result<Self, PkiError> {
        let root = || -> Result<_, Box<dyn Error>> {
            let fingerprint = hex::encode(&key_identifier(key.public_key())[..4]);
            let subject: Name =
                format!("CN={}", escape(&format!("{name} {fingerprint}"))).parse()?;
            Ok(template(subject.clone(), key.public_key(), AUTHORITY_DAYS)?
                .with(BasicConstraints { ca: true, path_len_constraint: None }, true)?
                .with(KeyUsage(KeyUsages::KeyCertSign | KeyUsages::CRLSign), true)?
                .sign(&subject, &key)?)
        };
        let own = root().map_err(PkiError::new)?;
        Ok(Self { all: vec![own.clone()], own, key })
    }

    /// The CA among `all` that has `key`. If it was renewed, that is the one that lasts longest.
    pub(crate) fn from_parts(all: Vec<Certificate>, key: PrivateKey) -> Result<Self, PkiError> {
        let matching = all.iter().filter(|ca| ca.public_key() == key.public_key());
        match matching.max_by_key(|ca| ca.not_after()).cloned() {
            None => Err(PkiError::new("the key does not match the CA's certificate")),
            Some(own) if own.is_ca() == Some(false) => Err(PkiError::new("it is not a CA")),
            Some(own) => Ok(Self { own, key, all }),
        }
    }

    pub(crate) fn certificate(&self) -> &Certificate {
        &self.own
    }

    pub(crate) fn key(&self) -> &PrivateKey {
        &self.key
    }

    /// What members put in their CA file.
    pub(crate) fn ca_pem(&self) -> String {
        self.all.iter().map(Certificate::pem).collect()
    }

    /// Whether `certificate` is from this CA, or from one that shares its CA file.
    pub(crate) fn vouches_for(&self, certificate: &Certificate) -> bool {
        self.all.iter().any(|ca| certificate.is_issued_by(ca))
    }

    /// Whether `list` is from this CA, or from one that shares its CA file.
    pub(crate) fn has_signed(&self, list: &RevocationList) -> bool {
        self.all.iter().any(|ca| list.is_signed_by(ca))
    }

    /// What a member with `certificate` and `key` would read from its files.
    pub(crate) fn credentials(
        &self,
        certificate: &Certificate,
        key: &PrivateKey,
    ) -> Result<Credentials, PkiError> {
        Credentials::from_pem(self.chain_pem(certificate), key.pem(), self.ca_pem())
            .map_err(PkiError::new)
    }

    /// A member's certificate file. Our own certificate follows the member's unless it is a root.
    pub(crate) fn chain_pem(&self, certificate: &Certificate) -> String {
        let ours = if self.is_root() { String::new() } else { self.own.pem() };
        certificate.pem() + &ours
    }

    pub(crate) fn is_root(&self) -> bool {
        self.own.is_issued_by(&self.own)
    }

    /// A certificate that lasts `days`, or until the CA's own expires.
    pub(crate) fn issue(
        &self,
        role: Role,
        subject: Name,
        key: &PublicKey,
        days: u32,
    ) -> Result<Certificate, PkiError> {
        self.issue_for_hosts(role, subject, key, days, &[])
    }

    /// The same. An SDK port's certificate also names `hosts`.
    pub(crate) fn issue_for_hosts(
        &self,
        role: Role,
        subject: Name,
        key: &PublicKey,
        days: u32,
        hosts: &[String],
    ) -> Result<Certificate, PkiError> {
        if role == Role::Node {
            key.node_id().map_err(PkiError::new)?;
        }
        if self.own.not_after() < now() {
            return Err(PkiError::new(format!("the CA expired on {}", date(self.own.not_after()))));
        }
        let names = if role == Role::SdkPort { self.host_names(hosts)? } else { Vec::new() };
        self.leaf(role, subject, key, days, names).map_err(PkiError::new)
    }

    fn host_names(&self, hosts: &[String]) -> Result<Vec<GeneralName>, PkiError> {
        // A name outside a CA's constraints would make the whole certificate invalid.
        let is_free =
            |ca: &Certificate| matches!(ca.fields().get_extension::<NameConstraints>(), Ok(None));
        let loopback = LOOPBACK.into_iter().filter(|_| self.all.iter().all(is_free));
        let mut names = Vec::new();
        for host in hosts.iter().map(|host| host.trim()).chain(loopback) {
            let name = host_name(host).ok_or_else(|| {
                PkiError::new(format!("{host:?} is neither a host name in ASCII nor an IP address"))
            })?;
            names.extend((!names.contains(&name)).then_some(name));
        }
        Ok(names)
    }

    fn leaf(
        &self,
        role: Role,
        subject: Name,
        key: &PublicKey,
        days: u32,
        hosts: Vec<GeneralName>,
    ) -> Result<Certificate, Box<dyn Error>> {
        let mut usage = KeyUsage(KeyUsages::DigitalSignature.into());
        if key.key_type() == Some(KeyType::Rsa) {
            usage.0 |= KeyUsages::KeyEncipherment;
        }
        // A FISCO node takes no node ID from a certificate that leaves out CA:FALSE.
        let mut leaf = template(subject, key, days)?
            .with(BasicConstraints { ca: false, path_len_constraint: None }, true)?
            .with(usage, true)?
            .with(role.usage(), false)?;
        if let Some((_, SubjectKeyIdentifier(ours))) = self.own.fields().get_extension()? {
            let named = AuthorityKeyIdentifier { key_identifier: Some(ours), ..Default::default() };
            leaf = leaf.with(named, false)?;
        }
        if !hosts.is_empty() {
            leaf = leaf.with(SubjectAltName(hosts), false)?;
        }
        leaf.not_after = leaf.not_after.min(self.own.not_after());
        Ok(leaf.sign(self.own.fields().subject(), &self.key)?)
    }
}

fn host_name(host: &str) -> Option<GeneralName> {
    if let Ok(ip) = host.trim_matches(['[', ']']).parse::<IpAddr>() {
        return Some(ip.into());
    }
    let is_name = !host.is_empty()
        && host.bytes().all(|it| it.is_ascii_alphanumeric() || b"-._*".contains(&it));
    Ia5String::new(&host.trim_end_matches('.').to_lowercase())
        .ok()
        .filter(|_| is_name)
        .map(GeneralName::DnsName)
}

/// Every byte is escaped, so that a comma or plus sign stays part of the name.
fn escape(name: &str) -> String {
    name.bytes().map(|byte| format!("\\{byte:02x}")).collect()
}

fn template(subject: Name, key: &PublicKey, days: u32) -> x509_cert::der::Result<issue::Template> {
    let template = issue::Template {
        subject,
        public_key: key.clone(),
        // A day early, for machines whose clock is in the wrong time zone.
        not_before: now().saturating_sub(DAY),
        not_after: now() + u64::from(days) * DAY,
        extensions: Vec::new(),
    };
    template.with(SubjectKeyIdentifier(OctetString::new(key_identifier(key))?), false)
}

fn key_identifier(key: &PublicKey) -> Vec<u8> {
    key.fingerprint()[..20].to_vec()
}
