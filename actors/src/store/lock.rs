//! The file that keeps a second node out of a store, and that names the store's latest message.

use std::{
    fs::{self, File, TryLockError},
    io::{Seek, Write},
    path::Path,
};

use amesh_protocol::amop::durable::{StoredId, record};

use super::error::{Fault, StoreError};

const FILE: &str = "messages.lock";

/// Held for as long as a node has the store open.
pub(super) struct Lock(File);

impl Lock {
    pub fn take(folder: &Path) -> Result<Self, StoreError> {
        create_folder(folder)?;
        let path = folder.join(FILE);
        let file = private_file().read(true).write(true).create(true).truncate(false).open(&path);
        let file = file.map_err(|error| StoreError::io(&path, error))?;
        match file.try_lock() {
            Ok(()) => Ok(Self(file)),
            Err(TryLockError::WouldBlock) => Err(StoreError::new(
                folder,
                Fault::NotOurs,
                "another node is using this store; give each node its own [store] path",
            )),
            Err(TryLockError::Error(error)) => Err(StoreError::io(&path, error)),
        }
    }

    /// Notes a message that is on disk. SQLite takes damage inside its log for a torn write, and
    /// drops all that follows without a word. This shows that it has done so.
    pub fn note_latest(&mut self, id: StoredId) {
        // A failure is ignored: no message depends on this note.
        let _ = self.0.rewind().and_then(|()| {
            self.0.write_all(&record::seal(&[id.run, id.time].map(u64::to_be_bytes)))
        });
    }
}

/// What [`Lock::note_latest`] last wrote in `folder`.
pub(super) fn latest_noted(folder: &Path) -> Option<StoredId> {
    let [run, time] =
        record::open::<[[u8; 8]; 2]>(&fs::read(folder.join(FILE)).ok()?)?.map(u64::from_be_bytes);
    (time > 0).then_some(StoredId { run, time })
}

/// Options for a new file that only its owner may read.
pub(super) fn private_file() -> fs::OpenOptions {
    let mut options = File::options();
    #[cfg(unix)]
    std::os::unix::fs::OpenOptionsExt::mode(&mut options, 0o600);
    options
}

/// Makes a folder so that it survives a power cut.
pub(super) fn create_folder(folder: &Path) -> Result<(), StoreError> {
    if !folder.is_dir() {
        fs::create_dir_all(folder).map_err(|error| StoreError::io(folder, error))?;
        sync_folder(&folder.join(".."));
    }
    Ok(())
}

/// A folder cannot be opened on every system.
pub(super) fn sync_folder(folder: &Path) {
    let _ = File::open(folder).and_then(|folder| folder.sync_all());
}
