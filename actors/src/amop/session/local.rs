//! The port for clients in the node's own process, and the smallest example of a port.
//!
//! It has the SDK port's codec. The frames travel in batches through a pair of queues, so nothing
//! is encrypted and the port copies no payload.

use std::{
    sync::Arc,
    task::{Context, Poll},
    time::Instant,
};

use amesh_protocol::{
    amop::Delivery,
    close::{Cause, CloseReason},
    sdk::{Server, SplitFrame},
};
use tokio::sync::mpsc::{self, OwnedPermit, Receiver, Sender};
use tokio_util::sync::PollSender;

use super::{
    actor::{ClientPort, ClientSlots, IoState},
    client::Client,
    goodbye::last_frames,
    queue::WriterState,
    requests::RequestKeeper,
};
use crate::{
    context::NodeContext,
    flow::{BATCH_BYTES, Unfinished},
    runtime::Party,
};

/// How many batches may be on their way in each direction.
const QUEUE_LEN: usize = 4;

/// A client's end of a connection to a node in its own process.
pub struct LocalConnection {
    /// Takes batches of frames for the node.
    pub to_node: Sender<Vec<SplitFrame>>,
    /// Gives batches of frames from the node.
    pub from_node: Receiver<Vec<SplitFrame>>,
}

/// Connects clients to a node in their own process, from any thread.
#[derive(Clone)]
pub struct LocalConnector {
    node: Arc<NodeContext>,
    ports: Sender<LocalPort>,
}

impl LocalConnector {
    pub(crate) fn new(node: Arc<NodeContext>, ports: Sender<LocalPort>) -> Self {
        Self { node, ports }
    }

    /// The largest payload that the node takes.
    pub fn max_message(&self) -> usize {
        self.node.tuning.max_message
    }

    /// A new connection, or `None` if the node is shutting down or has stopped.
    pub async fn connect(&self) -> Option<LocalConnection> {
        let (port, connection) = LocalPort::pair(&self.node);
        let is_taken = !self.node.is_draining() && self.ports.send(port).await.is_ok();
        is_taken.then_some(connection)
    }
}

/// Starts the sessions that [`LocalConnector`]s ask for. It runs on the node's thread.
pub(crate) async fn accept_local(mut ports: Receiver<LocalPort>, slots: ClientSlots) {
    while let Some(port) = ports.recv().await {
        let party = Party::new("local", "this process");
        if let Err(refusal) = slots.start(port, party.clone()) {
            let (port, reason) = *refusal;
            slots.node.report_refusal(&party, &reason);
            port.goodbye.send(vec![Server::goodbye(&reason)]);
        }
    }
}

pub(crate) struct LocalPort {
    server: Server,
    requests: RequestKeeper,
    from_client: Receiver<Vec<SplitFrame>>,
    to_client: PollSender<Vec<SplitFrame>>,
    /// A place in the queue that is kept for the goodbye.
    goodbye: OwnedPermit<Vec<SplitFrame>>,
}

impl LocalPort {
    /// The two ends of a new connection.
    fn pair(node: &Arc<NodeContext>) -> (Self, LocalConnection) {
        let (to_node, from_client) = mpsc::channel(QUEUE_LEN);
        let (to_client, from_node) = mpsc::channel(QUEUE_LEN + 1);
        let port = Self {
            server: Server::new(node.settings().chain_id, 0, node.tuning.max_client_topics),
            requests: RequestKeeper::new(node),
            from_client,
            goodbye: to_client.clone().try_reserve_owned().expect("the queue is new"),
            to_client: PollSender::new(to_client),
        };
        (port, LocalConnection { to_node, from_node })
    }
}

impl ClientPort for LocalPort {
    type Item = SplitFrame;

    fn deliver(&mut self, delivery: Delivery, client: &mut Client<SplitFrame>) {
        self.server.deliver(delivery, client);
    }

    fn poll_io(
        &mut self,
        client: &mut Client<SplitFrame>,
        cx: &mut Context<'_>,
        now: Instant,
    ) -> Result<IoState, CloseReason> {
        while client.router.read_allowance(Unfinished::default(), cx, now)? > 0
            && let Poll::Ready(batch) = self.from_client.poll_recv(cx)
        {
            for frame in batch.ok_or(Cause::Closed)? {
                self.server.receive(frame, client)?;
            }
        }
        // The client takes an answer to mean that the router has all that came before it.
        client.router.flush();
        let (mut progress, deadline) = (0, self.requests.review(self.server.requests(), now));
        while client.queue.front().is_some() {
            if self.to_client.poll_reserve(cx).map_err(|_| Cause::Closed)?.is_pending() {
                return Ok(IoState { writer: WriterState::Blocked, progress, deadline });
            }
            let batch = client.queue.take_front(BATCH_BYTES);
            progress += batch.iter().map(SplitFrame::wire_len).sum::<usize>();
            self.to_client.send_item(batch).map_err(|_| Cause::Closed)?;
        }
        if !client.queue.is_empty() {
            cx.waker().wake_by_ref();
        }
        Ok(IoState { writer: WriterState::Ready, progress, deadline })
    }

    /// The program that owns the node is always allowed.
    fn check(&mut self, _: &mut Client<SplitFrame>) -> Result<u64, CloseReason> {
        Ok(u64::MAX)
    }

    fn close(mut self, client: &mut Client<SplitFrame>, reason: &CloseReason) {
        client.report_close(self.server.client_type(), reason);
        client.abandon(self.server.requests());
        self.goodbye.send(last_frames(client, reason));
    }
}
