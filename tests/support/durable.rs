//! Simulated nodes with stores, which can be killed and started again.

use std::{
    cell::RefCell, collections::BTreeMap, ops::Range, path::PathBuf, rc::Rc, time::Duration,
};

use amesh::{
    Client, Config, ConfigBuilder, Node,
    client::{DurableMessage, DurableSubscription},
    status::StoreStatus,
    testkit::Simulation,
};
use futures_util::future::try_join_all;
use tempfile::TempDir;
use tokio::time::{sleep, timeout};

/// The topic that most tests use.
pub const TOPIC: &str = "orders.new";

type Change = Rc<dyn Fn(usize, ConfigBuilder) -> ConfigBuilder>;

/// A full mesh. Host 0 stores `orders.`, and each has a folder.
pub struct Stores {
    sim: Simulation,
    count: usize,
    folder: TempDir,
    change: RefCell<Change>,
    nodes: RefCell<BTreeMap<usize, Node>>,
}

impl Stores {
    /// Starts `count` nodes. `change` is given each host's config.
    pub async fn start(
        sim: &Simulation,
        count: usize,
        change: impl Fn(usize, ConfigBuilder) -> ConfigBuilder + 'static,
    ) -> Self {
        // A sync takes real time, and shows nothing here.
        let folder = TempDir::new_in("/dev/shm").or_else(|_| TempDir::new()).unwrap();
        let change = RefCell::new(Rc::new(change) as Change);
        let stores = Self { sim: sim.clone(), count, folder, change, nodes: RefCell::default() };
        for host in 0..count {
            stores.start_node(host).await;
        }
        stores.linked().await;
        stores
    }

    /// The same with nothing changed.
    pub async fn plain(sim: &Simulation, count: usize) -> Self {
        Self::start(sim, count, |_, config| config).await
    }

    /// A host's `[store] path`.
    pub fn path(&self, host: usize) -> PathBuf {
        self.folder.path().join(host.to_string())
    }

    /// A host's config.
    pub fn config(&self, host: usize) -> Config {
        let config =
            self.sim.config(host).peers((0..self.count).map(|peer| self.sim.p2p_address(peer)));
        let config =
            config.store_path(self.path(host)).durable_topics((host == 0).then_some("orders."));
        (self.change.borrow())(host, config).build().unwrap()
    }

    /// Replaces `change`, and reloads every node.
    pub async fn reload(&self, change: impl Fn(usize, ConfigBuilder) -> ConfigBuilder + 'static) {
        self.change.replace(Rc::new(change));
        for host in 0..self.count {
            self.node(host).reload(self.config(host)).await.unwrap();
        }
        self.sim.settle().await;
    }

    /// Starts a host's node, which has stopped or been killed.
    pub async fn start_node(&self, host: usize) {
        self.sim.kill(host).await;
        let node = self.sim.start(host, Node::builder(self.config(host))).await.unwrap();
        self.nodes.borrow_mut().insert(host, node);
    }

    /// Stops a node cleanly, or kills it, and starts it again.
    pub async fn restart(&self, host: usize, is_clean: bool) {
        if is_clean {
            self.node(host).shutdown().await;
        }
        self.start_node(host).await;
        self.linked().await;
    }

    /// Waits for every link.
    pub async fn linked(&self) {
        let links =
            |host| self.node(host).switch().peers().iter().filter(|it| it.is_connected()).count();
        self.sim
            .wait_until(async || (0..self.count).all(|host| links(host) + 1 >= self.count))
            .await;
        self.sim.settle().await;
    }

    /// A host's latest node.
    pub fn node(&self, host: usize) -> Node {
        self.nodes.borrow()[&host].clone()
    }

    /// A new client of a host's node.
    pub async fn client(&self, host: usize) -> Client {
        self.sim.client(host).connect().await.unwrap()
    }

    /// The subscription `billing` to [`TOPIC`], from a new client.
    pub async fn subscribe(&self, host: usize) -> DurableSubscription {
        self.client(host).await.subscribe_durable("billing", TOPIC).await.unwrap()
    }

    /// Publishes these numbers on [`TOPIC`] at host 0.
    pub async fn publish(&self, numbers: Range<u32>) {
        publish(&self.client(0).await, TOPIC, numbers, 0).await;
    }

    /// The store of host 0, once what is under way has arrived.
    pub async fn status(&self) -> StoreStatus {
        sleep(Duration::from_millis(100)).await;
        self.node(0).status().await.unwrap().store.unwrap()
    }

    /// The backlogs there, longest first.
    pub async fn backlogs(&self) -> Vec<u64> {
        self.status().await.subscriptions.iter().map(|it| it.backlog).collect()
    }
}

/// Publishes numbers as text, filled up to `size` with spaces, and waits for their receipts.
pub async fn publish(client: &Client, topic: &str, numbers: Range<u32>, size: usize) {
    let (publisher, mut receipts) = (client.publisher(topic).unwrap(), Vec::new());
    for number in numbers {
        receipts
            .push(publisher.start_publish(number.to_string() + &" ".repeat(size)).await.unwrap());
    }
    try_join_all(receipts).await.unwrap();
}

/// The number in such a message.
pub fn number(message: &DurableMessage) -> u32 {
    str::from_utf8(message.payload()).unwrap().trim_end().parse().unwrap()
}

/// The next message, which must come.
pub async fn next(subscription: &mut DurableSubscription) -> DurableMessage {
    timeout(Duration::from_secs(600), subscription.next()).await.expect("no message came").unwrap()
}

/// Acknowledges all that comes before five quiet seconds, and returns the numbers.
pub async fn read_all(subscription: &mut DurableSubscription) -> Vec<u32> {
    let mut numbers = Vec::new();
    while let Ok(Some(message)) = timeout(Duration::from_secs(5), subscription.next()).await {
        numbers.push(number(&message));
        message.ack().unwrap();
    }
    numbers
}

/// The numbers of a range, to compare with.
pub fn all(numbers: Range<u32>) -> Vec<u32> {
    numbers.collect()
}
