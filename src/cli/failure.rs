//! How a command fails: a message for people and an exit code for scripts.

use std::{fmt, io};

use super::printable;

/// The exit code of a failed command. Scripts rely on the numbers.
#[derive(Clone, Copy, PartialEq, Eq, Debug)]
#[repr(u8)]
pub enum Exit {
    /// Any failure without a code of its own.
    Failure = 1,
    /// The arguments, the config or a file that it names is wrong.
    Usage = 2,
    /// Nobody subscribes to the topic.
    NoSubscriber = 3,
    /// No answer came in time.
    Timeout = 4,
    /// The node cannot be reached.
    CannotConnect = 5,
    /// The node was reached, and refused the client or the message.
    Refused = 6,
}

impl Exit {
    pub(super) const HELP: &str = "\
Exit codes:
  0  success
  1  any other failure
  2  wrong arguments, config, key or certificate
  3  no subscriber
  4  timeout
  5  cannot connect to the node
  6  refused by the node";
}

/// Why a command stopped early.
#[derive(Debug)]
pub struct Failure {
    exit: Exit,
    message: String,
    closed_pipe: bool,
}

impl Failure {
    /// A failure that exits with `exit`.
    pub fn new(exit: Exit, message: impl fmt::Display) -> Self {
        Self { exit, message: message.to_string(), closed_pipe: false }
    }

    /// A failure that exits with 1.
    pub fn other(message: impl fmt::Display) -> Self {
        Self::new(Exit::Failure, message)
    }

    /// A mistake in the arguments or the config, which exits with 2.
    pub fn usage(message: impl fmt::Display) -> Self {
        Self::new(Exit::Usage, message)
    }

    /// A failed write to stdout. If the reader has left, as `head` does, the command ends quietly with 0.
    pub fn stdout(error: io::Error) -> Self {
        let closed_pipe = error.kind() == io::ErrorKind::BrokenPipe;
        Self { closed_pipe, ..Self::other(format!("cannot write to stdout: {error}")) }
    }

    pub(super) fn exit(&self) -> Exit {
        self.exit
    }

    pub(super) fn is_closed_pipe(&self) -> bool {
        self.closed_pipe
    }
}

impl fmt::Display for Failure {
    /// Keeps the message's lines, and escapes every other control character.
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let lines: Vec<_> = self.message.lines().map(printable).collect();
        f.write_str(&lines.join("\n"))
    }
}
