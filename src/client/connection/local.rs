//! A connection to a node in this process: batches of frames through a pair of queues.

use std::{io, mem, vec};

use amesh_actors::{LocalConnection, LocalConnector};
use amesh_protocol::sdk::{Frame, SplitFrame};

use super::{
    login::{NodeInfo, check_login, login_request},
    tls::BATCH,
};
use crate::client::{Error, outgoing::Outgoing};

pub(in crate::client) struct QueueConnection {
    pub node: NodeInfo,
    queues: LocalConnection,
    input: vec::IntoIter<SplitFrame>,
    output: Vec<SplitFrame>,
    output_bytes: usize,
}

impl QueueConnection {
    /// Connects and logs in. It fails with [`Error::Closed`] once the node is shutting down.
    pub async fn open(connector: &LocalConnector) -> Result<Self, Error> {
        let queues = connector.connect().await.ok_or(Error::Closed)?;
        let node = NodeInfo { is_amesh: true, ..NodeInfo::default() };
        let mut connection = Self {
            node,
            queues,
            input: vec::IntoIter::default(),
            output: Vec::new(),
            output_bytes: 0,
        };
        connection.push(login_request());
        loop {
            connection
                .exchange(true)
                .await
                .map_err(|_| Error::Unreachable("the node hung up".into()))?;
            while let Some(frame) = connection.next_frame() {
                if check_login(&frame)? {
                    connection.node.confirm(&frame.payload);
                    return Ok(connection);
                }
            }
        }
    }

    pub fn can_push(&self) -> bool {
        self.output_bytes < BATCH
    }

    pub fn push(&mut self, Outgoing { kind, seq, result, head, payload, .. }: Outgoing) {
        let mut frame = SplitFrame::from(Frame { kind, seq, result, body: head });
        if !payload.is_empty() {
            frame.payload = payload;
        }
        self.output_bytes += frame.wire_len();
        self.output.push(frame);
    }

    pub fn next_frame(&mut self) -> Option<SplitFrame> {
        self.input.next()
    }

    /// Waits until a batch has come, or all that was pushed has gone. It can be cancelled. The
    /// frames of the last batch must have been taken.
    pub async fn exchange(&mut self, read: bool) -> io::Result<()> {
        let LocalConnection { to_node, from_node } = &mut self.queues;
        let batch = tokio::select! {
            biased;
            permit = to_node.reserve(), if !self.output.is_empty() => match permit {
                Ok(permit) => {
                    permit.send(mem::take(&mut self.output));
                    self.output_bytes = 0;
                    // A node that always has room must not keep its answers waiting.
                    let waiting = if read { from_node.try_recv().ok() } else { None };
                    Some(waiting.unwrap_or_default())
                }
                // The node has closed, and its goodbye says why.
                Err(_) => from_node.recv().await,
            },
            batch = from_node.recv(), if read => batch,
            else => std::future::pending().await,
        };
        self.input = batch.ok_or(io::ErrorKind::UnexpectedEof)?.into_iter();
        Ok(())
    }
}
