//! The file in which a subscribers' node keeps its [`History`].

use std::{
    fs,
    io::{ErrorKind, Write},
    path::Path,
};

use amesh_protocol::amop::durable::{History, record};

use super::{
    error::{Fault, StoreError},
    lock::{create_folder, private_file, sync_folder},
};

const FILE: &str = "subscribed.bin";

/// The file's first byte.
const FORMAT: u8 = 1;

pub(crate) fn read_history(folder: &Path) -> Result<History, StoreError> {
    let path = folder.join(FILE);
    let bytes = match fs::read(&path) {
        Err(error) if matches!(error.kind(), ErrorKind::NotFound | ErrorKind::NotADirectory) => {
            return Ok(History::default());
        }
        bytes => bytes.map_err(|error| StoreError::io(&path, error))?,
    };
    match record::open::<u8>(&bytes) {
        Some(version) if version > FORMAT => Err(StoreError::new(
            &path,
            Fault::NotOurs,
            "it was written by a later release of amesh",
        )),
        _ => {
            let history = record::open::<(u8, History)>(&bytes).map(|it| it.1);
            history.ok_or_else(|| StoreError::damaged(&path, "it fails its checksum"))
        }
    }
}

/// Replaces the file in one step.
pub(crate) fn write_history(folder: &Path, history: &History) -> Result<(), StoreError> {
    create_folder(folder)?;
    let path = folder.join(FILE);
    let draft = path.with_extension("new");
    let write = || {
        let mut file = private_file().write(true).create(true).truncate(true).open(&draft)?;
        file.write_all(&record::seal(&(FORMAT, history)))?;
        file.sync_all()?;
        fs::rename(&draft, &path)
    };
    write().map_err(|error| StoreError::io(&path, error))?;
    sync_folder(folder);
    Ok(())
}
