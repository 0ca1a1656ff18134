//! Takes lists from peers, and passes on all that the node has.

use std::{
    collections::{BTreeMap, VecDeque},
    ops::Bound,
    sync::Arc,
    time::Duration,
};

use actix::prelude::*;
use amesh_protocol::{
    state::Key,
    text::printable,
    tls::{Certificate, SharedList},
};
use bytes::Bytes;
use log::Level;

use super::files::write_list;
use crate::{
    amop::{Router, ToClient, ToRouter},
    context::NodeContext,
    peer::{Peer, PeerTable},
    runtime::wall_time,
    state::{ListsChanged, Publish},
    supervisor::Reloaded,
};

/// After checking an entry, the node rests for this long and a microsecond for every 4 bytes. So a
/// peer that sends false lists takes little of its time.
const PAUSE: Duration = Duration::from_millis(10);
/// A new list makes the node check every connection again, so an intermediate CA gets one in this time.
const UPDATE_PERIOD: Duration = Duration::from_secs(10);
/// How soon a list that could not be saved is tried again.
const SAVE_RETRY: Duration = Duration::from_secs(30);

/// The settings were replaced. They may have newer lists, or a CA whose lists we have ignored.
#[derive(Message)]
#[rtype(result = "()")]
pub(crate) struct Spread;

/// A peer whose entries are being looked through.
struct Source {
    peer: Peer,
    after: Bytes,
    /// Its entries have changed since the look began.
    has_changed: bool,
}

pub(crate) struct Revocations {
    node: Arc<NodeContext>,
    peers: PeerTable,
    router: Addr<Router>,
    supervisor: Recipient<Reloaded>,
    registry: Recipient<Publish>,
    /// The entry of each list that has been passed on, by its key in the state.
    entries: BTreeMap<Bytes, Bytes>,
    /// They take turns.
    sources: VecDeque<Source>,
    is_resting: bool,
    /// The CAs within their [`UPDATE_PERIOD`], each with whether it has offered another list.
    recent: BTreeMap<[u8; 32], bool>,
    unsaved: BTreeMap<[u8; 32], SharedList>,
    is_saving: bool,
    has_failed: bool,
}

impl Actor for Revocations {
    type Context = Context<Self>;

    fn started(&mut self, context: &mut Context<Self>) {
        self.pass_on(context);
    }
}

impl Handler<Spread> for Revocations {
    type Result = ();

    fn handle(&mut self, _: Spread, context: &mut Context<Self>) {
        self.pass_on(context);
        let peers = Vec::from_iter(self.peers.read().values().cloned());
        for peer in peers {
            self.handle(ListsChanged(peer), context);
        }
    }
}

impl Handler<ListsChanged> for Revocations {
    type Result = ();

    fn handle(&mut self, ListsChanged(peer): ListsChanged, context: &mut Context<Self>) {
        self.sources.retain(|source| !source.peer.has_left());
        match self.sources.iter_mut().find(|source| source.peer == peer) {
            Some(source) => source.has_changed = true,
            None => self.sources.push_back(Source::new(peer)),
        }
        if !self.is_resting {
            self.check_next(context);
        }
    }
}

impl Revocations {
    pub fn new(
        node: Arc<NodeContext>,
        peers: PeerTable,
        router: Addr<Router>,
        supervisor: Recipient<Reloaded>,
        registry: Recipient<Publish>,
    ) -> Self {
        Self {
            node,
            peers,
            router,
            supervisor,
            registry,
            entries: BTreeMap::new(),
            sources: VecDeque::new(),
            is_resting: false,
            recent: BTreeMap::new(),
            unsaved: BTreeMap::new(),
            is_saving: false,
            has_failed: false,
        }
    }

    /// Checks one entry that differs from ours, if any peer has one.
    fn check_next(&mut self, context: &mut Context<Self>) {
        self.is_resting = false;
        while let Some(mut source) = self.sources.pop_front() {
            let Some(entry) = source.next_entry(&self.entries) else {
                self.sources.extend(source.has_changed.then(|| Source::new(source.peer)));
                continue;
            };
            self.check(&source.peer, &entry, context);
            self.sources.push_back(source);
            self.is_resting = true;
            context
                .run_later(PAUSE + Duration::from_micros(entry.len() as u64 / 4), Self::check_next);
            return;
        }
    }

    fn check(&mut self, peer: &Peer, entry: &[u8], context: &mut Context<Self>) {
        let settings = self.node.settings();
        let roots = settings.endpoints().flat_map(|(_, tls)| tls.credentials().roots());
        let roots: Vec<Certificate> = roots.cloned().collect();
        // Most are of other members' client CAs, which are none of our business.
        let Some(list) = settings.revocations.check(entry, &roots, wall_time().as_secs()) else {
            return;
        };
        let (key, is_a_members) = (list.key(), !list.signer().is_self_signed());
        if let Some(was_offered) = self.recent.get_mut(&key) {
            *was_offered = true;
            return;
        }
        let is_newer = self.node.update_settings(|settings| {
            let is_newer = settings.revocations.insert(list);
            if is_newer {
                settings.apply_revocations();
            }
            is_newer
        });
        if is_newer {
            log::debug!("{} peer {} has a newer revocation list", self.node, peer.identity());
            self.router.do_send(ToRouter::TellClients(|| ToClient::Recheck));
            self.supervisor.do_send(Reloaded);
            self.pass_on(context);
        }
        if is_newer && is_a_members {
            self.recent.insert(key, false);
            context.run_later(UPDATE_PERIOD, move |this, context| {
                if this.recent.remove(&key) == Some(true) {
                    this.handle(Spread, context);
                }
            });
        }
    }

    /// Logs, announces and saves the lists that are new in the settings.
    fn pass_on(&mut self, context: &mut Context<Self>) {
        let (node, mut changes) = (&self.node, Vec::new());
        for list in node.settings().revocations.iter() {
            let (key, entry) = (Key::RevocationList(&list.key()).encode(), list.encode());
            if self.entries.insert(key.clone(), entry.clone()).as_ref() == Some(&entry) {
                continue;
            }
            let (issuer, count) = (printable(&list.signer().holder()), list.list().serials().len());
            let message = format!("applies a revocation list of {issuer:?}, with {count} entries");
            node.audit.write_own(Level::Info, "revocation_list", node.identity(), &message);
            if entry.len() <= SharedList::MAX_LEN {
                changes.push((key, Some(entry)));
            } else {
                log::warn!(
                    "{node} the list of {issuer:?} is too long to spread; give it to each node"
                );
            }
            self.unsaved.insert(list.key(), list.clone());
        }
        self.registry.do_send(Publish { changes, replace: false });
        self.save(context);
    }

    /// One write at a time, so that an older list never lands after a newer one.
    fn save(&mut self, context: &mut Context<Self>) {
        let Some(store) = self.node.settings().store.clone() else { return self.unsaved.clear() };
        let Some((key, list)) = (!self.is_saving).then(|| self.unsaved.pop_first()).flatten()
        else {
            return;
        };
        self.is_saving = true;
        let (folder, copy) = (store.clone(), list.clone());
        let write = tokio::task::spawn_blocking(move || write_list(&folder, &copy));
        context.spawn(write.into_actor(self).map(move |outcome, this, context| {
            let mut pause = Duration::ZERO;
            let outcome = outcome.unwrap_or_else(|panic| Err(panic.into()));
            let has_failed = std::mem::replace(&mut this.has_failed, outcome.is_err());
            if let Err(error) = outcome {
                log::log!(
                    if has_failed { Level::Debug } else { Level::Error },
                    "{} cannot save a revocation list in {} ([store] path), so a restart would forget it: {error}",
                    this.node,
                    store.display()
                );
                this.unsaved.entry(key).or_insert(list);
                pause = SAVE_RETRY;
            }
            context.run_later(pause, |this, context| {
                this.is_saving = false;
                this.save(context);
            });
        }));
    }
}

impl Source {
    fn new(peer: Peer) -> Self {
        Self { peer, after: Key::RevocationList(&[]).encode(), has_changed: false }
    }

    fn next_entry(&mut self, ours: &BTreeMap<Bytes, Bytes>) -> Option<Bytes> {
        let replica = self.peer.replica().read();
        let rest =
            replica.entries().range::<Bytes, _>((Bound::Excluded(&self.after), Bound::Unbounded));
        let (key, entry) = rest
            .take_while(|(key, _)| matches!(Key::parse(key), Some(Key::RevocationList(_))))
            .find(|&(key, entry)| ours.get(key) != Some(entry))?;
        self.after = key.clone();
        Some(entry.clone())
    }
}
