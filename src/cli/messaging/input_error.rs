//! The failures that every input format can have.

use crate::cli::Failure;

pub fn too_long(what: &str, max_message: u64) -> Failure {
    Failure::usage(format!("{what} is over the {max_message} bytes of --max-message"))
}

pub fn unreadable(error: std::io::Error) -> Failure {
    Failure::other(format!("cannot read stdin: {error}"))
}
