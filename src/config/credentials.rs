//! A key with its certificate and CA file.

use std::path::{Path, PathBuf};

use amesh_protocol::tls::{self, Part};

use super::{ConfigError, error::Origin};
use crate::file::read_file;

/// A certificate, its private key, and the CAs whose members to trust.
///
/// All are PEM. The certificate may be followed by its intermediate CAs. The key may be PKCS#8,
/// SEC1 or PKCS#1, and must not be encrypted. The CA file may hold several roots.
#[derive(Clone, Debug)]
pub struct Credentials(pub(crate) tls::Credentials);

impl Credentials {
    /// Reads the three files.
    pub fn from_files(
        certificate: impl AsRef<Path>,
        key: impl AsRef<Path>,
        ca: impl AsRef<Path>,
    ) -> Result<Self, ConfigError> {
        let files = Files {
            certificate: certificate.as_ref().to_owned(),
            key: key.as_ref().to_owned(),
            cas: vec![ca.as_ref().to_owned()],
            crl: None,
        };
        files.read().map_err(|(_, error)| error)
    }

    /// Takes the contents of the three files.
    pub fn from_pem(
        certificate: impl AsRef<[u8]>,
        key: impl AsRef<[u8]>,
        ca: impl AsRef<[u8]>,
    ) -> Result<Self, ConfigError> {
        let parsed = tls::Credentials::from_pem(certificate.as_ref(), key.as_ref(), ca.as_ref());
        parsed.map(Self).map_err(ConfigError::new)
    }

    /// Refuses the certificates on these PEM revocation lists.
    pub fn with_crl_pem(self, lists: impl AsRef<[u8]>) -> Result<Self, ConfigError> {
        self.0.with_crls(lists.as_ref()).map(Self).map_err(ConfigError::new)
    }
}

/// The files that a config names for one port.
#[derive(Clone)]
pub(super) struct Files {
    pub certificate: PathBuf,
    pub key: PathBuf,
    /// Never empty.
    pub cas: Vec<PathBuf>,
    pub crl: Option<PathBuf>,
}

impl Files {
    /// Reads the files. An error names the one at fault, and the key of `section` that led to it.
    pub fn load(&self, origin: &Origin, section: &str) -> Result<Credentials, ConfigError> {
        self.read().map_err(|(part, error)| {
            let key = match part {
                Part::Certificate => "cert",
                Part::Key => "key",
                Part::Ca => "ca",
                Part::Crl => "crl",
            };
            origin.error(&format!("{section}.{key}"), error)
        })
    }

    fn read(&self) -> Result<Credentials, (Part, ConfigError)> {
        let chain = parse(Part::Certificate, &self.certificate, tls::Certificate::from_pem)?;
        let key = parse(Part::Key, &self.key, tls::PrivateKey::from_pem)?;
        let mut roots = Vec::new();
        for file in &self.cas {
            roots.extend(parse(Part::Ca, file, tls::Certificate::from_pem)?);
        }
        let credentials =
            tls::Credentials::new(chain, key, roots).map_err(|error| match error.part {
                Part::Key => fault(
                    Part::Key,
                    &self.key,
                    format!("{} {}", error.cause, self.certificate.display()),
                ),
                part => fault(part, &self.cas[0], error.cause),
            })?;
        match &self.crl {
            Some(file) => {
                parse(Part::Crl, file, |pem| credentials.with_crls(pem).map_err(|e| e.cause))
            }
            None => Ok(credentials),
        }
        .map(Credentials)
    }
}

fn parse<T, E: ToString>(
    part: Part,
    file: &Path,
    parse: impl FnOnce(&[u8]) -> Result<T, E>,
) -> Result<T, (Part, ConfigError)> {
    let bytes = read_file(file).map_err(|why| match is_contents(file) {
        true => (part, ConfigError::new("it takes the path of a file, and not its contents")),
        false => fault(part, file, why),
    })?;
    parse(&bytes).map_err(|why| fault(part, file, why))
}

/// Whether PEM text or base64 stands in place of a path. It may be a key, so no error may show it.
fn is_contents(path: &Path) -> bool {
    let text = path.to_string_lossy();
    let is_base64 = |it: char| it.is_ascii_alphanumeric() || "+/=\r\n".contains(it);
    // No key is shorter, and a file's name would have a dot.
    text.contains("-----BEGIN") || text.chars().rev().take_while(|&it| is_base64(it)).count() >= 64
}

fn fault(part: Part, file: &Path, cause: impl ToString) -> (Part, ConfigError) {
    (part, ConfigError::new(cause.to_string()).in_file(file, None))
}
