//! What the three test binaries share.
//!
//! Each declares this module `pub`, so that a helper it does not use is not dead code.

pub mod abef;
pub mod durable;
pub mod fisco;
pub mod load;
pub mod namespaces;
pub mod nats;
pub mod peer;
pub mod process;
pub mod reactors;
pub mod relays;
pub mod sdk;
pub mod sdk3;
pub mod tls;
pub mod transcript;

use std::{
    env,
    io::{self, Write},
    thread,
};

/// Reports that the calling test cannot run without `requirement`. With `CI` set, it fails the test.
#[track_caller]
pub fn skip(requirement: &str) {
    assert!(env::var_os("CI").is_none(), "CI skips no test, and this one needs {requirement}");
    let line =
        format!("SKIPPED: {} needs {requirement}\n", thread::current().name().unwrap_or("a test"));
    // The test harness would hide an `eprintln!`.
    io::stderr().write_all(line.as_bytes()).unwrap();
}
