//! Patterns of topics: tokens between dots, `*` for one token and `>` for the rest.

mod syntax;
mod tree;

pub use syntax::{INBOX_PREFIX, Pattern, PatternError, Token, can_match, is_subject, is_word};
pub use tree::PatternTree;
