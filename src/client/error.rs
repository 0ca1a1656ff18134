//! What can go wrong, and what each failure means for the message.

use amesh_protocol::sdk::result;
use bytes::Bytes;

use super::Verdicts;

/// Why a client's call failed. [`Error::is_undelivered`] says whether it is safe to repeat.
#[derive(Clone, PartialEq, Eq, Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// A folder, a file in it or the address is wrong.
    #[error("{0}")]
    Config(String),
    /// The topic is too long, has a tab, or has a prefix that the protocol reserves.
    #[error("{0}")]
    InvalidTopic(String),
    /// The payload is over [`super::Builder::max_message`].
    #[error("the message is {size} bytes long, over the limit of {limit}")]
    TooLarge {
        /// The payload's length.
        size: usize,
        /// What is allowed.
        limit: usize,
    },
    /// A node keeps one verdict per connection, so a client has one set of keys per topic.
    #[error("this client already uses other keys for that private topic")]
    KeyConflict,
    /// There is no connection, for this reason. Nothing was sent.
    ///
    /// After a failed attempt to connect, the text names each address with its cause.
    #[error("cannot reach the node: {0}")]
    Unreachable(String),
    /// One side refused the other's certificate, or the node has reached its limit of clients.
    ///
    /// With several addresses, this was so at every one.
    #[error("cannot log in to the node: {0}")]
    Denied(String),
    /// The connection broke before the answer came. The outcome is unknown.
    #[error("the connection to the node was lost: {0}")]
    ConnectionLost(String),
    /// The node closed the connection, for this reason. The outcome is unknown.
    #[error("the node closed the connection: {0}")]
    Goodbye(String),
    /// Result 99: the node could not read the message.
    #[error("the node found the message malformed (error 99)")]
    Malformed,
    /// Result 100: nobody subscribes to the topic, or nobody that this publisher has verified.
    #[error("nobody subscribes to the topic (error 100)")]
    NoSubscriber,
    /// Result 101: the subscriber left, or dropped the request. It may have seen it.
    #[error("the subscriber left without answering (error 101)")]
    SubscriberLeft,
    /// Result 102, or the client's own timeout. The subscriber may have seen the message, or may yet.
    #[error("no answer came in time (error 102)")]
    Timeout,
    /// Result 103: a limit, a filter or a shutdown refused the message.
    #[error("a limit, a filter or a shutdown refused the message (error 103)")]
    Refused,
    /// A subscriber answered with a result of its own, or a FISCO node with 104.
    #[error("the answer has the result {code}{}", meaning(*.code))]
    Failed {
        /// The result, which is neither 0 nor from 99 to 103.
        code: i32,
        /// The answer's payload.
        payload: Bytes,
    },
    /// The answer could not be read in time, because this client's subscriptions are not being read.
    #[error("the answer is stuck behind messages that this client has not read")]
    Backlog,
    /// Publishers have checked this subscriber's key, and none accepts it.
    #[error("the publishers of the private topic refuse this key")]
    KeyRefused,
    /// The wait for verification ended with these counts.
    #[error("not verified in time: {0}")]
    NotVerified(Verdicts),
    /// The client has been closed.
    #[error("the client is closed")]
    Closed,
    /// Result 105: some subscribers got the multicast, and a slow or lost node did not. Sending it
    /// again would repeat it for the others.
    #[error("the message reached only some of its subscribers (error 105)")]
    Partial,
    /// Result 106: an access rule forbids it.
    #[error("an access rule forbids it (error 106)")]
    Forbidden,
    /// The node is FISCO's, or of the first release, and lacks what this names.
    #[error("the node does not have {0}; it needs a newer release of amesh")]
    Unsupported(&'static str),
    /// Result 103 on a durable topic: a store has refused the message or the subscription, for this
    /// reason. After a failed write, the message may yet turn out to be stored.
    #[error("{0} (error 103)")]
    Store(String),
    /// A publisher on a FISCO node has checked this subscriber's key. Such a node never passes the
    /// verdict on, so only a message can show that the key was accepted.
    #[error("a publisher has checked the key, and its FISCO node does not tell the verdict")]
    VerdictUnknown,
}

fn meaning(code: i32) -> &'static str {
    match code {
        result::NOT_SERVED => ": a FISCO node had no subscriber that answered",
        _ => "",
    }
}

impl Error {
    pub(super) fn from_result(code: i32, payload: Bytes) -> Self {
        match code {
            result::MALFORMED => Self::Malformed,
            result::NO_SUBSCRIBER => Self::NoSubscriber,
            result::SUBSCRIBER_LEFT => Self::SubscriberLeft,
            result::TIMEOUT => Self::Timeout,
            result::REFUSED => Self::Refused,
            code => Self::Failed { code, payload },
        }
    }

    /// The AMOP result that an SDK would report, if the error has one.
    pub fn code(&self) -> Option<i32> {
        match self {
            Self::Malformed => Some(result::MALFORMED),
            Self::NoSubscriber => Some(result::NO_SUBSCRIBER),
            Self::SubscriberLeft => Some(result::SUBSCRIBER_LEFT),
            Self::Timeout => Some(result::TIMEOUT),
            Self::Refused | Self::Store(_) => Some(result::REFUSED),
            Self::Partial => Some(result::PARTIAL),
            Self::Forbidden => Some(result::FORBIDDEN),
            Self::Failed { code, .. } => Some(*code),
            _ => None,
        }
    }

    /// Whether it is certain that no subscriber saw the message, so that it is safe to send again.
    pub fn is_undelivered(&self) -> bool {
        matches!(
            self,
            Self::InvalidTopic(_)
                | Self::TooLarge { .. }
                | Self::Unreachable(_)
                | Self::Denied(_)
                | Self::Malformed
                | Self::NoSubscriber
                | Self::Forbidden
        )
    }

    /// Turns the reason why a connection ended into the error for messages that were not sent.
    pub(super) fn into_unsent(self) -> Self {
        match self {
            Self::ConnectionLost(reason) | Self::Goodbye(reason) => Self::Unreachable(reason),
            other => other,
        }
    }
}
