//! Topic bodies and the roles of topics.

#![no_main]

use amesh_protocol::topic::{self, PRIVATE_PREFIX, Role};

libfuzzer_sys::fuzz_target!(|data: &[u8]| {
    let Ok((name, payload)) = topic::split_body(data) else { return };
    match topic::join_body(name, payload) {
        Ok(body) => assert_eq!(body, data),
        Err(_) => assert!(name.contains(&b'\t')),
    }
    match Role::of(name) {
        Role::Push(private) | Role::Challenge(private) => {
            assert_eq!(Role::of(private), Role::Private);
            assert_eq!(Role::of(&topic::challenge_topic(private, 0)), Role::Challenge(private));
        }
        Role::Public => assert!(!data[1..].starts_with(PRIVATE_PREFIX.as_bytes())),
        Role::Private | Role::Inert => {}
    }
});
