//! What a certificate decides after its handshake: until when a connection lasts, and whose it is.

use std::time::Duration;

use amesh::{
    Channel, Config, ConfigBuilder, Node,
    testkit::{Event, Probe, Simulation},
};
use amesh_protocol::{
    abef::Form,
    envelope::Kind,
    sdk,
    tls::{Endpoint, server_name},
};
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    time::sleep,
};
use tokio_rustls::TlsConnector;

use crate::support::{
    abef::{self, Abef, HOME, closes},
    sdk::Sdk,
    tls::{Draft, Holder, day},
};

const SECOND: Duration = Duration::from_secs(1);
/// How long a short-lived certificate lasts. It is longer than one wait of the expiry timer.
const LIFE: u64 = 200;

fn short_lived(mut draft: Draft) -> Draft {
    draft.template.not_after = day(0) + LIFE;
    draft
}

/// Waits for a close with the reason `expired`, which must come when the certificate ends.
async fn expect_expiry(sim: &Simulation, node: &Node, certificate: &Holder) {
    sim.wait_until(async || closes(node, "expired").await > 0).await;
    // The virtual clock started at the real time, which was a moment after the certificate was made.
    let most = Duration::from_secs(LIFE + 5);
    let least = certificate.certificate.not_after().saturating_sub(day(0));
    assert!((Duration::from_secs(least)..most).contains(&sim.elapsed()), "{:?}", sim.elapsed());
}

/// Host 0, with both client ports under `issuers[0]`. The last of them is the root.
async fn node_under(
    sim: &Simulation,
    issuers: &[&Holder],
    change: impl FnOnce(ConfigBuilder) -> ConfigBuilder,
) -> Node {
    let port =
        Draft::node().by(issuers[0]).config_credentials(issuers, &issuers[issuers.len() - 1..]);
    let config = sim.config(0).sdk(sim.sdk_address(0), port.clone());
    let config = change(config.abef(abef::address(sim, 0), Some(port)));
    sim.start(0, Node::builder(config.build().unwrap())).await.unwrap()
}

fn client(holder: &Holder, issuers: &[&Holder]) -> Endpoint {
    Endpoint::sdk_client(holder.credentials(issuers, &issuers[issuers.len() - 1..]), true)
}

async fn abef_login(sim: &Simulation, tls: &Endpoint, topics: &[(&str, &str)]) -> (Abef, i8) {
    let mut abef = Abef::connect(sim, HOME, 0, Form::Plain).await.secure_as(tls).await;
    let result = abef.log_in(&[&[("node-id", "shop")], topics].concat()).await;
    (abef, result)
}

#[test]
fn a_client_is_closed_when_its_certificate_or_its_ca_expires() {
    for is_ca in [false, true] {
        let root = Draft::ca("CN=root").self_signed();
        let shorten = |draft, is_it| if is_it { short_lived(draft) } else { draft };
        let middle = shorten(Draft::ca("CN=middle"), is_ca).by(&root);
        let leaf = shorten(Draft::node(), !is_ca).by(&middle);
        Simulation::run(1, async |sim| {
            let patient = |config: ConfigBuilder| config.client_idle_timeout(3600 * SECOND);
            let node = node_under(&sim, &[&root], patient).await;
            let mut sdk =
                Sdk::connect_as(&sim, 0, 0, &client(&leaf, &[&middle, &root])).await.unwrap();
            sdk.handshake("test").await;
            expect_expiry(&sim, &node, if is_ca { &middle } else { &leaf }).await;
            let goodbye = sdk.receive().await;
            assert_eq!(goodbye.kind, sdk::Kind::GOODBYE);
            assert!(String::from_utf8_lossy(&goodbye.body).contains("has expired"));
            sdk.closed().await;
        });
    }
}

#[test]
fn an_abef_client_is_closed_at_expiry_and_its_queue_waits_for_the_renewed_certificate() {
    let root = Draft::ca("CN=root").self_signed();
    let old = short_lived(Draft::node()).by(&root);
    let renewed = Draft::node().with_key_of(&old).by(&root);
    Simulation::run(1, async |sim| {
        let node = node_under(&sim, &[&root], |config| config.heartbeat_period(900 * SECOND)).await;
        let (mut first, _) =
            abef_login(&sim, &client(&old, &[&root]), &[("subscribe", "news")]).await;
        expect_expiry(&sim, &node, &old).await;
        assert_eq!(first.closed().await, []);

        let publisher = client(&Draft::node().by(&root), &[&root]);
        let mut publisher = Sdk::connect_as(&sim, 0, 0, &publisher).await.unwrap();
        publisher.call(sdk::Kind::MULTICAST, "news", "kept").await;
        let (mut second, result) = abef_login(&sim, &client(&renewed, &[&root]), &[]).await;
        assert_eq!((result, &second.receive().await.body[..]), (0, &b"kept"[..]));
    });
}

#[test]
fn a_link_is_closed_at_expiry_and_resumes_only_with_a_renewed_certificate() {
    for renews in [false, true] {
        let root = Draft::ca("CN=root").self_signed();
        let (lasting, old) = (Draft::node().by(&root), short_lived(Draft::node()).by(&root));
        Simulation::run(1, async |sim| {
            let config = |host, holder: &Holder| {
                let credentials = holder.config_credentials(&[], &[&root]);
                let config = Config::builder(sim.p2p_address(host), credentials);
                config.peers([sim.p2p_address(1 - host)]).build().unwrap()
            };
            let (probe, channels) = (Probe::new(), [Channel::new(1, 1)]);
            let watcher = Node::builder(config(0, &lasting)).reactor(probe.reactor(channels));
            let watcher = sim.start(0, watcher).await.unwrap();
            let member = Node::builder(config(1, &old)).reactor(Probe::new().reactor(channels));
            let member = sim.start(1, member).await.unwrap();
            let peer = probe.joined().await;
            if renews {
                member.reload(config(1, &Draft::node().with_key_of(&old).by(&root))).await.unwrap();
            }
            expect_expiry(&sim, &watcher, &old).await;
            let last_close = watcher.status().await.unwrap().peers[0].last_close.clone();
            assert!(last_close.unwrap().contains("has expired"));

            member.switch().send(watcher.id(), 1, "after").await.unwrap();
            sleep(30 * SECOND).await;
            assert_eq!(peer.is_connected(), renews);
            let received = probe.drain().into_iter().filter(|it| matches!(it, Event::Received(_)));
            assert_eq!(received.count(), usize::from(renews));
        });
    }
}

#[test]
fn the_name_of_an_absent_abef_client_is_kept_for_its_key() {
    let root = Draft::ca("CN=root").self_signed();
    let [owner, thief, responder] = [(); 3].map(|()| client(&Draft::node().by(&root), &[&root]));
    Simulation::run(1, async |sim| {
        let _node = node_under(&sim, &[&root], |config| config).await;
        let mut responder = Sdk::connect_as(&sim, 0, 0, &responder).await.unwrap();
        responder.subscribe(&["balance"]).await;
        let (mut first, _) = abef_login(&sim, &owner, &[]).await;
        first.send(Kind::Request, 8, &[("topic", "balance")], "?").await;
        let question = responder.receive().await;
        sim.link(0, HOME).cut().heal();
        sim.settle().await;
        responder.reply(&question, "secret").await;

        let (mut stolen, result) = abef_login(&sim, &thief, &[]).await;
        assert_eq!((result, stolen.closed().await), (-1, vec![]));
        let (mut second, result) = abef_login(&sim, &owner, &[]).await;
        assert_eq!((result, &second.receive().await.body[..]), (0, &b"secret"[..]));
    });
}

#[test]
fn check_cert_issuer_guards_the_abef_port_too() {
    let root = Draft::ca("CN=root").self_signed();
    let [ours, theirs] = ["CN=ours", "CN=theirs"].map(|name| Draft::ca(name).by(&root));
    Simulation::run(1, async |sim| {
        let node = node_under(&sim, &[&ours, &root], |config| config.check_cert_issuer(true)).await;
        let member = |ca| client(&Draft::node().by(ca), &[ca, &root]);
        assert_eq!(abef_login(&sim, &member(&ours), &[]).await.1, 0);

        let stream = sim.connect(HOME, abef::address(&sim, 0)).await.unwrap();
        let connector = TlsConnector::from(member(&theirs).client_config());
        let attempt = async { connector.connect(server_name(), stream).await?.read_u8().await };
        attempt.await.unwrap_err();
        sim.wait_until(async || closes(&node, "wrong_issuer").await == 1).await;
    });
}

#[test]
fn a_proxy_header_is_named_on_each_tls_port() {
    let root = Draft::ca("CN=root").self_signed();
    Simulation::run(1, async |sim| {
        let node = node_under(&sim, &[&root], |config| config).await;
        let version_1 = &b"PROXY TCP4 10.0.0.9 10.0.0.1 4000 7400\r\n"[..];
        for header in [version_1, b"\r\n\r\n\0\r\nQUIT\n\x20\0\0\0"] {
            for port in [sim.p2p_address(0), sim.sdk_address(0), abef::address(&sim, 0)] {
                let mut stream = sim.connect(HOME, port).await.unwrap();
                stream.write_all(header).await.unwrap();
                stream.read_u8().await.unwrap_err();
            }
        }
        assert_eq!(closes(&node, "proxy_header").await, 6);
    });
}
