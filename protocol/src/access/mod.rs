//! Access rules: who may publish and subscribe to which topics.
//!
//! The first [`Rule`] whose patterns match a topic decides, and a topic that none matches is open.

mod cache;
mod principal;
mod rights;
mod rules;
#[cfg(test)]
mod tests;

pub use cache::RuleCache;
pub use principal::{Kind, Principal, Selector, SelectorError};
pub use rights::Rights;
pub use rules::{Action, Rule, Rules, plain_name};
