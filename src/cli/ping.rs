//! `amesh ping`

use std::{collections::BTreeSet, path::PathBuf, time::Duration};

use amesh_actors::status::{Dialect, LinkState, PeerStatus, Status};
use clap::ValueHint;

use super::{
    Exit, Failure, block_on, print, printable,
    status::{admin_address, fetch, parse, path},
};
use crate::NodeId;

const PAUSE: Duration = Duration::from_millis(200);

/// The fewest digits that are taken for the start of an ID.
const MIN_DIGITS: usize = 4;

/// Show the path and the round trip from a running node to another, or why there is none
///
/// It ends with 5 if the two have no link, and with 4 if a ping has no answer.
#[derive(Debug, clap::Args)]
#[command(after_help = "\
Examples:
  amesh ping -n mesh/node0 node2
  amesh ping -n 127.0.0.1:7402 --count 10 1f40fc92")]
pub struct Args {
    /// The other node's name, or the start of its ID
    name: String,

    /// The node to ask: its folder, its config file, or the HOST:PORT of its admin port
    #[arg(short, long, value_name = "NODE", env = "AMESH_NODE", default_value = ".", value_hint = ValueHint::AnyPath)]
    node: PathBuf,

    /// How many pings to send
    #[arg(short, long, value_name = "N", default_value_t = 3, value_parser = clap::value_parser!(u32).range(1..))]
    count: u32,
}

#[derive(serde::Deserialize)]
struct Pong {
    rtt_micros: u64,
}

pub fn run(args: Args) -> Result<(), Failure> {
    let address = admin_address(&args.node)?;
    block_on(async {
        let status = parse(&fetch(&address, "/status").await?, &address)?;
        let (id, name) = find(&status, &args.name)?;
        let peer = linked(&status, id, &name)?;
        let names = [vec![status.name.clone()], path(&status, peer), vec![name]].concat();
        let how = if peer.relays.is_empty() {
            format!("direct, at {}", peer.address)
        } else {
            format!("{} relay(s)", peer.relays.len())
        };
        print(printable(&format!("{} ({how})", names.join(" > "))) + "\n")?;
        if peer.dialect == Some(Dialect::Fisco) {
            return print("A FISCO node answers no pings.\n");
        }
        for number in 0..args.count {
            tokio::time::sleep(PAUSE * number.min(1)).await;
            let pong: Pong = serde_json::from_str(&fetch(&address, &format!("/ping/{id}")).await?)
                .map_err(Failure::other)?;
            print(format!("round trip {:.2} ms\n", pong.rtt_micros as f64 / 1e3))?;
        }
        Ok(())
    })
}

/// A peer's name is certain, so it goes before one that is only told of.
fn find(status: &Status, wanted: &str) -> Result<(NodeId, String), Failure> {
    let is_meant = |(id, name): &(NodeId, String)| {
        name == wanted
            || wanted.len() >= MIN_DIGITS && id.to_string().starts_with(&wanted.to_lowercase())
    };
    let peers = status.peers.iter().filter_map(|peer| {
        let id = peer.node_id?;
        Some((id, peer.name.clone().unwrap_or_else(|| id.short())))
    });
    let mut found = BTreeSet::from_iter(peers.filter(is_meant));
    if found.is_empty() {
        found.extend(
            status.mesh.nodes.iter().map(|it| (it.node_id, it.name.clone())).filter(is_meant),
        );
    }
    match (found.pop_first(), found.first()) {
        (Some((id, _)), None) if id == status.node_id => {
            Err(Failure::usage(format!("{wanted} is the node that is asked; name another")))
        }
        (Some(only), None) => Ok(only),
        (Some((one, _)), Some((other, _))) => Err(Failure::usage(format!(
            "several nodes match {wanted:?}; give the start of an ID, like {} or {}",
            one.short(),
            other.short()
        ))),
        (None, _) => {
            let unreached = status.peers.iter().filter(|peer| peer.node_id.is_none());
            let hints = unreached.map(|it| {
                format!(
                    "; {} has not been reached: {}",
                    it.address,
                    it.last_close.as_deref().unwrap_or("it is being dialled")
                )
            });
            let cause = format!(
                "neither {} nor any of its peers has a link to a node {wanted:?}",
                status.name
            );
            Err(Failure::new(Exit::CannotConnect, cause + &String::from_iter(hints.take(3))))
        }
    }
}

fn linked<'a>(status: &'a Status, id: NodeId, name: &str) -> Result<&'a PeerStatus, Failure> {
    let peer = status.peers.iter().find(|peer| peer.node_id == Some(id));
    peer.filter(|peer| peer.state == LinkState::Up).ok_or_else(|| {
        let close = peer
            .and_then(|it| it.last_close.as_ref())
            .map(|close| format!("its link ended with: {close}"));
        let told = status.mesh.unlinked.iter().find(|it| it.node_id == id);
        let told = told.map_or("no peer has a link to it".to_owned(), |it| {
            format!("it is a peer of {}. {}", it.peer_of, it.cause)
        });
        let causes = Vec::from_iter(close.into_iter().chain([told])).join("; ");
        Failure::new(
            Exit::CannotConnect,
            format!("{} has no link to {name}: {causes}", status.name),
        )
    })
}
