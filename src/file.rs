//! Reading small files.

use std::{
    fs::File,
    io::{self, Read},
    path::Path,
};

/// Reads a config, key or certificate, and gives up on what is too large to be one.
pub(crate) fn read_file(path: &Path) -> io::Result<Vec<u8>> {
    const LIMIT: u64 = 16 << 20;
    let mut bytes = Vec::new();
    if File::open(path)?.take(LIMIT + 1).read_to_end(&mut bytes)? as u64 > LIMIT {
        return Err(io::Error::new(io::ErrorKind::FileTooLarge, "the file is over 16 MiB"));
    }
    Ok(bytes)
}
