//! The messages that `pub` and `request` send: an argument, or stdin.

use std::ffi::OsString;

use bytes::Bytes;
use tokio::io::{AsyncBufReadExt, AsyncReadExt, BufReader, Stdin};

use super::{
    format::Format,
    input_error::{too_long, unreadable},
    json_input::JsonInput,
};
use crate::cli::Failure;

/// A source of messages.
pub struct Input {
    source: Source,
    /// How many more to give, if there is a limit.
    left: Option<u64>,
}

enum Source {
    /// The same message each time.
    Fixed(Bytes),
    Lines(Reader),
    Json(JsonInput<BufReader<Stdin>>),
}

struct Reader {
    stdin: BufReader<Stdin>,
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
        let mut reader = Reader { stdin, max_message: max_message as u64, lines: 0 };
        let message = match message {
            Some(message) => message.into_encoded_bytes(),
            None if format.raw => reader.all().await?,
            None if format.json => {
                let records = JsonInput::new(reader.stdin, reader.max_message);
                return Ok(Self { source: Source::Json(records), left: count });
            }
            None => return Ok(Self { source: Source::Lines(reader), left: count }),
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
            Source::Lines(reader) => Ok(reader.line().await?.map(Bytes::from)),
            Source::Json(records) => Ok(records.next().await?.map(Bytes::from)),
        }
    }
}

impl Reader {
    async fn all(&mut self) -> Result<Vec<u8>, Failure> {
        let mut message = Vec::new();
        let mut stdin = (&mut self.stdin).take(self.max_message.saturating_add(1));
        stdin.read_to_end(&mut message).await.map_err(unreadable)?;
        if message.len() as u64 > self.max_message {
            return Err(too_long("stdin", self.max_message));
        }
        Ok(message)
    }

    /// Takes off the `\n` and nothing else, so that the payload is unchanged.
    async fn line(&mut self) -> Result<Option<Vec<u8>>, Failure> {
        let mut line = Vec::new();
        let mut stdin = (&mut self.stdin).take(self.max_message.saturating_add(1));
        if stdin.read_until(b'\n', &mut line).await.map_err(unreadable)? == 0 {
            return Ok(None);
        }
        self.lines += 1;
        line.pop_if(|last| *last == b'\n');
        if line.len() as u64 > self.max_message {
            return Err(too_long(&format!("line {} of stdin", self.lines), self.max_message));
        }
        Ok(Some(line))
    }
}
