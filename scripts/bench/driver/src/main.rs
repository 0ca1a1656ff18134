//! The parts of `scripts/bench.sh` that have to be fast. It is not installed with amesh.

mod clients;
mod crowd;
mod durable;
mod nats;
mod proxy;
mod relay;
mod shipped;
mod tls;

use std::{io, path::PathBuf};

use amesh_bench::script::{cue, next_cue, say, say_ready};
use clap::Parser;
use tokio::task::LocalSet;

#[derive(Parser)]
#[command(about)]
enum Command {
    /// Write a CA and a certificate for 127.0.0.1, for the contestants that make none
    Certs { folder: PathBuf },
    /// Act as clients of a contestant
    Clients(clients::Args),
    /// Publish and read a durable topic, through the client that amesh ships
    Durable(durable::Args),
    /// Be one half of the floor: copy bytes from one TLS connection to another
    Relay(relay::Args),
    /// Be a slow or a long link
    Proxy(proxy::Args),
}

fn main() -> io::Result<()> {
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
    let outcome = LocalSet::new().block_on(&runtime, async {
        match Command::parse() {
            Command::Certs { folder } => tls::write_certificates(&folder),
            Command::Clients(args) => clients::run(args).await,
            Command::Durable(args) => durable::run(args).await,
            Command::Relay(args) => serve(relay::run(args)).await,
            Command::Proxy(args) => serve(proxy::run(args)).await,
        }
    });
    // A read of stdin cannot be cancelled.
    runtime.shutdown_background();
    outcome
}

/// Runs `server` until it fails or the script is done with it.
async fn serve(server: impl Future<Output = io::Result<()>>) -> io::Result<()> {
    tokio::select! {
        outcome = server => outcome,
        outcome = cue() => outcome,
    }
}
