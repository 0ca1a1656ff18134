//! What a config turns into. Its errors are tested in `tests/process/config_mistakes.rs`.

use std::{collections::BTreeSet, fs, path::PathBuf, time::Duration};

use amesh_actors::settings::{FiscoDialect, Tuning};
use amesh_protocol::tls::{KeyType, PrivateKey};
use tempfile::TempDir;

use super::*;
use crate::{
    NodeId,
    pki::{Authority, Plan, Role, write_network},
};

const REFERENCE: &str = include_str!("../../config/amesh.toml");

struct Folder(TempDir);

impl Folder {
    fn new() -> Self {
        let dir = TempDir::new().unwrap();
        write_network(dir.path(), &Plan::loopback(1, 0)).unwrap();
        Self(dir)
    }

    fn load(&self, contents: impl AsRef<[u8]>) -> Config {
        let path = self.0.path().join("node0/config.toml");
        fs::write(&path, contents).unwrap();
        Config::load(path).unwrap()
    }
}

/// Everything about `config` but the lines that it came from.
fn summary(config: &Config) -> String {
    format!("{:#?}", (&config.settings, config.admin, config.log_level, &config.notices))
}

#[test]
fn the_reference_config_shows_the_defaults() {
    let folder = Folder::new();
    let minimal = r#"
        p2p.listen = "0.0.0.0:7400"
        sdk.listen = "127.0.0.1:7401"
        admin.listen = "127.0.0.1:7402""#;
    assert_eq!(summary(&folder.load(REFERENCE)), summary(&folder.load(minimal)));
}

#[test]
fn the_reference_config_shows_every_key() {
    let unset = |line: &'static str| line.strip_prefix('#').filter(|rest| !rest.starts_with(' '));
    let all: Vec<_> = REFERENCE.lines().map(|line| unset(line).unwrap_or(line)).collect();
    let mut shown = BTreeSet::new();
    for (section, table) in all.join("\n").parse::<toml::Table>().unwrap() {
        let table = table.get(0).unwrap_or(&table);
        shown.extend(table.as_table().unwrap().keys().map(|key| format!("{section}.{key}")));
    }
    let known = [toml_file::KEYS, tuning::KEYS].concat().into_iter().map(String::from).collect();
    assert_eq!(shown, known);
}

#[test]
fn every_tuning_field_has_a_key() {
    let fields = format!("{:#?}", Tuning::default());
    let fields: BTreeSet<_> =
        fields.lines().filter_map(|line| Some(line.trim().split_once(':')?.0)).collect();
    assert_eq!(fields, tuning::KEYS.iter().map(|key| key.split_once('.').unwrap().1).collect());
}

#[test]
fn a_file_and_the_builder_say_the_same() {
    let folder = Folder::new();
    let (allowed, denied) = (NodeId::from([0xab; 32]), NodeId::from([0xcd; 32]));
    let file = folder.load(format!(
        r#"
        [p2p]
        listen = "localhost:1"
        peers = ["a.example:2", "[::1]:3", "A.example:2"]
        allow_ips = ["10.0.0.0/8", "::1"]
        allow_nodes = ["0x{}"]
        deny_nodes = "{denied}"
        heartbeat_period = "250 ms"
        window = "1.5 MiB"
        send_rate = "8 Mbit/s"
        [sdk]
        listen = "127.0.0.1:4"
        allow_ips = ["127.0.0.2"]
        chain_id = 7
        [abef]
        listen = "0.0.0.0:5"
        allow_ips = ["192.0.2.0/24"]
        [topics]
        high = ["告警/"]
        bulk = ["files/"]
        [limits]
        max_clients = 0x10"#,
        allowed.to_string().to_uppercase(),
    ));
    let read = |names: [&str; 3]| {
        let [certificate, key, ca] = names.map(|name| folder.0.path().join("node0").join(name));
        Credentials::from_files(certificate, key, ca).unwrap()
    };
    let built =
        Config::builder("127.0.0.1:1".parse().unwrap(), read(["node.crt", "node.key", "ca.crt"]))
            .peers(["a.example:2", "[::1]:3"])
            .allow_ips(["10.0.0.0/8", "::1/128"])
            .allow_nodes([allowed])
            .deny_nodes([denied])
            .heartbeat_period(Duration::from_millis(250))
            .window(3 << 19)
            .send_rate(Some(1_000_000))
            .sdk(
                "127.0.0.1:4".parse().unwrap(),
                read(["sdk-port.crt", "sdk-port.key", "sdk-ca.crt"]),
            )
            .sdk_allow_ips(["127.0.0.2"])
            .chain_id(7)
            .abef("0.0.0.0:5".parse().unwrap(), None)
            .abef_allow_ips(["192.0.2.0/24"])
            .high_topics(["告警/"])
            .bulk_topics(["files/"])
            .store_path(folder.0.path().join("node0/data"))
            .max_clients(16);
    assert_eq!(summary(&file), summary(&built.build().unwrap()));

    let settings = file.settings;
    assert!(settings.nodes.allows(&allowed) && settings.nodes.deny == [denied]);
    let lists =
        [settings.p2p.allow_ips, settings.sdk.unwrap().allow_ips, settings.abef.unwrap().allow_ips];
    assert_eq!(
        lists.map(|list| list.0[0].to_string()),
        ["10.0.0.0/8", "127.0.0.2/32", "192.0.2.0/24"]
    );
    assert_eq!((settings.tuning.window, settings.chain_id), (3 << 19, 7));
}

#[test]
fn a_reconnect_time_left_at_its_default_gives_way() {
    let folder = Folder::new();
    for (setting, both) in [("reconnect_interval = '30s'", 30_000), ("reconnect_cap = '50ms'", 50)]
    {
        let tuning =
            folder.load(format!("[p2p]\nlisten = '127.0.0.1:0'\n{setting}")).settings.tuning;
        assert_eq!(
            [tuning.reconnect_interval, tuning.reconnect_cap],
            [Duration::from_millis(both); 2]
        );
    }
}

#[test]
fn a_seed_gives_the_same_node_in_any_network() {
    let id = |seed| {
        let ca = Authority::new("CA", PrivateKey::generate(KeyType::Ed25519).unwrap()).unwrap();
        let (key, name) = (PrivateKey::from_seed(&[seed; 32]), Role::Node.subject("node").unwrap());
        let certificate = ca.issue(Role::Node, name, key.public_key(), 1).unwrap();
        let credentials = ca.credentials(&certificate, &key).unwrap();
        let builder = Config::builder("127.0.0.1:0".parse().unwrap(), credentials);
        builder.build().unwrap().node_id()
    };
    assert_eq!(id(1), id(1));
    assert_ne!(id(1), id(2));
}

#[test]
fn a_fisco_file_sets_what_it_sets_on_a_fisco_node() {
    let node =
        PathBuf::from(env!("CARGO_MANIFEST_DIR")).join("tests/fixtures/fisco/rsa-channel/node0");
    let (allowed, denied) = ("AB".repeat(64), "cd".repeat(64));
    let text = format!(
        "[rpc]\nlisten_ip=::1\nchannel_listen_port=2\n\
         [p2p]\nlisten_port=1 ; ours\nnode.0=[::1]:3\nnode.7=b.example:4\nenable_compress=false\n\
         [certificate_whitelist]\ncal.0={allowed}\ncal.1=oops\n[crl]\ncrl.0={denied}\ncrl.1=\n\
         [chain]\nid=9\nrsa_crypto_channel=true\n[compatibility]\nsupported_version=2.10.0\n\
         [flow_control]\noutgoing_bandwidth_limit=0.5\n[log]\nlevel=WARNING\n"
    );
    let Config { settings, log_level, notices, .. } =
        fisco::load(&node.join("config.ini"), &text, &[]).unwrap();
    let sdk = settings.sdk.unwrap();
    assert_eq!(
        [settings.p2p.listen, sdk.listen].map(|it| it.to_string()),
        ["0.0.0.0:1", "[::1]:2"]
    );
    assert_eq!(sdk.tls.credentials().certificate().public_key().key_type(), Some(KeyType::Rsa));
    assert_eq!(settings.peers, ["[::1]:3", "b.example:4"]);
    assert_eq!(settings.nodes.allow, [allowed.parse().unwrap()]);
    assert_eq!(settings.nodes.deny, [denied.parse().unwrap()]);
    assert_eq!(settings.fisco, Some(FiscoDialect { compress: false, private_topics: true }));
    assert_eq!((settings.chain_id, settings.tuning.outgoing_limit), (9, Some(262_144)));
    assert_eq!(log_level, Some(log::LevelFilter::Warn));
    assert_eq!(notices.len(), 3, "{notices:?}");
    for (notice, part) in notices.iter().zip(["no ledger", "cal.1", "per node"]) {
        assert!(notice.contains(part), "{notice}");
    }

    let older =
        fisco::load(&node.join("config.ini"), &text.replace("2.10.0", "2.8.0"), &[]).unwrap();
    assert_eq!(older.settings.sdk.unwrap().tls.node_id(), settings.p2p.tls.node_id());
}

impl Folder {
    fn load_among(&self, file: &str, variables: &[(&str, &str)]) -> Result<Config, String> {
        let path = self.0.path().join("node0/config.toml");
        fs::write(&path, file).unwrap();
        let variables = variables.iter().map(|&(name, value)| (name.into(), value.into()));
        Config::load_among(&path, variables).map_err(|error| error.to_string())
    }
}

const LISTEN: &str = "p2p.listen = \"127.0.0.1:1\"\n";

#[test]
fn a_variable_does_what_its_key_does_and_replaces_it() {
    let folder = Folder::new();
    let old =
        format!("{LISTEN}p2p.peers = [\"a:1\"]\nnode.workers = 3\n[[access]]\ntopics = [\"old\"]");
    let rule = r#"[{ topics = ["a.>"], publish = ["client:*"], subscribe = [] }]"#;
    let variables = [
        ("AMESH_P2P_LISTEN", "[::1]:2"),
        ("AMESH_P2P_PEERS", "[::1]:3, localhost:4\r"),
        ("amesh_node_busy_poll", "False"),
        ("AMESH_NODE_WORKERS", ""),
        ("AMESH_LIMITS_MAX_MESSAGE", "1 MiB"),
        ("AMESH_LIMITS_MAX_CLIENTS", "7_000"),
        ("AMESH_P2P_PEER_WAIT", "\"5s\""),
        ("AMESH_TOPICS_HIGH", r#"["a,b", "2"]"#),
        ("AMESH_TOPICS_BULK", "2024"),
        ("AMESH_SDK_LISTEN", "127.0.0.1:5"),
        ("AMESH_ACCESS", rule),
        ("AMESH_NODE", "a folder"),
        ("AMESH_SDK_PORT", "tcp://127.0.0.1:5"),
        ("AMESH_SDK_SERVICE_HOST", "127.0.0.1"),
        ("AMESH_SDK_PORT_7401_TCP", "set by Kubernetes"),
    ];
    let new = format!(
        r#"p2p = {{ listen = "[::1]:2", peers = ["[::1]:3", "localhost:4"], peer_wait = "5s" }}
        node = {{ busy_poll = false, workers = 3 }}
        limits = {{ max_message = "1 MiB", max_clients = 7_000 }}
        topics = {{ high = ["a,b", "2"], bulk = ["2024"] }}
        sdk.listen = "127.0.0.1:5"
        access = {rule}"#
    );
    assert_eq!(summary(&folder.load_among(&old, &variables).unwrap()), summary(&folder.load(new)));
}

#[test]
fn every_key_has_a_variable_whose_mistakes_are_named() {
    let folder = Folder::new();
    let ports =
        "sdk.listen = '127.0.0.1:2'\nabef.listen = '127.0.0.1:3'\nnats.listen = '127.0.0.1:4'";
    for key in [toml_file::KEYS, tuning::KEYS].concat() {
        let section = key.split('.').next().unwrap();
        let is_repeated = [access::SECTION, durable::SECTION].contains(&section);
        let name = environment::name_of(if is_repeated { section } else { key });
        let error =
            folder.load_among(&format!("{LISTEN}{ports}"), &[(&name, "[[1]]")]).expect_err(key);
        assert!(
            error.starts_with(&format!("{name}: expected"))
                || error.starts_with(&format!("{name}: a time")),
            "{error}"
        );
    }
    for (name, value, cause) in [
        (
            "AMESH_P2P_ALOW_IPS",
            "::1",
            ": unknown variable; the nearest known one is AMESH_P2P_ALLOW_IPS",
        ),
        ("AMESH_NODE_WORKERS", "0", ": it must be from 1 to 256"),
        ("AMESH_NODE_WORKERS", "two", ": expected a whole number, found \"two\""),
        ("AMESH_P2P_PEER_WAIT", "5", ": \"5\" is not a time with a unit"),
        ("AMESH_P2P_ALLOW_IPS", "::1,", ": the list has an empty item"),
        ("AMESH_TOPICS_HIGH", "[\"a\"", ": not valid TOML"),
        ("AMESH_P2P_KEY", "missing.key", ": "),
        ("AMESH_ACESS", "[]", ": unknown variable"),
        ("AMESH_LIMIT_MEMORY", "1", ": unknown variable"),
        ("AMESH_P2P_PORT", "1", ": unknown variable"),
        ("AMESH_TOPICS_DURABLE", "[orders.,pay.]", ": put each item in quotes"),
        ("AMESH_FISCO_COMPRESS", "true", ": set AMESH_FISCO_ENABLED"),
        ("AMESH_ACCESS", "[{ topic = 'a' }]", "[1].topic: unknown key"),
    ] {
        let error = folder.load_among(LISTEN, &[(name, value)]).expect_err(name);
        assert!(error.starts_with(&format!("{name}{cause}")), "{error}");
    }
    let typo = folder.load_among(&format!("{LISTEN}nats.tsl = false"), &[]).unwrap_err();
    assert!(typo.ends_with("`tls`"), "{typo}");
}

#[test]
fn an_unknown_variable_is_warned_of_and_a_key_in_place_of_its_path_is_not_shown() {
    let folder = Folder::new();
    let config = folder.load_among(LISTEN, &[("AMESH_DURABLE_TOPICS", "a")]).unwrap();
    assert!(config.notices.iter().any(|it| it.starts_with("AMESH_DURABLE_TOPICS: unknown")));
    let key = include_str!("../../tests/fixtures/fisco/secp256k1/node0/conf/node.key");
    let body = String::from_iter(key.lines().filter(|line| !line.starts_with('-')));
    for value in [key, &body, &format!("LS0tLS1CRUdJT{body}")] {
        let error = folder.load_among(LISTEN, &[("AMESH_P2P_KEY", value)]).unwrap_err();
        assert_eq!(error, "AMESH_P2P_KEY: it takes the path of a file, and not its contents");
    }
}

#[test]
fn variables_apply_to_a_fisco_config_too() {
    let ini = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/fixtures/fisco/secp256k1/node0");
    let variables = [
        ("AMESH_ADMIN_LISTEN", "127.0.0.1:9"),
        ("AMESH_P2P_PEERS", "[]"),
        ("AMESH_FISCO_COMPRESS", "false"),
    ];
    let config =
        Config::load_among(ini.as_ref(), variables.map(|(a, b)| (a.into(), b.into()))).unwrap();
    let plain = Config::load(ini).unwrap();
    assert!(
        config.admin.is_some()
            && config.settings.peers.is_empty()
            && !plain.settings.peers.is_empty()
    );
    assert!(config.settings.fisco.is_some_and(|it| !it.compress && it.private_topics));
    assert_eq!(config.settings.p2p.listen, plain.settings.p2p.listen);
}
