//! Reading keys and certificates, and writing them without ever losing one.

use std::{
    fmt,
    fs::{self, File},
    io::{self, Write},
    path::{Path, PathBuf},
};

use amesh_protocol::tls::Certificate;

use super::PkiError;
use crate::file::read_file;

/// Reads a file and parses it, naming it in any error.
pub(crate) fn read<T, E: fmt::Display>(
    path: &Path,
    parse: impl FnOnce(&[u8]) -> Result<T, E>,
) -> Result<T, PkiError> {
    let bytes = read_file(path).map_err(|why| PkiError::at(path, why))?;
    parse(&bytes).map_err(|why| PkiError::at(path, why))
}

/// The first certificate of a file.
pub(crate) fn read_leaf(path: &Path) -> Result<Certificate, PkiError> {
    Ok(read(path, Certificate::from_pem)?.swap_remove(0))
}

/// Files to be created together: all of them, or none.
#[derive(Default)]
pub(crate) struct NewFiles(Vec<NewFile>);

struct NewFile {
    path: PathBuf,
    contents: String,
    secret: bool,
}

impl NewFiles {
    pub(crate) fn add(&mut self, path: PathBuf, contents: impl Into<String>) {
        self.0.push(NewFile { path, contents: contents.into(), secret: false });
    }

    /// Adds a file that only its owner may read.
    pub(crate) fn add_secret(&mut self, path: PathBuf, contents: impl Into<String>) {
        self.0.push(NewFile { path, contents: contents.into(), secret: true });
    }

    pub(crate) fn has(&self, path: &Path) -> bool {
        self.0.iter().any(|file| file.path == path)
    }

    /// Creates the files and their folders. If one exists already, nothing is written.
    pub(crate) fn create(&self) -> Result<(), PkiError> {
        if let Some(taken) = self.0.iter().find(|file| file.path.symlink_metadata().is_ok()) {
            return Err(PkiError::at(&taken.path, "it already exists, and is never overwritten"));
        }
        for (done, file) in self.0.iter().enumerate() {
            if let Err(error) = file.create() {
                for written in &self.0[..done] {
                    // The first error is the one worth reporting.
                    let _ = fs::remove_file(&written.path);
                }
                return Err(PkiError::at(&file.path, error));
            }
        }
        Ok(())
    }

    /// Replaces a public file in one step, so that a reload never sees half of it.
    pub(crate) fn replace(path: &Path, contents: String) -> Result<(), PkiError> {
        let target = path.canonicalize().unwrap_or_else(|_| path.to_owned());
        let draft = target.with_extension(format!("new{}", std::process::id()));
        NewFile { path: draft.clone(), contents, secret: false }
            .create()
            .and_then(|()| File::open(&draft)?.sync_all())
            .and_then(|()| fs::rename(&draft, &target))
            .map_err(|error| PkiError::at(path, error))
    }
}

impl NewFile {
    fn create(&self) -> io::Result<()> {
        self.path.parent().map(fs::create_dir_all).transpose()?;
        let mut options = File::options();
        options.write(true).create_new(true);
        #[cfg(unix)]
        if self.secret {
            std::os::unix::fs::OpenOptionsExt::mode(&mut options, 0o600);
        }
        let written = options.open(&self.path)?.write_all(self.contents.as_bytes());
        written.inspect_err(|_| drop(fs::remove_file(&self.path)))
    }
}
