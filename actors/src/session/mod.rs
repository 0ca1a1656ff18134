//! The actors of clients, and what they share: a seat at the router and a queue.

mod abef;
mod backlog;
mod pacer;
mod sdk;
mod seat;

use std::sync::Arc;

pub(crate) use abef::AbefHandler;
use amesh_protocol::{close::CloseReason, sdk::Frame};
use backlog::Queued;
pub(crate) use sdk::SdkHandler;
pub(crate) use seat::{ClientInfo, ClientSlots};

use crate::{commons::NodeContext, credit::Credit};

/// What a session of any port is told.
#[derive(actix::Message)]
#[rtype(result = "()")]
pub(crate) enum ToClient {
    Deliver(Delivery),
    /// The settings were replaced, and the client may no longer be allowed.
    Recheck,
    /// The node is shutting down: write what is queued, then close.
    Finish,
    Close(CloseReason),
    #[cfg(feature = "testkit")]
    Crash,
}

/// Frames for one client. Any that are still here when it is dropped are counted as lost.
pub(crate) struct Delivery {
    frames: Vec<Frame>,
    credit: Option<Credit>,
    commons: Arc<NodeContext>,
}

impl Delivery {
    pub fn new(frames: Vec<Frame>, credit: Option<Credit>, commons: Arc<NodeContext>) -> Self {
        Self { frames, credit, commons }
    }
}

impl Drop for Delivery {
    fn drop(&mut self) {
        self.commons.report_lost("subscriber_left", count_multicasts(&self.frames));
    }
}

/// Only multicasts need counting: the sender of a unicast is told.
fn count_multicasts<'a, P: Queued + 'a>(frames: impl IntoIterator<Item = &'a P>) -> usize {
    frames.into_iter().filter(|frame| frame.is_multicast()).count()
}
