//! Tests that no modules import each other in a circle, in any crate of the workspace.
//!
//! A file imports what it names in a `use` or in a path, and each name is followed through
//! re-exports to the file that defines it. `mod x;`, a re-export that the file does not use itself
//! and `#[cfg(test)]` code import nothing.

mod circles;
mod modules;
mod names;

use std::{fs, path::Path};

use self::{circles::circles, modules::Crate};

#[track_caller]
fn assert_no_circles(source_folder: &str) {
    let root = Path::new(env!("CARGO_MANIFEST_DIR")).join(source_folder);
    let imports = Crate::parse(&|file| fs::read_to_string(root.join(file)).ok()).imports();
    assert!(!imports.is_empty(), "no imports were found in {source_folder}");
    let circles = circles(&imports);
    assert!(circles.is_empty(), "import circles in {source_folder}:\n\n{}", circles.join("\n"));
}

#[test]
fn the_root_crate_has_no_import_circles() {
    assert_no_circles("src");
}

#[test]
fn the_actors_crate_has_no_import_circles() {
    assert_no_circles("actors/src");
}

#[test]
fn the_protocol_crate_has_no_import_circles() {
    assert_no_circles("protocol/src");
}

fn circles_in(files: &[(&str, &str)]) -> Vec<String> {
    let read = |file: &str| files.iter().find(|(name, _)| *name == file).map(|f| f.1.to_owned());
    circles(&Crate::parse(&read).imports())
}

/// The circles of a crate in which `a.rs` imports `b.rs`, and `b.rs` also holds `code`.
fn circles_with(code: &str) -> Vec<String> {
    circles_in(&[
        ("lib.rs", "mod a; mod b; pub use a::{A, A as Renamed};"),
        ("a.rs", "use crate::b::B; pub struct A(B);"),
        ("b.rs", &format!("pub struct B; {code}")),
    ])
}

#[test]
fn a_circle_is_reported_with_the_item_behind_each_import() {
    for code in [
        "use crate::a::A;",
        "use super::Renamed;",
        "fn f(_: crate::A) {}",
        "fn f() { use crate::a::{self as other}; other::A::new(); }",
        "fn f() { println!(\"{}\", (super::a::A::new())); }",
        "use crate::a::*; fn f(_: A) {}",
        "pub use crate::A; fn f(_: self::A) {}",
        "mod inner { use super::super::A; }",
        "#[cfg(any(test, unix))] use crate::A;",
    ] {
        let report = "a -> b -> a\n  a.rs imports B from b.rs\n  b.rs imports A from a.rs\n";
        assert_eq!(circles_with(code), [report], "{code}");
    }
}

#[test]
fn unused_re_exports_tests_and_other_crates_are_not_imports() {
    for code in [
        "pub use crate::a::A;",
        "#[cfg(test)] mod tests { use crate::A; }",
        "#[cfg(all(test, unix))] mod tests;",
        "impl B { #[cfg(test)] fn f(_: crate::A) {} }",
        "use other::a::A; fn f(_: A) {}",
    ] {
        assert_eq!(circles_with(code), [""; 0], "{code}");
    }
}

#[test]
fn folders_can_form_a_circle_that_their_files_do_not() {
    let circles = circles_in(&[
        ("lib.rs", "mod a; mod b;"),
        ("a/mod.rs", "mod high; mod low; pub use low::Low;"),
        ("a/high.rs", "use crate::b::B;"),
        ("a/low.rs", "pub struct Low;"),
        ("b.rs", "pub struct B(crate::a::Low);"),
    ]);
    let report = "a -> b -> a\n  a/high.rs imports B from b.rs\n  b.rs imports Low from a/low.rs\n";
    assert_eq!(circles, [report]);
}

#[test]
fn a_parent_and_its_child_can_form_a_circle() {
    let circles = circles_in(&[
        ("lib.rs", "mod a;"),
        ("a/mod.rs", "mod run; use run::run; struct Shared;"),
        ("a/run.rs", "pub fn run(_: super::Shared) {}"),
    ]);
    assert_eq!(circles.len(), 1);
    assert!(circles[0].starts_with("a/mod.rs -> a/run -> a/mod.rs\n"), "{}", circles[0]);
}
