//! What the scenario tests share. Each test file says `pub mod support;`.

pub mod abef;
pub mod process;
pub mod reactors;
pub mod sdk;
