//! The demo's CA, and the three organisations that join it.

use std::{
    fs,
    path::{Path, PathBuf},
};

use amesh_protocol::tls::KeyType;

use crate::pki::{
    DEFAULT_DAYS, Network, PkiError, Plan,
    join::{self, Applicant, Request},
    write_network,
};

const BANK_SETTINGS: &str = r#"
[topics]
durable = ["orders."]

[[access]]
topics = ["payments.>"]
publish = ["client:operator"]
subscribe = ["node:shop"]
"#;

/// Returns the configs of the bank, the shop and the port. Their nodes take free ports.
pub fn write(dir: &Path) -> Result<Vec<PathBuf>, PkiError> {
    let consortium = dir.join("consortium");
    write_network(&consortium, &Plan::loopback(0, 0))?;
    let (network, mut configs) = (Network::load(&consortium)?, Vec::new());
    for name in ["bank", "shop", "port"] {
        let (key_type, sdk_key_type, folder) = (KeyType::Ed25519, KeyType::P256, dir.join(name));
        let applicant =
            Applicant { name, host: None, port: 0, key_type, sdk_key_type, client_ca: None };
        let request = Request::read(&join::request(&folder, &applicant)?)?;
        join::accept(
            &folder,
            &join::approve(&network, &request, DEFAULT_DAYS, || Ok(()))?,
            |_| Ok(()),
        )?;
        configs.push(folder.join("config.toml"));
    }
    let bank = &configs[0];
    let config = fs::read_to_string(bank).and_then(|text| fs::write(bank, text + BANK_SETTINGS));
    config.map_err(|why| PkiError::at(bank, why))?;
    Ok(configs)
}
