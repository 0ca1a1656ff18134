//! The `config.ini` of a FISCO BCOS 2.x node, read as that node would read it.

use std::{
    convert::Infallible,
    fs,
    net::{IpAddr, Ipv4Addr, SocketAddr},
    path::{Path, PathBuf},
};

use amesh_protocol::{identity::NodeId, text};
use log::LevelFilter;

use super::{
    Config, ConfigBuilder, ConfigError,
    credentials::Files,
    environment::Variable,
    error::Origin,
    ini::Ini,
    toml_file::{self, Base},
    values,
};
use crate::file::read_file;

// Where a setting has several names, the current one comes first.
const P2P_PORT: &[&str] = &["p2p.listen_port"];
const SDK_PORT: &[&str] = &["rpc.channel_listen_port"];
const DATA_PATH: &[&str] = &["network_security.data_path", "secure.data_path"];
const CERT: &[&str] = &["network_security.cert", "secure.cert"];
const KEY: &[&str] = &["network_security.key", "secure.key"];
const CA_CERT: &[&str] = &["network_security.ca_cert", "secure.ca_cert"];
const CA_PATH: &[&str] = &["network_security.ca_path", "secure.ca_path"];
const RSA_CHANNEL: &[&str] = &["chain.rsa_crypto_channel"];
const VERSION: &[&str] = &["compatibility.supported_version"];
const BLACKLIST: &[&str] = &["certificate_blacklist.crl.", "crl.crl."];
const WHITELIST: &[&str] = &["certificate_whitelist.cal.", "cal.cal."];

pub(super) fn load(path: &Path, text: &str, variables: &[Variable]) -> Result<Config, ConfigError> {
    let ini = Ini::parse(path, text)?;
    refuse_unsupported(&ini, path)?;
    let rsa_channel = ini.switch(RSA_CHANNEL)?.unwrap_or(false)
        && ini.get(VERSION, has_rsa_channel)? == Some(true);
    let origin = origin(&ini, path, rsa_channel);
    let mut notices = vec![
        "amesh keeps no ledger: the group, storage and JSON-RPC settings are ignored".to_owned(),
    ];

    let dir = path.parent().unwrap_or(Path::new(""));
    let conf = file(&ini, DATA_PATH, dir, "conf")?;
    let mut files = Files {
        certificate: file(&ini, CERT, &conf, "node.crt")?,
        key: file(&ini, KEY, &conf, "node.key")?,
        cas: vec![file(&ini, CA_CERT, &conf, "ca.crt")?],
        crl: None,
    };
    files
        .cas
        .extend(ini.get(CA_PATH, |folder| hashed_cas(&conf.join(folder)))?.unwrap_or_default());
    let sdk_files = if rsa_channel {
        let [certificate, key, ca] =
            ["node.crt", "node.key", "ca.crt"].map(|name| conf.join("channel_cert").join(name));
        Files { certificate, key, cas: vec![ca], crl: None }
    } else {
        files.clone()
    };

    let peer = |peer: &str| values::check_peer(peer).map(|_| peer.to_owned());
    let peers =
        ini.all(&["p2p.node."]).map(|entry| entry.read(peer)).collect::<Result<Vec<_>, _>>()?;
    let allowed = node_ids(&ini, WHITELIST, &mut notices);
    if let Some(entry) = ini.all(WHITELIST).next().filter(|_| allowed.is_empty()) {
        return Err(
            entry.error("the whitelist has no valid node ID, and so would let every node in")
        );
    }
    let chain_id = ini.get(&["chain.id"], |id| id.parse().or(Err("expected a whole number")))?;
    let denied = node_ids(&ini, BLACKLIST, &mut notices);
    let checks_issuer = ini.switch(&["network_security.check_cert_issuer"])?.unwrap_or(true);
    let compresses = ini.switch(&["p2p.enable_compress"])?.unwrap_or(true);
    let limit = ini.get(&["flow_control.outgoing_bandwidth_limit"], megabits)?;
    // `data` is the ledger's.
    let store = dir.join("amesh-data");
    let settings = move |draft: ConfigBuilder| {
        draft
            .peers(peers)
            .allow_nodes(allowed)
            .deny_nodes(denied)
            .check_cert_issuer(checks_issuer)
            .chain_id(chain_id.unwrap_or(1))
            .fisco(true)
            .fisco_compress(compresses)
            .fisco_private_topics(true)
            .outgoing_limit(limit)
            .store_path(store)
    };
    let base = Base {
        p2p_listen: Some(listen(&ini, &["p2p.listen_ip"], P2P_PORT, 30300)?),
        sdk_listen: Some(listen(
            &ini,
            &["rpc.channel_listen_ip", "rpc.listen_ip"],
            SDK_PORT,
            20200,
        )?),
        node_files: files,
        sdk_files,
        settings: Box::new(settings),
        origin: Some(origin),
    };

    let mut config = toml_file::load_over(base, path, "", variables)?;
    config.log_level = config.log_level.or(ini.get(&["log.level"], log_level)?);
    notices.extend(stale_node_id(&conf.join("node.nodeid"), config.node_id()));
    let groups = file(&ini, &["group.group_config_path"], dir, "conf")?;
    notices.extend(sealer_warnings(&groups, config.node_id()));
    config.notices.splice(..0, notices);
    Ok(config)
}

fn refuse_unsupported(ini: &Ini<'_>, path: &Path) -> Result<(), ConfigError> {
    if let Some(entry) = ini.first(&["p2p.nodes_file"]) {
        return Err(entry.error(
            "this is the config of a FISCO BCOS 3.x node, and amesh links to 2.x nodes only",
        ));
    }
    for (key, what) in [
        ("chain.sm_crypto", "SM crypto (guomi)"),
        ("chain.sm_crypto_channel", "SM crypto (guomi)"),
        ("storage_security.enable", "encrypted storage, which also encrypts node.key,"),
        ("data_secure.enable", "encrypted storage, which also encrypts node.key,"),
    ] {
        if let (Some(entry), Some(true)) = (ini.first(&[key]), ini.switch(&[key])?) {
            return Err(entry.error(format!("{what} is not supported")));
        }
    }
    let rc1 = "the P2P header of 2.0.0-rc1 is not supported";
    let is_later =
        |version: &str| if version.eq_ignore_ascii_case("2.0.0-rc1") { Err(rc1) } else { Ok(()) };
    ini.get(VERSION, is_later)?.ok_or_else(|| {
        let cause = format!("missing, which to a FISCO node means 2.0.0-rc1, and {rc1}");
        ConfigError::new(cause).at_key(VERSION[0]).in_file(path, None)
    })
}

/// Below 2.9.0 a FISCO node ignores `rsa_crypto_channel`.
fn has_rsa_channel(version: &str) -> Result<bool, String> {
    let mut numbers = version.trim_start_matches(['v', 'V']).split('.').map(str::parse::<u32>);
    match (numbers.next(), numbers.next()) {
        (Some(Ok(major)), Some(Ok(minor))) => Ok((major, minor) >= (2, 9)),
        _ => Err(format!("{version:?} is not a version like 2.9.0")),
    }
}

/// Lets the shared checks, which know the TOML keys, point at the lines of this file.
fn origin(ini: &Ini<'_>, path: &Path, rsa_channel: bool) -> Origin {
    let sdk_keys = |keys| if rsa_channel { RSA_CHANNEL } else { keys };
    let mut origin = Origin::new(path);
    for (toml, keys) in [
        ("p2p.listen", P2P_PORT),
        ("p2p.cert", CERT),
        ("p2p.key", KEY),
        ("p2p.ca", CA_CERT),
        ("fisco.enabled", CERT),
        ("sdk.listen", SDK_PORT),
        ("sdk.cert", sdk_keys(CERT)),
        ("sdk.key", sdk_keys(KEY)),
        ("sdk.ca", sdk_keys(CA_CERT)),
    ] {
        let entry = ini.first(keys);
        origin.note(toml, entry.map_or(keys[0], |entry| &entry.key), entry.map(|entry| entry.line));
    }
    origin.note("p2p.allow_nodes", "[certificate_whitelist]", None);
    origin
}

fn file(ini: &Ini<'_>, keys: &[&str], dir: &Path, default: &str) -> Result<PathBuf, ConfigError> {
    let named = ini.get(keys, |name| Ok::<_, Infallible>(dir.join(name)))?;
    Ok(named.unwrap_or_else(|| dir.join(default)))
}

/// The CAs in an OpenSSL certificate folder, which are the files named like `1a2b3c4d.0`.
fn hashed_cas(folder: &Path) -> Result<Vec<PathBuf>, String> {
    let is_hashed = |path: &PathBuf| {
        let parts = path.file_name().and_then(|name| name.to_str()?.split_once('.'));
        parts.is_some_and(|(hash, number)| hash.len() == 8 && number.parse::<u8>().is_ok())
    };
    let paths =
        fs::read_dir(folder).and_then(|entries| entries.map(|entry| Ok(entry?.path())).collect());
    let paths: Vec<_> = paths.map_err(|why| format!("{}: {why}", folder.display()))?;
    Ok(paths.into_iter().filter(is_hashed).collect())
}

fn listen(
    ini: &Ini<'_>,
    ip: &[&str],
    port: &[&str],
    default: u16,
) -> Result<SocketAddr, ConfigError> {
    let ip = ini.get(ip, |ip| ip.trim_matches(['[', ']']).parse::<IpAddr>())?;
    let port = ini.get(port, |port| port.parse().map_err(|_| format!("{port:?} is not a port")))?;
    Ok(SocketAddr::new(ip.unwrap_or(Ipv4Addr::UNSPECIFIED.into()), port.unwrap_or(default)))
}

/// A FISCO node ignores a malformed ID, so such a file must still load.
fn node_ids(ini: &Ini<'_>, list: &[&str], notices: &mut Vec<String>) -> Vec<NodeId> {
    let ids = ini.all(list).map(|entry| entry.read(str::parse));
    ids.filter_map(|id| id.map_err(|error| notices.push(format!("{error}; it is ignored"))).ok())
        .collect()
}

/// In bytes a second. FISCO's megabit is 2^20 bits, and it charges a quarter of each length.
fn megabits(value: &str) -> Result<u64, String> {
    let bytes = value.parse::<f64>().map(|megabits| megabits * f64::from(1 << 17) * 4.0);
    let bytes = bytes.ok().filter(|bytes| (1.0..1e12).contains(bytes));
    bytes
        .map(|bytes| bytes as u64)
        .ok_or_else(|| format!("{value:?} is not a positive number of Mbit/s"))
}

fn log_level(value: &str) -> Result<LevelFilter, Infallible> {
    Ok(match value.to_lowercase().as_str() {
        "warning" => LevelFilter::Warn,
        "fatal" => LevelFilter::Error,
        other => other.parse().unwrap_or(LevelFilter::Info),
    })
}

/// Operators copy IDs from `node.nodeid`, though a node takes its own from its certificate.
fn stale_node_id(path: &Path, id: NodeId) -> Option<String> {
    let written = text::decode(&read_file(path).ok()?).parse();
    (written != Ok(id))
        .then(|| format!("{} is not the ID in the certificate, {id}", path.display()))
}

/// A warning for each `group.N.genesis` in `folder` that counts on the node `id` to vote.
fn sealer_warnings(folder: &Path, id: NodeId) -> Vec<String> {
    let is_genesis = |path: &PathBuf| {
        let name = path.file_name().unwrap_or_default().to_string_lossy().to_lowercase();
        name.starts_with("group.") && name.ends_with(".genesis")
    };
    let lists_us = |path: &PathBuf| {
        let Ok(bytes) = read_file(path) else { return false };
        Ini::parse(path, &text::decode(&bytes)).is_ok_and(|ini| {
            ini.all(&["consensus.node."]).any(|entry| entry.read(str::parse).ok() == Some(id))
        })
    };
    let paths = fs::read_dir(folder).into_iter().flatten().flatten().map(|entry| entry.path());
    let mut paths: Vec<_> = paths.filter(is_genesis).filter(lists_us).collect();
    paths.sort();
    let warning = |path: &PathBuf| {
        format!(
            "{} lists this node as a sealer, but amesh never votes, so the chain may stop; \
             give amesh a certificate of its own, from gen_node_cert.sh",
            path.display()
        )
    };
    paths.iter().map(warning).collect()
}
