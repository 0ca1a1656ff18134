//! A mistake in a config is reported with its file, line, key and cause; a file's encoding is none.

use std::{fs, path::Path, time::Duration};

use amesh::{Config, Credentials};
use tempfile::TempDir;

use crate::support::{
    process::{Network, amesh, fail, succeed},
    tls::{Draft, Holder, LAYOUTS, fixture},
};

const START: &str = "[p2p]\nlisten = '127.0.0.1:7400'\n";

fn quick_network() -> Network {
    Network::init_with(1, &["--sdk-key-type", "p256"])
}

/// Holds the error for `contents` to begin with `place` after the file's name, and to give `cause`.
#[track_caller]
fn assert_refused(path: &Path, contents: impl AsRef<[u8]>, place: &str, cause: &str) {
    fs::write(path, contents).unwrap();
    let error = Config::load(path).expect_err(place).to_string();
    assert!(error.starts_with(&format!("{}{place}", path.display())), "{place}: {error}");
    assert!(error.contains(cause), "{cause}: {error}");
}

#[test]
fn each_toml_mistake_is_placed_and_explained() {
    let network = quick_network();
    #[rustfmt::skip]
    let cases = [
        ("peer = []", ":3: p2p.peer:", "nearest known one is `peers`"),
        ("heartbeat-period = '1s'", ":3: p2p.heartbeat-period:", "`heartbeat_period`"),
        ("max_message = 1", ":3: p2p.max_message:", "`max_message` under [limits]"),
        ("[Admin]\nlisten = ''", ":3: Admin:", "nearest known one is [admin]"),
        ("peers = [\n'a:1',\n'b',\n]", ":5: p2p.peers:", r#""b" is not a host and port"#),
        ("peers = [7400]", ":3: p2p.peers:", "expected text in quotes, found a TOML integer"),
        ("allow_ips = ['10.0.0.0/33']", ":3: p2p.allow_ips:", "not an IP address or a range"),
        ("deny_nodes = ['abcd']", ":3: p2p.deny_nodes:", "64 hex digits"),
        ("heartbeat_period = 2", ":3: p2p.heartbeat_period:", "needs a unit"),
        ("heartbeat_period = 2s", ":3: not valid TOML", "heartbeat_period = 2s"),
        ("heartbeat_period = '0s'", ":3: p2p.heartbeat_period:", "from 1 ms"),
        ("peer_wait = '9999 years'", ":3: p2p.peer_wait:", "365 days"),
        ("heartbeat_misses = 0", ":3: p2p.heartbeat_misses:", "from 1 to 1000"),
        ("heartbeat_misses = -1", ":3: p2p.heartbeat_misses:", "negative"),
        ("heartbeat_misses = 4294967297", ":3: p2p.heartbeat_misses:", "from 1 to 1000"),
        ("packet_size = '2 MiB'", ":3: p2p.packet_size:", "from 256 B to 1.00 MiB"),
        ("window = '16 megs'", ":3: p2p.window:", "not a size"),
        ("send_rate = 0", ":3: p2p.send_rate:", "unlimited"),
        ("reconnect_interval = '3s'\nreconnect_cap = '2s'", ":4: p2p.reconnect_cap:", "reconnect_interval"),
        ("listen = '127.0.0.1:1'", ":3: not valid TOML", "duplicate key"),
        ("[admin]\nlisten = '7402'", ":4: admin.listen:", "not an IP address and port"),
        ("[admin]\nlisten = '0.0.0.0:7400'", ":4: admin.listen:", "p2p.listen has port 7400 too"),
        ("[sdk]\nchain_id = 2", ": sdk.listen:", "missing"),
        ("[abef]\nlisten = '0.0.0.0:7403'", ":4: abef.listen:", "needs a whitelist"),
        ("[nats]\nlisten = '0.0.0.0:7404'\ntls = false", ":4: nats.listen:", "needs a whitelist"),
        ("[nats]\nlisten = '127.0.0.1:7404'", ":4: nats.listen:", "add [sdk], or set tls = false"),
        ("[nats]\nlisten = '[::1]:1'\ntls = false\nhandshake_first = true", ":6: nats.handshake_first:", "needs TLS"),
        ("[nats]\ntls = false", ": nats.listen:", "127.0.0.1:7404"),
        ("[fisco]\ncompress = true", ": fisco.enabled:", "missing"),
        ("[fisco]\nenabled = true", ":4: fisco.enabled:", "only secp256k1"),
        ("[fisco]\nenabled = 'yes'", ":4: fisco.enabled:", "expected true or false"),
        ("[topics]\nhigh = ['a']\nbulk = ['a']", ":5: topics.bulk:", "also in topics.high"),
        ("[log]\nlevel = 'loud'", ":4: log.level:", "debug and trace"),
        ("cert = 'absent.crt'", ":3: p2p.cert:", "absent.crt: "),
        ("cert = 'node.key'", ":3: p2p.cert:", "expected a CERTIFICATE, but it holds a PRIVATE KEY"),
        ("key = 'sdk/sdk.key'", ":3: p2p.key:", "sdk.key: the key does not match the certificate"),
        ("cert = 'sdk/sdk.crt'\nkey = 'sdk/sdk.key'", ":3: p2p.cert:", "lacks serverAuth; reissue it"),
        ("ca = 'node.crt'", ":3: p2p.ca:", "is not a CA"),
        ("ca = 'sdk-ca.crt'", ": p2p.cert:", "unknown CA"),
        ("crl = 'config.toml'", ":3: p2p.crl:", "it is not PEM"),
        ("[sdk]\nlisten = '127.0.0.1:0'\ncert = 'sdk/sdk.crt'\nkey = 'sdk/sdk.key'", ":5: sdk.cert:", "key usage"),
        (r#""\u001b[2J" = 1"#, r":3: p2p.\u{1b}[2J:", "unknown key"),
    ];
    let path = network.config(0);
    for (mistake, place, cause) in cases {
        assert_refused(&path, format!("{START}{mistake}"), place, cause);
    }
    assert_refused(&path, "", ": p2p.listen:", "missing");
    assert_refused(&path, "peers = []", ":1: peers:", "`peers` under [p2p]");
    let gbk_value = [START.as_bytes(), b"[topics]\nhigh = ['\xb8\xe6\xbe\xaf']"].concat();
    assert_refused(&path, gbk_value, ":4: topics.high:", "save the file as UTF-8");
    assert!(fail(amesh(["check", "-c"]).arg(&path), 2).contains("config.toml:4: topics.high"));
}

#[test]
fn a_missing_listen_is_answered_with_a_port_that_the_file_does_not_use() {
    let network = quick_network();
    let path = network.config(0);
    for (rest, section, port) in [
        ("[sdk]\ncert = 'sdk-port.crt'", "sdk", 7401),
        ("[sdk]\nchain_id = 2\n[admin]\nlisten = 'localhost:7401'", "sdk", 7402),
        ("peers = ['localhost:7401']\n[sdk]\nchain_id = 2", "sdk", 7402),
        ("[abef]\nallow_ips = '10.0.0.1'", "abef", 7403),
    ] {
        let advice = format!(r#"under [{section}], add a line like listen = "127.0.0.1:{port}""#);
        assert_refused(&path, format!("{START}{rest}"), &format!(": {section}.listen:"), &advice);
        let rest = rest
            .replace(&format!("[{section}]"), &format!("[{section}]\nlisten = '127.0.0.1:{port}'"));
        fs::write(&path, format!("{START}{rest}")).unwrap();
        Config::load(&path).unwrap();
    }
    assert_refused(&path, "[sdk]\nlisten = '127.0.0.1:7400'", ": p2p.listen:", "0.0.0.0:7401");

    // A header alone leaves its port closed.
    fs::write(&path, format!("{START}[sdk]\n[abef]\n[admin]\n")).unwrap();
    Config::load(&path).unwrap();
}

#[test]
fn a_half_written_key_or_certificate_is_refused_wherever_it_ends() {
    let dir = quick_network();
    let [chain, key, ca] = ["node.crt", "node.key", "ca.crt"]
        .map(|name| fs::read(dir.node_dir(0).join(name)).unwrap());
    for end in 0..key.len() - 1 {
        assert!(Credentials::from_pem(&chain, &key[..end], &ca).is_err(), "{end}");
    }
    for end in 0..chain.len() - 1 {
        assert!(Credentials::from_pem(&chain[..end], &key, &ca).is_err(), "{end}");
    }
    // Two files joined without a newline, with the root first.
    Credentials::from_pem([ca.trim_ascii(), &chain].concat(), &key, &ca).unwrap();
}

#[test]
fn dates_are_checked_and_expiry_is_warned_of() {
    let dir = TempDir::new().unwrap();
    let path = dir.path().join("config.toml");
    let root = Draft::ca("CN=root").days(-99, 99).self_signed();
    let install = |node: Holder| {
        let files =
            [node.certificate.pem(), node.key.pem().into(), root.certificate.pem(), START.into()];
        for (name, contents) in ["node.crt", "node.key", "ca.crt", "config.toml"].iter().zip(files)
        {
            fs::write(dir.path().join(name), contents).unwrap();
        }
    };
    for (days, warned) in [(29, true), (31, false)] {
        install(Draft::node().days(-1, days).by(&root));
        let report = succeed(amesh(["check", "-c"]).arg(&path));
        assert_eq!(
            report.contains("warning  the peer port's certificate expires"),
            warned,
            "{report}"
        );
    }
    install(Draft::node().days(-9, -2).by(&root));
    assert_refused(&path, START, ": p2p.cert:", "expired on 20");
    install(Draft::node().days(2, 9).by(&root));
    assert_refused(&path, START, ": p2p.cert:", "not yet valid");
}

#[test]
fn the_builder_names_the_setting() {
    let root = Draft::ca("CN=root").self_signed();
    let node = Draft::node().by(&root);
    let credentials =
        Credentials::from_pem(node.certificate.pem(), node.key.pem(), root.certificate.pem());
    let builder = Config::builder("127.0.0.1:0".parse().unwrap(), credentials.unwrap());
    for (builder, key) in [
        (builder.clone().peers(["nowhere"]), "p2p.peers"),
        (builder.clone().allow_ips(["all"]), "p2p.allow_ips"),
        (builder.clone().request_timeout(Duration::MAX), "limits.request_timeout"),
        (builder.clone().workers(0), "node.workers"),
        (builder.abef("[::]:0".parse().unwrap(), None), "abef.listen"),
    ] {
        let error = builder.build().unwrap_err();
        assert_eq!((error.file(), error.line(), error.key()), (None, None, Some(key)));
    }
}

/// A way of saving a file.
type Save<'a> = &'a dyn Fn(&str) -> Vec<u8>;

fn copy_folder(from: &Path, to: &Path, save: Save<'_>) {
    fs::create_dir_all(to).unwrap();
    for entry in fs::read_dir(from).unwrap().map(Result::unwrap) {
        let (from, to) = (entry.path(), to.join(entry.file_name()));
        if from.is_dir() {
            copy_folder(&from, &to, save);
        } else {
            fs::write(to, save(&fs::read_to_string(from).unwrap())).unwrap();
        }
    }
}

#[test]
fn each_fisco_setting_that_cannot_be_honoured_is_refused_by_name() {
    let dir = TempDir::new().unwrap();
    copy_folder(&fixture("secp256k1/node0"), dir.path(), &|text| text.into());
    let path = dir.path().join("config.ini");
    let clean = fs::read_to_string(&path).unwrap();
    #[rustfmt::skip]
    let cases = [
        ("sm_crypto=false", "sm_crypto=true", "chain.sm_crypto:", "SM crypto"),
        ("sm_crypto_channel=false", "sm_crypto_channel=TRUE", "chain.sm_crypto_channel:", "SM crypto"),
        ("enable=false", "enable=true", "storage_security.enable:", "encrypted storage"),
        ("supported_version=2.8.0", "supported_version=2.0.0-rc1", "compatibility.supported_version:", "rc1"),
        ("listen_port=30300", "listen_port=303000", "p2p.listen_port:", "not a port"),
        ("channel_listen_port=20200", "channel_listen_port=30300", "rpc.channel_listen_port:", "port 30300 too"),
        ("node.1=127.0.0.1:30301", "node.1=127.0.0.1", "p2p.node.1:", "not a host and port"),
        ("node.1=", "node.0=", "p2p.node.0:", "already set on line"),
        (";cal.0=", "cal.0=oops", "certificate_whitelist.cal.0:", "would let every node in"),
        ("key=node.key", "key=absent.key", "network_security.key:", "absent.key"),
        ("node.1=127.0.0.1:30301", "nodes_file=nodes.json", "p2p.nodes_file:", "3.x node"),
        ("[group]", "[group", "expected [section]", ""),
    ];
    for (good, bad, key, cause) in cases {
        let line = clean.lines().position(|line| line.contains(good)).unwrap() + 1;
        assert_refused(&path, clean.replacen(good, bad, 1), &format!(":{line}: {key}"), cause);
    }
    assert_refused(&path, clean.replace("supported_version", ";"), ": compatibility.", "rc1");
    // A 3.x file has no supported_version either.
    let three = "[p2p]\nnodes_file=nodes.json\n[rpc]\nlisten_port=20200\n";
    assert_refused(&path, three, ":2: p2p.nodes_file:", "3.x node");
}

#[test]
fn a_fisco_folder_whose_node_is_a_sealer_is_warned_of() {
    let dir = TempDir::new().unwrap();
    copy_folder(&fixture("secp256k1/node0"), dir.path(), &|text| text.into());
    let conf = dir.path().join("conf");
    let ours = fs::read_to_string(conf.join("node.nodeid")).unwrap().trim().to_uppercase();
    let other = "ab".repeat(64);
    for (name, sealers) in [
        ("group.1.genesis", format!("node.0={other}\r\n  node.1={ours}")),
        ("group.2.genesis", format!("node.0={other}\r\n; node.1={ours}")),
        ("group.3.genesis.bak", format!("node.0={ours}")),
    ] {
        fs::write(conf.join(name), format!("\u{feff}[consensus]\r\n{sealers}\r\n")).unwrap();
    }
    let report = succeed(amesh(["check", "-c"]).arg(dir.path()));
    let warnings: Vec<_> = report.lines().filter(|line| line.contains("as a sealer")).collect();
    assert!(matches!(warnings[..], [it] if it.contains("group.1.genesis")), "{report}");
}

#[test]
fn files_read_the_same_however_they_were_saved() {
    let utf16 =
        |text: String, unit: fn(u16) -> [u8; 2]| text.encode_utf16().flat_map(unit).collect();
    let ways: [Save<'_>; 6] = [
        &|text| format!("\u{feff}{text}").into(),
        &|text| text.trim_end().replace('\n', "\r\n").into(),
        &|text| text.replace('\n', " \t\n  ").into(),
        &|text| utf16(format!("\u{feff}{text}"), u16::to_le_bytes),
        &|text| utf16(text.replace('\n', "\r\n"), u16::to_be_bytes),
        // A GBK comment. The file with the bare node ID has no place for one.
        &|text| {
            [
                if text.lines().count() > 1 { &b"# \xbd\xda\xb5\xe3\x81\x5c\n"[..] } else { b"" },
                text.as_bytes(),
            ]
            .concat()
        },
    ];
    let network = quick_network();
    let fisco = LAYOUTS.map(|layout| fixture(layout).join("node0"));
    for folder in fisco.iter().chain([&network.node_dir(0)]) {
        let clean = succeed(amesh(["check", "-c"]).arg(folder));
        assert!(clean.ends_with("ok\n") && !clean.contains("nodeid"), "{clean}");
        for save in ways {
            let copy = TempDir::new().unwrap();
            copy_folder(folder, copy.path(), save);
            assert_eq!(succeed(amesh(["check", "-c"]).arg(copy.path())), clean);
        }
    }
}
