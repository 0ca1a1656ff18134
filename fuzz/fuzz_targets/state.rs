//! State sync: whatever a peer says, a replica keeps to its limit and can recover.

#![no_main]

use amesh_protocol::state::{Key, OwnState, Replica, SyncMessage};
use bytes::Bytes;

const MAX_TOPICS: usize = 6;

/// The other entries are bounded in bytes, far above any input here.
fn counts_as_topic(key: &[u8]) -> bool {
    match Key::parse(key) {
        Some(Key::Topic(_) | Key::SubscriberId(_) | Key::Interest(_)) | None => true,
        Some(Key::Followed(_) | Key::Application(_) | Key::RevocationList(_) | Key::Mesh(_)) => {
            false
        }
    }
}

libfuzzer_sys::fuzz_target!(|data: &[u8]| {
    let (mut own, mut replica) = (OwnState::new(1), Replica::new(MAX_TOPICS));
    for name in [b"a", b"b"] {
        own.apply((Key::Topic(name).encode(), Some(Bytes::new())));
    }
    replica.announce(own.version());

    let bodies = data.split(|&byte| byte == b'\n').chain([data]);
    for message in bodies.filter_map(|body| SyncMessage::parse(body).ok()) {
        assert_eq!(SyncMessage::parse(&message.to_envelope().body).as_ref(), Ok(&message));
        match message {
            SyncMessage::Announce(version) => replica.announce(version),
            SyncMessage::Query(query) => drop(own.answer(query)),
            SyncMessage::Reply { query, latest, page } => drop(replica.apply(&query, latest, page)),
        }
        assert!(replica.entries().keys().filter(|key| counts_as_topic(key)).count() <= MAX_TOPICS);
    }
    for bytes in replica.entries().keys() {
        assert!(Key::parse(bytes).is_none_or(|key| key.encode() == bytes));
    }

    replica.reread();
    while let Some(query) = replica.query() {
        let SyncMessage::Reply { query, latest, page } = own.answer(query) else {
            panic!("a query gets a reply");
        };
        replica.apply(&query, latest, page).expect("it answers the open question");
    }
    assert_eq!(replica.entries(), own.entries());
});
