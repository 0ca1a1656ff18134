//! The status and the text of a request that failed.

use bytes::Bytes;

use crate::amop::{Outcome, Reply, result};

/// No node has the topic.
const NO_TOPIC: i16 = 3001;
/// The chosen node has no subscriber.
const NO_CLIENT: i16 = 3002;
/// The SDKs' own number for a timeout.
const TIMEOUT: i16 = -4008;
/// Stands for a subscriber's own result that does not fit 16 bits.
const OTHER: i16 = -1;

/// The status and the body. A failure has the number of 3.x where that has one, and otherwise ours.
pub(super) fn encode(Reply { outcome, message }: Reply) -> (i16, Bytes) {
    let code = result::encode(outcome);
    let status = match outcome {
        Outcome::NoSubscriber => NO_TOPIC,
        Outcome::Timeout => TIMEOUT,
        _ if code == result::NOT_SERVED => NO_CLIENT,
        _ => i16::try_from(code).unwrap_or(OTHER),
    };
    let payload = message.map(|message| message.payload).unwrap_or_default();
    match outcome {
        Outcome::Ok => (status, payload),
        // With 104, a FISCO node returns the request itself.
        _ if payload.is_empty() || code == result::NOT_SERVED => (status, describe(outcome).into()),
        _ => (status, payload),
    }
}

fn describe(outcome: Outcome) -> String {
    match outcome {
        Outcome::Ok => "success",
        Outcome::Malformed => "the topic is over 254 bytes long, or cannot be read",
        Outcome::NoSubscriber => "nobody subscribes to the topic",
        Outcome::SubscriberLeft => "the subscriber left without answering",
        Outcome::Timeout => "no answer came in time",
        Outcome::Refused => "a limit, a filter or a shutdown refused the message",
        Outcome::Partial => "the message reached only some of its subscribers",
        Outcome::Forbidden => "an access rule forbids it, or the topic is private",
        Outcome::Application(result::NOT_SERVED) => "a FISCO node had no subscriber that answered",
        Outcome::Application(code) => {
            return format!("the subscriber answered with the result {code}");
        }
    }
    .into()
}
