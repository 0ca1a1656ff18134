//! What the rules allow one client or peer.

use super::{Action, Principal, Rules};
use crate::pattern::Pattern;

/// Each rule's verdict on one principal. Names are compared once, and not for each message.
#[derive(Clone, Debug)]
pub struct Rights {
    rules: Rules,
    /// Two bits for each rule, one for each action. Empty if there are no rules.
    granted: Box<[u8]>,
}

impl Rights {
    /// What `rules` allow `principal`.
    pub fn new(rules: &Rules, principal: &Principal) -> Self {
        let mut granted = vec![0; rules.as_slice().len().div_ceil(4)];
        for (index, rule) in rules.as_slice().iter().enumerate() {
            for action in [Action::Publish, Action::Subscribe] {
                let (byte, bit) = position(index, action);
                granted[byte] |= if rule.grant(principal, action).is_some() { bit } else { 0 };
            }
        }
        Self { rules: rules.clone(), granted: granted.into() }
    }

    /// The index of the rule that forbids `action` on `topic`, if one does.
    #[inline]
    pub fn denial(&self, action: Action, topic: &[u8]) -> Option<usize> {
        if self.granted.is_empty() {
            return None;
        }
        self.rules.find(topic).filter(|&rule| !self.is_granted(rule, action))
    }

    /// Whether the rule with the index `rule` allows `action`.
    #[inline]
    pub fn is_granted(&self, rule: usize, action: Action) -> bool {
        let (byte, bit) = position(rule, action);
        self.granted.get(byte).is_some_and(|granted| granted & bit != 0)
    }

    /// The index of a rule that forbids `action` on every topic of `pattern`, if there is one and no
    /// earlier rule allows it on some.
    pub fn pattern_denial(&self, action: Action, pattern: &Pattern) -> Option<usize> {
        if self.granted.is_empty() {
            return None;
        }
        let mut first = None::<usize>;
        self.rules.for_each_overlap(pattern, |rule, covers| {
            if covers || self.is_granted(rule, action) {
                first = Some(first.map_or(rule, |first| first.min(rule)));
            }
        });
        first.filter(|&rule| !self.is_granted(rule, action))
    }

    /// Whether `action` is allowed on `topic`.
    #[inline]
    pub fn allows(&self, action: Action, topic: &[u8]) -> bool {
        self.denial(action, topic).is_none()
    }
}

#[inline]
fn position(rule: usize, action: Action) -> (usize, u8) {
    (rule / 4, 1 << (rule % 4 * 2 + action as usize))
}
