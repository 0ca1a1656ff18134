//! Many patterns, searched by a topic's tokens.

use super::{Pattern, Token};

/// A map from patterns to values. A search costs about one look-up for each token of the topic,
/// however many patterns there are.
///
/// Any bytes are a topic here: a token may be empty, and `*` or `>` in a topic is ordinary text.
#[derive(Clone, Debug)]
pub struct PatternTree<V> {
    literals: foldhash::HashMap<Box<[u8]>, Self>,
    one: Option<Box<Self>>,
    /// Of the pattern that ends here, and of the one that goes on with `>`.
    here: Option<V>,
    rest: Option<V>,
}

impl<V> Default for PatternTree<V> {
    fn default() -> Self {
        Self { literals: Default::default(), one: None, here: None, rest: None }
    }
}

impl<V> PatternTree<V> {
    /// The value of `pattern`, which `make` gives if it has none.
    pub fn get_or_insert_with(&mut self, pattern: &Pattern, make: impl FnOnce() -> V) -> &mut V {
        let mut node = self;
        for token in pattern.tokens() {
            node = match token {
                Token::Literal(literal) => node.literals.entry(literal.into()).or_default(),
                Token::One => node.one.get_or_insert_default(),
                Token::Rest => return node.rest.get_or_insert_with(make),
            };
        }
        node.here.get_or_insert_with(make)
    }

    /// Passes `visit` the value of each pattern that matches `topic`.
    pub fn for_each_match<'a>(&'a self, topic: &[u8], visit: &mut impl FnMut(&'a V)) {
        if let Some(value) = &self.rest {
            visit(value);
        }
        if self.literals.is_empty() && self.one.is_none() {
            return;
        }
        let dot = topic.iter().position(|&byte| byte == b'.');
        let token = &topic[..dot.unwrap_or(topic.len())];
        for next in [self.literals.get(token), self.one.as_deref()].into_iter().flatten() {
            match (dot, &next.here) {
                (Some(dot), _) => next.for_each_match(&topic[dot + 1..], visit),
                (None, Some(value)) => visit(value),
                (None, None) => {}
            }
        }
    }
}
