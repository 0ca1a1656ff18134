//! The server's side of WebSocket, on buffers. tungstenite does the parsing and the checks.

use std::io::{self, Cursor, Read, Write};

use bytes::{Buf, Bytes, BytesMut};
pub use tungstenite::protocol::frame::coding::CloseCode;
use tungstenite::{
    Message,
    handshake::{
        machine::TryParse,
        server::{Request, create_response, write_response},
    },
    protocol::{
        CloseFrame, Role, WebSocketConfig, WebSocketContext,
        frame::{
            Frame, FrameHeader,
            coding::{Data, OpCode},
        },
    },
};

/// The first bytes of every upgrade request.
pub const UPGRADE_START: &[u8] = b"GET ";
/// The longest upgrade request.
pub const MAX_UPGRADE_LEN: usize = 8 << 10;
/// The longest payload of a ping, a pong or a close frame.
const MAX_CONTROL_LEN: usize = 125;
/// How much of a later fragment tungstenite takes at once.
const FRAGMENT_BUFFER: usize = 4 << 10;

/// Why a connection cannot be read any further.
#[derive(Debug, thiserror::Error)]
pub enum WebSocketError {
    /// The upgrade request is over [`MAX_UPGRADE_LEN`].
    #[error("the HTTP request is over {MAX_UPGRADE_LEN} bytes long")]
    UpgradeTooLong,
    /// A message is over the limit, with all its fragments.
    #[error("a WebSocket message claims {length} bytes, over the limit of {limit}")]
    TooLong {
        /// What its headers claim so far.
        length: u64,
        /// What is allowed.
        limit: usize,
    },
    /// A text message came.
    #[error("a WebSocket message is text, where only binary ones have a meaning")]
    Text,
    /// The client broke a rule of HTTP or of WebSocket.
    #[error("{0}")]
    Protocol(#[from] tungstenite::Error),
}

impl WebSocketError {
    /// What the close frame says.
    pub fn close_code(&self) -> CloseCode {
        match self {
            Self::TooLong { .. } => CloseCode::Size,
            Self::Text => CloseCode::Unsupported,
            Self::UpgradeTooLong | Self::Protocol(_) => CloseCode::Protocol,
        }
    }
}

/// Takes the upgrade request from `input` once it is whole, and returns the response.
pub fn upgrade(input: &mut BytesMut) -> Result<Option<Bytes>, WebSocketError> {
    let Some((length, request)) = Request::try_parse(&input[..input.len().min(MAX_UPGRADE_LEN)])?
    else {
        let has_room = input.len() < MAX_UPGRADE_LEN;
        return if has_room { Ok(None) } else { Err(WebSocketError::UpgradeTooLong) };
    };
    let mut response = Vec::new();
    write_response(&mut response, &create_response(&request)?)?;
    input.advance(length);
    Ok(Some(response.into()))
}

/// The response that refuses an upgrade. `status` is a number and its phrase.
pub fn refusal(status: &str, reason: &str) -> Bytes {
    let headers = "Connection: close\r\nContent-Type: text/plain; charset=utf-8";
    let length = reason.len() + 1;
    format!("HTTP/1.1 {status}\r\n{headers}\r\nContent-Length: {length}\r\n\r\n{reason}\n").into()
}

/// What a client has sent.
#[derive(Clone, PartialEq, Eq, Debug)]
pub enum Event {
    /// A whole binary message.
    Message(Bytes),
    /// A ping, which is owed a [`pong`] with this payload.
    Ping(Bytes),
    /// A close frame, which is owed a [`close`].
    Close,
}

/// Turns a client's frames into messages.
///
/// tungstenite is given only whole frames, so that the caller can budget for one as it comes. It is
/// kept only while a message is in fragments, because its buffers never shrink.
pub struct Decoder {
    limit: usize,
    reassembly: Option<Box<WebSocketContext>>,
    /// The bytes of the fragments so far.
    reassembled: usize,
}

impl Decoder {
    /// A decoder of messages up to `limit` bytes.
    pub fn new(limit: usize) -> Self {
        Self { limit, reassembly: None, reassembled: 0 }
    }

    /// Takes frames from `input` up to the next event. A length over the limit is an error as soon as
    /// its header is there.
    pub fn decode(&mut self, input: &mut BytesMut) -> Result<Option<Event>, WebSocketError> {
        while let Some(next) = self.peek(input)?.filter(|next| next.wire_len <= input.len()) {
            let is_fragment = !next.header.is_final;
            let mut context = self.reassembly.take().unwrap_or_else(|| {
                let buffer = if is_fragment { FRAGMENT_BUFFER } else { next.wire_len };
                let config = WebSocketConfig::default()
                    .read_buffer_size(buffer)
                    .max_frame_size(None)
                    .max_message_size(None);
                Box::new(WebSocketContext::new(Role::Server, Some(config)))
            });
            let outcome = context.read(&mut OneFrame(&input[..next.wire_len]));
            input.advance(next.wire_len);
            if let OpCode::Data(_) = next.header.opcode {
                // An empty fragment counts too, or a message could go on for ever.
                self.reassembled =
                    if is_fragment { self.reassembled + next.payload_len.max(1) } else { 0 };
            }
            self.reassembly = (self.reassembled > 0).then_some(context);
            match outcome {
                Ok(Message::Binary(message)) => return Ok(Some(Event::Message(message))),
                Ok(Message::Ping(payload)) => return Ok(Some(Event::Ping(payload))),
                Ok(Message::Close(_)) => return Ok(Some(Event::Close)),
                Ok(Message::Text(_)) => return Err(WebSocketError::Text),
                Ok(Message::Pong(_) | Message::Frame(_)) => {}
                Err(tungstenite::Error::Io(error)) if error.kind() == io::ErrorKind::WouldBlock => {
                }
                Err(error) => return Err(error.into()),
            }
        }
        Ok(None)
    }

    /// Of the frame that `input` starts with: its length on the wire, if its header has come.
    pub fn next_frame_len(&self, input: &[u8]) -> Option<usize> {
        Some(self.peek(input).ok()??.wire_len)
    }

    /// The bytes that it holds of a message in fragments.
    pub fn reassembled(&self) -> usize {
        self.reassembled
    }

    fn peek(&self, input: &[u8]) -> Result<Option<NextFrame>, WebSocketError> {
        let mut cursor = Cursor::new(input);
        let Some((header, payload_len)) = FrameHeader::parse(&mut cursor)? else { return Ok(None) };
        let (length, limit) = match header.opcode {
            OpCode::Data(_) => (payload_len.saturating_add(self.reassembled as u64), self.limit),
            OpCode::Control(_) => (payload_len, MAX_CONTROL_LEN),
        };
        if length > limit as u64 {
            return Err(WebSocketError::TooLong { length, limit });
        }
        let payload_len = payload_len as usize;
        Ok(Some(NextFrame {
            header,
            payload_len,
            wire_len: cursor.position() as usize + payload_len,
        }))
    }
}

struct NextFrame {
    header: FrameHeader,
    payload_len: usize,
    wire_len: usize,
}

/// A stream that has one frame to read. What tungstenite answers by itself is dropped: the caller
/// queues those answers, since they must not fall inside a message that it is writing.
struct OneFrame<'a>(&'a [u8]);

impl Read for OneFrame<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        if self.0.is_empty() { Err(io::ErrorKind::WouldBlock.into()) } else { self.0.read(buffer) }
    }
}

impl Write for OneFrame<'_> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        Ok(bytes.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

/// Appends the header of a binary message of `length` bytes, in one frame.
pub fn put_message_header(output: &mut Vec<u8>, length: usize) {
    let header = FrameHeader { opcode: OpCode::Data(Data::Binary), ..FrameHeader::default() };
    header.format(length as u64, output).expect("a vector takes everything");
}

/// A ping frame.
pub fn ping() -> Bytes {
    encode(Frame::ping(Bytes::new()))
}

/// The answer to a ping.
pub fn pong(payload: Bytes) -> Bytes {
    encode(Frame::pong(payload))
}

/// A close frame, with as much of `reason` as fits.
pub fn close(code: CloseCode, reason: &str) -> Bytes {
    let fitting = (0..=MAX_CONTROL_LEN - 2).rev().find_map(|end| reason.get(..end));
    encode(Frame::close(Some(CloseFrame { code, reason: fitting.unwrap_or_default().into() })))
}

fn encode(frame: Frame) -> Bytes {
    let mut bytes = Vec::new();
    frame.format(&mut bytes).expect("a vector takes everything");
    bytes.into()
}
