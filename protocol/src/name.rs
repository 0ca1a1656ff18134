//! What a node or a client is called: the common names on its certificate's path.

use std::{fmt, sync::Arc};

use sha2::{Digest, Sha256};

use crate::{identity::NodeId, text::steers_terminal};

/// Room for X.509's 64 characters in any script.
const MAX_PART_LEN: usize = 192;
/// The hex digits of the hash that ends a part which is longer.
const HASH_DIGITS: usize = 32;

/// Common names joined by `/`, from the CA below the root down to the holder. It is safe to print.
///
/// In each common name, `/`, `*`, `%` and whatever could steer a terminal are written as `%` and two
/// hex digits. So no CA can make a name that lies outside its own.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Name(Arc<str>);

impl Name {
    /// The longest name, in bytes. It has room for the longest path that is accepted.
    pub const MAX_LEN: usize = 4096;

    /// The name of a path with these common names, highest first.
    pub fn from_parts(parts: impl IntoIterator<Item: AsRef<str>>) -> Self {
        let parts: Vec<_> = parts.into_iter().map(|part| escape(part.as_ref())).collect();
        Self(parts.join("/").into())
    }

    /// Reads a name that is already escaped, if it has the form of one.
    pub fn parse(text: &str) -> Option<Self> {
        let is_part = |part: &str| {
            !part.is_empty() && !part.contains(|it: char| it == '*' || steers_terminal(it))
        };
        (text.len() <= Self::MAX_LEN && text.split('/').all(is_part)).then(|| Self(text.into()))
    }

    /// The name as text.
    #[inline]
    pub fn as_str(&self) -> &str {
        &self.0
    }

    /// Whether the CA called `authority` is on its path.
    pub fn is_under(&self, authority: &Self) -> bool {
        self.0.strip_prefix(&*authority.0).is_some_and(|rest| rest.starts_with('/'))
    }
}

impl fmt::Display for Name {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&self.0)
    }
}

impl fmt::Debug for Name {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

/// No two common names give the same part, and no part is empty.
fn escape(common_name: &str) -> String {
    let mut part = String::with_capacity(common_name.len());
    for character in common_name.chars() {
        if "/*%".contains(character) || steers_terminal(character) {
            let bytes = character.to_string().into_bytes();
            part.extend(bytes.iter().map(|byte| format!("%{byte:02X}")));
        } else {
            part.push(character);
        }
    }
    if part.len() > MAX_PART_LEN {
        let room = MAX_PART_LEN - HASH_DIGITS - "%~".len();
        part.truncate((0..=room).rfind(|&end| part.is_char_boundary(end)).unwrap_or(0));
        part += &format!("%~{}", &hex::encode(Sha256::digest(common_name))[..HASH_DIGITS]);
    }
    if part.is_empty() { "%".to_owned() } else { part }
}

/// Who holds a certificate. It prints as the name and the start of the ID.
#[derive(Clone, PartialEq, Eq, Debug)]
pub struct Identity {
    /// The name of its path.
    pub name: Name,
    /// The ID of its key. A client's is made as a node's is.
    pub id: NodeId,
    /// Its serial number, in hex.
    pub serial: Arc<str>,
}

impl fmt::Display for Identity {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} ({})", self.name, self.id.short())
    }
}

#[cfg(test)]
mod tests {
    use proptest::{prelude::*, test_runner::RngSeed};

    use super::*;

    #[test]
    fn separators_and_wildcards_inside_a_common_name_are_escaped() {
        let name = Name::from_parts(["agency/B", "*", "50%", "a\nb\u{202e}", "", "银行 A"]);
        assert_eq!(name.as_str(), "agency%2FB/%2A/50%25/a%0Ab%E2%80%AE/%/银行 A");
        assert_eq!(Name::parse(name.as_str()), Some(name));
    }

    #[test]
    fn a_name_from_the_wire_must_have_the_form_of_one() {
        for text in ["", "/a", "a/", "a//b", "a/*", "a\nb", &"x".repeat(Name::MAX_LEN + 1)] {
            assert_eq!(Name::parse(text), None, "{text:?}");
        }
    }

    #[test]
    fn long_common_names_stay_short_and_distinct() {
        let [a, b] = ["a", "b"].map(|end| Name::from_parts(["行".repeat(1000) + end]));
        assert!(a != b && a.as_str().len() <= MAX_PART_LEN, "{a} {b}");
    }

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(15), ..ProptestConfig::default() })]

        #[test]
        fn only_equal_paths_have_equal_names(
            a in prop::collection::vec("[a/%*2F]{0,3}", 1..3),
            b in prop::collection::vec("[a/%*2F]{0,3}", 1..4),
        ) {
            let (above, below) = (Name::from_parts(&a), Name::from_parts(&b));
            prop_assert_eq!(above == below, a == b);
            prop_assert_eq!(below.is_under(&above), b.len() > a.len() && b.starts_with(&a));
        }
    }
}
