//! A protocol of your own: each node asks every peer that joins for the time.
//!
//! ```sh
//! amesh init mesh --nodes 2
//! cargo run --example reactor -- mesh/node0 &
//! cargo run --example reactor -- mesh/node1
//! ```

use std::time::{Duration, SystemTime};

use amesh::{Channel, Config, Incoming, Node, Peer, Reactor};

const CLOCK: u8 = 0x20;

struct Clock;

impl Reactor for Clock {
    fn channels(&self) -> Vec<Channel> {
        vec![Channel::new(CLOCK, 5)]
    }

    async fn peer_joined(&mut self, peer: Peer) {
        // In a task of its own, so that this reactor can answer the peer's question meanwhile.
        tokio::spawn(async move {
            match peer.request(CLOCK, "time?", Duration::from_secs(5)).await {
                Ok(answer) => {
                    println!("{} says {}", peer.id().short(), answer.body().escape_ascii())
                }
                Err(error) => eprintln!("{}: {error}", peer.id().short()),
            }
        });
    }

    async fn receive(&mut self, request: Incoming) {
        if let Err(error) = request.respond(format!("{:?}", SystemTime::now())).await {
            eprintln!("{}: {error}", request.peer.id().short());
        }
    }
}

#[tokio::main(flavor = "current_thread")]
async fn main() -> Result<(), Box<dyn std::error::Error>> {
    let folder = std::env::args_os().nth(1).ok_or("name a node's folder")?;
    let node = Node::builder(Config::load(folder)?).reactor(Clock).start().await?;
    tokio::signal::ctrl_c().await?;
    node.shutdown().await;
    Ok(())
}
