//! A Zenoh router, or a load of multicasts on two of them, over mutual TLS.

use std::{
    io,
    net::SocketAddr,
    path::{Path, PathBuf},
};

use amesh_bench::{
    Pattern,
    library::{Library, LibraryLoad},
    script::{LoadArgs, Servers, cue, say_ready},
};
use clap::Parser;
use rustls::crypto::{CryptoProvider, ring};
use serde_json::json;
use zenoh::{Session, bytes::ZBytes, pubsub::Publisher, qos::CongestionControl};

/// The only suite that is offered. The other contestants use it too.
const CIPHER: &str = "TLS13_AES_128_GCM_SHA256";

#[derive(Parser)]
enum Command {
    /// Be a router
    Router {
        #[arg(long)]
        listen: SocketAddr,
        /// The other router
        #[arg(long)]
        connect: Option<SocketAddr>,
        /// A folder with ca.crt, sdk.crt and sdk.key
        #[arg(long)]
        certs: PathBuf,
    },
    /// Be the clients of two routers, with the options of amesh-bench-driver
    Clients {
        #[arg(long, value_parser = ["zenoh"])]
        protocol: String,
        #[command(flatten)]
        servers: Servers,
        #[command(subcommand)]
        job: Job,
    },
}

#[derive(clap::Subcommand)]
enum Job {
    Load(LoadArgs),
}

#[tokio::main(worker_threads = 1)]
async fn main() -> zenoh::Result<()> {
    let cipher_suites = vec![ring::cipher_suite::TLS13_AES_128_GCM_SHA256];
    #[expect(deprecated, reason = "it is the provider that Zenoh itself installs")]
    let provider = CryptoProvider { cipher_suites, ..ring::default_provider() };
    provider.install_default().or(Err("TLS is set up already"))?;
    match Command::parse() {
        Command::Router { listen, connect, certs } => {
            let _router = open(Some(listen), connect, &certs).await?;
            say_ready()?;
            Ok(cue().await?)
        }
        Command::Clients { servers, job: Job::Load(args), .. } => load(&servers, &args).await,
    }
}

/// A router if it listens, and otherwise a client. It looks for nobody but `connect`.
async fn open(
    listen: Option<SocketAddr>,
    connect: Option<SocketAddr>,
    certs: &Path,
) -> zenoh::Result<Session> {
    if listen.iter().chain(&connect).any(|address| !address.ip().is_loopback()) {
        return Err("the benchmark stays on loopback".into());
    }
    let endpoints = |it: Option<SocketAddr>| Vec::from_iter(it.map(|it| format!("tls/{it}")));
    let [ca, certificate, key] = ["ca.crt", "sdk.crt", "sdk.key"].map(|name| certs.join(name));
    let config = json!({
        "mode": if listen.is_some() { "router" } else { "client" },
        "listen": { "endpoints": endpoints(listen) },
        "connect": { "endpoints": endpoints(connect) },
        "scouting": { "multicast": { "enabled": false }, "gossip": { "enabled": false } },
        "transport": { "link": { "tls": {
            "enable_mtls": true,
            "root_ca_certificate": ca,
            "listen_certificate": certificate,
            "listen_private_key": key,
            "connect_certificate": certificate,
            "connect_private_key": key,
        } } },
    });
    zenoh::open(zenoh::Config::from_json5(&config.to_string())?).await
}

async fn load(servers: &Servers, args: &LoadArgs) -> zenoh::Result<()> {
    let plan = args.plan(servers);
    if plan.pattern != Pattern::Multicast {
        return Err("only multicasts are measured".into());
    }
    let from = open(None, Some(servers.from.parse()?), &servers.from_certs).await?;
    let to = open(None, Some(servers.to.parse()?), &servers.to_certs).await?;
    // The load's window bounds it.
    let (arrived, arrivals) = flume::unbounded();
    let topic = plan.topics[0].clone();
    to.declare_subscriber(topic.clone())
        .callback(move |sample| drop(arrived.send(sample.payload().clone())))
        .background()
        .await?;
    // Zenoh's default is to drop messages when a queue is full, which would void the run.
    let publisher =
        from.declare_publisher(topic).congestion_control(CongestionControl::Block).await?;
    let mut load = LibraryLoad::prepare(Zenoh { publisher, arrivals }, plan, CIPHER).await?;
    Ok(args.measure(async |limit| load.run(limit).await).await?)
}

struct Zenoh {
    publisher: Publisher<'static>,
    arrivals: flume::Receiver<ZBytes>,
}

impl Library for Zenoh {
    async fn send(&mut self, payload: Vec<u8>) -> io::Result<()> {
        self.publisher.put(payload).await.map_err(io::Error::other)
    }

    async fn receive(&mut self, mut arrive: impl FnMut(&[u8])) -> io::Result<()> {
        let first = self.arrivals.recv_async().await.map_err(io::Error::other)?;
        for payload in [first].into_iter().chain(self.arrivals.drain()) {
            arrive(&payload.to_bytes());
        }
        Ok(())
    }
}
