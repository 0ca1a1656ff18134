//! The chain that messages pass on their way in and out.

use std::{
    panic::{AssertUnwindSafe, catch_unwind},
    sync::Arc,
};

use amesh_protocol::{envelope::Envelope, identity::NodeId};

use super::message::Message;
use crate::runtime::Panics;

/// Inspects, changes or refuses messages: those of reactors, AMOP between nodes, and those of
/// 0xABEF clients. State sync and heartbeats do not pass through filters.
///
/// Outbound messages meet the filters in the order in which they were added, and inbound ones in
/// the reverse order. A filter runs on the data path, so it must not block. A panic is a refusal.
pub trait Filter: Send + Sync + 'static {
    /// Sees a message before it is accepted for sending. A refusal goes back to the sender.
    fn outbound(&self, route: &Route, message: &mut Message) -> Result<(), String> {
        let _ = (route, message);
        Ok(())
    }

    /// Sees a message before its reactor does. A refused request is answered with the reason, and
    /// any other refused message is counted as undelivered.
    fn inbound(&self, route: &Route, message: &mut Message) -> Result<(), String> {
        let _ = (route, message);
        Ok(())
    }
}

/// The other end of a message that a [`Filter`] sees.
#[derive(Clone, PartialEq, Eq, Debug)]
#[non_exhaustive]
pub enum Route {
    /// Another node. Channels from 0xF0 carry AMOP, whose bodies start with the topic.
    #[non_exhaustive]
    Peer {
        /// The node.
        id: NodeId,
        /// The channel.
        channel: u8,
    },
    /// A client of the 0xABEF port.
    #[non_exhaustive]
    AbefClient {
        /// What it logged in as.
        name: String,
    },
}

/// A node's filters.
pub(crate) struct FilterChain {
    filters: Vec<Box<dyn Filter>>,
    panics: Arc<Panics>,
}

impl FilterChain {
    pub fn new(filters: Vec<Box<dyn Filter>>, panics: Arc<Panics>) -> Self {
        Self { filters, panics }
    }

    pub fn is_empty(&self) -> bool {
        self.filters.is_empty()
    }

    pub fn outbound(&self, route: &Route, envelope: Envelope) -> Result<Envelope, String> {
        self.run(envelope, |message| {
            self.filters.iter().try_for_each(|filter| filter.outbound(route, message))
        })
    }

    pub fn inbound(&self, route: &Route, envelope: Envelope) -> Result<Envelope, String> {
        self.run(envelope, |message| {
            self.filters.iter().rev().try_for_each(|filter| filter.inbound(route, message))
        })
    }

    fn run(
        &self,
        envelope: Envelope,
        chain: impl FnOnce(&mut Message) -> Result<(), String>,
    ) -> Result<Envelope, String> {
        // Requests are matched by these, so they survive a filter that swaps the whole message.
        let (kind, session) = (envelope.kind, envelope.session);
        let mut message = Message(envelope);
        catch_unwind(AssertUnwindSafe(|| chain(&mut message))).unwrap_or_else(|panic| {
            self.panics.note_panic("filter", &*panic);
            Err("the filter panicked".to_owned())
        })?;
        Ok(Envelope { kind, session, ..message.0 })
    }
}
