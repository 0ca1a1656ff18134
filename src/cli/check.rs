//! `amesh check`

use std::path::PathBuf;

use amesh_actors::{saved_revocations, settings::Settings};
use amesh_protocol::tls::Endpoint;
use clap::ValueHint;

use super::{Failure, print, printable};
use crate::{Config, calendar::date};

/// Check a node's config, keys and certificates, and start nothing
#[derive(Debug, clap::Args)]
pub struct Args {
    /// The node's config.toml, or a FISCO BCOS 2.x config.ini
    #[arg(short, long, value_name = "FILE", default_value = "config.toml", value_hint = ValueHint::FilePath)]
    config: PathBuf,
}

pub fn run(args: Args) -> Result<(), Failure> {
    let config = Config::load(&args.config).map_err(Failure::usage)?;
    config.settings.store.as_deref().map(saved_revocations).transpose().map_err(Failure::usage)?;
    let Settings { p2p, sdk, abef, peers, fisco, access, .. } = &config.settings;
    let port = |listen, tls: Option<&Endpoint>| match tls {
        Some(tls) => format!("{listen}, certificate valid until {}", date(tls.expiry())),
        None => format!("{listen}, without TLS"),
    };
    let rows = [
        ("name", Some(config.node_name())),
        ("node ID", Some(config.node_id().to_string())),
        ("p2p", Some(port(p2p.listen, Some(&p2p.tls)))),
        ("sdk", sdk.as_ref().map(|sdk| port(sdk.listen, Some(&sdk.tls)))),
        ("abef", abef.as_ref().map(|abef| port(abef.listen, abef.tls.as_ref()))),
        ("admin", config.admin.map(|admin| format!("http://{admin}"))),
        ("peers", Some(if peers.is_empty() { "none".into() } else { peers.join(", ") })),
        (
            "access",
            Some(access.as_slice().len()).filter(|&n| n > 0).map(|n| format!("{n} rule(s)")),
        ),
        ("fisco", fisco.map(|_| "FISCO BCOS 2.x nodes may join".into())),
        ("log", config.log_level.map(|level| level.as_str().to_lowercase())),
    ];
    let warnings = config.notices.iter().map(|notice| ("warning", Some(notice.clone())));
    let rows = rows.into_iter().chain(warnings);
    let report: String = rows
        .filter_map(|(name, value)| Some(format!("{name:8} {}\n", printable(&value?))))
        .collect();
    print(report + "ok\n")
}
