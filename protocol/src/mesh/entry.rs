//! The entries of a node's state that describe the mesh.

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use super::MAX_ADDRESSES;
use crate::{compact, identity::NodeId, state::Key, text::steers_terminal};

/// The longest name or address. A longer name is left out.
const MAX_TEXT: usize = 260;

/// What a node says of itself.
#[derive(Clone, PartialEq, Eq, Debug, Serialize, Deserialize)]
pub struct Offer {
    /// It carries other nodes' tunnels.
    pub is_relay: bool,
    /// It may be the end of a tunnel.
    pub takes_tunnels: bool,
    /// Where it can be dialled, as `host:port`. `None` leaves that to what its neighbours see.
    pub addresses: Option<Vec<String>>,
}

/// What a node says of one that it has a direct link to.
#[derive(Clone, PartialEq, Eq, Debug, Default, Serialize, Deserialize)]
pub struct Neighbour {
    /// The name of its certificate.
    pub name: String,
    /// The link can carry tunnels.
    pub carries_tunnels: bool,
    /// As in the neighbour's [`Offer`].
    pub takes_tunnels: bool,
    /// As a relay, the node carries the tunnels that come from this neighbour or go to it.
    pub is_served: bool,
    /// Where the neighbour can be dialled.
    pub addresses: Vec<String>,
}

/// One entry.
#[derive(Clone, PartialEq, Eq, Debug)]
pub enum Entry {
    /// The node itself.
    Offer(Offer),
    /// One of its direct links.
    Link(NodeId, Neighbour),
    /// A direct link of another relay, which a relay passes on.
    RelayLink {
        /// That other relay.
        relay: NodeId,
        /// The other end of the link.
        to: NodeId,
        /// How many links away that relay is.
        hops: u8,
        /// What it says of the other end.
        neighbour: Neighbour,
    },
}

impl Entry {
    /// The start of the key of an [`Entry::Offer`].
    pub const OFFER: u8 = 0;
    /// The same for an [`Entry::Link`].
    pub const LINK: u8 = 1;
    /// The same for an [`Entry::RelayLink`].
    pub const RELAY_LINK: u8 = 2;

    /// Its key and value.
    pub fn encode(&self) -> (Bytes, Bytes) {
        let (name, value) = match self {
            Self::Offer(offer) => (vec![Self::OFFER], compact::encode(offer)),
            Self::Link(to, neighbour) => {
                ([&[Self::LINK], to.as_bytes()].concat(), compact::encode(neighbour))
            }
            Self::RelayLink { relay, to, hops, neighbour } => {
                let head = [Self::RELAY_LINK, relay.as_bytes().len() as u8];
                (
                    [&head, relay.as_bytes(), to.as_bytes()].concat(),
                    compact::encode(&(hops, neighbour)),
                )
            }
        };
        (Key::Mesh(&name).encode(), value)
    }

    /// Reads an entry. Its texts are safe to print.
    pub fn parse(key: &[u8], value: &[u8]) -> Option<Self> {
        let Key::Mesh(name) = Key::parse(key)? else { return None };
        if value.len() > (2 + MAX_ADDRESSES) * MAX_TEXT {
            return None;
        }
        let id = |bytes| NodeId::from_bytes(bytes).ok();
        match name {
            [Self::OFFER] => {
                let mut offer: Offer = compact::decode(value).ok()?;
                offer.addresses.iter_mut().for_each(clean_addresses);
                Some(Self::Offer(offer))
            }
            [Self::LINK, to @ ..] => Some(Self::Link(id(to)?, clean(compact::decode(value).ok()?))),
            [Self::RELAY_LINK, length, ids @ ..] => {
                let (relay, to) = ids.split_at_checked(usize::from(*length))?;
                let (hops, neighbour) = compact::decode(value).ok()?;
                Some(Self::RelayLink {
                    relay: id(relay)?,
                    to: id(to)?,
                    hops,
                    neighbour: clean(neighbour),
                })
            }
            _ => None,
        }
    }
}

impl Neighbour {
    /// One with this name, if that is short and safe to print.
    pub fn named(name: &str) -> Self {
        clean(Self { name: name.to_owned(), ..Self::default() })
    }
}

fn clean(mut neighbour: Neighbour) -> Neighbour {
    if neighbour.name.len() > MAX_TEXT || neighbour.name.contains(steers_terminal) {
        neighbour.name.clear();
    }
    clean_addresses(&mut neighbour.addresses);
    neighbour
}

fn clean_addresses(addresses: &mut Vec<String>) {
    let is_plain = |c: char| c.is_ascii_alphanumeric() || "-._:[]".contains(c);
    addresses.retain(|it| it.len() <= MAX_TEXT && it.chars().all(is_plain));
    addresses.truncate(MAX_ADDRESSES);
}
