//! The client's topic list: what it holds, and keeping the node's copy the same.

use std::{collections::BTreeMap, mem, sync::Arc};

use amesh_protocol::{
    amop::SubscriberId,
    identity::NodeId,
    sdk::Side,
    topic::{self, MAX_PRIVATE_NAME_LEN, PRIVATE_PREFIX, PUSH_PREFIX, Role},
};
use bytes::Bytes;
use tokio::sync::{mpsc, oneshot, watch};

use super::{Error, TopicKey, TopicPublicKey, subscription::Queued, verdicts::Standing};

/// A valid topic, kept as it starts a topic body: after its length byte, with its prefix.
#[derive(Clone)]
pub(super) struct Topic(Bytes);

impl Topic {
    pub fn public(name: &str) -> Result<Self, Error> {
        if Role::of(name.as_bytes()) != Role::Public {
            return Err(Error::InvalidTopic(format!("the topic {name:?} has a reserved prefix")));
        }
        Self::new(name)
    }

    pub fn private(name: &str) -> Result<Self, Error> {
        if name.len() > MAX_PRIVATE_NAME_LEN {
            return Err(Error::InvalidTopic(format!(
                "the private topic is {} bytes long, over the limit of {MAX_PRIVATE_NAME_LEN}",
                name.len()
            )));
        }
        Self::new(&format!("{PRIVATE_PREFIX}{name}"))
    }

    fn new(topic: &str) -> Result<Self, Error> {
        let head = topic::join_body(topic.as_bytes(), b"");
        head.map(Self).map_err(|error| Error::InvalidTopic(error.to_string()))
    }

    pub fn head(&self) -> Bytes {
        self.0.clone()
    }

    pub fn is_private(&self) -> bool {
        self.0[1..].starts_with(PRIVATE_PREFIX.as_bytes())
    }

    /// The name that the user gave.
    pub fn name(&self) -> &str {
        let topic = str::from_utf8(&self.0[1..]).expect("it was made from a str");
        topic.strip_prefix(PRIVATE_PREFIX).unwrap_or(topic)
    }

    fn on_wire(&self) -> Bytes {
        self.0.slice(1..)
    }
}

/// Why a topic is listed.
pub(super) enum Interest {
    /// To receive its messages, with the key of a private one.
    Receive(mpsc::UnboundedSender<Queued>, Option<TopicKey>),
    /// To check the subscribers of a private topic against these keys.
    Verify(Arc<[TopicPublicKey]>),
}

type Applied = oneshot::Sender<Result<watch::Receiver<Standing>, Error>>;

/// A request to be listed.
pub(super) struct Join {
    pub topic: Topic,
    pub id: u64,
    pub interest: Interest,
    pub applied: Applied,
}

/// The subscriptions to one topic.
pub(super) struct Receivers {
    pub topic: Topic,
    /// By listing. Never empty.
    pub sinks: Vec<(u64, mpsc::UnboundedSender<Queued>)>,
    pub key: Option<TopicKey>,
    pub standing: watch::Sender<Standing>,
    /// What ends the name of a private topic's verify channel.
    digits: u128,
}

/// The publishers of one private topic.
pub(super) struct Verifiers {
    /// Never empty.
    listings: Vec<u64>,
    pub keys: Arc<[TopicPublicKey]>,
    pub standing: watch::Sender<Standing>,
}

/// A list that has been sent, and the heartbeat whose answer shows that it has been applied.
struct Barrier {
    number: u64,
    waiting: Vec<(Applied, watch::Receiver<Standing>)>,
}

/// The topic list. One version of it is in flight at a time, so a burst of changes is one frame.
#[derive(Default)]
pub(super) struct Topics {
    pub receivers: BTreeMap<Bytes, Receivers>,
    pub verifiers: BTreeMap<Bytes, Verifiers>,
    /// The node, if it is FISCO's. It gives no aliases, so our verify channels take the form of one:
    /// an amesh node that links to it can then name them in its publishers' challenges.
    pub fisco_node: Option<NodeId>,
    joining: Vec<Join>,
    barrier: Option<Barrier>,
    changed: bool,
    /// The node must see a list without a private topic before it sees that topic again.
    /// Otherwise the verdicts on the old keys would stand for the new ones.
    left_private: bool,
}

impl Topics {
    pub fn join(&mut self, join: Join) {
        self.joining.push(join);
    }

    pub fn leave(&mut self, topic: &Topic, id: u64) {
        self.joining.retain(|join| join.id != id);
        let name = topic.on_wire();
        let mut is_gone = false;
        if let Some(receivers) = self.receivers.get_mut(&name) {
            receivers.sinks.retain(|&(listing, _)| listing != id);
            is_gone |= receivers.sinks.is_empty() && self.receivers.remove(&name).is_some();
        }
        if let Some(verifiers) = self.verifiers.get_mut(&name) {
            verifiers.listings.retain(|&listing| listing != id);
            is_gone |= verifiers.listings.is_empty() && self.verifiers.remove(&name).is_some();
        }
        self.changed |= is_gone;
        self.left_private |= is_gone && topic.is_private();
    }

    /// Ends every subscription. Private publishers stay, for the calls that are under way.
    pub fn stop_receiving(&mut self) {
        self.joining.clear();
        self.receivers.clear();
        self.changed = true;
    }

    /// Asks for a round trip to the node, even if the list is the same.
    pub fn touch(&mut self) {
        self.changed = true;
    }

    /// The list to send now, if one is due. A heartbeat numbered `barrier` must follow it.
    pub fn next_list(&mut self, barrier: u64) -> Option<Vec<Bytes>> {
        if self.barrier.is_some() || self.is_applied() {
            return None;
        }
        self.changed = false;
        let mut waiting = Vec::new();
        if !mem::take(&mut self.left_private) {
            for Join { topic, id, interest, applied } in mem::take(&mut self.joining) {
                match self.admit(topic, id, interest) {
                    Ok(standing) => waiting.push((applied, standing)),
                    Err(error) => drop(applied.send(Err(error))),
                }
            }
        }
        self.barrier = Some(Barrier { number: barrier, waiting });

        let mut list = Vec::new();
        for (name, receivers) in &self.receivers {
            list.push(name.clone());
            if receivers.key.is_some() {
                let ticket =
                    self.fisco_node.map(|node| SubscriberId::new(&node, receivers.digits as u64));
                let digits = ticket.map_or(receivers.digits, |ticket| ticket.0);
                list.push(topic::challenge_topic(name, digits).into());
            }
        }
        list.extend(
            self.verifiers.keys().map(|name| [PUSH_PREFIX.as_bytes(), name].concat().into()),
        );
        Some(list)
    }

    fn admit(
        &mut self,
        topic: Topic,
        id: u64,
        interest: Interest,
    ) -> Result<watch::Receiver<Standing>, Error> {
        match interest {
            Interest::Receive(sink, key) => {
                let receivers =
                    self.receivers.entry(topic.on_wire()).or_insert_with(|| Receivers {
                        topic,
                        sinks: Vec::new(),
                        key: key.clone(),
                        standing: watch::Sender::default(),
                        digits: uuid::Uuid::new_v4().as_u128(),
                    });
                let public = |key: &Option<TopicKey>| key.as_ref().map(TopicKey::public_key);
                if public(&receivers.key) != public(&key) {
                    return Err(Error::KeyConflict);
                }
                receivers.sinks.push((id, sink));
                Ok(receivers.standing.subscribe())
            }
            Interest::Verify(keys) => {
                let verifiers =
                    self.verifiers.entry(topic.on_wire()).or_insert_with(|| Verifiers {
                        listings: Vec::new(),
                        keys: keys.clone(),
                        standing: watch::Sender::default(),
                    });
                let covers = |a: &[_], b: &[TopicPublicKey]| b.iter().all(|key| a.contains(key));
                if !covers(&verifiers.keys, &keys) || !covers(&keys, &verifiers.keys) {
                    return Err(Error::KeyConflict);
                }
                verifiers.listings.push(id);
                Ok(verifiers.standing.subscribe())
            }
        }
    }

    /// Takes the answer to the heartbeat `number`, and says whether that was the barrier.
    pub fn confirm(&mut self, number: u64) -> bool {
        let Some(barrier) = self.barrier.take_if(|barrier| barrier.number == number) else {
            return false;
        };
        for (applied, standing) in barrier.waiting {
            // Whoever has stopped waiting leaves again by itself.
            let _ = applied.send(Ok(standing));
        }
        true
    }

    /// Whether the node is known to have the list as it is now.
    pub fn is_applied(&self) -> bool {
        self.barrier.is_none() && !self.changed && self.joining.is_empty()
    }

    /// Whether someone waits for the node to apply the list.
    pub fn is_awaited(&self) -> bool {
        !self.joining.is_empty() || self.barrier.as_ref().is_some_and(|b| !b.waiting.is_empty())
    }

    /// Whether one of our private publishers has a check open.
    pub fn is_checking(&self) -> bool {
        self.verifiers.values().any(|verifiers| verifiers.standing.borrow().verdicts.checking > 0)
    }

    pub fn standing(&self, topic: &[u8], side: Side) -> Option<&watch::Sender<Standing>> {
        match side {
            Side::Publisher => self.verifiers.get(topic).map(|verifiers| &verifiers.standing),
            Side::Subscriber => self.receivers.get(topic).map(|receivers| &receivers.standing),
        }
    }

    /// The node has forgotten the list and the verdicts.
    pub fn disconnect(&mut self, reason: &Error) {
        // These fail, since what they added may be why the node closed the connection.
        for (applied, _) in self.barrier.take().into_iter().flat_map(|barrier| barrier.waiting) {
            let _ = applied.send(Err(reason.clone()));
        }
        let receivers = self.receivers.values().map(|receivers| &receivers.standing);
        for standing in receivers.chain(self.verifiers.values().map(|v| &v.standing)) {
            standing.send_replace(Standing::default());
        }
        self.changed = true;
        self.left_private = false;
    }
}
