//! Stand-ins that record what they are sent.

use std::{collections::VecDeque, fmt::Debug, sync::Arc, time::Duration};

use actix::{Actor, Context, Handler, Recipient};
use amesh_protocol::close::CloseReason;
use tokio::sync::watch;

use crate::{
    peer::Peer,
    reactor::{Channel, Incoming, Reactor, Undelivered},
};

/// Longer than any default timeout of a node. On a virtual clock it costs nothing.
const PATIENCE: Duration = Duration::from_secs(300);

/// Records messages of one type, for a test to expect. Clones share the record.
#[derive(Debug)]
pub struct Probe<M> {
    record: Arc<watch::Sender<VecDeque<M>>>,
    is_paused: Arc<watch::Sender<bool>>,
}

impl<M> Clone for Probe<M> {
    fn clone(&self) -> Self {
        Self { record: self.record.clone(), is_paused: self.is_paused.clone() }
    }
}

impl<M> Default for Probe<M> {
    fn default() -> Self {
        Self { record: Arc::default(), is_paused: Arc::default() }
    }
}

impl<M> Probe<M> {
    /// A probe with nothing recorded.
    pub fn new() -> Self {
        Self::default()
    }

    /// Records a message.
    pub fn record(&self, message: M) {
        self.record.send_modify(|record| record.push_back(message));
    }

    /// Starts an actor on this thread that records what it is sent.
    pub fn recipient(&self) -> Recipient<M>
    where
        M: actix::Message<Result = ()> + Send + 'static,
    {
        ProbeActor(self.clone()).start().recipient()
    }

    /// Takes the oldest message, waiting for one if need be.
    ///
    /// # Panics
    /// If none comes within five minutes.
    pub async fn expect(&self) -> M {
        self.expect_map(Some).await
    }

    /// Takes messages until `pick` accepts one, and returns what it made of it.
    ///
    /// # Panics
    /// If none comes within five minutes.
    pub async fn expect_map<T>(&self, mut pick: impl FnMut(M) -> Option<T>) -> T {
        let search = async {
            loop {
                if let Some(picked) = pick(self.next().await) {
                    return picked;
                }
            }
        };
        let outcome = tokio::time::timeout(PATIENCE, search).await;
        outcome.unwrap_or_else(|_| panic!("the expected {} never came", std::any::type_name::<M>()))
    }

    /// Waits for `period`.
    ///
    /// # Panics
    /// If a message is recorded, or comes meanwhile.
    pub async fn expect_nothing(&self, period: Duration)
    where
        M: Debug,
    {
        if let Ok(message) = tokio::time::timeout(period, self.next()).await {
            panic!("expected nothing, but got {message:?}");
        }
    }

    /// Takes all that is recorded.
    pub fn drain(&self) -> Vec<M> {
        self.record.send_replace(VecDeque::new()).into()
    }

    async fn next(&self) -> M {
        let mut changes = self.record.subscribe();
        loop {
            let mut oldest = None;
            self.record.send_if_modified(|record| {
                oldest = record.pop_front();
                false
            });
            match oldest {
                Some(message) => return message,
                None => _ = changes.changed().await,
            }
        }
    }
}

struct ProbeActor<M>(Probe<M>);

impl<M: 'static> Actor for ProbeActor<M> {
    type Context = Context<Self>;
}

impl<M: actix::Message<Result = ()> + 'static> Handler<M> for ProbeActor<M> {
    type Result = ();

    fn handle(&mut self, message: M, _: &mut Context<Self>) {
        self.0.record(message);
    }
}

/// One call to a [`Reactor`].
#[derive(Debug)]
#[non_exhaustive]
pub enum Event {
    /// [`Reactor::peer_joined`].
    Joined(Peer),
    /// [`Reactor::peer_left`].
    Left(Peer, CloseReason),
    /// [`Reactor::receive`].
    Received(Incoming),
    /// [`Reactor::undelivered`].
    Undelivered(Undelivered),
    /// [`Reactor::peer_state_changed`].
    StateChanged(Peer),
}

impl Probe<Event> {
    /// A reactor that owns `channels` and records its calls here.
    pub fn reactor(&self, channels: impl IntoIterator<Item = Channel>) -> ProbeReactor {
        ProbeReactor { probe: self.clone(), channels: channels.into_iter().collect() }
    }

    /// Makes the reactor stall at its next message, or go on again.
    pub fn set_paused(&self, is_paused: bool) {
        self.is_paused.send_replace(is_paused);
    }

    /// Takes events up to the next peer that joins.
    pub async fn joined(&self) -> Peer {
        self.expect_map(|event| if let Event::Joined(peer) = event { Some(peer) } else { None })
            .await
    }

    /// Takes events up to the next peer that leaves.
    pub async fn left(&self) -> (Peer, CloseReason) {
        self.expect_map(
            |event| if let Event::Left(peer, why) = event { Some((peer, why)) } else { None },
        )
        .await
    }

    /// Takes events up to the next message.
    pub async fn received(&self) -> Incoming {
        self.expect_map(|event| if let Event::Received(it) = event { Some(it) } else { None }).await
    }
}

/// The reactor of a [`Probe`].
#[derive(Debug)]
pub struct ProbeReactor {
    probe: Probe<Event>,
    channels: Vec<Channel>,
}

impl Reactor for ProbeReactor {
    fn channels(&self) -> Vec<Channel> {
        self.channels.clone()
    }

    async fn receive(&mut self, incoming: Incoming) {
        let _ = self.probe.is_paused.subscribe().wait_for(|is_paused| !is_paused).await;
        self.probe.record(Event::Received(incoming));
    }

    async fn peer_joined(&mut self, peer: Peer) {
        self.probe.record(Event::Joined(peer));
    }

    async fn peer_left(&mut self, peer: Peer, reason: CloseReason) {
        self.probe.record(Event::Left(peer, reason));
    }

    async fn peer_state_changed(&mut self, peer: Peer) {
        self.probe.record(Event::StateChanged(peer));
    }

    async fn undelivered(&mut self, undelivered: Undelivered) {
        self.probe.record(Event::Undelivered(undelivered));
    }
}
