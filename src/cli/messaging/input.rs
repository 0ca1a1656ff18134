//! The messages that `pub` and `request` send: an argument, or stdin.

use std::ffi::OsString;

use bytes::Bytes;
use tokio::io::{AsyncBufReadExt, AsyncReadExt, BufReader, Stdin};

use super::format::{Format, parse_record};
use crate::cli::Failure;

/// The most that JSON can make of one byte: `\u0000`.
const JSON_GROWTH: u64 = 6;

/// Room for a record's other members.
const JSON_OVERHEAD: u64 = 4096;

/// A source of messages.
pub struct Input {
    source: Source,
    /// How many more to give, if there is a limit.
    left: Option<u64>,
}

enum Source {
    /// The same message each time.
    Fixed(Bytes),
    Stdin(Reader),
}

struct Reader {
    stdin: BufReader<Stdin>,
    format: Format,
    max_message: u64,
    lines: u64,
}

impl Input {
    /// A single message is repeated `count` times; a stream of them is cut after `count`.
    pub async fn open(
        message: Option<OsString>,
        format: Format,
        count: Option<u64>,
        max_message: usize,
    ) -> Result<Self, Failure> {
        let stdin = BufReader::with_capacity(64 << 10, tokio::io::stdin());
        let mut reader = Reader { stdin, format, max_message: max_message as u64, lines: 0 };
        let message = match message {
            Some(message) => message.into_encoded_bytes(),
            None if format.raw => reader.all().await?,
            None => return Ok(Self { source: Source::Stdin(reader), left: count }),
        };
        Ok(Self { source: Source::Fixed(message.into()), left: count.or(Some(1)) })
    }

    pub async fn next(&mut self) -> Result<Option<Bytes>, Failure> {
        match &mut self.left {
            Some(0) => return Ok(None),
            Some(left) => *left -= 1,
            None => {}
        }
        match &mut self.source {
            Source::Fixed(message) => Ok(Some(message.clone())),
            Source::Stdin(reader) => Ok(reader.next().await?.map(Bytes::from)),
        }
    }
}

impl Reader {
    async fn all(&mut self) -> Result<Vec<u8>, Failure> {
        let mut message = Vec::new();
        let mut stdin = (&mut self.stdin).take(self.max_message.saturating_add(1));
        stdin.read_to_end(&mut message).await.map_err(unreadable)?;
        if message.len() as u64 > self.max_message {
            return Err(self.too_long("stdin"));
        }
        Ok(message)
    }

    async fn next(&mut self) -> Result<Option<Vec<u8>>, Failure> {
        if !self.format.json {
            return self.line(self.max_message).await;
        }
        let limit = self.max_message.saturating_mul(JSON_GROWTH).saturating_add(JSON_OVERHEAD);
        while let Some(line) = self.line(limit).await? {
            if !line.trim_ascii().is_empty() {
                let fault =
                    |cause| Failure::usage(format!("line {} of stdin: {cause}", self.lines));
                return parse_record(&line).map(Some).map_err(fault);
            }
        }
        Ok(None)
    }

    /// Takes off the `\n` and nothing else, since a payload is not ours to tidy.
    async fn line(&mut self, limit: u64) -> Result<Option<Vec<u8>>, Failure> {
        let mut line = Vec::new();
        let mut stdin = (&mut self.stdin).take(limit.saturating_add(1));
        if stdin.read_until(b'\n', &mut line).await.map_err(unreadable)? == 0 {
            return Ok(None);
        }
        self.lines += 1;
        line.pop_if(|last| *last == b'\n');
        if line.len() as u64 > limit {
            return Err(self.too_long(&format!("line {} of stdin", self.lines)));
        }
        Ok(Some(line))
    }

    fn too_long(&self, what: &str) -> Failure {
        Failure::usage(format!("{what} is over the {} bytes of --max-message", self.max_message))
    }
}

fn unreadable(error: std::io::Error) -> Failure {
    Failure::other(format!("cannot read stdin: {error}"))
}
