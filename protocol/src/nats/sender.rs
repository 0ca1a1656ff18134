//! The headers that the node adds: a message's sender, and a stored message's ID.

use crate::amop::{Headers, Message, Sender, durable::DeliveryInfo, headers::VERSION};

/// No header that starts so, in any letter case, is passed on from a client.
const PREFIX: &[u8] = b"Amesh-";

/// `headers` with the sender's in place of any that look like them.
pub(super) fn with_sender(headers: &Headers, sender: Option<&Sender>) -> Headers {
    with_ours(headers, &sender.map(sender_lines).unwrap_or_default())
}

/// A stored message's headers, with its ID and how often it has come.
pub(super) fn with_stored(message: &Message, info: &DeliveryInfo, names_sender: bool) -> Headers {
    let mut ours = format!("Amesh-Deliveries: {}\r\n", info.deliveries);
    if let Some(sender) = &message.sender {
        ours += &format!("Amesh-Id: {}\r\n", info.id.text(sender.node_id()));
        ours.extend(names_sender.then(|| sender_lines(sender)));
    }
    with_ours(&message.headers, &ours)
}

fn sender_lines(sender: &Sender) -> String {
    let mut lines =
        format!("Amesh-Node: {}\r\nAmesh-Node-Id: {}\r\n", sender.node(), sender.node_id());
    lines.extend(sender.client().map(|client| format!("Amesh-Client: {client}\r\n")));
    lines
}

/// The block is written anew from its lines, so that no client can split it in another way, and ours
/// come last, so that no folded line can extend them.
fn with_ours(headers: &Headers, ours: &str) -> Headers {
    let mut lines = headers.lines().peekable();
    let status = lines
        .next_if(|line| line.starts_with(VERSION))
        .filter(|line| !is_ours(line))
        .unwrap_or(VERSION);
    let mut block = Vec::with_capacity(headers.block().len() + ours.len() + 16);
    for line in [status].into_iter().chain(lines) {
        if !is_ours(line) {
            block.extend_from_slice(line);
            block.extend_from_slice(b"\r\n");
        }
    }
    Headers::from_own_block([&block, ours.as_bytes(), b"\r\n"].concat())
}

/// Some clients trim any Unicode space from a name, and some read a header on the first line.
fn is_ours(line: &[u8]) -> bool {
    let line = line.strip_prefix(VERSION).unwrap_or(line);
    let start = line.iter().position(u8::is_ascii_alphanumeric).unwrap_or(line.len());
    line[start..].get(..PREFIX.len()).is_some_and(|name| name.eq_ignore_ascii_case(PREFIX))
}
