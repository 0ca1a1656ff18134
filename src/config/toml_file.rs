//! The keys of `config.toml`.

use std::{
    net::SocketAddr,
    path::{Path, PathBuf},
};

use amesh_protocol::identity::NodeId;

use super::{
    Config, ConfigBuilder, ConfigError, Credentials, access, checked::LogFormat,
    credentials::Files, durable, listen_advice, mesh, revocations, toml_reader::Reader, tuning,
    validate, values,
};

/// Every key but those of [`tuning::KEYS`].
#[rustfmt::skip]
pub const KEYS: &[&str] = &[
    "p2p.listen", "p2p.cert", "p2p.key", "p2p.ca", "p2p.crl", "p2p.allow_ips",
    "p2p.peers", "p2p.allow_nodes", "p2p.deny_nodes", "p2p.discover", "p2p.advertise", "p2p.tunnels",
    "p2p.relay", "p2p.relay_for", "p2p.max_tunnels", "p2p.tunnel_rate",
    "sdk.listen", "sdk.cert", "sdk.key", "sdk.ca", "sdk.crl", "sdk.allow_ips",
    "sdk.check_cert_issuer", "sdk.chain_id",
    "abef.listen", "abef.cert", "abef.key", "abef.ca", "abef.crl", "abef.allow_ips",
    "nats.listen", "nats.tls", "nats.handshake_first", "nats.allow_ips", "nats.sender_headers",
    "admin.listen",
    "fisco.enabled", "fisco.compress", "fisco.private_topics",
    "topics.high", "topics.bulk", "topics.durable",
    "durable_subscribers.client", "durable_subscribers.topic", "durable_subscribers.name",
    "durable_subscribers.from", "durable_subscribers.in_flight", "durable_subscribers.redeliver_after",
    "access.topics", "access.publish", "access.subscribe",
    "store.path", "store.max_age", "store.max_size", "store.max_names",
    "log.level", "log.format",
];

const NODE_FILES: [&str; 3] = ["node.crt", "node.key", "ca.crt"];
const SDK_PORT_FILES: [&str; 3] = ["sdk-port.crt", "sdk-port.key", "sdk-ca.crt"];

pub fn load(path: &Path, text: &str) -> Result<Config, ConfigError> {
    let file = Reader::parse(
        path,
        text,
        &[KEYS, tuning::KEYS].concat(),
        &[access::SECTION, durable::SECTION],
    )?;
    let dir = path.parent().unwrap_or(Path::new(""));
    let switch = |key| file.get(key, |value| value.switch()).map(Option::unwrap_or_default);
    let ranges = |key| file.list(key, values::ip_range);
    let nodes = |key| file.list(key, |id| id.parse::<NodeId>().map_err(|why| why.to_string()));
    let prefixes = |key| file.list(key, |prefix| Ok(prefix.to_owned()));
    let peer = |peer: &str| values::check_peer(peer.trim()).map(|_| peer.trim().to_owned());

    let p2p = listen(&file, "p2p")?;
    let tuning = tuning::read(&file)?;
    let (rules, notices) = access::read(&file)?;
    let store = file.get("store.path", |value| Ok(dir.join(value.text()?)))?;
    let mut draft = ConfigBuilder::new(p2p, credentials(&file, dir, "p2p", NODE_FILES)?)
        .peers(file.list("p2p.peers", peer)?)
        .allow_ips(ranges("p2p.allow_ips")?)
        .allow_nodes(nodes("p2p.allow_nodes")?)
        .deny_nodes(nodes("p2p.deny_nodes")?)
        .sdk_allow_ips(ranges("sdk.allow_ips")?)
        .check_cert_issuer(switch("sdk.check_cert_issuer")?)
        .abef_allow_ips(ranges("abef.allow_ips")?)
        .fisco(switch("fisco.enabled")?)
        .fisco_compress(switch("fisco.compress")?)
        .fisco_private_topics(switch("fisco.private_topics")?)
        .high_topics(prefixes("topics.high")?)
        .bulk_topics(prefixes("topics.bulk")?)
        .access(rules)
        .store_path(store.unwrap_or_else(|| dir.join("data")));
    (draft.tuning, draft.mesh) = (tuning, mesh::read(&file)?);
    (draft.durable, draft.durable_subscribers) = durable::read(&file)?;
    draft.revocations = revocations::read_default(dir)?;
    if let Some(id) = file.get("sdk.chain_id", |value| value.number())? {
        draft = draft.chain_id(id);
    }
    if file.has_section("sdk") {
        draft = draft.sdk(listen(&file, "sdk")?, credentials(&file, dir, "sdk", SDK_PORT_FILES)?);
    }
    if file.has_section("abef") {
        // Any one of them asks for TLS: a forgotten key must never leave the port in plain text.
        let tls = ["abef.cert", "abef.key", "abef.ca", "abef.crl"].iter().any(|key| file.has(key));
        let tls = tls.then(|| credentials(&file, dir, "abef", SDK_PORT_FILES)).transpose()?;
        draft = draft.abef(listen(&file, "abef")?, tls);
    }
    if file.has_section("nats") {
        draft = draft
            .nats(listen(&file, "nats")?)
            .nats_tls(file.get("nats.tls", |value| value.switch())?.unwrap_or(true))
            .nats_handshake_first(switch("nats.handshake_first")?)
            .nats_allow_ips(ranges("nats.allow_ips")?)
            .nats_sender_headers(switch("nats.sender_headers")?);
    }
    if file.has_section("admin") {
        draft = draft.admin(listen(&file, "admin")?);
    }
    if file.has_section("fisco") && !file.has("fisco.enabled") {
        return Err(file.origin.error("fisco.enabled", "missing; set it to true or false"));
    }
    let log_level = file.get("log.level", |value| {
        let known = "the levels are off, error, warn, info, debug and trace";
        value.text()?.parse().map_err(|_| known.to_owned())
    })?;
    let log_format = file.get("log.format", |value| match &*value.text()?.to_lowercase() {
        "text" => Ok(LogFormat::Text),
        "json" => Ok(LogFormat::Json),
        _ => Err("the formats are text and json".to_owned()),
    })?;
    let mut config = validate::finish(draft, file.origin)?;
    config.notices.extend(notices);
    Ok(Config { log_level, log_format: log_format.unwrap_or(LogFormat::Text), ..config })
}

fn listen(file: &Reader<'_>, section: &str) -> Result<SocketAddr, ConfigError> {
    let key = format!("{section}.listen");
    let missing = || format!("missing; {}", listen_advice(file.text, section));
    let address = file.get(&key, |value| values::listen_address(value.text()?))?;
    address.ok_or_else(|| file.origin.error(&key, missing()))
}

fn credentials(
    file: &Reader<'_>,
    dir: &Path,
    section: &str,
    [certificate, key, ca]: [&str; 3],
) -> Result<Credentials, ConfigError> {
    let path = |name| -> Result<Option<PathBuf>, _> {
        file.get(&format!("{section}.{name}"), |value| Ok(dir.join(value.text()?)))
    };
    let files = Files {
        certificate: path("cert")?.unwrap_or_else(|| dir.join(certificate)),
        key: path("key")?.unwrap_or_else(|| dir.join(key)),
        cas: vec![path("ca")?.unwrap_or_else(|| dir.join(ca))],
        crl: match path("crl")? {
            // Both ports serve the same clients, so a revocation must not leave this one open.
            None if section == "abef" => {
                file.get("sdk.crl", |value| Ok(dir.join(value.text()?)))?
            }
            named => named,
        },
    };
    if section == "p2p" && !files.certificate.exists() && awaits_answer(dir) {
        let cause = "the node has no certificate yet; give the CA's answer to `amesh join accept`";
        return Err(file.origin.error("p2p.cert", cause));
    }
    files.load(&file.origin, section)
}

fn awaits_answer(dir: &Path) -> bool {
    let mut entries = dir.join(".").read_dir().into_iter().flatten().flatten();
    entries.any(|entry| entry.path().extension().is_some_and(|ending| ending == "request"))
}
