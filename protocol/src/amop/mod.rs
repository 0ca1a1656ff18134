//! AMOP, the messaging between clients: multicasts, requests and private topics.
//!
//! A port turns its client's bytes into [`Command`]s, and [`Delivery`]s back into bytes. A link
//! carries [`PeerMessage`]s. The [`RouterCore`] stands between them, and knows no wire format.

mod id;
mod message;
mod peer_message;
mod port;
mod private;
pub mod result;
mod router;
mod sender;
mod topic_list;

pub use id::{ClientId, ClientOrPeer, PeerId};
pub use message::{Headers, Message, MessageId, Outcome, Reply};
pub use peer_message::PeerMessage;
pub use port::{Command, Delivery, PortOutput, Tag};
pub use private::{Side, SubscriberId, VerdictCounts};
pub use router::{
    CLIENTS_WORTH_OF_REQUESTS, RouterConfig, RouterCore, RouterOutput, TooManyTopics, TopicSummary,
    Totals,
};
pub use sender::Sender;
pub use topic_list::TopicList;
