//! The last frames that our own client gets from the SDK port and the local port.

use std::collections::BTreeMap;

use amesh_protocol::{
    amop::{Delivery, result},
    close::{Cause, CloseReason},
    sdk::{Kind, Server, SplitFrame},
};

use super::client::Client;

/// How many multicasts of each topic the client will never get, and then why it is closed.
pub(super) fn last_frames(client: &Client<SplitFrame>, reason: &CloseReason) -> Vec<SplitFrame> {
    let queue = &client.queue;
    let frames = queue.iter().filter(|frame| frame.kind == Kind::MULTICAST);
    let waiting = queue.untranslated().filter(|it| matches!(it, Delivery::Multicast { .. }));
    // A frame for a subscription on a pattern has that one's number as its result.
    let matches =
        frames.clone().filter(|frame| frame.result != 0).map(|it| it.result.to_be_bytes().to_vec());
    let mut by_subscription = BTreeMap::new();
    for id in matches.chain(queue.untranslated().filter_map(subscription_of)) {
        *by_subscription.entry(id).or_default() += 1;
    }
    let topics = frames.filter(|frame| frame.result == 0).filter_map(|frame| frame.topic.as_ref());
    let mut counts = BTreeMap::new();
    for topic in topics.chain(waiting.filter_map(|it| Some(&it.message()?.topic))) {
        counts.entry(&topic[..]).or_insert((topic, 0)).1 += 1;
    }
    let missed = counts.into_values().map(|(topic, count)| Server::missed(topic.clone(), count));

    let missed =
        missed.chain(by_subscription.iter().map(|(id, &count)| Server::missed_matches(id, count)));
    // A draining node accepts nothing, so every receipt that it owed has been written.
    let is_settled =
        reason.cause() == Cause::Shutdown && client.node.is_draining() && queue.is_empty();
    let result = if is_settled { result::REFUSED } else { result::OK };
    missed.chain([SplitFrame { result, ..Server::goodbye(reason) }]).collect()
}

fn subscription_of(delivery: &Delivery) -> Option<Vec<u8>> {
    match delivery {
        Delivery::Match { id, reply_to: None, .. } => Some(id.to_vec()),
        _ => None,
    }
}
