//! A node's rules, and which of them decides a topic.

use std::sync::Arc;

use super::{Principal, Selector};
use crate::{
    pattern::{Pattern, PatternTree, Token},
    topic::{self, PRIVATE_PREFIX, Role},
};

/// What a rule allows.
#[derive(Clone, Copy, PartialEq, Eq, Hash, Debug)]
pub enum Action {
    /// To send multicasts and requests.
    Publish,
    /// To get them.
    Subscribe,
}

impl Action {
    /// Its word in a rule.
    pub fn label(self) -> &'static str {
        match self {
            Self::Publish => "publish",
            Self::Subscribe => "subscribe",
        }
    }

    /// What a client must be allowed to do, to have `topic` in its list.
    pub fn of_listing(topic: &[u8]) -> Option<Self> {
        match Role::of(topic) {
            Role::Public | Role::Private | Role::Challenge(_) => Some(Self::Subscribe),
            Role::Push(_) => Some(Self::Publish),
            Role::Inert => None,
        }
    }
}

/// Who may use some topics. Whoever is not listed may not.
#[derive(Clone, PartialEq, Eq, Debug, Default)]
pub struct Rule {
    /// The topics.
    pub topics: Vec<Pattern>,
    /// Who may publish.
    pub publish: Vec<Selector>,
    /// Who may subscribe.
    pub subscribe: Vec<Selector>,
}

impl Rule {
    /// Who may do `action`.
    pub fn selectors(&self, action: Action) -> &[Selector] {
        match action {
            Action::Publish => &self.publish,
            Action::Subscribe => &self.subscribe,
        }
    }

    /// The entry that lets `principal` do `action`, if there is one.
    pub fn grant(&self, principal: &Principal, action: Action) -> Option<&Selector> {
        self.selectors(action).iter().find(|selector| selector.matches(principal))
    }
}

/// Rules in their order. Clones are cheap.
#[derive(Clone, Debug, Default)]
pub struct Rules(Arc<Inner>);

#[derive(Debug, Default)]
struct Inner {
    rules: Vec<Rule>,
    /// The index of the first rule that has each pattern.
    patterns: PatternTree<usize>,
    /// The most tokens in any pattern.
    depth: usize,
}

impl Rules {
    /// Indexes `rules` by their patterns.
    pub fn new(rules: Vec<Rule>) -> Self {
        let (mut patterns, mut depth) = (PatternTree::default(), 0);
        for (index, rule) in rules.iter().enumerate() {
            for pattern in &rule.topics {
                patterns.get_or_insert_with(pattern, || index);
                depth = depth.max(pattern.tokens().count());
            }
        }
        Self(Arc::new(Inner { rules, patterns, depth }))
    }

    /// The rules.
    #[inline]
    pub fn as_slice(&self) -> &[Rule] {
        &self.0.rules
    }

    /// The index of the rule that decides `topic`, as it is on the wire.
    pub fn find(&self, topic: &[u8]) -> Option<usize> {
        self.find_plain(plain_name(topic))
    }

    /// If earlier rules take every topic of `pattern`, which the rule at `index` has, the first of them.
    pub fn shadow(&self, index: usize, pattern: &Pattern) -> Option<usize> {
        // A tab is in no pattern, so a topic with tabs matches only what any other in its place would.
        let example = |rest: usize| {
            let tokens = pattern.tokens().flat_map(|token| match token {
                Token::Literal(literal) => vec![literal],
                Token::One => vec![&b"\t"[..]],
                Token::Rest => vec![&b"\t"[..]; rest],
            });
            tokens.collect::<Vec<_>>().join(&b'.')
        };
        let lengths = 1..=(self.0.depth + 1).min(topic::MAX_LEN);
        let deciders: Vec<_> = lengths.filter_map(|rest| self.find_plain(&example(rest))).collect();
        deciders.iter().min().copied().filter(|_| !deciders.contains(&index))
    }

    /// Passes `visit` the index of each rule that may decide a topic of `pattern`, and whether it
    /// matches all of them.
    pub(super) fn for_each_overlap(&self, pattern: &Pattern, mut visit: impl FnMut(usize, bool)) {
        self.0.patterns.for_each_overlap(pattern, &mut |&index, covers| visit(index, covers));
    }

    fn find_plain(&self, name: &[u8]) -> Option<usize> {
        let mut first = usize::MAX;
        self.0.patterns.for_each_match(name, &mut |&index| first = first.min(index));
        (first != usize::MAX).then_some(first)
    }
}

impl PartialEq for Rules {
    fn eq(&self, other: &Self) -> bool {
        self.as_slice() == other.as_slice()
    }
}

/// The name by which rules know `topic`. All that belongs to a private topic has that one's name,
/// without its prefix.
#[inline]
pub fn plain_name(topic: &[u8]) -> &[u8] {
    match Role::of(topic) {
        Role::Public | Role::Inert => topic,
        Role::Private => &topic[PRIVATE_PREFIX.len()..],
        Role::Push(private) | Role::Challenge(private) => &private[PRIVATE_PREFIX.len()..],
    }
}
