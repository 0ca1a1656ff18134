//! The lines that the demo prints for its steps and results.

use std::fmt::Display;

use crate::cli::{Failure, print};

/// Prints a step.
pub fn say(step: impl AsRef<str>) -> Result<(), Failure> {
    print(format!("      {}\n", step.as_ref()))
}

/// Prints a result, and ends the demo if it is not the expected one.
pub fn check<T: PartialEq + Display>(
    found: T,
    expected: T,
    claim: impl AsRef<str>,
) -> Result<(), Failure> {
    let claim = claim.as_ref();
    if found != expected {
        return Err(Failure::other(format!("not so: {claim}\nexpected {expected}, found {found}")));
    }
    print(format!("  ok  {claim}\n"))
}
