//! `amesh check`

use amesh_actors::{saved_revocations, settings::Settings};
use amesh_protocol::tls::Endpoint;

use super::{Failure, node_option::NodeOption, print, printable};
use crate::{Config, calendar::date};

/// Check a node's config, keys and certificates, and start nothing
#[derive(Debug, clap::Args)]
pub struct Args {
    #[command(flatten)]
    node: NodeOption,
}

pub fn run(args: Args) -> Result<(), Failure> {
    let config = Config::load_with_env(args.node.path()).map_err(Failure::usage)?;
    config.settings.store.as_deref().map(saved_revocations).transpose().map_err(Failure::usage)?;
    let Settings { p2p, sdk, abef, nats, peers, fisco, access, durable, .. } = &config.settings;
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
        ("nats", nats.as_ref().map(|nats| port(nats.port.listen, nats.port.tls.as_ref()))),
        ("admin", config.admin.map(|admin| format!("http://{admin}"))),
        ("peers", Some(if peers.is_empty() { "none".into() } else { peers.join(", ") })),
        (
            "access",
            Some(access.as_slice().len()).filter(|&n| n > 0).map(|n| format!("{n} rule(s)")),
        ),
        ("durable", Some(&durable.topics).filter(|it| !it.is_empty()).map(|it| format!("{it:?}"))),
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
