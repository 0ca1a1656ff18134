//! Takes a DER sequence apart without decoding its members.

use x509_cert::der::{self, Decode, Reader, SliceReader, Tag, Tagged, asn1::AnyRef};

/// The members of a DER sequence, each with its header.
pub(super) fn members(sequence: &[u8]) -> der::Result<Vec<&[u8]>> {
    let sequence = AnyRef::from_der(sequence)?;
    sequence.tag().assert_eq(Tag::Sequence)?;
    let mut reader = SliceReader::new(sequence.value())?;
    std::iter::from_fn(|| (!reader.is_finished()).then(|| reader.tlv_bytes())).collect()
}

/// The members of a DER sequence that must have exactly `N`.
pub(super) fn elements<const N: usize>(sequence: &[u8]) -> der::Result<[&[u8]; N]> {
    members(sequence)?.try_into().map_err(|_| der::ErrorKind::Failed.into())
}
