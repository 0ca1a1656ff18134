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

    /// Whether it has no pattern.
    #[inline]
    pub fn is_empty(&self) -> bool {
        self.literals.is_empty() && self.one.is_none() && self.here.is_none() && self.rest.is_none()
    }

    /// The value of this very pattern.
    pub fn get(&self, pattern: &Pattern) -> Option<&V> {
        let mut node = self;
        for token in pattern.tokens() {
            node = match token {
                Token::Literal(literal) => node.literals.get(literal)?,
                Token::One => node.one.as_ref()?,
                Token::Rest => return node.rest.as_ref(),
            };
        }
        node.here.as_ref()
    }

    /// Passes `is_spent` the value of `pattern`, if it has one, and removes that if it says so.
    pub fn remove_if(&mut self, pattern: &Pattern, is_spent: impl FnOnce(&mut V) -> bool) {
        self.remove_below(pattern.tokens(), is_spent);
    }

    fn remove_below<'a>(
        &mut self,
        mut tokens: impl Iterator<Item = Token<'a>>,
        is_spent: impl FnOnce(&mut V) -> bool,
    ) {
        match tokens.next() {
            None => drop(self.here.take_if(is_spent)),
            Some(Token::Rest) => drop(self.rest.take_if(is_spent)),
            Some(Token::One) => drop(self.one.take_if(|next| {
                next.remove_below(tokens, is_spent);
                next.is_empty()
            })),
            Some(Token::Literal(literal)) => {
                let Some(next) = self.literals.get_mut(literal) else { return };
                next.remove_below(tokens, is_spent);
                if next.is_empty() {
                    self.literals.remove(literal);
                }
                if self.literals.capacity() > 8 * self.literals.len() {
                    self.literals.shrink_to(2 * self.literals.len());
                }
            }
        }
    }

    /// Passes `visit` the value of each pattern that shares a topic with `pattern`, and whether it
    /// matches all of that one's topics.
    pub fn for_each_overlap(&self, pattern: &Pattern, visit: &mut impl FnMut(&V, bool)) {
        self.overlaps_below(&Vec::from_iter(pattern.tokens()), true, visit);
    }

    fn overlaps_below(&self, tokens: &[Token<'_>], covers: bool, visit: &mut impl FnMut(&V, bool)) {
        let Some((&token, later)) = tokens.split_first() else {
            return self.here.iter().for_each(|value| visit(value, covers));
        };
        self.rest.iter().for_each(|value| visit(value, covers));
        match token {
            Token::Literal(literal) => {
                for next in self.literals.get(literal).into_iter().chain(self.one.as_deref()) {
                    next.overlaps_below(later, covers, visit);
                }
            }
            Token::One => {
                self.literals.values().for_each(|next| next.overlaps_below(later, false, visit));
                self.one.iter().for_each(|next| next.overlaps_below(later, covers, visit));
            }
            Token::Rest => {
                for next in self.literals.values().chain(self.one.as_deref()) {
                    next.overlaps_below(&[], false, visit);
                    next.overlaps_below(tokens, false, visit);
                }
            }
        }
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

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn removing_a_pattern_leaves_the_others_and_no_trace() {
        let patterns = ["a", "a.b", "a.*", "a.>", "*.b.c", ">"].map(|it| Pattern::new(it).unwrap());
        let mut tree = PatternTree::default();
        patterns.iter().for_each(|pattern| *tree.get_or_insert_with(pattern, || 0) += 1);
        for (index, pattern) in patterns.iter().enumerate() {
            tree.remove_if(pattern, |_| false);
            assert!(patterns[index..].iter().all(|it| tree.get(it) == Some(&1)));
            tree.remove_if(pattern, |_| true);
            assert_eq!(tree.get(pattern), None);
        }
        assert!(tree.is_empty());
    }
}
