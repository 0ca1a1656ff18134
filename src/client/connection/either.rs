//! A connection of either kind, as the driver uses it.

use std::io;

use amesh_protocol::sdk::{Kind, SplitFrame};
use bytes::Bytes;

use super::{local::QueueConnection, login::NodeInfo, tls::TlsConnection};
use crate::client::outgoing::Outgoing;

pub(in crate::client) enum Connection {
    Tls(Box<TlsConnection>),
    Local(Box<QueueConnection>),
}

impl Connection {
    pub fn node(&self) -> &NodeInfo {
        match self {
            Self::Tls(tls) => tls.node(),
            Self::Local(local) => &local.node,
        }
    }

    /// Whether the node has shown that it is alive since the last call.
    pub fn take_activity(&mut self) -> bool {
        match self {
            Self::Tls(tls) => tls.take_activity(),
            // If the node's thread ends, its queues close.
            Self::Local(_) => true,
        }
    }

    pub fn can_push(&self) -> bool {
        match self {
            Self::Tls(tls) => tls.can_push(),
            Self::Local(local) => local.can_push(),
        }
    }

    /// A node that has no headers gets the payload alone.
    pub fn push(&mut self, frame: Outgoing) {
        if !frame.headers.is_empty() && self.node().has_patterns {
            let block = Bytes::copy_from_slice(frame.headers.block());
            self.push(Outgoing::new(Kind::HEADERS, block, Bytes::new()));
        }
        match self {
            Self::Tls(tls) => tls.push(frame),
            Self::Local(local) => local.push(frame),
        }
    }

    /// The next frame among those that have come.
    #[inline(always)]
    pub fn next_frame(&mut self) -> io::Result<Option<SplitFrame>> {
        match self {
            Self::Tls(tls) => tls.next_frame(),
            Self::Local(local) => Ok(local.next_frame()),
        }
    }

    /// Waits until something has been read, or all that was pushed has gone. It can be cancelled.
    pub async fn exchange(&mut self, read: bool) -> io::Result<()> {
        match self {
            Self::Tls(tls) => tls.exchange(read).await,
            Self::Local(local) => local.exchange(read).await,
        }
    }

    /// Tells the node that nothing more will come.
    pub async fn shutdown(self) {
        if let Self::Tls(mut tls) = self {
            tls.shutdown().await;
        }
    }
}
