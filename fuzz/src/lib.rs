//! What the fuzz targets share.

use std::{fmt::Debug, fs, path::PathBuf};

use amesh::Config;
use amesh_protocol::text;
use bytes::BytesMut;

/// A frame limit that the fuzzer's inputs can reach.
pub const LIMIT: usize = 2048;

/// The items of `stream` up to its first error, which must not depend on how it is split.
pub fn decode_stream<T, E, D>(stream: &[u8], decoder: impl Fn() -> D) -> Vec<T>
where
    T: PartialEq + Debug,
    D: FnMut(&mut BytesMut) -> Result<Option<T>, E>,
{
    let read = |size| {
        let (mut decode, mut input, mut items) = (decoder(), BytesMut::new(), Vec::new());
        for piece in stream.chunks(size) {
            input.extend_from_slice(piece);
            loop {
                match decode(&mut input) {
                    Ok(Some(item)) => items.push(item),
                    Ok(None) => break,
                    Err(_) => return (items, false),
                }
            }
            assert!(input.len() < LIMIT + 32, "more than a frame is waited for");
        }
        (items, true)
    };
    let whole = read(usize::MAX);
    assert_eq!(whole, read(1));
    whole.0
}

/// What `write` writes.
pub fn written(write: impl FnOnce(&mut BytesMut)) -> BytesMut {
    let mut output = BytesMut::new();
    write(&mut output);
    output
}

/// Checks that a message cannot drive a terminal.
pub fn assert_printable(message: impl ToString) {
    let message = message.to_string();
    assert!(!message.contains(|c: char| c.is_control() && c != '\n'), "{message:?}");
}

/// A file of the node folder that `scripts/fuzz.sh` makes with `amesh init`.
pub fn node_file(name: &str) -> PathBuf {
    [env!("CARGO_MANIFEST_DIR"), "corpus/network/node0", name].iter().collect()
}

/// Loads `contents` as a config file of that folder, unless it could name a file outside it.
pub fn load_config(name: &str, contents: &[u8]) {
    let text = text::decode(contents);
    let is_rooted = |(at, _)| !text[..at].ends_with(|c: char| c.is_ascii_alphanumeric());
    if text.contains("..") || text.contains('\\') || text.match_indices('/').any(is_rooted) {
        return;
    }
    let path = node_file(name);
    fs::write(&path, contents).expect("the node folder exists");
    if let Err(error) = Config::load(path) {
        assert_printable(error);
    }
}
