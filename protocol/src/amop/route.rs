//! What a message tells a peer about its subscriptions on patterns.

use std::sync::Arc;

use bytes::Buf;

use super::{Group, Ticket};
use crate::{pattern::is_word, topic};

// The bits of the first byte.
const ASKS: u8 = 1;
const ANSWERS: u8 = 2;
const IS_DIRECT: u8 = 4;
const IS_STORED: u8 = 8;

/// A multicast without one is for every subscription outside a group, and a request for none.
#[derive(Clone, PartialEq, Eq, Debug, Default)]
pub struct Route {
    /// The queue groups for which this node was drawn.
    pub groups: Vec<Group>,
    /// It is a request, with this reply topic and this ticket of the sending node.
    pub asks: Option<(Arc<[u8]>, Ticket)>,
    /// It answers the request to which the receiving node gave this ticket.
    pub answers: Option<Ticket>,
    /// It is for that asker alone.
    pub is_direct: bool,
    /// The sending node has stored it, so durable subscribers get it from there.
    pub is_stored: bool,
}

impl Route {
    /// The most groups that one message names.
    pub const MAX_GROUPS: usize = 1024;

    pub(super) fn encode(&self) -> Vec<u8> {
        let put_word = |output: &mut Vec<u8>, word: &[u8]| {
            output.push(word.len() as u8);
            output.extend_from_slice(word);
        };
        let mut output = Vec::with_capacity(128);
        output.push(IS_DIRECT * u8::from(self.is_direct) + IS_STORED * u8::from(self.is_stored));
        if let Some((topic, ticket)) = &self.asks {
            output[0] |= ASKS;
            put_word(&mut output, topic);
            ticket.write(&mut output);
        }
        if let Some(ticket) = &self.answers {
            output[0] |= ANSWERS;
            ticket.write(&mut output);
        }
        self.groups.iter().for_each(|group| put_word(&mut output, group));
        output
    }

    pub(super) fn decode(mut input: &[u8]) -> Option<Self> {
        let flags = input.try_get_u8().ok()?;
        let (is_direct, is_stored) = (flags & IS_DIRECT != 0, flags & IS_STORED != 0);
        let mut route = Self { is_direct, is_stored, ..Self::default() };
        if flags & ASKS != 0 {
            route.asks = Some((take_word(&mut input)?, Ticket::read(&mut input)?));
        }
        if flags & ANSWERS != 0 {
            route.answers = Some(Ticket::read(&mut input)?);
        }
        while !input.is_empty() && route.groups.len() < Self::MAX_GROUPS {
            route.groups.push(take_word(&mut input)?);
        }
        Some(route)
    }
}

/// A port writes it on a line as it is, so it must be one word.
fn take_word(input: &mut &[u8]) -> Option<Arc<[u8]>> {
    let length = input.try_get_u8().ok()?.into();
    input
        .split_off(..length)
        .filter(|word| is_word(word) && length <= topic::MAX_LEN)
        .map(Arc::from)
}
