//! X.509 names, compared as OpenSSL compares them.

use x509_cert::{
    attr::AttributeTypeAndValue,
    der::{Tag, Tagged, oid::ObjectIdentifier},
    name::Name,
};

/// A name without its spelling: string types, ASCII letter case and runs of spaces do not count.
#[derive(Clone, PartialEq, Eq, Debug)]
pub struct NormalName(Vec<Vec<(ObjectIdentifier, Value)>>);

#[derive(Clone, PartialEq, Eq, PartialOrd, Ord, Debug)]
enum Value {
    Text(String),
    Bytes(Vec<u8>),
}

impl NormalName {
    pub fn new(name: &Name) -> Self {
        let mut parts = Vec::new();
        for part in name.iter_rdn() {
            let mut attributes: Vec<_> = part.iter().map(|it| (it.oid, normalise(it))).collect();
            attributes.sort_unstable();
            parts.push(attributes);
        }
        Self(parts)
    }

    /// Whether it lies in the subtree of `base`.
    pub fn starts_with(&self, base: &Self) -> bool {
        self.0.starts_with(&base.0)
    }
}

/// The texts of the attributes of type `oid`, in order.
pub fn attributes(name: &Name, oid: ObjectIdentifier) -> impl Iterator<Item = String> {
    name.iter().filter(move |attribute| attribute.oid == oid).filter_map(text)
}

fn normalise(attribute: &AttributeTypeAndValue) -> Value {
    match text(attribute) {
        Some(text) => {
            let words: Vec<_> = text.split_ascii_whitespace().collect();
            Value::Text(words.join(" ").to_ascii_lowercase())
        }
        None => Value::Bytes(attribute.value.value().to_vec()),
    }
}

fn text(attribute: &AttributeTypeAndValue) -> Option<String> {
    let bytes = attribute.value.value();
    match attribute.value.tag() {
        Tag::Utf8String => String::from_utf8(bytes.to_vec()).ok(),
        // One byte is one character, and T.61 is read as Latin-1.
        Tag::PrintableString | Tag::Ia5String | Tag::VisibleString | Tag::TeletexString => {
            Some(bytes.iter().copied().map(char::from).collect())
        }
        Tag::BmpString => match bytes.as_chunks() {
            (units, []) => char::decode_utf16(units.iter().copied().map(u16::from_be_bytes))
                .collect::<Result<_, _>>()
                .ok(),
            _ => None,
        },
        _ => None,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn normal(name: &str) -> NormalName {
        NormalName::new(&name.parse().unwrap())
    }

    #[test]
    fn spelling_does_not_count() {
        // "a b" as a PrintableString, a TeletexString and a BMPString.
        for same in ["CN=A   B", "CN=#1303612062", "CN=#1403412062", "CN=#1e06006100200042"] {
            assert_eq!(normal(same), normal("CN=a b"), "{same}");
        }
        for other in ["CN=ab", "O=a b", "CN=a b,O=c", "CN=#0403612062"] {
            assert_ne!(normal(other), normal("CN=a b"), "{other}");
        }
    }

    #[test]
    fn a_subtree_is_a_prefix_of_whole_parts() {
        assert!(normal("CN=node,O=Bank").starts_with(&normal("O=bank")));
        assert!(!normal("CN=node,O=Bank2").starts_with(&normal("O=bank")));
        assert!(!normal("O=bank,CN=node").starts_with(&normal("O=bank")));
    }
}
