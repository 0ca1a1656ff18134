//! Why a node did not start.

use std::{io, net::SocketAddr, path::PathBuf};

/// Why a node did not start.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum StartError {
    /// Two reactors claim one channel, or one claims it twice.
    #[error("channel {channel:#04x} is claimed by both {first} and {second}")]
    #[non_exhaustive]
    ChannelClaimedTwice {
        /// The channel.
        channel: u8,
        /// The reactor that claimed it first.
        first: String,
        /// The other.
        second: String,
    },
    /// A channel has an ID from 0xF0, or a priority of 0.
    #[error(
        "{reactor} claims channel {channel:#04x}, but IDs end at 0xef and priorities start at 1"
    )]
    #[non_exhaustive]
    BadChannel {
        /// The channel.
        channel: u8,
        /// The reactor that claimed it.
        reactor: String,
    },
    /// A port cannot be opened.
    #[error("cannot listen on {address} ([{port}] listen): {}", explain(.source))]
    #[non_exhaustive]
    Listen {
        /// `p2p`, `sdk`, `abef` or `nats`.
        port: &'static str,
        /// Its address.
        address: SocketAddr,
        /// What the system said.
        source: io::Error,
    },
    /// The key of the peer port's certificate is of an unsupported type.
    #[error("the key of the node's certificate is of an unsupported type, so it has no ID")]
    NoIdentity,
    /// A thread could not be started.
    #[error("cannot start the node's thread: {0}")]
    Thread(#[source] io::Error),
    /// A file in the store cannot be read, is of a later release, or is in use by another node.
    #[error("cannot use {}: {source}", .path.display())]
    #[non_exhaustive]
    Store {
        /// The file or folder.
        path: PathBuf,
        /// What is wrong with it.
        source: io::Error,
    },
}

fn explain(error: &io::Error) -> String {
    match error.kind() {
        io::ErrorKind::AddrInUse => "the port is already in use".to_owned(),
        io::ErrorKind::AddrNotAvailable => "this machine does not have that address".to_owned(),
        _ => error.to_string(),
    }
}
