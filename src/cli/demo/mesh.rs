//! The demo's three nodes.

use std::{
    net::SocketAddr,
    path::{Path, PathBuf},
    sync::Arc,
    time::Duration,
};

use amesh_actors::status::{LinkState, Status};
use tokio::sync::Mutex;

use super::{proxy::Proxy, report::say};
use crate::{
    Client, Config, Node,
    cli::{Failure, print},
    client::Builder,
};

/// The nodes, by the organisation that runs each.
#[derive(Clone, Copy, Debug)]
pub enum Site {
    Bank,
    Shop,
    Port,
}

struct DemoNode {
    node: Node,
    p2p: SocketAddr,
    sdk: SocketAddr,
    config: PathBuf,
}

pub struct Mesh {
    /// In the order of [`Site`].
    nodes: [DemoNode; 3],
    /// Carries the link between the bank and the port.
    pub proxy: Proxy,
    /// Held while a node starts.
    starting: Arc<Mutex<()>>,
}

impl Mesh {
    pub async fn start(configs: &[PathBuf], starting: Arc<Mutex<()>>) -> Result<Self, Failure> {
        let bank = DemoNode::start(&configs[0], &[], &starting).await?;
        let shop = DemoNode::start(&configs[1], &[bank.p2p], &starting).await?;
        let proxy = Proxy::start(bank.p2p).await.map_err(Failure::other)?;
        let port = DemoNode::start(&configs[2], &[proxy.address, shop.p2p], &starting).await?;
        let mesh = Self { nodes: [bank, shop, port], proxy, starting };
        for site in [Site::Bank, Site::Shop, Site::Port] {
            mesh.wait_for_links(site, 2).await?;
        }
        print("  ok  each node has a mutual-TLS link to both others\n")?;
        Ok(mesh)
    }

    /// A new application, connected to the node of `site`.
    pub async fn client(&self, site: Site) -> Result<Client, Failure> {
        let DemoNode { sdk, config, .. } = &self.nodes[site as usize];
        Ok(Builder::address(sdk, config.with_file_name("sdk")).connect().await?)
    }

    pub async fn wait_for_links(&self, site: Site, links: usize) -> Result<(), Failure> {
        let up = |status: &Status| status.peers.iter().filter(|p| p.state == LinkState::Up).count();
        self.wait_for(site, |status| up(status) == links).await
    }

    /// Waits until the node of `site` has heard of that many subscribers on other nodes.
    pub async fn wait_for_subscribers(
        &self,
        site: Site,
        topic: &str,
        subscribers: usize,
    ) -> Result<(), Failure> {
        self.wait_for(site, |status| {
            let mut topics = status.amop.topics.iter();
            topics.any(|row| row.name == topic && row.remote_subscribers == subscribers)
        })
        .await
    }

    pub async fn wait_for(
        &self,
        site: Site,
        condition: impl Fn(&Status) -> bool,
    ) -> Result<(), Failure> {
        let node = &self.nodes[site as usize].node;
        while !condition(&node.status().await.map_err(Failure::other)?) {
            tokio::time::sleep(Duration::from_millis(2)).await;
        }
        Ok(())
    }

    pub async fn stop_node(&self, site: Site) {
        self.nodes[site as usize].node.shutdown().await;
    }

    /// Starts a stopped node again, on new ports. It dials the nodes of `peers`.
    pub async fn start_node(&mut self, site: Site, peers: &[Site]) -> Result<(), Failure> {
        let peers = Vec::from_iter(peers.iter().map(|&peer| self.nodes[peer as usize].p2p));
        let node = &mut self.nodes[site as usize];
        *node = DemoNode::start(&node.config, &peers, &self.starting).await?;
        Ok(())
    }

    pub async fn stop(self) {
        futures_util::future::join_all(self.nodes.iter().map(|m| m.node.shutdown())).await;
    }
}

impl DemoNode {
    async fn start(
        file: &Path,
        peers: &[SocketAddr],
        starting: &Mutex<()>,
    ) -> Result<Self, Failure> {
        let mut config = Config::load(file).map_err(Failure::other)?;
        config.settings.peers = peers.iter().map(SocketAddr::to_string).collect();
        // No new file is to be made while the folder is being removed.
        config.settings.store.take_if(|_| config.settings.durable.topics.is_empty());
        let node = {
            let _starting = starting.lock().await;
            Node::start(config).await.map_err(Failure::other)?
        };
        let (name, id, p2p) = (node.name(), node.id(), node.p2p_address());
        let sdk = node.sdk_address().expect("every config that is written has an SDK port");
        say(format!("{name}  node {}  peers on {p2p}, applications on {sdk}", id.short()))?;
        Ok(Self { node, p2p, sdk, config: file.to_owned() })
    }
}
