//! The messages of tunnels on a link. They belong to one connection, and are never resent.

use bytes::{Buf, BufMut, Bytes};

use super::Route;
use crate::{
    compact::Malformed,
    identity::NodeId,
    link::{Packet, reserved},
    text::steers_terminal,
};

const OPEN: u8 = 0;
const DATA: u8 = 1;
const LAST_DATA: u8 = 2;
const CREDIT: u8 = 3;
const CLOSE: u8 = 4;

/// The most characters of a cause.
const MAX_CAUSE: usize = 160;

/// One message about one tunnel.
#[derive(Clone, PartialEq, Eq, Debug)]
pub enum Frame {
    /// Opens it. Each side may send [`Window::INITIAL`](super::Window::INITIAL) bytes at once.
    Open(Route),
    /// Bytes of its stream.
    Data {
        /// The bytes.
        bytes: Bytes,
        /// They have used up the sender's credit.
        is_blocked: bool,
    },
    /// The receiver of this may send so many more bytes.
    Credit(u32),
    /// Ends it in both directions. The cause is empty if one of its ends has closed it.
    Close(String),
}

impl Frame {
    /// The bytes before the data.
    pub const HEADER_LEN: usize = 5;
    /// The longest frame but for data, which fits one packet.
    pub const MAX_LEN: usize = 1024;

    /// Appends the packets of the frame for the tunnel with `number`.
    pub fn encode(&self, number: u32, packet_size: usize, output: &mut Vec<u8>) {
        let mut body = header(self.kind(), number).to_vec();
        match self {
            Self::Open(route) => {
                for id in route.nodes() {
                    body.push(id.as_bytes().len() as u8);
                    body.extend_from_slice(id.as_bytes());
                }
            }
            Self::Data { bytes, .. } => body.extend_from_slice(bytes),
            Self::Credit(bytes) => body.put_u32(*bytes),
            Self::Close(cause) => {
                body.extend(String::from_iter(cause.chars().take(MAX_CAUSE)).bytes())
            }
        }
        let mut rest = Bytes::from(body);
        while !rest.is_empty() {
            let data = rest.split_to(packet_size.min(rest.len()));
            Packet::Msg { channel: reserved::TUNNEL, eof: rest.is_empty(), data }.encode(output);
        }
    }

    /// Gives `write` all that comes before `length` bytes of data in their packet.
    #[inline]
    pub fn data_header(number: u32, length: usize, is_blocked: bool, mut write: impl FnMut(&[u8])) {
        Packet::msg_header(reserved::TUNNEL, Self::HEADER_LEN + length, &mut write);
        write(&header(if is_blocked { LAST_DATA } else { DATA }, number));
    }

    /// Reads a frame, and the number of its tunnel. One of an unknown kind is `None`.
    pub fn parse(mut body: Bytes) -> Result<Option<(u32, Self)>, Malformed> {
        let malformed = || Malformed("a tunnel's frame is cut short, or has a bad route".into());
        let (kind, number) =
            body.try_get_u8().ok().zip(body.try_get_u32().ok()).ok_or_else(malformed)?;
        let frame = match kind {
            OPEN => Self::Open(parse_route(&body).ok_or_else(malformed)?),
            DATA | LAST_DATA => Self::Data { bytes: body, is_blocked: kind == LAST_DATA },
            CREDIT => Self::Credit(body.try_get_u32().map_err(|_| malformed())?),
            CLOSE => {
                let text = String::from_utf8_lossy(&body);
                Self::Close(
                    text.chars().filter(|&it| !steers_terminal(it)).take(MAX_CAUSE).collect(),
                )
            }
            _ => return Ok(None),
        };
        Ok(Some((number, frame)))
    }

    fn kind(&self) -> u8 {
        match self {
            Self::Open(_) => OPEN,
            Self::Data { is_blocked: false, .. } => DATA,
            Self::Data { is_blocked: true, .. } => LAST_DATA,
            Self::Credit(_) => CREDIT,
            Self::Close(_) => CLOSE,
        }
    }
}

fn header(kind: u8, number: u32) -> [u8; Frame::HEADER_LEN] {
    let [a, b, c, d] = number.to_be_bytes();
    [kind, a, b, c, d]
}

fn parse_route(mut rest: &[u8]) -> Option<Route> {
    let mut nodes = Vec::new();
    while let Some(&length) = rest.split_off_first() {
        nodes.push(NodeId::from_bytes(rest.split_off(..usize::from(length))?).ok()?);
    }
    Route::new(nodes)
}
