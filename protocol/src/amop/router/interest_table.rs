//! Who subscribes to each pattern.

use std::collections::BTreeMap;

use smallvec::SmallVec;

use crate::{
    amop::{Group, Interest},
    pattern::{Pattern, PatternTree},
};

/// The subscribers of one pattern.
pub(super) struct Members<M> {
    pub pattern: Pattern,
    pub plain: SmallVec<[M; 1]>,
    /// No list is empty.
    pub groups: BTreeMap<Group, Vec<M>>,
}

impl<M> Members<M> {
    pub fn iter(&self) -> impl Iterator<Item = &M> {
        self.plain.iter().chain(self.groups.values().flatten())
    }
}

/// `M` is a subscription of this node's, or a peer with its number of them.
pub(super) struct InterestTable<M>(PatternTree<Box<Members<M>>>);

impl<M> Default for InterestTable<M> {
    fn default() -> Self {
        Self(PatternTree::default())
    }
}

impl<M> InterestTable<M> {
    #[inline]
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn get(&self, pattern: &Pattern) -> Option<&Members<M>> {
        self.0.get(pattern).map(Box::as_ref)
    }

    #[inline]
    pub fn for_each_match<'a>(&'a self, topic: &[u8], mut visit: impl FnMut(&'a Members<M>)) {
        self.0.for_each_match(topic, &mut |members| visit(members));
    }

    pub fn insert(&mut self, interest: &Interest, member: M) {
        let new = || {
            Box::new(Members {
                pattern: interest.pattern().clone(),
                plain: SmallVec::new(),
                groups: BTreeMap::new(),
            })
        };
        let members = self.0.get_or_insert_with(interest.pattern(), new);
        match interest.group() {
            Some(group) => members.groups.entry(group.clone()).or_default().push(member),
            None => members.plain.push(member),
        }
    }

    pub fn remove(&mut self, interest: &Interest, is_it: impl Fn(&M) -> bool) {
        self.0.remove_if(interest.pattern(), |members| {
            match interest.group() {
                None => members.plain.retain(|member| !is_it(member)),
                Some(group) => {
                    if let Some(list) = members.groups.get_mut(group) {
                        list.retain(|member| !is_it(member));
                        if list.is_empty() {
                            members.groups.remove(group);
                        }
                    }
                }
            }
            members.plain.is_empty() && members.groups.is_empty()
        });
    }
}
