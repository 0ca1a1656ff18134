//! What two nodes say about the link itself: the hello, its reply, and control messages.

use std::time::Duration;

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use super::{Flow, Packet, reserved};
use crate::{
    close::{self, CloseReason},
    compact::{self, Malformed},
    envelope::{Envelope, Kind},
};

/// The one version of the link that this release speaks.
pub const VERSION: u16 = 1;
/// The longest hello or reply.
pub const MAX_HELLO_LEN: usize = 64 * 1024;

/// The bit in [`Hello::features`] which says that a [`Timing`] follows the hello.
const HAS_TIMING: u64 = 1;
/// The bit in [`Hello::features`] which says that the node knows patterns and queue groups.
pub const HAS_PATTERNS: u64 = 2;

/// The bit in [`Hello::features`] which says that a direct link to the node can carry tunnels.
pub const HAS_TUNNELS: u64 = 4;

const MIN_PACKET_SIZE: u32 = 256;
const ACCEPTED: u8 = 0;
const REFUSED: u8 = -1_i8 as u8;

/// A node's limits. Each limit in force is the lower of the two sides'.
#[derive(Clone, PartialEq, Eq, Debug, Serialize, Deserialize)]
pub struct Hello {
    /// The lowest and highest version spoken.
    pub versions: (u16, u16),
    /// Optional abilities. Unknown ones are ignored, and those that mark a field are set on writing.
    pub features: u64,
    /// Drawn at random when the node starts.
    pub epoch: u64,
    /// Names the sender's side of its session with this peer. It changes when the sender restarts
    /// or gives the peer up, and a session goes on for as long as neither side's changes.
    pub session: u64,
    /// What the sender has received, if it remembers this peer.
    pub resume: Option<Resume>,
    /// The channels that the sender has a reactor for.
    pub channels: Vec<ChannelOffer>,
    /// Payload bytes per packet.
    pub packet_size: u32,
    /// The window of each channel.
    pub window: u64,
    /// The sender's peer port, by which a node that dialled in is matched to its address.
    pub listen_port: u16,
    /// Absent from the first release.
    #[serde(skip)]
    pub timing: Option<Timing>,
}

/// The sender's times.
#[derive(Clone, Copy, PartialEq, Eq, Debug, Serialize, Deserialize)]
pub struct Timing {
    /// How often it needs to hear from the other side.
    pub heartbeat_period: Duration,
    /// How long it has been running.
    pub uptime: Duration,
}

/// Where to resume a session.
#[derive(Clone, PartialEq, Eq, Debug, Serialize, Deserialize)]
pub struct Resume {
    /// The receiver's own [`Hello::session`], as the sender remembers it.
    pub session: u64,
    /// The count of messages received in each flow.
    pub received: Vec<(Flow, u64)>,
}

/// A channel that a node takes messages on.
#[derive(Clone, Copy, PartialEq, Eq, Debug, Serialize, Deserialize)]
pub struct ChannelOffer {
    /// The channel.
    pub id: u8,
    /// The largest body.
    pub max_message: u64,
}

impl Hello {
    /// The hello as an envelope.
    pub fn to_envelope(&self) -> Envelope {
        Envelope::new(Kind::Hello, self.encode())
    }

    /// Reads a hello, and checks that its limits can be met.
    pub fn from_envelope(envelope: &Envelope) -> Result<Self, Malformed> {
        match envelope.kind {
            Kind::Hello => Self::parse(&envelope.body),
            other => Err(Malformed(format!("expected a hello, not a {other}"))),
        }
    }

    /// How many messages the sender has received in `flow` from our side named `session`.
    pub fn position(&self, session: u64, flow: Flow) -> u64 {
        let resume = self.resume.as_ref().filter(|resume| resume.session == session);
        let entry = resume.and_then(|resume| resume.received.iter().find(|(its, _)| *its == flow));
        entry.map_or(0, |&(_, count)| count)
    }

    fn encode(&self) -> Bytes {
        match self.timing {
            Some(timing) => {
                let features = self.features | HAS_TIMING;
                compact::encode(&(Self { features, ..self.clone() }, timing))
            }
            None => compact::encode(self),
        }
    }

    fn parse(body: &[u8]) -> Result<Self, Malformed> {
        // The versions come first and are read alone, because they decide the rest.
        let (low, high): (u16, u16) = compact::decode(body)?;
        if !(low..=high).contains(&VERSION) {
            return Err(Malformed(format!("link versions {low} to {high} leave out {VERSION}")));
        }
        let mut hello: Self = compact::decode(body)?;
        if hello.features & HAS_TIMING != 0 {
            hello.timing = Some(compact::decode::<(Self, Timing)>(body)?.1);
        }
        if hello.packet_size < MIN_PACKET_SIZE || hello.window == 0 {
            return Err(Malformed("the packet size or the window is too small".into()));
        }
        Ok(hello)
    }
}

/// The answer to a hello: the byte 0 and the other node's limits, or the byte -1 and a reason.
#[derive(Clone, PartialEq, Eq, Debug)]
pub struct HelloReply(pub Result<Hello, CloseReason>);

impl HelloReply {
    /// The reply as an envelope.
    pub fn to_envelope(&self) -> Envelope {
        let (result, rest) = match &self.0 {
            Ok(hello) => (ACCEPTED, hello.encode()),
            Err(reason) => (REFUSED, compact::encode(&close::wire::words(reason))),
        };
        Envelope::new(Kind::HelloReply, [&[result], &rest[..]].concat())
    }

    /// Reads a reply.
    pub fn from_envelope(envelope: &Envelope) -> Result<Self, Malformed> {
        match (envelope.kind, envelope.body.split_first()) {
            (Kind::HelloReply, Some((&ACCEPTED, rest))) => Ok(Self(Ok(Hello::parse(rest)?))),
            (Kind::HelloReply, Some((&REFUSED, rest))) => {
                Ok(Self(Err(close::wire::heard(compact::decode(rest)?))))
            }
            _ => Err(Malformed("expected the reply to a hello".into())),
        }
    }
}

/// A message on the control channel. Each fits one packet.
#[derive(Clone, PartialEq, Eq, Debug, Serialize, Deserialize)]
pub enum Control {
    /// The reactor has taken this many of a flow's messages in all.
    Ack {
        /// The flow.
        flow: Flow,
        /// The count.
        taken: u64,
    },
    /// The sender is closing the connection.
    Goodbye(#[serde(with = "close::wire")] CloseReason),
}

impl Control {
    /// The message as a packet.
    pub fn to_packet(&self) -> Packet {
        Packet::Msg { channel: reserved::CONTROL, eof: true, data: compact::encode(self) }
    }

    /// Reads the data of a control packet.
    pub fn parse(data: &Bytes) -> Result<Self, Malformed> {
        compact::decode(data)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::close::Cause;

    const FLOW: Flow = Flow { channel: 0x20, is_responses: false };

    fn hello() -> Hello {
        Hello {
            versions: (1, 1),
            features: 0,
            epoch: 7,
            session: 8,
            resume: Some(Resume { session: 9, received: vec![(FLOW, 300)] }),
            channels: vec![ChannelOffer { id: 0x20, max_message: 1000 }],
            packet_size: 1024,
            window: 4096,
            listen_port: 30300,
            timing: None,
        }
    }

    /// Released nodes speak these bytes, so they must never change.
    #[test]
    fn the_hello_keeps_its_bytes() {
        let bytes = "01010007080109012000fb2c010120fbe803fb0004fb0010fb5c76";
        assert_eq!(hex::encode(hello().to_envelope().body), bytes);
    }

    #[test]
    fn a_later_release_may_add_versions_flags_and_fields() {
        let timing = Some(Timing { heartbeat_period: Duration::MAX, uptime: Duration::ZERO });
        let later = Hello { versions: (1, 4), features: u64::MAX, timing, ..hello() };
        let body = [&later.to_envelope().body[..], b"more fields"].concat();
        assert_eq!(Hello::from_envelope(&Envelope::new(Kind::Hello, body)), Ok(later));
    }

    #[test]
    fn terms_that_cannot_be_met_are_refused() {
        for bad in [Hello { versions: (2, 3), ..hello() }, Hello { packet_size: 0, ..hello() }] {
            assert!(Hello::from_envelope(&bad.to_envelope()).is_err());
        }
    }

    #[test]
    fn positions_count_only_for_the_session_that_they_name() {
        assert_eq!([hello().position(9, FLOW), hello().position(10, FLOW)], [300, 0]);
    }

    #[test]
    fn a_refusal_is_minus_one_and_a_reason() {
        let envelope = HelloReply(Err(Cause::Duplicate.into())).to_envelope();
        assert_eq!(envelope.body[0] as i8, -1);
        let reason = HelloReply::from_envelope(&envelope).unwrap().0.unwrap_err();
        assert_eq!((reason.cause(), reason.is_remote()), (Cause::Duplicate, true));
    }
}
