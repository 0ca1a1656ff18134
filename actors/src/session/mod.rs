//! The actors of clients, and what they share: a seat at the router and a queue.

mod abef;
mod backlog;
mod pacer;
mod sdk;
mod seat;

use std::sync::Arc;

pub(crate) use abef::AbefDoor;
use amesh_protocol::{channel::Frame, close::CloseReason};
use backlog::Parcel;
pub(crate) use sdk::SdkDoor;
pub(crate) use seat::{ClientCard, Lobby};

use crate::{commons::Commons, credit::Credit};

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
    commons: Arc<Commons>,
}

impl Delivery {
    pub fn new(frames: Vec<Frame>, credit: Option<Credit>, commons: Arc<Commons>) -> Self {
        Self { frames, credit, commons }
    }
}

impl Drop for Delivery {
    fn drop(&mut self) {
        self.commons.report_lost("subscriber_left", count_multicasts(&self.frames));
    }
}

/// Only multicasts need counting: the sender of a unicast is told.
fn count_multicasts<'a, P: Parcel + 'a>(frames: impl IntoIterator<Item = &'a P>) -> usize {
    frames.into_iter().filter(|frame| frame.is_multicast()).count()
}
