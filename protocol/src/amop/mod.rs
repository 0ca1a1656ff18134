//! AMOP, the messaging between clients: multicasts, requests, patterns and private topics.
//!
//! A port turns its client's bytes into [`Command`]s, and [`Delivery`]s back into bytes. A link
//! carries [`PeerMessage`]s. The [`RouterCore`] stands between them, and knows no wire format.

mod burst;
pub mod durable;
pub(crate) mod headers;
mod id;
mod interest;
mod message;
mod outcome;
mod peer_message;
mod port;
mod private;
mod reply_table;
pub mod result;
mod route;
mod router;
mod sender;
mod ticket;
mod topic_list;

pub use burst::Burst;
pub use headers::{HeaderError, Headers};
pub use id::{ClientId, ClientOrPeer, PeerId, Tag};
pub use interest::{Group, Interest, InterestError, SubscriptionId};
pub use message::{Message, MessageId, Reply};
pub use outcome::Outcome;
pub use peer_message::PeerMessage;
pub use port::{Command, Delivery, DurableRequest, PortOutput, SubscriptionState};
pub use private::{Side, SubscriberId, VerdictCounts};
pub use reply_table::ReplyTable;
pub use route::Route;
pub(crate) use router::is_stored_number;
pub use router::{
    CLIENTS_WORTH_OF_REQUESTS, DurableEvent, DurableOutput, RouterConfig, RouterCore, RouterOutput,
    TooManyTopics, TopicSummary, Totals,
};
pub use sender::Sender;
pub use ticket::{ReplyTo, Ticket};
pub use topic_list::TopicList;
