//! The SDK protocol as a [`Wire`].
//!
//! Frames are read in place and written straight into the outbox. Going through `Frame` would
//! cost a reference count or an allocation each, on cores that the nodes under test may share.

use std::io;

use amesh_protocol::{
    sdk::{FrameError, HEADER_LEN, Kind, Seq, result},
    topic,
};

use crate::{
    payload::Payload,
    wire::{Decoded, Event, Outbox, Wire},
};

/// The two bits that, with a `4` in the prefix, make a seq look like a random UUID.
const UUID_VARIANT: u64 = 0b10 << 62;

/// The seq's last digit before the number tells a multicast's receipt from a request's reply.
const TAG_DIGIT: usize = 15;
const MULTICAST_TAG: u64 = 0;
const REQUEST_TAG: u64 = 1;

/// A client's side of the SDK protocol.
pub struct SdkWire {
    stock: bool,
    prefix: u64,
}

impl SdkWire {
    /// With `stock`, it does as FISCO's SDKs do: one frame per TLS record, and UUIDs for seqs,
    /// which the node checks for repeats.
    pub fn new(stock: bool) -> Self {
        Self { stock, prefix: fastrand::u64(..) & !0xf00f | 0x4000 }
    }

    fn seq(&self, tag: u64, number: u64) -> Seq {
        Seq::from_parts(self.prefix | tag, if self.stock { number | UUID_VARIANT } else { number })
    }

    fn frame<const N: usize>(&self, kind: Kind, seq: &Seq, body: [&[u8]; N], outbox: &mut Outbox) {
        let length = (HEADER_LEN + body.iter().map(|part| part.len()).sum::<usize>()) as u32;
        outbox.put([&length.to_be_bytes(), &kind.0.to_be_bytes(), &seq.0, &[0; 4]]);
        outbox.put(body);
        if self.stock {
            outbox.end_record();
        }
    }

    fn message(&self, kind: Kind, tag: u64, topic: &str, payload: &Payload, outbox: &mut Outbox) {
        let (length, stamp) = ([topic.len() as u8 + 1], payload.stamp.to_bytes());
        let body = [&length, topic.as_bytes(), &stamp, payload.filler];
        self.frame(kind, &self.seq(tag, payload.stamp.number), body, outbox);
    }
}

impl Wire for SdkWire {
    fn subscribe(&mut self, topics: &[String], outbox: &mut Outbox) {
        let list = serde_json::to_vec(topics).expect("strings always serialise");
        self.frame(Kind::SUBSCRIBE, &self.seq(0, 0), [&list], outbox);
    }

    fn multicast(&self, topic: &str, payload: &Payload, outbox: &mut Outbox) {
        self.message(Kind::MULTICAST, MULTICAST_TAG, topic, payload, outbox);
    }

    fn request(&self, topic: &str, payload: &Payload, outbox: &mut Outbox) {
        self.message(Kind::UNICAST, REQUEST_TAG, topic, payload, outbox);
    }

    fn ping(&self, outbox: &mut Outbox) {
        self.frame(Kind::HEARTBEAT, &self.seq(0, 0), [b"0"], outbox);
    }

    fn decode<'a>(&self, input: &'a [u8], outbox: &mut Outbox) -> Decoded<'a> {
        let Some(&[l0, l1, l2, l3, k0, k1, seq @ .., r0, r1, r2, r3]) =
            input.first_chunk::<HEADER_LEN>()
        else {
            return Ok(None);
        };
        let length = u32::from_be_bytes([l0, l1, l2, l3]) as usize;
        if length < HEADER_LEN {
            return Err(io::Error::other(FrameError::TooShort(length)));
        }
        let Some(body) = input.get(HEADER_LEN..length) else {
            return Ok(None);
        };
        let (seq, code) = (Seq(seq), i32::from_be_bytes([r0, r1, r2, r3]));
        let event = match Kind(u16::from_be_bytes([k0, k1])) {
            // A partial multicast may still come: the node that was skipped can be another.
            Kind::REPLY if code != result::OK && code != result::PARTIAL => {
                seq.number().map_or(Event::Other, |number| Event::Failed {
                    number: number & !UUID_VARIANT,
                    code,
                })
            }
            Kind::REPLY if seq.0[TAG_DIGIT] == b'0' + MULTICAST_TAG as u8 => Event::Other,
            Kind::REPLY | Kind::MULTICAST => {
                Event::Arrived(topic::split_body(body).map_err(io::Error::other)?.1)
            }
            Kind::UNICAST => {
                self.frame(Kind::REPLY, &seq, [body], outbox);
                Event::Other
            }
            Kind::HEARTBEAT => Event::Pong,
            Kind::GOODBYE => {
                let reason = String::from_utf8_lossy(body);
                return Err(io::Error::other(format!("the node said: {}", reason.escape_debug())));
            }
            _ => Event::Other,
        };
        Ok(Some((event, length)))
    }
}

#[cfg(test)]
mod tests {
    use amesh_protocol::sdk::Frame;

    use super::*;

    /// Keeps each write apart, as TLS would.
    #[derive(Default)]
    struct Records(Vec<Vec<u8>>);

    impl io::Write for Records {
        fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
            self.0.push(bytes.to_vec());
            Ok(bytes.len())
        }

        fn flush(&mut self) -> io::Result<()> {
            Ok(())
        }
    }

    fn records(write: impl FnOnce(&mut Outbox)) -> Vec<Vec<u8>> {
        let (mut outbox, mut records) = (Outbox::default(), Records::default());
        write(&mut outbox);
        outbox.write_to(&mut records).unwrap();
        records.0
    }

    fn frame(write: impl FnOnce(&mut Outbox)) -> Frame {
        Frame::decode(&mut records(write)[0][..].into(), usize::MAX).unwrap().unwrap()
    }

    fn bytes(frame: &Frame) -> Vec<u8> {
        [&frame.header()[..], &frame.body].concat()
    }

    #[test]
    fn only_stock_mode_has_a_record_per_frame_and_uuids() {
        for (stock, expected) in [(false, 1), (true, 3)] {
            let wire = SdkWire::new(stock);
            let send = |outbox: &mut Outbox| wire.multicast("t", &Payload::bare(1), outbox);
            assert_eq!(records(|outbox| (0..3).for_each(|_| send(outbox))).len(), expected);
            assert_eq!(frame(send).seq.is_random_uuid(), stock);
        }
    }

    #[test]
    fn a_request_is_echoed_once_it_is_whole() {
        let (wire, payload) = (SdkWire::new(false), Payload::bare(7));
        let request = bytes(&frame(|outbox| wire.request("t", &payload, outbox)));
        let reply = bytes(&frame(|outbox| {
            for cut in 0..request.len() {
                assert_eq!(wire.decode(&request[..cut], outbox).unwrap(), None);
            }
            wire.decode(&request, outbox).unwrap();
        }));
        let decoded = wire.decode(&reply, &mut Outbox::default()).unwrap();
        assert_eq!(decoded, Some((Event::Arrived(&payload.stamp.to_bytes()), reply.len())));
    }

    #[test]
    fn a_receipt_is_not_an_arrival_and_a_refusal_names_its_message() {
        let wire = SdkWire::new(true);
        let sent = frame(|outbox| wire.multicast("t", &Payload::bare(7), outbox));
        for (answer, event) in [
            (Frame::new(Kind::REPLY, sent.seq, sent.body), Event::Other),
            (Frame::failure(sent.seq, result::PARTIAL), Event::Other),
            (Frame::failure(sent.seq, 103), Event::Failed { number: 7, code: 103 }),
        ] {
            let answer = bytes(&answer);
            assert_eq!(wire.decode(&answer, &mut Outbox::default()).unwrap().unwrap().0, event);
        }
    }
}
