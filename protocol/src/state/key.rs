//! The kinds of entry in a node's state.

use bytes::Bytes;

/// A state key: one byte for its kind, then a name. Unknown kinds are carried and ignored.
#[derive(Clone, Copy, PartialEq, Eq, Debug)]
pub enum Key<'a> {
    /// A public topic. The value is its number of subscribers, as a big-endian `u32`. If some of them
    /// are also under [`Key::Interest`], the number of the others follows.
    Topic(&'a [u8]),
    /// One subscriber of a private topic. The value is the topic.
    SubscriberId(u128),
    /// A topic that the application follows. The value is empty.
    Followed(&'a [u8]),
    /// An entry of the application's own.
    Application(&'a [u8]),
    /// The revocation list of the CA whose key has this hash.
    RevocationList(&'a [u8]),
    /// A pattern, and for a queue group a tab and its name. The value is its number of
    /// subscribers, and then the number of those that may answer a request.
    Interest(&'a [u8]),
    /// The node itself, or a link that it knows of. The `mesh` module has the rest.
    Mesh(&'a [u8]),
}

impl<'a> Key<'a> {
    /// The key's bytes.
    pub fn encode(self) -> Bytes {
        let joined = |kind, name: &[u8]| [&[kind], name].concat().into();
        match self {
            Self::Topic(name) => joined(0, name),
            Self::SubscriberId(subscriber) => joined(1, &subscriber.to_be_bytes()),
            Self::Followed(name) => joined(2, name),
            Self::Application(name) => joined(3, name),
            Self::RevocationList(signer) => joined(4, signer),
            Self::Interest(interest) => joined(5, interest),
            Self::Mesh(name) => joined(6, name),
        }
    }

    /// The topic that an entry gives away, if it is about one.
    pub fn topic_of(key: &'a [u8], value: Option<&'a Bytes>) -> Option<&'a [u8]> {
        match Self::parse(key)? {
            Self::Topic(name) => Some(name),
            Self::SubscriberId(_) => Some(value?),
            Self::Followed(_)
            | Self::Application(_)
            | Self::RevocationList(_)
            | Self::Interest(_)
            | Self::Mesh(_) => None,
        }
    }

    /// The key that `bytes` stand for, if this release knows its kind.
    pub fn parse(bytes: &'a [u8]) -> Option<Self> {
        match bytes.split_first()? {
            (0, name) => Some(Self::Topic(name)),
            (1, subscriber) => {
                Some(Self::SubscriberId(u128::from_be_bytes(subscriber.try_into().ok()?)))
            }
            (2, name) => Some(Self::Followed(name)),
            (3, name) => Some(Self::Application(name)),
            (4, signer) => Some(Self::RevocationList(signer)),
            (5, interest) => Some(Self::Interest(interest)),
            (6, name) => Some(Self::Mesh(name)),
            _ => None,
        }
    }
}
