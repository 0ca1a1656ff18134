//! How messages look on stdin and stdout, and writing them to stdout.

use std::{
    borrow::Cow,
    io::{self, IsTerminal},
};

use base64::{Engine, engine::general_purpose::STANDARD as BASE64};
use serde::Serialize;
use tokio::io::AsyncWriteExt;

use crate::{
    NodeId, calendar,
    cli::{Failure, printable, terminal::printable_json},
    client::{DurableMessage, Headers, Sender},
};

/// Bytes gathered for one write to stdout.
const BATCH: usize = 64 << 10;

/// With neither option, a message is a line.
#[derive(Clone, Copy, Debug, clap::Args)]
pub struct Format {
    /// A message is a line of JSON, with "payload" for text or "payload_base64" for other bytes
    #[arg(long)]
    pub json: bool,

    /// Bytes as they are: all of stdin is one message, and no newline is added on stdout
    #[arg(long, conflicts_with = "json")]
    pub raw: bool,
}

/// A message as `--json` prints it.
#[derive(Serialize)]
struct Record<'a> {
    topic: &'a str,
    kind: &'a str,
    #[serde(flatten)]
    stored: Option<Stored>,
    #[serde(skip_serializing_if = "Option::is_none")]
    payload: Option<&'a str>,
    #[serde(skip_serializing_if = "Option::is_none")]
    payload_base64: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    from: Option<Origin<'a>>,
    /// Pairs, since a name may be repeated.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    headers: Vec<[Cow<'a, str>; 2]>,
}

/// What is known of a message from a store.
#[derive(Serialize)]
struct Stored {
    id: String,
    stored_at: String,
    deliveries: u32,
}

#[derive(Serialize)]
struct Origin<'a> {
    node: &'a str,
    node_id: NodeId,
    client: Option<&'a str>,
}

/// Writes messages to stdout, from another thread, so that a slow reader stops no heartbeat.
pub struct Output {
    format: Format,
    is_terminal: bool,
    buffer: Vec<u8>,
    stdout: tokio::io::Stdout,
}

impl Output {
    pub fn new(format: Format) -> Self {
        let is_terminal = io::stdout().is_terminal();
        Self { format, is_terminal, buffer: Vec::new(), stdout: tokio::io::stdout() }
    }

    /// Adds a message to what the next flush writes. `kind` is for `--json`.
    pub fn push(
        &mut self,
        topic: &str,
        kind: &str,
        payload: &[u8],
        headers: &Headers,
        sender: Option<&Sender>,
    ) {
        self.write(payload, || Record::new(topic, kind, payload, headers, sender));
    }

    /// The same for a message from a store.
    pub fn push_stored(&mut self, message: &DurableMessage) {
        let (payload, sender) = (message.payload(), Some(message.sender()));
        self.write(payload, || {
            let (id, stored_at) = (message.id(), calendar::time(message.stored_at()));
            let stored = Some(Stored { id, stored_at, deliveries: message.deliveries() });
            Record {
                stored,
                ..Record::new(message.topic(), "multicast", payload, message.headers(), sender)
            }
        });
    }

    fn write<'a>(&mut self, payload: &[u8], record: impl FnOnce() -> Record<'a>) {
        if self.format.json {
            let json = serde_json::to_string(&record()).expect("strings always serialise");
            self.buffer.extend_from_slice(printable_json(json).as_bytes());
        } else if self.is_terminal {
            push_escaped(&mut self.buffer, payload);
        } else {
            self.buffer.extend_from_slice(payload);
        }
        if !self.format.raw || self.is_terminal {
            self.buffer.push(b'\n');
        }
    }

    pub fn is_full(&self) -> bool {
        self.buffer.len() >= BATCH
    }

    pub async fn flush(&mut self) -> Result<(), Failure> {
        if !self.buffer.is_empty() {
            self.stdout.write_all(&self.buffer).await.map_err(Failure::stdout)?;
            self.stdout.flush().await.map_err(Failure::stdout)?;
            self.buffer.clear();
        }
        Ok(())
    }
}

fn push_escaped(buffer: &mut Vec<u8>, payload: &[u8]) {
    for chunk in payload.utf8_chunks() {
        buffer.extend_from_slice(printable(chunk.valid()).as_bytes());
        buffer.extend(chunk.invalid().escape_ascii());
    }
}

impl<'a> Record<'a> {
    fn new(
        topic: &'a str,
        kind: &'a str,
        payload: &'a [u8],
        headers: &'a Headers,
        sender: Option<&'a Sender>,
    ) -> Self {
        let text = str::from_utf8(payload).ok();
        let payload_base64 = text.is_none().then(|| BASE64.encode(payload));
        let from =
            sender.map(|it| Origin { node: it.node(), node_id: it.node_id(), client: it.client() });
        let headers = headers
            .iter()
            .map(|(name, value)| [name, value].map(String::from_utf8_lossy))
            .collect();
        Self { topic, kind, stored: None, payload: text, payload_base64, from, headers }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::cli::messaging::json_input::parse_record;

    #[test]
    fn a_terminal_is_shown_text_and_nothing_that_it_would_obey() {
        let mut shown = Vec::new();
        push_escaped(&mut shown, &["价格\x1b[2J\r\n\u{9b}".as_bytes(), b"\xff\x9b"].concat());
        assert_eq!(str::from_utf8(&shown).unwrap(), r"价格\u{1b}[2J\r\n\u{9b}\xff\x9b");
    }

    #[test]
    fn json_carries_any_bytes_on_one_harmless_line() {
        for payload in [&b""[..], "价格\n\x7f\u{9b}\u{202e}\"".as_bytes(), b"\xff\x00\n"] {
            let mut output = Output::new(Format { json: true, raw: false });
            output.push("a\u{85}", "multicast", payload, &Headers::new(), None);
            let line = output.buffer.strip_suffix(b"\n").unwrap().to_vec();
            let text = str::from_utf8(&line).unwrap();
            assert_eq!(printable(text), text);
            assert_eq!(parse_record(&line).unwrap(), payload);
        }
    }
}
