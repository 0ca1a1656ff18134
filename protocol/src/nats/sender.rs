//! A message's sender, as headers.

use crate::amop::{Headers, Sender, headers::VERSION};

/// No header that starts so, in any letter case, is passed on from a client.
const PREFIX: &[u8] = b"Amesh-";

/// `headers` with the sender's in place of any that look like them.
///
/// The block is written anew from its lines, so that no client can split it in another way, and ours
/// come last, so that no folded line can extend them.
pub(super) fn with_sender(headers: &Headers, sender: Option<&Sender>) -> Headers {
    let mut lines = headers.lines().peekable();
    let status = lines
        .next_if(|line| line.starts_with(VERSION))
        .filter(|line| !is_ours(line))
        .unwrap_or(VERSION);
    let mut ours = String::new();
    if let Some(sender) = sender {
        ours = format!("Amesh-Node: {}\r\nAmesh-Node-Id: {}\r\n", sender.node(), sender.node_id());
        ours.extend(sender.client().map(|client| format!("Amesh-Client: {client}\r\n")));
    }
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
