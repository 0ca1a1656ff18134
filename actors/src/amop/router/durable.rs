//! Feeds the router what comes from stores, and saves what it knows of them.

use std::{
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
    time::{Duration, Instant},
};

use amesh_protocol::{
    amop::{
        ClientOrPeer, Message, PeerMessage,
        durable::{Notice, Request, Source, Stamp},
    },
    close::CloseReason,
    envelope::{Envelope, Kind},
};
use bytes::Bytes;
use tokio::task::{JoinHandle, spawn_blocking};

use super::dispatcher::Core;
use crate::{
    context::NodeContext,
    flow::Credit,
    peer::Peer,
    runtime::now,
    store::{Item, Outcome, ToStore, write_history},
};

/// A store starts again only after a panic, and each start opens all its readers anew.
const MAX_STORE_STARTS: u32 = 64;

/// How often the latest messages from the stores are saved.
const SAVE_PERIOD: Duration = Duration::from_secs(5);

/// Takes a peer's notices, and passes its requests to this node's store.
pub(super) fn control(core: &mut Core, peer: &Peer, envelopes: Vec<Envelope>, credit: &Credit) {
    let mut requests = Vec::new();
    for envelope in envelopes {
        let outcome = match envelope.kind {
            Kind::Request => Request::parse(&envelope.body).map(|request| requests.push(request)),
            _ => Notice::parse(&envelope.body).map(|notice| take_notice(core, peer, notice)),
        };
        if outcome.is_err() {
            peer.context().losses.report("malformed", 1);
        }
    }
    if !requests.is_empty() {
        let (peer, credit) = (Some(peer.clone()), Some(credit.clone()));
        core.output.stores.tell_own(ToStore::Requests { peer, requests, credit });
    }
}

fn take_notice(core: &mut Core, peer: &Peer, notice: Notice) {
    if let (Notice::Ready, Some(entry)) =
        (&notice, core.output.peers.entries.get_mut(&peer.number()))
    {
        entry.store_starts = entry.store_starts.saturating_add(1);
        if entry.store_starts > MAX_STORE_STARTS {
            return peer.expel(CloseReason::protocol("its store keeps starting again"));
        }
    }
    core.store_notice(Source::Peer(peer.number()), notice);
}

/// Takes the messages of a peer's store.
pub(super) fn messages(core: &mut Core, peer: &Peer, envelopes: Vec<Envelope>) {
    let (source, now, mut client) = (Source::Peer(peer.number()), now(), Vec::new());
    for envelope in envelopes {
        PeerMessage::claimed_client(&envelope).clone_into(&mut client);
        match Stamp::decode(envelope) {
            Some((stamp, message)) => core.stored_message(source, stamp, &client, message, now),
            None => peer.context().losses.report("malformed", 1),
        }
    }
}

pub(super) fn own_messages(core: &mut Core, messages: Vec<(Stamp, Bytes, Message)>) {
    let now = now();
    for (stamp, client, message) in messages {
        core.stored_message(Source::Own, stamp, &client, message, now);
    }
}

/// Answers an item that is back from the store. Live subscribers may slow its client, as ever.
pub(super) fn finish(core: &mut Core, item: Item, outcome: Outcome) {
    match (item, outcome) {
        (Item::Flush(client, tag), _) => core.finish_flush(client, tag),
        (Item::Publication(publication), outcome) => {
            let outcome = outcome.expect("the store answers each publication");
            core.output.source = Some(ClientOrPeer::Client(publication.client));
            core.finish_storing(publication, outcome.as_ref().copied().map_err(|it| &**it), now());
            core.output.congestion.end_message();
        }
    }
}

/// Writes the router's history on another thread, one version at a time.
pub(super) struct HistorySaver {
    node: Arc<NodeContext>,
    write: Option<JoinHandle<()>>,
    next_save: Instant,
    /// A failure is logged once.
    has_failed: Arc<AtomicBool>,
}

impl HistorySaver {
    pub fn new(node: Arc<NodeContext>) -> Self {
        Self { node, write: None, next_save: now(), has_failed: Arc::default() }
    }

    /// Starts a write if one is due. Returns whether to call it again soon.
    #[inline]
    pub fn review(&mut self, core: &mut Core) -> bool {
        let Some(has_new_name) = core.unsaved_history() else { return false };
        let is_free = self.write.as_ref().is_none_or(JoinHandle::is_finished);
        let is_due = is_free && (has_new_name || now() >= self.next_save);
        if is_due {
            self.next_save = now() + SAVE_PERIOD;
            self.write = self.writer(core).map(spawn_blocking);
        }
        !is_due
    }

    /// Resolves once the last version is written.
    pub fn finish(&mut self, core: &mut Core) -> impl Future<Output = ()> + use<> {
        let (earlier, last) =
            (self.write.take(), core.unsaved_history().and_then(|_| self.writer(core)));
        async {
            if let Some(earlier) = earlier {
                let _ = earlier.await;
            }
            if let Some(last) = last {
                let _ = spawn_blocking(last).await;
            }
        }
    }

    fn writer(&self, core: &mut Core) -> Option<impl FnOnce() + use<>> {
        let (history, node) = (core.take_history(), self.node.clone());
        let (folder, has_failed) = (node.settings().store.clone()?, self.has_failed.clone());
        Some(move || {
            let outcome = write_history(&folder, &history);
            if let (false, Err(error)) = (has_failed.swap(outcome.is_err(), Relaxed), outcome) {
                log::warn!(
                    "{node} cannot save where durable subscriptions began ([store] path): {error}"
                );
            }
        })
    }
}
