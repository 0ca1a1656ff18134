//! Text files in any encoding, and node IDs in them.

#![no_main]

use amesh_fuzz::assert_printable;
use amesh_protocol::{identity::NodeId, text};

libfuzzer_sys::fuzz_target!(|data: &[u8]| {
    let decoded = text::decode(data);
    assert!(decoded.is_empty() || decoded.ends_with('\n'));
    assert!(!decoded.contains('\r') && !decoded.starts_with('\u{feff}'));
    assert!(!text::printable(&decoded).contains(char::is_control));

    let marked = std::iter::once(0xfeff).chain(decoded.encode_utf16());
    let again = text::decode(&marked.flat_map(u16::to_be_bytes).collect::<Vec<_>>());
    // A file of nothing but its mark reads as one empty line.
    assert!(again == decoded || (decoded.is_empty() && again == "\n"));

    match decoded.parse::<NodeId>() {
        Ok(id) => assert_eq!(id.to_string().parse(), Ok(id)),
        Err(error) => assert_printable(error),
    }
});
