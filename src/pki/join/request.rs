//! Step 1, at the member: keys, a config and a request.

use std::path::{Path, PathBuf};

use amesh_protocol::tls::{KeyType, issue};

use super::forms::{Request, check_name};
use crate::{
    file::read_file,
    pki::{DEFAULT_DAYS, Network, NewFiles, PkiError, Place, Role, network::generate},
};

const SDK_LINES: &str =
    "# The clients that this organisation has revoked.\ncrl = \"ca/revoked.crl\"\n";

/// A node that wants to join.
pub(crate) struct Applicant<'a> {
    pub name: &'a str,
    /// Where other nodes reach it. Without one it only dials, and listens on loopback.
    pub host: Option<&'a str>,
    pub port: u16,
    pub key_type: KeyType,
    pub sdk_key_type: KeyType,
    /// The folder of another node of the organisation, whose clients this one is to share.
    pub client_ca: Option<&'a Path>,
}

/// Writes the node's folder but for what the CA gives, and returns the path of the request in it.
pub(crate) fn request(dir: &Path, applicant: &Applicant<'_>) -> Result<PathBuf, PkiError> {
    let &Applicant { name, host, port, key_type, sdk_key_type, client_ca } = applicant;
    check_name(name).map_err(PkiError::new)?;
    let (place, mut files) = (Place::new(host, port.into())?, NewFiles::default());

    let (clients, first_client, sdk_lines) = match client_ca {
        None => {
            let clients = Network::for_member(dir, name, sdk_key_type)?;
            clients.add_cas(&mut files);
            clients.add_first_list(&mut files, Role::Client)?;
            (clients, "operator".to_owned(), SDK_LINES)
        }
        Some(other) => {
            let clients = Network::load(other)?;
            // Later lists reach it through the mesh.
            let list = clients.list_file();
            let has_list = list.exists();
            if has_list {
                let pem = read_file(&list).map_err(|why| PkiError::at(&list, why))?;
                files.add(dir.join("ca/revoked.crl"), amesh_protocol::text::decode(&pem));
            }
            (clients, format!("operator-{name}"), if has_list { SDK_LINES } else { "" })
        }
    };
    // No NATS client takes a secp256k1 key.
    let place = place
        .with_nats(clients.authority(Role::SdkPort)?.key().key_type() != KeyType::Secp256k1)?;
    clients.add_member(&mut files, dir, Role::SdkPort, (name, &place.hosts()), DEFAULT_DAYS)?;
    clients.add_member(
        &mut files,
        &dir.join("sdk"),
        Role::Client,
        (&first_client, &[]),
        DEFAULT_DAYS,
    )?;
    let advertised = toml::Value::from(Vec::from_iter(host.map(|_| &*place.address)));
    let p2p_lines = format!("discover = true\nadvertise = {advertised}\n");
    files.add(dir.join("config.toml"), place.config(&[], &p2p_lines, sdk_lines));

    let key = generate(key_type)?;
    let signed = issue::request(&Role::Node.subject(name)?, &key).map_err(PkiError::new)?;
    let path = dir.join(format!("{name}.request"));
    files.add_secret(dir.join("node.key"), key.pem());
    files.add(path.clone(), Request::text(host.map(|_| &*place.address), &signed));
    files.create()?;
    Ok(path)
}
