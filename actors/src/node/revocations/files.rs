//! The lists on disk: one file for each CA, in the folder `revoked` of the store.

use std::{
    fs::{self, File},
    io::{self, Write},
    path::{Path, PathBuf},
};

use amesh_protocol::tls::SharedList;

use crate::node::error::StartError;

const FOLDER: &str = "revoked";
const ENDING: &str = "crl";

/// The lists that a node has saved. A damaged file is an error, since it may revoke somebody.
pub fn saved_revocations(store: &Path) -> Result<Vec<SharedList>, StartError> {
    read_lists(store).map_err(|(path, source)| StartError::Store { path, source })
}

fn read_lists(store: &Path) -> Result<Vec<SharedList>, (PathBuf, io::Error)> {
    use io::ErrorKind::{InvalidData, NotADirectory, NotFound};
    let (folder, mut lists) = (store.join(FOLDER), Vec::new());
    let entries = match fs::read_dir(&folder) {
        Err(error) if matches!(error.kind(), NotFound | NotADirectory) => return Ok(lists),
        entries => entries.map_err(|error| (folder.clone(), error))?,
    };
    for entry in entries {
        let path = entry.map_err(|error| (folder.clone(), error))?.path();
        if path.extension().is_some_and(|ending| ending == ENDING) {
            let damaged = |why| {
                io::Error::new(
                    InvalidData,
                    format!("{why}; remove it, and a peer will send it again"),
                )
            };
            let list = fs::read(&path).and_then(|it| SharedList::from_pem(&it).map_err(damaged));
            lists.push(list.map_err(|error| (path, error))?);
        }
    }
    Ok(lists)
}

/// Replaces the file of the list's CA in one step.
pub(super) fn write_list(store: &Path, list: &SharedList) -> io::Result<()> {
    let folder = store.join(FOLDER);
    fs::create_dir_all(&folder)?;
    let path = folder.join(hex::encode(&list.key()[..16])).with_extension(ENDING);
    // So a node with a read-only store can start with what that has.
    if fs::read_to_string(&path).is_ok_and(|there| there == list.pem()) {
        return Ok(());
    }
    let draft = path.with_extension("new");
    let mut file = File::create(&draft)?;
    file.write_all(list.pem().as_bytes())?;
    file.sync_all()?;
    fs::rename(draft, path)?;
    // A folder cannot be opened everywhere, and the file is whole either way.
    let _ = File::open(folder).and_then(|folder| folder.sync_all());
    Ok(())
}
