//! The lengths of packet that an SDK cannot read.
//!
//! Several releases of the SDKs' C++ library check the header against the packet's length in 16
//! bits. A packet whose length has just wrapped seems shorter than its header. The library then keeps
//! its bytes, and delivers them with the next packet appended.

use super::packet::HEADER_LEN;

/// The longest packet that an SDK takes. It closes the connection on a longer one.
pub const MAX_PACKET_LEN: usize = 32 << 20;
/// Seqs so long that the header's own length wraps. Every body passes the check with one of them.
const LONG_SEQS: [usize; 2] = [65_528, 65_526];

/// Why a packet must not be sent to this client.
#[derive(Clone, Copy, PartialEq, Eq, Debug, thiserror::Error)]
pub enum Undeliverable {
    /// It is over [`MAX_PACKET_LEN`].
    #[error("a payload of {0} bytes does not fit the 32 MiB that a FISCO 3.x SDK can receive")]
    TooLarge(usize),
    /// It would corrupt the stream.
    #[error(
        "a reply of {0} bytes was withheld: a fault in FISCO's Java SDK 3.6.0 and 3.8.0, and in \
         other SDKs on their library, corrupts a reply of 65,494 to 65,535 bytes, modulo 65,536"
    )]
    LengthFault(usize),
}

impl Undeliverable {
    /// Its name among the causes of lost messages.
    pub fn label(self) -> &'static str {
        match self {
            Self::TooLarge(_) => "too_large",
            Self::LengthFault(_) => "sdk_length_fault",
        }
    }
}

/// Whether a faulty library reads the packet. It checks where the seq ends and where the header does.
pub(super) fn passes_faulty_check(seq_len: usize, body_len: usize) -> bool {
    let header_len = HEADER_LEN + seq_len;
    [header_len - 2, header_len].iter().all(|&end| end as u16 <= (header_len + body_len) as u16)
}

/// The length to which a seq of our own must be padded for a faulty library.
pub(super) fn safe_seq_len(seq_len: usize, body_len: usize) -> usize {
    let mut lengths = [seq_len].into_iter().chain(LONG_SEQS);
    lengths.find(|&length| passes_faulty_check(length, body_len)).expect("a test tries every body")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_lengths_that_failed_with_java_3_8_0_fail_the_check() {
        let failing = (0..70_000).filter(|&body| !passes_faulty_check(32, body));
        assert!(failing.map(|body| body + 42).eq(65_536..=65_577));
    }

    #[test]
    fn every_body_has_a_seq_that_passes() {
        for (seq, body) in (0..=1 << 17).flat_map(|body| [(0, body), (32, body)]) {
            assert!(passes_faulty_check(safe_seq_len(seq, body), body));
        }
    }
}
