//! Which challenges a stock SDK is sent, and on which of its topics.

use std::collections::BTreeMap;

use bytes::Bytes;

use crate::{
    amop::{Message, TopicList},
    private,
    topic::{BLOCK_NOTIFY_PREFIX, Role, Topic},
};

#[derive(Default)]
pub(super) struct Challenges {
    /// For each private topic, the topic on which the SDK takes challenges.
    topics: BTreeMap<Bytes, Topic>,
    lists_a_group: bool,
    has_asked_for_groups: bool,
}

impl Challenges {
    /// Of several challenge topics for one private topic, the SDK answers on the newest.
    pub fn follow_list(&mut self, topics: &TopicList, before: &TopicList) {
        self.topics.retain(|private, _| topics.contains(private));
        self.lists_a_group = false;
        for name in topics.iter() {
            self.lists_a_group |= name.starts_with(BLOCK_NOTIFY_PREFIX.as_bytes());
            if let Role::Challenge(private) = Role::of(name)
                && topics.contains(private)
                && let current = self.topics.get(private)
                && (!before.contains(name) || current.is_none_or(|it| !topics.contains(it)))
                && let Ok(challenge_topic) = Topic::new(name)
            {
                self.topics.insert(name.slice_ref(private), challenge_topic);
            }
        }
    }

    /// Takes note of a JSON-RPC call.
    pub fn follow_call(&mut self, body: &[u8]) {
        self.has_asked_for_groups |=
            str::from_utf8(body).is_ok_and(|it| it.contains("getGroupList"));
    }

    /// Moves a challenge from the subscriber's alias to the topic that the SDK listed. Returns false
    /// if the SDK must not see it.
    pub fn readdress(&self, request: &mut Message, is_java: bool) -> bool {
        let Role::Challenge(private) = Role::of(&request.topic) else { return true };
        // Both Java SDKs call themselves the same. Only web3sdk takes its group from its config.
        let is_web3sdk = is_java && self.lists_a_group && !self.has_asked_for_groups;
        // It drops its connection on a challenge in another form.
        let is_readable = !is_web3sdk || private::is_web3sdk_challenge(&request.payload);
        // A stock SDK would sign a challenge that an impostor relays, so we refuse it on its behalf.
        match self.topics.get(private) {
            Some(listed)
                if is_readable && !private::is_relayed(&request.payload, &request.topic) =>
            {
                request.topic = listed.clone();
                true
            }
            _ => false,
        }
    }
}
