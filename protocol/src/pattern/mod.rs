//! Patterns of topics: tokens between dots, `*` for one token and `>` for the rest.

mod syntax;
mod tree;

pub use syntax::{Pattern, PatternError, Token};
pub use tree::PatternTree;
