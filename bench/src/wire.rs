//! The seam between the load generator and a protocol.

use std::io;

use crate::payload::Payload;

/// One connection's protocol, as bytes in and bytes out.
pub trait Wire {
    /// Says what the protocol wants said first, if anything.
    fn greet(&self, _outbox: &mut Outbox) {}

    /// Sets the topics that this connection receives.
    fn subscribe(&mut self, topics: &[String], outbox: &mut Outbox);

    /// Sends to every subscriber of `topic`.
    fn multicast(&self, topic: &str, payload: &Payload, outbox: &mut Outbox);

    /// Asks a subscriber of `topic` for an echo.
    fn request(&self, topic: &str, payload: &Payload, outbox: &mut Outbox);

    /// Asks the server for an [`Event::Pong`].
    fn ping(&self, outbox: &mut Outbox);

    /// Reads the first message of `input`, if it is whole, and says how long it was.
    /// A request is echoed on the spot.
    fn decode<'a>(&self, input: &'a [u8], outbox: &mut Outbox) -> Decoded<'a>;
}

/// An event and the bytes that it took, or `None` if more input is needed.
pub type Decoded<'a> = io::Result<Option<(Event<'a>, usize)>>;

/// What a server sent.
#[derive(Clone, Copy, PartialEq, Eq, Debug)]
pub enum Event<'a> {
    /// The payload of a multicast, or of the reply to a request.
    Arrived(&'a [u8]),
    /// The server gave up on one of our messages.
    Failed {
        /// That message's number.
        number: u64,
        /// The server's result code.
        code: i32,
    },
    /// The answer to [`Wire::ping`].
    Pong,
    /// Nothing to count: a receipt, or a request that has been echoed.
    Other,
}

/// Plain text that waits to be encrypted in one go.
#[derive(Default)]
pub struct Outbox {
    bytes: Vec<u8>,
    record_ends: Vec<usize>,
}

impl Outbox {
    /// Appends `parts`.
    #[inline]
    pub fn put<const N: usize>(&mut self, parts: [&[u8]; N]) {
        for part in parts {
            self.bytes.extend_from_slice(part);
        }
    }

    /// Makes whatever comes next start a new TLS record.
    pub fn end_record(&mut self) {
        self.record_ends.push(self.bytes.len());
    }

    /// How many bytes wait.
    pub fn size(&self) -> usize {
        self.bytes.len()
    }

    /// Empties itself into `sink`, with one write for each run of bytes that may share a record.
    pub fn write_to(&mut self, sink: &mut impl io::Write) -> io::Result<()> {
        let mut start = 0;
        for end in self.record_ends.drain(..).chain([self.bytes.len()]) {
            sink.write_all(&self.bytes[start..end])?;
            start = end;
        }
        self.bytes.clear();
        Ok(())
    }
}
