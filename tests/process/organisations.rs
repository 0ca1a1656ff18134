//! The join, the audit trail and `access explain`, with the real binary.

use std::{fs, io::Write, path::PathBuf, process::Command};

use serde_json::Value;
use tempfile::TempDir;

use crate::support::process::{Network, Ports, Process, amesh, fail, get, succeed, wait_for};

/// A CA in `consortium`, and room for members beside it.
struct Consortium {
    dir: TempDir,
    ports: Ports,
    members: std::cell::Cell<u16>,
}

impl Consortium {
    fn new() -> Self {
        let this = Self { dir: TempDir::new().unwrap(), ports: Ports::claim(), members: 0.into() };
        succeed(&mut this.amesh("init consortium --ca-only --sdk-key-type p256"));
        this
    }

    fn amesh(&self, words: &str) -> Command {
        let mut command = amesh(words.split_whitespace());
        command.current_dir(&self.dir);
        command
    }

    fn path(&self, path: &str) -> PathBuf {
        self.dir.path().join(path)
    }

    /// Returns the fingerprint.
    fn request(&self, folder: &str, options: &str) -> String {
        let port = self.ports.base + 10 * self.members.replace(self.members.get() + 1);
        let keys = if options.contains("--client-ca") { "" } else { "--sdk-key-type p256" };
        let words = format!("join request {folder} --host 127.0.0.1:{port} {keys} {options}");
        let shown = succeed(&mut self.amesh(&words));
        shown.lines().find_map(|line| line.strip_prefix("fingerprint  ")).unwrap().to_owned()
    }

    fn approve(&self, request: &str, fingerprint: &str) -> Command {
        self.amesh(&format!("join approve consortium {request} --fingerprint {fingerprint}"))
    }

    fn join(&self, name: &str, options: &str) -> Process {
        let fingerprint = self.request(name, options);
        succeed(&mut self.approve(&format!("{name}/{name}.request"), &fingerprint));
        succeed(&mut self.amesh(&format!("join accept {name} {name}/{name}.answer --yes")));
        let node = Process::spawn(&mut self.amesh(&format!("run -c {name}")));
        node.wait_for_log("Ready");
        node
    }
}

#[test]
fn a_members_clients_are_good_on_its_own_nodes_alone_and_it_revokes_them_itself() {
    let consortium = Consortium::new();
    let bank = consortium.join("bank", "");
    let (shop, branch) =
        (consortium.join("shop", ""), consortium.join("branch", "--client-ca bank"));
    assert!(!bank.log().contains("WARN") && !branch.log().contains("WARN"), "{}", branch.log());
    succeed(&mut consortium.amesh("cert add-client bank billing"));
    let publish = |node: &str| consortium.amesh(&format!("pub -n {node} --certs billing t x"));
    succeed(&mut publish("bank"));
    succeed(&mut publish("branch"));
    // Even a client that trusts the shop's port is not let in.
    fs::copy(consortium.path("shop/sdk-ca.crt"), consortium.path("billing/ca.crt")).unwrap();
    assert!(fail(&mut publish("shop"), 6).contains("refused our certificate"));
    shop.wait_for_log("refused unverified client billing");
    fs::copy(consortium.path("bank/sdk-ca.crt"), consortium.path("billing/ca.crt")).unwrap();

    assert!(
        fail(&mut consortium.amesh("cert renew bank bank/node.crt"), 2).contains("join approve")
    );
    assert!(fail(&mut consortium.amesh("cert add-client branch x"), 2).contains("has no CA"));
    succeed(&mut consortium.amesh("cert revoke bank billing/"));
    bank.signal("HUP");
    branch.wait_for_log("with 2 entries");
    wait_for("the refusal", || {
        (!publish("branch").output().unwrap().status.success()).then_some(())
    });
    assert!(fail(&mut consortium.amesh("cert add-node bank"), 2).contains("only a client CA"));

    let saved = wait_for("the saved list", || {
        let files = consortium.path("shop/data/revoked").read_dir().ok()?.flatten();
        files.map(|file| file.path()).find(|path| path.extension() == Some("crl".as_ref()))
    });
    fs::write(saved, "damaged").unwrap();
    assert!(fail(&mut consortium.amesh("check -c shop"), 2).contains("data/revoked"));
}

#[test]
fn the_ca_issues_nothing_that_is_unconfirmed_altered_or_named_twice() {
    let consortium = Consortium::new();
    let fingerprint = consortium.request("bank", "");
    let (request, text) =
        ("bank/bank.request", fs::read_to_string(consortium.path("bank/bank.request")).unwrap());
    for answer in ["", "n\n"] {
        let mut asked =
            Process::spawn(&mut consortium.amesh("join approve consortium bank/bank.request"));
        asked.take_stdin().write_all(answer.as_bytes()).unwrap();
        assert_eq!(asked.wait().code(), Some(2));
    }
    fs::write(consortium.path("altered"), text.replace("127.0.0.1", "127.0.0.2")).unwrap();
    assert!(
        fail(&mut consortium.approve("altered", &fingerprint), 2).contains("has the fingerprint")
    );
    fs::write(consortium.path("cut"), &text[..text.len() / 2]).unwrap();
    assert!(fail(&mut consortium.approve("cut", &fingerprint), 2).contains("cut short"));
    assert!(!consortium.path("consortium/ca/issued").exists());

    // As Windows saves it, and then once more, as if the answer was lost.
    let utf16 = format!("\u{feff}{}", text.replace('\n', "\r\n"));
    fs::write(
        consortium.path("saved"),
        Vec::from_iter(utf16.encode_utf16().flat_map(u16::to_le_bytes)),
    )
    .unwrap();
    succeed(&mut consortium.approve("saved", &fingerprint.to_uppercase()));
    let shown = succeed(&mut consortium.approve(request, &fingerprint));
    let told = shown.split_whitespace().last().unwrap();
    let answer = fs::read_to_string(consortium.path("bank/bank.answer")).unwrap();
    fs::write(consortium.path("altered"), answer.replace("peers = []", "peers = ['127.0.0.1:1']"))
        .unwrap();
    for words in [&format!("altered --fingerprint {told}"), "bank/bank.answer"] {
        assert!(
            fail(&mut consortium.amesh(&format!("join accept bank {words}")), 2)
                .contains("nothing was written")
        );
    }

    let second = consortium.request("other", "--name BANK");
    let mut approve = consortium.approve("other/BANK.request", &second);
    assert!(fail(&mut approve, 2).contains(r#"another key holds the name "bank""#));
    assert!(
        fail(&mut consortium.amesh("join accept other bank.answer"), 2)
            .contains("not the one in other")
    );
    assert!(fail(&mut consortium.amesh("check -c bank"), 2).contains("amesh join accept"));
    succeed(
        &mut consortium.amesh(&format!("join accept bank bank/bank.answer --fingerprint {told}")),
    );
    succeed(&mut consortium.amesh("cert revoke consortium bank"));
    assert!(succeed(&mut approve).contains("0 peer(s)"));
    assert!(fail(&mut consortium.approve(request, &fingerprint), 2).contains("revoked"));
    assert!(
        fail(&mut consortium.amesh("join request x --name a/b"), 2)
            .contains("cannot be a node's name")
    );
}

#[test]
fn the_older_commands_only_warn_of_a_name_that_is_taken_and_so_does_a_node() {
    let consortium = Consortium::new();
    let bank = consortium.join("bank", "");
    let port = consortium.ports.base + 50;
    let added = succeed(
        &mut consortium.amesh(&format!("cert add-node consortium --name bank --port {port}")),
    );
    assert!(added.starts_with("warning:"), "{added}");
    let _twin = Process::spawn(&mut consortium.amesh("run -c consortium/bank"));
    bank.wait_for_log("has the same name as the key");

    // All three requests in one folder, as the manual has it.
    for (role, file) in [("node", "node"), ("sdk-port", "sdk-port"), ("client", "sdk")] {
        succeed(
            &mut consortium
                .amesh(&format!("cert request keys --name bank --role {role} --key-type p256")),
        );
        let signed = succeed(
            &mut consortium.amesh(&format!("cert sign consortium keys/{file}.csr --role {role}")),
        );
        assert_eq!(signed.starts_with("warning:"), role == "node", "{signed}");
    }
}

const RULES: &str = r#"
[[access]]
topics = ["pay.>"]
publish = ["node:node1", "client:billing"]
subscribe = ["client:*"]

[[access]]
topics = ["pay.*.eur", "fees*"]
publish = []
"#;

fn append(network: &Network, text: &str) -> usize {
    let config = fs::read_to_string(network.config(0)).unwrap();
    fs::write(network.config(0), config.clone() + text).unwrap();
    config.lines().count()
}

#[test]
fn explain_and_check_name_the_rule_and_its_line() {
    let network = Network::init(1);
    let line = append(&network, RULES) + 2;
    let explain = |words: &str| {
        succeed(amesh(["access", "explain", "-c"]).arg(network.config(0)).args(words.split(' ')))
    };
    let first = format!("access rule 1 (line {line})");
    assert!(explain("node:node1 publish pay.x").starts_with(&format!("yes: {first}")));
    assert!(explain("client:node1 publish pay.x").starts_with(&format!("no: {first}")));
    assert!(explain("client:* subscribe pay.x").starts_with("yes"));
    assert!(explain("node:* subscribe fees*").contains("lets nobody subscribe"));
    assert!(explain("node:shop subscribe news").starts_with("yes: no rule"));

    let report = succeed(amesh(["check", "-c"]).arg(network.config(0)));
    for warning in [
        &format!(r#""pay.*.eur" can never match, because {first} comes first"#),
        r#""fees*" matches only that very text"#,
        "has no `subscribe`, so nobody may subscribe",
    ] {
        assert!(report.contains(warning), "{report}");
    }
}

#[test]
fn a_mistake_in_a_rule_names_its_line_and_changes_nothing() {
    let network = Network::init(1);
    append(&network, RULES);
    let (node, good) = (network.run(0), fs::read_to_string(network.config(0)).unwrap());
    let opened = good.replace("client:billing", "client:*");
    for (count, (mistake, below, cause)) in [
        (
            "[[access]]\ntopics = ['a']\npublish = [\n'client:*',\n'bank']",
            5,
            "must start with client: or node:",
        ),
        ("[[access]]\ntopics = ['a.>.b']", 2, "must be the last"),
        ("[[access]]\ntopics = ['orders.']", 2, "write `orders.>`"),
        ("[[access]]\npublish = ['node:*']", 1, "it names no topics"),
        ("[[access]]\ntopics = ['a']\nsubscribers = []", 3, "nearest known one is `subscribe`"),
        ("[[acess]]\ntopics = ['a']", 1, "nearest known one is [[access]]"),
    ]
    .into_iter()
    .enumerate()
    {
        fs::write(network.config(0), opened.clone() + mistake).unwrap();
        node.signal("HUP");
        let error = node.wait_for_nth_log("nothing changed", count);
        let place = format!("config.toml:{}:", good.lines().count() + below);
        assert!(error.contains(&place) && error.contains(cause), "{place} {error}");
    }
    fs::write(network.config(0), good).unwrap();
    fail(&mut network.client(0, &["pub", "pay.x", "1"]), 6);
}

#[test]
fn the_json_log_names_who_did_what_sums_up_repeats_and_has_no_payload() {
    let network = Network::init(2);
    append(&network, &format!("{RULES}\n[log]\nformat = 'JSON'\n"));
    let (mut node, _peer) = (network.run(0), network.run(1));
    let _subscriber = network.subscribe(0, "pay.\"x\u{1b}");
    let _barred = network.subscribe(1, "pay.x");
    for _ in 0..30 {
        fail(&mut network.client(0, &["pub", "pay.x", "the payload"]), 6);
    }
    network.wait_for_status(0, |status| status["denials"]["node_subscribe"] == 1);
    let metrics = get(network.admin(0), "/metrics").unwrap().body;
    assert!(metrics.contains(r#"amesh_access_denials_total{kind="client",action="publish"} 30"#));
    assert!(metrics.contains(r#"name="node1"} 1"#), "{metrics}");
    node.signal("HUP");
    node.wait_for_log("Reloaded");
    node.signal("TERM");
    node.wait();

    let log = node.log();
    assert!(!log.contains("the payload") && !log.contains('\u{1b}'));
    let lines: Vec<Value> =
        log.lines().map(|line| serde_json::from_str(line).expect(line)).collect();
    let shown = succeed(amesh(["cert", "show"]).arg(network.node_dir(0).join("sdk/sdk.crt")));
    let of = |event: &str, kind: &str| {
        Vec::from_iter(lines.iter().filter(|it| it["event"] == event && it["kind"] == kind))
    };
    for line in ["login", "subscription", "denial"].map(|event| of(event, "client")[0]) {
        assert_eq!((&line["name"], &line["port"]), (&"node0".into(), &"sdk".into()), "{line}");
        assert!(shown.contains(line["serial"].as_str().unwrap()), "{line}");
        assert!(line["address"].as_str().unwrap().starts_with("127.0.0.1:"), "{line}");
    }
    assert_eq!(of("subscription", "client")[0]["topic"], "pay.\"x\u{1b}");
    let denials = of("denial", "client");
    assert_eq!((&denials[0]["rule"], &denials[0]["action"]), (&1.into(), &"publish".into()));
    assert_eq!(denials.iter().map(|it| it["count"].as_u64().unwrap_or(1)).sum::<u64>(), 30);
    assert!(denials.len() < 30, "{log}");
    assert_eq!(
        (&of("login", "node")[0]["name"], &of("denial", "node")[0]["topic"]),
        (&"node1".into(), &"pay.x".into())
    );
    assert!(lines.iter().any(|it| it["event"] == "reload" && it["serial"].is_string()), "{log}");
}
