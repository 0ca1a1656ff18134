//! AMOP between two nodes, as envelopes.

use bytes::Bytes;

use super::{SubscriberId, VerdictCounts};
use crate::{
    compact::Malformed,
    envelope::{Envelope, Kind, REFUSED_KEY},
    sdk::result,
    topic,
};

const TO: &str = "to";
const COPY: &str = "copy";
const RESULT: &str = "result";
const STALE: &str = "stale";
const TALLY: &str = "tally";

/// One AMOP message from node to node. Each `body` is a topic body, exactly as the client sent it.
#[derive(Clone, PartialEq, Eq, Debug)]
pub enum PeerMessage {
    /// A request for one subscriber.
    Unicast {
        /// Pairs it with its answer.
        number: u64,
        /// For a private topic, the one subscriber that may have it.
        to: Vec<SubscriberId>,
        /// The request.
        body: Bytes,
    },
    /// The subscriber's answer, or its node's failure.
    Reply {
        /// The request's number.
        number: u64,
        /// The Channel result.
        result: i32,
        /// The answer, which may be empty.
        body: Bytes,
    },
    /// The route was stale and nobody saw the request. It comes back whole, to be tried elsewhere,
    /// which spares the first node keeping a copy of every request.
    Bounce {
        /// The request's number.
        number: u64,
        /// The request.
        body: Bytes,
    },
    /// A message for every subscriber on the node.
    Multicast {
        /// For a private topic, the subscribers that may have it.
        to: Vec<SubscriberId>,
        /// Present if the same message may also come through another node.
        copy_key: Option<u64>,
        /// The message.
        body: Bytes,
    },
    /// How the sender's publishers have judged one private subscriber.
    VerdictCounts {
        /// The subscriber.
        ticket: SubscriberId,
        /// Their verdicts.
        tally: VerdictCounts,
    },
}

impl PeerMessage {
    /// The most tickets that one hop can name.
    pub const MAX_SUBSCRIBERS: usize = 60_000;

    /// The hop as an envelope.
    pub fn into_envelope(self) -> Envelope {
        let mut envelope = Envelope::new(Kind::OneWay, Bytes::new());
        let mut attach = |key, value: &[u8]| {
            envelope.attachments.insert(key, value).expect("MAX_SUBSCRIBERS fit an envelope");
        };
        if let Self::Unicast { to, .. } | Self::Multicast { to, .. } = &self
            && !to.is_empty()
        {
            attach(TO, &to.iter().flat_map(|ticket| ticket.0.to_be_bytes()).collect::<Vec<_>>());
        }
        let (kind, session, body) = match self {
            Self::Unicast { number, body, .. } => (Kind::Request, number, body),
            Self::Reply { number, result, body } => {
                if result != result::OK {
                    attach(RESULT, &result.to_be_bytes());
                }
                (Kind::Response, number, body)
            }
            Self::Bounce { number, body } => {
                attach(STALE, &[]);
                (Kind::Response, number, body)
            }
            Self::Multicast { copy_key, body, .. } => {
                if let Some(key) = copy_key {
                    attach(COPY, &key.to_be_bytes());
                }
                (Kind::OneWay, 0, body)
            }
            Self::VerdictCounts { ticket, tally } => {
                attach(TO, &ticket.0.to_be_bytes());
                let counts = [tally.checking, tally.passed, tally.failed];
                attach(TALLY, counts.map(u32::to_be_bytes).as_flattened());
                (Kind::OneWay, 0, Bytes::new())
            }
        };
        Envelope { kind, session, body, ..envelope }
    }

    /// Reads an envelope from an AMOP channel. Attachments that it does not know are ignored.
    pub fn from_envelope(envelope: Envelope) -> Result<Self, Malformed> {
        let Envelope { kind, session: number, attachments, body, .. } = envelope;
        let tickets = attachments.get(TO).unwrap_or_default().as_chunks().0;
        let to: Vec<_> =
            tickets.iter().map(|bytes| SubscriberId(u128::from_be_bytes(*bytes))).collect();
        let checked = |body: Bytes| match topic::split_body(&body) {
            Ok(_) => Ok(body),
            Err(error) => Err(Malformed(error.to_string())),
        };
        Ok(match kind {
            Kind::Request => Self::Unicast { number, to, body: checked(body)? },
            Kind::Response if attachments.get(STALE).is_some() => {
                Self::Bounce { number, body: checked(body)? }
            }
            Kind::Response if attachments.get(REFUSED_KEY).is_some() => {
                Self::Reply { number, result: result::REFUSED, body: Bytes::new() }
            }
            Kind::Response => {
                let result = attachments
                    .get(RESULT)
                    .map(exactly)
                    .transpose()?
                    .map_or(result::OK, i32::from_be_bytes);
                Self::Reply {
                    number,
                    result,
                    body: if body.is_empty() { body } else { checked(body)? },
                }
            }
            Kind::OneWay => match (attachments.get(TALLY).map(<[u8]>::as_chunks), to.first()) {
                (Some((&[checking, passed, failed], _)), Some(&ticket)) => {
                    let [checking, passed, failed] =
                        [checking, passed, failed].map(u32::from_be_bytes);
                    Self::VerdictCounts {
                        ticket,
                        tally: VerdictCounts { checking, passed, failed },
                    }
                }
                _ => {
                    let copy_key =
                        attachments.get(COPY).map(exactly).transpose()?.map(u64::from_be_bytes);
                    Self::Multicast { to, copy_key, body: checked(body)? }
                }
            },
            other => return Err(Malformed(format!("a {other} is not an AMOP message"))),
        })
    }
}

fn exactly<const N: usize>(value: &[u8]) -> Result<[u8; N], Malformed> {
    value.try_into().map_err(|_| Malformed(format!("an attachment is not {N} bytes long")))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_hop_survives_the_wire() {
        let body = topic::join_body(b"t", b"payload").unwrap();
        let everyone = (0..PeerMessage::MAX_SUBSCRIBERS as u128).map(SubscriberId).collect();
        for hop in [
            PeerMessage::Unicast { number: 1, to: vec![SubscriberId(9)], body: body.clone() },
            PeerMessage::Reply { number: 2, result: 0, body: body.clone() },
            PeerMessage::Reply { number: 2, result: -7, body: Bytes::new() },
            PeerMessage::Bounce { number: 3, body: body.clone() },
            PeerMessage::Multicast { to: everyone, copy_key: Some(4), body },
            PeerMessage::VerdictCounts {
                ticket: SubscriberId(5),
                tally: VerdictCounts { checking: 1, passed: 2, failed: 3 },
            },
        ] {
            let mut wire = Vec::new();
            hop.clone().into_envelope().encode(&mut wire);
            assert_eq!(PeerMessage::from_envelope(Envelope::parse(wire.into()).unwrap()), Ok(hop));
        }
    }

    #[test]
    fn a_bad_topic_body_never_reaches_a_client() {
        for kind in [Kind::Request, Kind::Response, Kind::OneWay] {
            assert!(PeerMessage::from_envelope(Envelope::new(kind, &b"\x09short"[..])).is_err());
        }
    }
}
