//! Nodes on real sockets and threads, inside a tokio program and inside an actix one.

use std::{path::Path, process::Command, sync::mpsc, time::Duration};

use amesh::{Channel, Config, Incoming, Node, Reactor, testkit::Probe};

use crate::support::process::{Network, Process};

const PATIENCE: Duration = Duration::from_secs(60);

struct Echo;

impl Reactor for Echo {
    fn channels(&self) -> Vec<Channel> {
        vec![Channel::new(1, 1)]
    }

    async fn receive(&mut self, request: Incoming) {
        request.respond(request.message.body().clone()).await.unwrap();
    }
}

/// Blocks its thread until the test lets it go.
struct Blocker(mpsc::Receiver<()>, Probe<&'static str>);

impl Reactor for Blocker {
    fn channels(&self) -> Vec<Channel> {
        vec![Channel::new(2, 1)]
    }

    async fn receive(&mut self, _: Incoming) {
        self.1.record("blocking");
        self.0.recv().unwrap();
    }

    async fn stopped(&mut self) {
        self.1.record("stopped");
    }
}

async fn converse(workers: i64) {
    let mesh = Network::init(2);
    let config = |node| {
        mesh.set(node, "node", "workers", workers);
        Config::load(mesh.config(node)).unwrap()
    };
    let (events, steps, (unblock, blocked)) = (Probe::new(), Probe::new(), mpsc::channel());
    let asker =
        Node::builder(config(0)).reactor(events.reactor([Channel::new(1, 1), Channel::new(2, 1)]));
    let asker = asker.start().await.unwrap();
    let echo = Node::builder(config(1)).reactor(Echo).reactor(Blocker(blocked, steps.clone()));
    let echo = echo.start().await.unwrap();

    let peer = events.joined().await;
    peer.send(2, "").await.unwrap();
    assert_eq!(steps.expect().await, "blocking");
    for size in [0, 100, 3 << 20] {
        assert_eq!(peer.request(1, vec![7; size], PATIENCE).await.unwrap().body(), &vec![7; size]);
    }
    unblock.send(()).unwrap();

    echo.shutdown().await;
    assert_eq!(steps.drain(), ["stopped"]);
    assert_eq!(events.left().await.1.cause(), amesh::Cause::Shutdown);
    // Its ports are free the moment that the shutdown returns.
    let again = Node::start(config(1)).await.unwrap();
    assert_eq!(events.joined().await.id(), again.id());
    tokio::join!(asker.shutdown(), again.shutdown());
}

#[tokio::test]
async fn in_a_tokio_program_even_a_blocking_reactor_holds_up_nothing_else() {
    converse(1).await;
}

#[test]
fn in_an_actix_program_and_with_several_workers() {
    actix::System::new().block_on(converse(3));
}

#[test]
fn the_reactor_example_runs() {
    let example = Path::new(env!("CARGO_BIN_EXE_amesh")).with_file_name("examples").join("reactor");
    let example = example.with_extension(std::env::consts::EXE_EXTENSION);
    assert!(example.exists(), "run plain `cargo test`, or `cargo build --examples` first");
    let mesh = Network::init(2);
    let nodes = [0, 1].map(|node| Process::spawn(Command::new(&example).arg(mesh.node_dir(node))));
    nodes.iter().for_each(|node| node.wait_for_stdout("says SystemTime"));
}

#[test]
fn a_nodes_own_client_can_be_made_outside_any_runtime_and_outlives_its_node() {
    let mesh = Network::init(1);
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap();
    let node = runtime.block_on(Node::start(Config::load(mesh.config(0)).unwrap())).unwrap();
    let client = node.client();
    runtime.block_on(async {
        let mut subscription = client.subscribe("t").await.unwrap();
        node.client().publish("t", "hello").await.unwrap();
        assert_eq!(subscription.next().await.unwrap().payload(), "hello");
        node.shutdown().await;
        assert!(subscription.next().await.is_none());
        assert_eq!(client.publish("t", "").await, Err(amesh::client::Error::Closed));
    });
    assert!(runtime.block_on(node.client().publish("t", "")).is_err());
}
