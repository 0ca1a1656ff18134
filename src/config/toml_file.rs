//! The keys of `config.toml`.

use std::{
    ffi::OsString,
    net::SocketAddr,
    path::{Path, PathBuf},
};

use amesh_protocol::identity::NodeId;

use super::{
    Config, ConfigBuilder, ConfigError, Credentials, access,
    checked::LogFormat,
    credentials::Files,
    durable,
    environment::{self, Variable},
    error::Origin,
    listen_advice, mesh, revocations,
    toml_reader::Reader,
    tuning, validate, values,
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

/// The sections that are arrays of tables.
const REPEATED: &[&str] = &[access::SECTION, durable::SECTION];
const NODE_FILES: [&str; 3] = ["node.crt", "node.key", "ca.crt"];
const SDK_PORT_FILES: [&str; 3] = ["sdk-port.crt", "sdk-port.key", "sdk-ca.crt"];

/// What holds where no key says otherwise: the defaults, or what a `config.ini` has set.
pub(super) struct Base {
    pub p2p_listen: Option<SocketAddr>,
    pub sdk_listen: Option<SocketAddr>,
    pub node_files: Files,
    pub sdk_files: Files,
    pub settings: Box<dyn FnOnce(ConfigBuilder) -> ConfigBuilder>,
    pub origin: Option<Origin>,
}

/// The variables among `environment` that set a key, and warnings about the others.
pub(super) fn variables(
    environment: impl IntoIterator<Item = (OsString, OsString)>,
) -> Result<(Vec<Variable>, Vec<String>), ConfigError> {
    environment::settings(environment, &[KEYS, tuning::KEYS].concat(), REPEATED)
}

pub(super) fn load(path: &Path, text: &str, variables: &[Variable]) -> Result<Config, ConfigError> {
    let dir = path.parent().unwrap_or(Path::new(""));
    let [node_files, sdk_files] = [NODE_FILES, SDK_PORT_FILES].map(|names| {
        let [certificate, key, ca] = names.map(|name| dir.join(name));
        Files { certificate, key, cas: vec![ca], crl: None }
    });
    let store = dir.join("data");
    let settings = Box::new(|draft: ConfigBuilder| draft.store_path(store));
    let base =
        Base { p2p_listen: None, sdk_listen: None, node_files, sdk_files, settings, origin: None };
    load_over(base, path, text, variables)
}

/// Applies the keys of `text` to `base`, and then `variables`.
pub(super) fn load_over(
    base: Base,
    path: &Path,
    text: &str,
    variables: &[Variable],
) -> Result<Config, ConfigError> {
    let known = [KEYS, tuning::KEYS].concat();
    let mut file = Reader::parse(path, text, &known, REPEATED)?;
    file.origin = base.origin.unwrap_or(file.origin);
    variables.iter().try_for_each(|variable| file.set(variable, &known))?;
    let dir = path.parent().unwrap_or(Path::new(""));
    let given = |key| file.get(key, |value| value.switch());
    let switch = |key| given(key).map(Option::unwrap_or_default);
    let ranges = |key| file.list(key, values::ip_range);
    let nodes = |key| file.list(key, |id| id.parse::<NodeId>().map_err(|why| why.to_string()));
    let prefixes = |key| file.list(key, |prefix| Ok(prefix.to_owned()));
    let peer = |peer: &str| values::check_peer(peer.trim()).map(|_| peer.trim().to_owned());

    let p2p = listen(&file, "p2p", base.p2p_listen)?;
    let (rules, notices) = access::read(&file)?;
    let draft = ConfigBuilder::new(p2p, credentials(&file, dir, "p2p", &base.node_files)?);
    let mut draft = (base.settings)(draft)
        .allow_ips(ranges("p2p.allow_ips")?)
        .sdk_allow_ips(ranges("sdk.allow_ips")?)
        .abef_allow_ips(ranges("abef.allow_ips")?)
        .high_topics(prefixes("topics.high")?)
        .bulk_topics(prefixes("topics.bulk")?)
        .access(rules);
    if file.has("p2p.peers") {
        draft.peers = file.list("p2p.peers", peer)?;
    }
    let lists = &mut draft.nodes;
    for (key, list) in [("p2p.allow_nodes", &mut lists.allow), ("p2p.deny_nodes", &mut lists.deny)]
    {
        if file.has(key) {
            *list = nodes(key)?.into_iter().collect();
        }
    }
    for (key, set) in [
        ("sdk.check_cert_issuer", ConfigBuilder::check_cert_issuer as fn(_, _) -> _),
        ("fisco.enabled", ConfigBuilder::fisco),
        ("fisco.compress", ConfigBuilder::fisco_compress),
        ("fisco.private_topics", ConfigBuilder::fisco_private_topics),
    ] {
        if let Some(is_on) = given(key)? {
            draft = set(draft, is_on);
        }
    }
    draft.store = file.get("store.path", |value| Ok(dir.join(value.text()?)))?.or(draft.store);
    (draft.tuning, draft.mesh) = (tuning::read(&file, draft.tuning)?, mesh::read(&file)?);
    (draft.durable, draft.durable_subscribers) = durable::read(&file)?;
    draft.revocations = revocations::read_default(dir)?;
    if let Some(id) = file.get("sdk.chain_id", |value| value.number())? {
        draft = draft.chain_id(id);
    }
    if file.has_section("sdk") || base.sdk_listen.is_some() {
        let listen = listen(&file, "sdk", base.sdk_listen)?;
        draft = draft.sdk(listen, credentials(&file, dir, "sdk", &base.sdk_files)?);
    }
    if file.has_section("abef") {
        // Any one of them asks for TLS: a forgotten key must never leave the port in plain text.
        let tls = ["abef.cert", "abef.key", "abef.ca", "abef.crl"].iter().any(|key| file.has(key));
        let tls = tls.then(|| credentials(&file, dir, "abef", &base.sdk_files)).transpose()?;
        draft = draft.abef(listen(&file, "abef", None)?, tls);
    }
    if file.has_section("nats") {
        draft = draft
            .nats(listen(&file, "nats", None)?)
            .nats_tls(file.get("nats.tls", |value| value.switch())?.unwrap_or(true))
            .nats_handshake_first(switch("nats.handshake_first")?)
            .nats_allow_ips(ranges("nats.allow_ips")?)
            .nats_sender_headers(switch("nats.sender_headers")?);
    }
    if file.has_section("admin") {
        draft = draft.admin(listen(&file, "admin", None)?);
    }
    if file.has_section("fisco") && !file.has("fisco.enabled") && !draft.fisco {
        let variable = variables.iter().find(|it| it.key.starts_with("fisco."));
        return Err(match variable {
            Some(it) => file.origin.error(&it.key, "set AMESH_FISCO_ENABLED to true or false too"),
            None => file.origin.error("fisco.enabled", "missing; set it to true or false"),
        });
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

fn listen(
    file: &Reader<'_>,
    section: &str,
    base: Option<SocketAddr>,
) -> Result<SocketAddr, ConfigError> {
    let key = format!("{section}.listen");
    let missing = || format!("missing; {}", listen_advice(file.text, section));
    let address = file.get(&key, |value| values::listen_address(value.text()?))?;
    address.or(base).ok_or_else(|| file.origin.error(&key, missing()))
}

fn credentials(
    file: &Reader<'_>,
    dir: &Path,
    section: &str,
    base: &Files,
) -> Result<Credentials, ConfigError> {
    let path = |name| -> Result<Option<PathBuf>, _> {
        file.get(&format!("{section}.{name}"), |value| Ok(dir.join(value.text()?)))
    };
    let files = Files {
        certificate: path("cert")?.unwrap_or_else(|| base.certificate.clone()),
        key: path("key")?.unwrap_or_else(|| base.key.clone()),
        cas: path("ca")?.map_or_else(|| base.cas.clone(), |ca| vec![ca]),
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
