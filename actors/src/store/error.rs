//! What can go wrong with a store.

use std::{
    fmt, io,
    path::{Path, PathBuf},
};

use rusqlite::ErrorCode;

/// A fault of the store, with the file that it is in.
#[derive(Clone, Debug, thiserror::Error)]
#[error("{}: {cause}", .path.display())]
pub struct StoreError {
    pub(crate) path: PathBuf,
    pub(crate) cause: String,
    pub(crate) kind: Fault,
}

#[derive(Clone, Copy, PartialEq, Eq, Debug)]
pub(crate) enum Fault {
    /// It may pass, as a full disk does.
    Io,
    Damaged,
    /// The store is another node's, or a later release's.
    NotOurs,
}

impl StoreError {
    pub(super) fn new(path: &Path, kind: Fault, cause: impl fmt::Display) -> Self {
        Self { path: path.to_owned(), cause: cause.to_string(), kind }
    }

    pub(super) fn damaged(path: &Path, what: impl fmt::Display) -> Self {
        Self::new(path, Fault::Damaged, format_args!("it is damaged: {what}"))
    }

    pub(super) fn io(path: &Path, error: io::Error) -> Self {
        Self::new(path, Fault::Io, error)
    }

    pub(super) fn sqlite(path: &Path, error: rusqlite::Error) -> Self {
        let Some(&rusqlite::ffi::Error { code, extended_code }) = error.sqlite_error() else {
            // A value has another type than the one that was written.
            return Self::damaged(path, error);
        };
        let cause = match (code, extended_code.get()) {
            (ErrorCode::DiskFull, _) => "the disk is full".to_owned(),
            (ErrorCode::ReadOnly, _) => "it is read-only".to_owned(),
            (ErrorCode::CannotOpen, _) => "it cannot be opened for writing".to_owned(),
            (_, rusqlite::ffi::SQLITE_IOERR_FSYNC | rusqlite::ffi::SQLITE_IOERR_DIR_FSYNC) => {
                "the disk failed an fsync".to_owned()
            }
            (_, rusqlite::ffi::SQLITE_IOERR_WRITE | rusqlite::ffi::SQLITE_IOERR_SHMSIZE) => {
                "the disk refused a write: it is full, read-only or failing".to_owned()
            }
            (
                ErrorCode::DatabaseCorrupt
                | ErrorCode::NotADatabase
                | ErrorCode::ConstraintViolation
                | ErrorCode::Unknown,
                _,
            ) => return Self::damaged(path, error),
            _ => error.to_string(),
        };
        Self::new(path, Fault::Io, cause)
    }
}
