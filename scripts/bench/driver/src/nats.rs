//! The NATS client protocol as a [`Wire`].

use std::{io, ops::Range};

use amesh_bench::{
    payload::Payload,
    wire::{Decoded, Event, Outbox, Wire},
};

const CRLF: &[u8] = b"\r\n";

/// A client's side of the NATS protocol.
pub struct Nats {
    /// Replies come to this one short subject: the cheapest way for the server to route them.
    inbox: Option<String>,
    /// The IDs of the current subscriptions. The inbox has ID 0.
    subscriptions: Range<usize>,
    /// Whether it logs in to the account that has a route of its own.
    is_urgent: bool,
}

impl Nats {
    /// A client that makes requests, and so needs an inbox.
    pub fn publisher() -> Self {
        Self { inbox: Some(format!("_INBOX.{:08x}", fastrand::u32(..))), ..Self::subscriber() }
    }

    /// A client that costs the server no more subscriptions than it has topics.
    pub fn subscriber() -> Self {
        Self { inbox: None, subscriptions: 1..1, is_urgent: false }
    }

    /// The same in the urgent account.
    pub fn urgent(self) -> Self {
        Self { is_urgent: true, ..self }
    }
}

impl Wire for Nats {
    fn greet(&self, outbox: &mut Outbox) {
        outbox.put([
            br#"CONNECT {"verbose":false,"pedantic":false,"echo":false,"protocol":1"#,
            if self.is_urgent { br#","user":"high","pass":"high"}"# } else { b"}" },
            CRLF,
        ]);
        if let Some(inbox) = &self.inbox {
            outbox.put([b"SUB ", inbox.as_bytes(), b" 0\r\n"]);
        }
    }

    fn subscribe(&mut self, topics: &[String], outbox: &mut Outbox) {
        let first = self.subscriptions.end;
        for (id, topic) in (first..).zip(topics) {
            outbox.put([format!("SUB {topic} {id}\r\n").as_bytes()]);
        }
        for id in std::mem::replace(&mut self.subscriptions, first..first + topics.len()) {
            outbox.put([format!("UNSUB {id}\r\n").as_bytes()]);
        }
    }

    fn multicast(&self, topic: &str, payload: &Payload, outbox: &mut Outbox) {
        outbox.put([b"PUB ", topic.as_bytes()]);
        put_payload(payload, outbox);
    }

    fn request(&self, topic: &str, payload: &Payload, outbox: &mut Outbox) {
        let inbox = self.inbox.as_ref().expect("only the publisher makes requests");
        outbox.put([b"PUB ", topic.as_bytes(), b" ", inbox.as_bytes()]);
        put_payload(payload, outbox);
    }

    fn ping(&self, outbox: &mut Outbox) {
        outbox.put([b"PING\r\n"]);
    }

    fn decode<'a>(&self, input: &'a [u8], outbox: &mut Outbox) -> Decoded<'a> {
        let Some(end) = memchr::memchr(b'\n', input) else {
            return Ok(None);
        };
        let (line, rest) = input.split_at(end + 1);
        let event = match line.trim_ascii_end() {
            [b'M', b'S', b'G', b' ', fields @ ..] => {
                let Header { reply_to, digits, size } =
                    Header::parse(fields).ok_or_else(|| refuse(line))?;
                let Some(tail) = rest.get(..size + CRLF.len()) else {
                    return Ok(None);
                };
                let event = if let Some(subject) = reply_to {
                    outbox.put([b"PUB ", subject, b" ", digits, CRLF, tail]);
                    Event::Other
                } else {
                    Event::Arrived(&tail[..size])
                };
                return Ok(Some((event, line.len() + tail.len())));
            }
            b"PING" => {
                outbox.put([b"PONG\r\n"]);
                Event::Other
            }
            b"PONG" => Event::Pong,
            [b'I', b'N', b'F', b'O', ..] => Event::Other,
            _ => return Err(refuse(line)),
        };
        Ok(Some((event, line.len())))
    }
}

fn put_payload(payload: &Payload, outbox: &mut Outbox) {
    let (mut digits, stamp) = (itoa::Buffer::new(), payload.stamp.to_bytes());
    outbox.put([
        b" ",
        digits.format(payload.size()).as_bytes(),
        CRLF,
        &stamp,
        payload.filler,
        CRLF,
    ]);
}

/// What matters of a `MSG` line: `subject id [reply-to] size`.
struct Header<'a> {
    reply_to: Option<&'a [u8]>,
    digits: &'a [u8],
    size: usize,
}

impl<'a> Header<'a> {
    fn parse(fields: &'a [u8]) -> Option<Self> {
        // From the end, so that the subject is never looked at. Only an ID starts with a digit.
        let mut fields = fields.rsplit(|&byte| byte == b' ');
        let (digits, before) = (fields.next()?, fields.next()?);
        let size = digits.iter().try_fold(0u32, |size, &digit| {
            size.checked_mul(10)?.checked_add(char::from(digit).to_digit(10)?)
        })?;
        let reply_to = (!before.first()?.is_ascii_digit()).then_some(before);
        Some(Self { reply_to, digits, size: size as usize })
    }
}

fn refuse(line: &[u8]) -> io::Error {
    io::Error::other(format!("the server said: {}", line.trim_ascii_end().escape_ascii()))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn decode(input: &[u8]) -> (Option<(Event<'_>, usize)>, Vec<u8>) {
        let (mut outbox, mut answer) = (Outbox::default(), Vec::new());
        let decoded = Nats::subscriber().decode(input, &mut outbox).unwrap();
        outbox.write_to(&mut answer).unwrap();
        (decoded, answer)
    }

    #[test]
    fn a_message_arrives_only_when_it_is_whole() {
        let message = b"MSG a.b 12 4\r\nx\r\ny\r\n";
        for cut in 0..message.len() {
            assert_eq!(decode(&message[..cut]), (None, vec![]));
        }
        assert_eq!(decode(message).0, Some((Event::Arrived(b"x\r\ny"), message.len())));
    }

    #[test]
    fn requests_and_pings_are_answered() {
        assert_eq!(decode(b"MSG a 1 _INBOX.7 2\r\nhi\r\n").1, b"PUB _INBOX.7 2\r\nhi\r\n");
        assert_eq!(decode(b"PING\r\n").1, b"PONG\r\n");
    }

    #[test]
    fn an_error_line_ends_the_connection() {
        let error = Nats::subscriber().decode(b"-ERR 'Slow Consumer'\r\n", &mut Outbox::default());
        assert!(error.unwrap_err().to_string().contains("Slow Consumer"));
    }
}
