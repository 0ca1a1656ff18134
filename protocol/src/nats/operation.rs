//! What a NATS client sends.

use bytes::{Buf, Bytes, BytesMut};
use smallvec::SmallVec;

use super::Fault;
use crate::amop::Headers;

/// The most bytes of arguments on one line.
pub const MAX_CONTROL_LINE: usize = 4096;

/// One operation. Its parts lie in the buffer that it was read from.
#[derive(Clone, PartialEq, Eq, Debug)]
#[expect(missing_docs, reason = "the names are the protocol's")]
pub enum Operation<'a> {
    Connect(&'a [u8]),
    /// PUB, or HPUB if `headers` is present.
    Publish {
        subject: &'a [u8],
        reply: Option<&'a [u8]>,
        headers: Option<&'a [u8]>,
    },
    Subscribe {
        subject: &'a [u8],
        group: Option<&'a [u8]>,
        sid: &'a [u8],
    },
    Unsubscribe {
        sid: &'a [u8],
        after: u64,
    },
    Ping,
    /// -ERR, after which the client is gone.
    Error,
    /// PONG, +OK and INFO, which need no answer.
    Other,
}

/// The start of a buffer.
#[derive(Debug)]
pub enum Decoded<'a> {
    /// An operation of `length` bytes. The last `payload` of them before its line end are its payload.
    #[expect(missing_docs, reason = "the variant's comment covers its fields")]
    Whole { operation: Operation<'a>, length: usize, payload: usize },
    /// More must come. Once a message's line is there, its whole length is known.
    Partial(Option<usize>),
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Name {
    Pub,
    Hpub,
    Sub,
    Unsub,
    Ping,
    Connect,
    Error,
    Other,
}

/// Each name, and whether a space must follow it. nats-server takes `PINGS` for `PING` too.
const NAMES: [(&[u8], Name, bool); 10] = [
    (b"PUB", Name::Pub, true),
    (b"HPUB", Name::Hpub, true),
    (b"SUB", Name::Sub, true),
    (b"UNSUB", Name::Unsub, true),
    (b"PING", Name::Ping, false),
    (b"PONG", Name::Other, false),
    (b"CONNECT", Name::Connect, false),
    (b"+OK", Name::Other, false),
    (b"INFO", Name::Other, false),
    (b"-ERR", Name::Error, true),
];

impl<'a> Operation<'a> {
    /// Reads the first operation of `input`. A fault is found as soon as its first byte is there.
    #[inline]
    pub fn decode(input: &'a [u8], max_payload: usize) -> Result<Decoded<'a>, Fault> {
        let Some((name, start)) = name_of(input)? else { return Ok(Decoded::Partial(None)) };
        // The limit does not count the space after the name, or the line's end.
        let window = &input[start..input.len().min(start + MAX_CONTROL_LINE + 3)];
        let Some(end) = window.iter().position(|&byte| byte == b'\n') else {
            let is_long = window.len() == MAX_CONTROL_LINE + 3;
            return if is_long { Err(Fault::LongLine) } else { Ok(Decoded::Partial(None)) };
        };
        let (line, length) = (window[..end].trim_ascii(), start + end + 1);
        if line.len() > MAX_CONTROL_LINE {
            return Err(Fault::LongLine);
        }
        let words =
            line.split(|byte| matches!(byte, b' ' | b'\t' | b'\r')).filter(|word| !word.is_empty());
        let mut words = SmallVec::<[&[u8]; 5]>::from_iter(words.take(5));
        let operation = match (name, &words[..]) {
            (Name::Pub | Name::Hpub, _) => {
                let mut size =
                    || words.pop().and_then(number).and_then(|it| usize::try_from(it).ok());
                let total = size().ok_or(Fault::Parser("a message needs its size"))?;
                let headers = (name == Name::Hpub).then(|| size().filter(|&it| it <= total));
                let headers =
                    headers.map(|it| it.ok_or(Fault::Parser("the size of the headers is wrong")));
                return Self::message(
                    &words,
                    headers.transpose()?,
                    total,
                    (input, length),
                    max_payload,
                );
            }
            (Name::Sub, &[subject, sid]) => Self::Subscribe { subject, group: None, sid },
            (Name::Sub, &[subject, group, sid]) => {
                Self::Subscribe { subject, group: Some(group), sid }
            }
            (Name::Sub, _) => {
                return Err(Fault::Parser("SUB takes a subject, an optional group and a sid"));
            }
            (Name::Unsub, &[sid]) => Self::Unsubscribe { sid, after: 0 },
            (Name::Unsub, &[sid, count]) => {
                Self::Unsubscribe { sid, after: number(count).unwrap_or(0) }
            }
            (Name::Unsub, _) => {
                return Err(Fault::Parser("UNSUB takes a sid and an optional count"));
            }
            (Name::Ping, _) => Self::Ping,
            (Name::Connect, _) => Self::Connect(line),
            (Name::Error, _) => Self::Error,
            (Name::Other, _) => Self::Other,
        };
        Ok(Decoded::Whole { operation, length, payload: 0 })
    }

    /// Removes a decoded operation from `input`, and returns its payload without copying that.
    #[inline]
    pub fn take(input: &mut BytesMut, length: usize, payload: usize) -> Bytes {
        if payload == 0 {
            input.advance(length);
            return Bytes::new();
        }
        input.advance(length - payload - 2);
        let payload = input.split_to(payload).freeze();
        input.advance(2);
        payload
    }

    /// `input` has the message's `total` bytes from `start`.
    #[inline]
    fn message(
        words: &[&'a [u8]],
        headers: Option<usize>,
        total: usize,
        (input, start): (&'a [u8], usize),
        max_payload: usize,
    ) -> Result<Decoded<'a>, Fault> {
        let (subject, reply) = match *words {
            [subject] => (subject, None),
            [subject, reply] => (subject, Some(reply)),
            _ => {
                return Err(Fault::Parser(
                    "a message takes a subject and an optional reply subject",
                ));
            }
        };
        if total > max_payload {
            return Err(Fault::LargePayload);
        }
        if headers > Some(Headers::MAX_LEN) {
            return Err(Fault::LargeHeaders);
        }
        let length = start.saturating_add(total).saturating_add(2);
        match input.get(length - 2..).unwrap_or_default() {
            [b'\r', b'\n', ..] => {}
            [] | [b'\r'] => return Ok(Decoded::Partial(Some(length))),
            _ => return Err(Fault::UnknownOperation),
        }
        let payload = total - headers.unwrap_or(0);
        let headers = headers.map(|size| &input[start..start + size]);
        Ok(Decoded::Whole { operation: Self::Publish { subject, reply, headers }, length, payload })
    }
}

/// The name that `input` starts with, and its length. `None` if that cannot be told yet.
#[inline]
fn name_of(input: &[u8]) -> Result<Option<(Name, usize)>, Fault> {
    for (text, name, needs_space) in NAMES {
        let common = text.len().min(input.len());
        if input[..common].eq_ignore_ascii_case(&text[..common]) {
            return match input.get(text.len()) {
                None => Ok(None),
                Some(byte) if needs_space && !matches!(byte, b' ' | b'\t') => {
                    Err(Fault::UnknownOperation)
                }
                Some(_) => Ok(Some((name, text.len()))),
            };
        }
    }
    Err(Fault::UnknownOperation)
}

#[inline]
fn number(digits: &[u8]) -> Option<u64> {
    digits.iter().try_fold(0_u64, |number, &digit| {
        number.checked_mul(10)?.checked_add(char::from(digit).to_digit(10)?.into())
    })
}
