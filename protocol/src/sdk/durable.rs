//! Our client's durable subscriptions, on the SDK port.
//!
//! The client numbers them, and each frame about one has that number in place of a result.

use bytes::{Buf, BufMut, Bytes};
use serde::{Deserialize, Serialize};

use super::{Frame, Kind, Seq, SplitFrame, json::parse_json};
use crate::{
    amop::{
        Command, DurableRequest, Message,
        durable::{DeliveryInfo, News, Options, StoredId, Via, check_name},
    },
    topic::{Role, Topic},
};

/// What a client says of a durable subscription.
#[derive(Clone, PartialEq, Eq, Debug, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[expect(missing_docs, reason = "they are as in `DurableRequest` and `Command`")]
pub enum Order {
    /// Opens it.
    Open { name: String, topic: String, instance: u64, options: Options },
    /// Has the stores forget the name. It is answered and closed as an open one is.
    Forget { name: String, topic: String },
    /// Closes it.
    Close { untouched: bool },
}

impl Order {
    /// The frame for the subscription with `number`.
    pub fn to_frame(&self, number: u32) -> Frame {
        json_frame(number, self)
    }
}

/// The command for an order, if it is well-formed.
pub(super) fn command(number: u32, body: &[u8]) -> Option<Command> {
    let (name, topic, instance, options) = match parse_json(body).ok()? {
        Order::Open { name, topic, instance, options } => (name, topic, instance, Some(options)),
        Order::Forget { name, topic } => (name, topic, 0, None),
        Order::Close { untouched } => {
            return Some(Command::CloseDurable { number, is_untouched: untouched });
        }
    };
    check_name(&name).ok()?;
    let topic = Topic::new(topic.as_bytes()).ok().filter(|it| Role::of(it) == Role::Public)?;
    Some(Command::OpenDurable {
        number,
        request: Box::new(DurableRequest { name, topic, options, instance }),
    })
}

/// The frame with `news`, or with an order.
pub(super) fn json_frame(number: u32, value: &impl Serialize) -> Frame {
    let body = serde_json::to_vec(value).expect("it is plain data");
    Frame {
        kind: Kind::DURABLE,
        seq: Seq::from_parts(0, 0),
        result: number as i32,
        body: body.into(),
    }
}

/// Reads the body of a frame with news. News of an unknown kind is `None`.
pub fn parse_news(body: &[u8]) -> Option<News> {
    parse_json(body).ok()
}

/// The frame for a stored message. Its seq holds the rest of `info`.
pub(super) fn stored_frame(subscription: u32, info: &DeliveryInfo, message: Message) -> SplitFrame {
    let mut seq = Seq([0; 32]);
    let mut output = &mut seq.0[..];
    [info.number, info.id.run, info.id.time].into_iter().for_each(|it| output.put_u64(it));
    [info.generation, info.deliveries].into_iter().for_each(|it| output.put_u32(it));
    let (topic, result) = (Some(message.topic), subscription as i32);
    SplitFrame { kind: Kind::STORED, seq, result, topic, payload: message.payload }
}

/// What a stored message's frame says of it.
pub fn parse_stored(frame: &SplitFrame) -> DeliveryInfo {
    let mut input = &frame.seq.0[..];
    DeliveryInfo {
        via: Via::Named(frame.result as u32),
        number: input.get_u64(),
        id: StoredId { run: input.get_u64(), time: input.get_u64() },
        generation: input.get_u32(),
        deliveries: input.get_u32(),
    }
}

/// The frame that acknowledges the deliveries with these numbers.
pub fn acknowledgement(numbers: impl Iterator<Item = u64>) -> Frame {
    let body = Bytes::from_iter(numbers.flat_map(u64::to_be_bytes));
    Frame::new(Kind::ACKNOWLEDGE, Seq::from_parts(0, 0), body)
}
