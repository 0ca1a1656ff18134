//! Messaging from a shell: `sub`, `reply`, `pub` and `request`, all built on [`crate::Client`].

pub(super) mod connect;
mod durable;
mod format;
mod headers;
mod input;
mod input_error;
mod json_input;
mod listen;
mod program;
pub(super) mod publish;
pub(super) mod reply;
mod reports;
pub(super) mod request;
mod send;
mod shortfall;
pub(super) mod subscribe;

use super::{Exit, Failure, printable};
use crate::{client::Error, stderr};

impl From<Error> for Failure {
    fn from(error: Error) -> Self {
        Self::new(exit(&error), error)
    }
}

fn exit(error: &Error) -> Exit {
    match error {
        Error::Config(_) | Error::InvalidTopic(_) | Error::TooLarge { .. } => Exit::Usage,
        Error::NoSubscriber => Exit::NoSubscriber,
        Error::Timeout | Error::NotVerified(_) => Exit::Timeout,
        Error::Unreachable(_) => Exit::CannotConnect,
        Error::Denied(_)
        | Error::Malformed
        | Error::Refused
        | Error::Store(_)
        | Error::Partial
        | Error::Forbidden
        | Error::KeyRefused => Exit::Refused,
        _ => Exit::Failure,
    }
}

/// Writes a status line to stderr.
fn notice(line: &str) {
    stderr::write(printable(line) + "\n");
}

/// A notice that must be ahead of what follows on stdout, when both go to one place.
async fn notice_before_output(line: &str) {
    notice(line);
    // On another thread, so that the heartbeat goes on.
    let _ = tokio::task::spawn_blocking(stderr::flush).await;
}
