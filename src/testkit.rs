//! Real nodes on a network in memory and a virtual clock, and probes to watch them with.
//!
//! Everything runs on the test's thread, TLS included. Time stands still while anything has work
//! to do and then jumps to the next timer, so a minute's outage costs milliseconds. The same seed
//! and the same steps give the same run.
//!
//! ```
//! use amesh::{Channel, Node, testkit::{Probe, Simulation}};
//!
//! Simulation::run(7, async |sim| {
//!     let probes = [Probe::new(), Probe::new()];
//!     let channel = Channel::new(0x20, 1);
//!     let nodes = sim.mesh(2, |host, config| {
//!         Node::builder(config.build().unwrap()).reactor(probes[host].reactor([channel]))
//!     }).await;
//!
//!     sim.link(0, 1).cut();
//!     nodes[0].switch().send(nodes[1].id(), 0x20, "kept").await.unwrap();
//!     sim.link(0, 1).heal();
//!     assert_eq!(probes[1].received().await.message.body(), "kept");
//! });
//! ```

mod panics;

use std::{
    cell::{Cell, RefCell},
    collections::BTreeMap,
    fmt, io,
    net::{IpAddr, Ipv4Addr, SocketAddr},
    panic::{AssertUnwindSafe, catch_unwind},
    rc::Rc,
    sync::Arc,
    time::Duration,
};

pub use amesh_actors::testkit::{Crash, Event, Link, Probe, ProbeReactor};
use amesh_actors::{net::Network, testkit::SimulatedNetwork};
use amesh_protocol::tls::PrivateKey;
use tokio::{
    io::{AsyncRead, AsyncWrite},
    sync::oneshot,
    task::{JoinHandle, LocalSet},
    time::{Instant, sleep, timeout},
};

use self::panics::Panics;
use crate::{
    Config, ConfigBuilder, Credentials, Node, NodeBuilder, StartError,
    client::{self, Address},
    pki::{Authority, DEFAULT_DAYS, Role},
};

const P2P_PORT: u16 = 30300;
const SDK_PORT: u16 = 20200;
const WAIT_TIMEOUT: Duration = Duration::from_secs(300);

/// A network of hosts, numbered from 0, under one CA. Each can run one node.
#[derive(Clone)]
pub struct Simulation(Rc<World>);

struct World {
    seed: u64,
    starts: Cell<u64>,
    began: Instant,
    network: SimulatedNetwork,
    node_ca: Authority,
    sdk_ca: Authority,
    running: RefCell<BTreeMap<usize, JoinHandle<()>>>,
    panics: Panics,
}

impl Simulation {
    /// Runs `test` in a fresh world. Within it, use `tokio::time` and `tokio::task::spawn_local`.
    ///
    /// # Panics
    /// With the first panic of any node, reactor, filter, client or task, even one that was caught,
    /// unless [`crash`](Self::crash) caused it or [`expect_panic`](Self::expect_panic) declared it.
    /// They are seen through a panic hook, so a hook that is set later must call the one before it.
    #[track_caller]
    pub fn run<T>(seed: u64, test: impl AsyncFnOnce(Self) -> T) -> T {
        let panics = Panics::default();
        panics.watch_this_thread();
        let outcome = catch_unwind(AssertUnwindSafe(|| Self::run_watched(seed, &panics, test)));
        panics.finish(seed, outcome)
    }

    /// `None` if an unexpected panic cut the test short.
    fn run_watched<T>(seed: u64, panics: &Panics, test: impl AsyncFnOnce(Self) -> T) -> Option<T> {
        let mut runtime = tokio::runtime::Builder::new_current_thread();
        // `spawn_blocking` starts threads.
        let for_threads = panics.clone();
        runtime.on_thread_start(move || for_threads.watch_this_thread());
        let runtime =
            runtime.enable_time().start_paused(true).build().expect("it needs no resources");
        let authority =
            |name, number| Authority::new(name, key(seed, number)).expect("the name is plain");
        let _timers = runtime.enter();
        LocalSet::new().block_on(&runtime, async {
            let world = World {
                seed,
                starts: Cell::new(0),
                began: Instant::now(),
                network: SimulatedNetwork::default(),
                node_ca: authority("simulated node CA", 0),
                sdk_ca: authority("simulated SDK CA", 1),
                running: RefCell::default(),
                panics: panics.clone(),
            };
            panics.until_unexpected(test(Self(Rc::new(world)))).await
        })
    }

    /// Starts a node on each of the first `count` hosts, each dialling all the others, and waits
    /// for every link. `prepare` is given the host's number and config.
    pub async fn mesh(
        &self,
        count: usize,
        mut prepare: impl FnMut(usize, ConfigBuilder) -> NodeBuilder,
    ) -> Vec<Node> {
        let mut nodes = Vec::new();
        for host in 0..count {
            let config = self.config(host).peers((0..count).map(|peer| self.p2p_address(peer)));
            nodes.push(
                self.start(host, prepare(host, config)).await.expect("the node should start"),
            );
        }
        let links =
            |node: &Node| node.switch().peers().iter().filter(|peer| peer.is_connected()).count();
        self.wait_until(async || nodes.iter().all(|node| links(node) + 1 >= count)).await;
        nodes
    }

    /// The config of a host's node: a peer port, an SDK port, and no peers yet.
    pub fn config(&self, host: usize) -> ConfigBuilder {
        Config::builder(self.p2p_address(host), self.node_credentials(host))
            .sdk(self.sdk_address(host), self.sdk_port_credentials(host))
    }

    /// Starts a node on a host. Its reactors share the test's thread, so they must not block.
    pub async fn start(&self, host: usize, node: NodeBuilder) -> Result<Node, StartError> {
        let starts = self.0.starts.replace(self.0.starts.get() + 1);
        let seed = fastrand::Rng::with_seed(self.0.seed).u64(..).wrapping_add(starts);
        let (started, outcome) = oneshot::channel();
        let run_node = async move |network| match node.0.start_here(network, seed).await {
            Ok((handle, running)) => {
                drop(started.send(Ok(Node(Arc::new(handle)))));
                running.await;
            }
            Err(error) => drop(started.send(Err(error))),
        };
        // All of the node's tasks are in a set of their own, and end with it.
        let run_node = run_node(self.network(host));
        let task = tokio::task::spawn_local(async { LocalSet::new().run_until(run_node).await });
        let node = outcome.await.expect("the node's task reports before it ends")?;
        self.0.running.borrow_mut().insert(host, task);
        Ok(node)
    }

    /// Ends a host's node as `kill -9` would. Stall its links first for a power cut.
    pub async fn kill(&self, host: usize) {
        let task = self.0.running.borrow_mut().remove(&host);
        if let Some(task) = task {
            task.abort();
            let _ = task.await;
        }
    }

    /// Makes a part of a node panic. That panic does not fail the test.
    pub fn crash(&self, node: &Node, part: Crash) {
        self.0.panics.allow_crashes();
        node.0.crash(part);
    }

    /// From now on, lets panics whose message contains `text` pass. The test fails if none comes.
    pub fn expect_panic(&self, text: &str) {
        self.0.panics.expect(text);
    }

    /// The controls of the link between two hosts. A host's link to itself carries its clients.
    pub fn link(&self, a: usize, b: usize) -> Link {
        self.0.network.link(self.ip(a), self.ip(b))
    }

    /// Makes a host name resolve to a host.
    pub fn set_name(&self, name: &str, host: usize) {
        self.set_name_of_several(name, [host]);
    }

    /// Makes a host name resolve to several hosts, as a Kubernetes service's does.
    pub fn set_name_of_several(&self, name: &str, hosts: impl IntoIterator<Item = usize>) {
        self.0.network.set_name(name, hosts.into_iter().map(|host| self.ip(host)).collect());
    }

    /// Prepares a client on a host, of that host's node.
    pub fn client(&self, host: usize) -> client::Builder {
        self.client_of(host, [host])
    }

    /// Prepares a client on a host that fails over between the nodes of the hosts in `nodes`.
    pub fn client_of(
        &self,
        host: usize,
        nodes: impl IntoIterator<Item = usize>,
    ) -> client::Builder {
        let addresses = nodes.into_iter().map(|node| {
            let (network, address) = (self.network(host), self.sdk_address(node));
            Address::new(address.to_string(), move || {
                let connecting = network.connect(vec![address]);
                async { Ok(connecting.await?.0) }
            })
        });
        client::Builder::over(addresses.collect(), self.client_credentials(host))
    }

    /// A bare stream from a host to any address.
    pub async fn connect(
        &self,
        from: usize,
        to: SocketAddr,
    ) -> io::Result<impl AsyncRead + AsyncWrite + Send + Unpin + use<>> {
        Ok(self.network(from).connect(vec![to]).await?.0)
    }

    /// Listens at a host's peer port until one caller comes, for a test that plays a node itself.
    pub async fn accept(
        &self,
        host: usize,
    ) -> io::Result<impl AsyncRead + AsyncWrite + Send + Unpin + use<>> {
        let mut port = self.network(host).bind(self.p2p_address(host))?;
        std::future::poll_fn(|cx| port.poll_accept(cx)).await?.0()
    }

    /// Waits for `condition`, which is tried every millisecond at first.
    ///
    /// # Panics
    /// If it does not hold within five minutes.
    pub async fn wait_until(&self, mut condition: impl AsyncFnMut() -> bool) {
        let began = Instant::now();
        let waiting = async {
            while !condition().await {
                sleep((began.elapsed() / 100).max(Duration::from_millis(1))).await;
            }
        };
        timeout(WAIT_TIMEOUT, waiting)
            .await
            .unwrap_or_else(|_| panic!("the condition never held, with seed {}", self.0.seed));
    }

    /// Returns once nothing is left to do but wait for a timer. That takes a millisecond.
    pub async fn settle(&self) {
        sleep(Duration::from_millis(1)).await;
    }

    /// Virtual time since the start.
    pub fn elapsed(&self) -> Duration {
        self.0.began.elapsed()
    }

    /// A host's IP address: 10.0.0.1 for host 0, and so on.
    pub fn ip(&self, host: usize) -> IpAddr {
        Ipv4Addr::from(0x0a00_0001 + host as u32).into()
    }

    /// The address of a host's peer port.
    pub fn p2p_address(&self, host: usize) -> SocketAddr {
        SocketAddr::new(self.ip(host), P2P_PORT)
    }

    /// The address of a host's SDK port.
    pub fn sdk_address(&self, host: usize) -> SocketAddr {
        SocketAddr::new(self.ip(host), SDK_PORT)
    }

    /// The credentials of a host's node. Its ID depends on the seed and the host alone.
    pub fn node_credentials(&self, host: usize) -> Credentials {
        self.member(&self.0.node_ca, Role::Node, host, 0)
    }

    /// The credentials of a host's SDK port.
    pub fn sdk_port_credentials(&self, host: usize) -> Credentials {
        self.member(&self.0.sdk_ca, Role::SdkPort, host, 1)
    }

    /// The credentials of a host's clients.
    pub fn client_credentials(&self, host: usize) -> Credentials {
        self.member(&self.0.sdk_ca, Role::Client, host, 2)
    }

    fn member(&self, authority: &Authority, role: Role, host: usize, purpose: u64) -> Credentials {
        let key = key(self.0.seed, 2 + 3 * host as u64 + purpose);
        let issue = || {
            let subject = role.subject(&format!("host{host}"))?;
            let certificate = authority.issue(role, subject, key.public_key(), DEFAULT_DAYS)?;
            authority.credentials(&certificate, &key)
        };
        issue().expect("an Ed25519 key suits every role")
    }

    fn network(&self, host: usize) -> Arc<dyn Network> {
        self.0.network.host(self.ip(host))
    }
}

impl fmt::Debug for Simulation {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Simulation(seed {} at {:?})", self.0.seed, self.elapsed())
    }
}

/// The TLS set-up inside `credentials`, for this project's tests that speak the wire protocols.
#[doc(hidden)]
pub fn tls_credentials(credentials: Credentials) -> amesh_protocol::tls::Credentials {
    credentials.0
}

fn key(seed: u64, number: u64) -> PrivateKey {
    let mut bytes = [0; 32];
    bytes[..16].copy_from_slice([seed.to_be_bytes(), number.to_be_bytes()].as_flattened());
    PrivateKey::from_seed(&bytes)
}
