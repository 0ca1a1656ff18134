//! The two files that travel between a member and the CA's holder. Both are TOML, and hold no secret.

use std::path::Path;

use amesh_protocol::{
    text,
    tls::{Certificate, PublicKey, RevocationList, issue},
};
use aws_lc_rs::digest;
use x509_cert::der::oid::db::rfc4519::COMMON_NAME;

use crate::{
    config::values::check_peer,
    pki::{PkiError, read},
};

/// With " client CA" and a fingerprint after it, a name still fits X.509's 64 characters.
const MAX_NAME_CHARS: usize = 40;

/// What a member asks for.
pub(crate) struct Request {
    pub name: String,
    pub key: PublicKey,
    /// Where other nodes reach it, unless it only dials.
    pub address: Option<String>,
}

/// What it is given.
pub(crate) struct Answer {
    pub chain: Vec<Certificate>,
    pub roots: Vec<Certificate>,
    pub peers: Vec<String>,
    /// As PEM. It may be empty.
    pub revoked: String,
}

impl Request {
    /// The file's text. `signed` is a PKCS#10 request, which has the name and the key.
    pub(super) fn text(address: Option<&str>, signed: &str) -> String {
        let address = address.map(|it| format!("address = {}\n", toml::Value::from(it)));
        format!(
            "# A request to join an amesh network. The CA's holder gives it to `amesh join approve`.\n\
             {}request = '''\n{signed}'''\n",
            address.unwrap_or_default()
        )
    }

    pub(crate) fn read(path: &Path) -> Result<Self, PkiError> {
        read(path, |bytes| {
            let form = Form::parse(bytes, "request", "`amesh join request`")?;
            let (subject, key) = issue::read_request(form.text("request")?.as_bytes())
                .map_err(|why| why.to_string())?;
            let common_name = subject.iter().filter(|it| it.oid == COMMON_NAME).last();
            let name = common_name.and_then(|it| str::from_utf8(it.value.value()).ok());
            let name = name.unwrap_or_default().to_owned();
            check_name(&name)?;
            let address =
                form.0.contains_key("address").then(|| form.text("address")).transpose()?;
            address.map(check_peer).transpose()?;
            Ok::<_, String>(Self { name, key, address: address.map(String::from) })
        })
    }

    /// Stands for all that it says, to be compared by another way than the file took.
    pub(crate) fn fingerprint(&self) -> String {
        let address = self.address.as_deref().unwrap_or_default();
        fingerprint(&[self.key.fingerprint().into(), format!("{}\n{address}", self.name).into()])
    }
}

impl Answer {
    pub(crate) fn text(&self) -> String {
        let pem = |all: &[Certificate]| all.iter().map(Certificate::pem).collect::<String>();
        format!(
            "# The answer to a request to join. The member gives it to `amesh join accept`.\n\
             peers = {}\ncertificate = '''\n{}'''\nroots = '''\n{}'''\nrevoked = '''\n{}'''\n",
            toml::Value::from(self.peers.clone()),
            pem(&self.chain),
            pem(&self.roots),
            self.revoked
        )
    }

    pub(crate) fn read(path: &Path) -> Result<Self, PkiError> {
        read(path, |bytes| {
            let form = Form::parse(bytes, "certificate", "`amesh join approve`")?;
            let certificates = |key| {
                Certificate::from_pem(form.text(key)?.as_bytes())
                    .map_err(|why| format!("{key}: {why}"))
            };
            let peers = form.0.get("peers").and_then(toml::Value::as_array).into_iter().flatten();
            let peer = |it: &toml::Value| {
                let address = it.as_str().unwrap_or_default();
                check_peer(address).map(|_| address.to_owned())
            };
            let revoked = form.text("revoked")?.trim_start().to_owned();
            if !revoked.is_empty() {
                RevocationList::from_pem(revoked.as_bytes())
                    .map_err(|why| format!("revoked: {why}"))?;
            }
            Ok::<_, String>(Self {
                chain: certificates("certificate")?,
                roots: certificates("roots")?,
                peers: peers.map(peer).collect::<Result<_, _>>()?,
                revoked,
            })
        })
    }

    /// Stands for all that it says. Without the list, the member would link to those who are revoked.
    pub(crate) fn fingerprint(&self) -> String {
        fingerprint(&[self.text().into()])
    }
}

/// A name must be easy to write in a rule, and serve as a file's name.
pub(super) fn check_name(name: &str) -> Result<(), String> {
    let is_plain = name.chars().all(|it| it.is_alphanumeric() || "-_.".contains(it))
        && name.starts_with(char::is_alphanumeric)
        && name.chars().count() <= MAX_NAME_CHARS;
    is_plain.then_some(()).ok_or_else(|| {
        format!(
            "{name:?} cannot be a node's name: use 1 to {MAX_NAME_CHARS} letters, digits, dots, \
             dashes and underscores, with a letter or a digit first"
        )
    })
}

fn fingerprint(parts: &[Vec<u8>]) -> String {
    let hash = digest::digest(&digest::SHA256, &parts.concat());
    Vec::from_iter(hash.as_ref()[..12].chunks(2).map(hex::encode)).join("-")
}

struct Form(toml::Table);

impl Form {
    /// `mark` is a key that only this kind of file has.
    fn parse(bytes: &[u8], mark: &str, writer: &str) -> Result<Self, String> {
        let table = text::decode(bytes).parse::<toml::Table>().ok();
        let table = table.filter(|table| table.contains_key(mark));
        table
            .map(Self)
            .ok_or_else(|| format!("it is cut short, or is not the file that {writer} writes"))
    }

    fn text(&self, key: &str) -> Result<&str, String> {
        self.0.get(key).and_then(toml::Value::as_str).ok_or_else(|| format!("it has no `{key}`"))
    }
}
