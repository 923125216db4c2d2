use std::fs;

/// The modules of each cycle in a crate of these files.
fn cycles(files: &[(&str, &str)]) -> Vec<String> {
    let folder = tempfile::tempdir().unwrap();
    for (name, text) in files {
        let file = folder.path().join(name);
        fs::create_dir_all(file.parent().unwrap()).unwrap();
        fs::write(file, text).unwrap();
    }
    let found = super::cycles(&folder.path().join("lib.rs")).unwrap();
    found.iter().map(|cycle| cycle.lines().next().unwrap().to_owned()).collect()
}

/// Whether this code in `b` closes a cycle with `a`, which uses `b`.
fn closes_a_cycle(code: &str) -> bool {
    let root = "mod a; mod b; mod c { pub struct Star; } pub use a::{A, A as Alias, inner::*};";
    let a = "use crate::b::B; pub struct A; pub mod inner { pub struct Deep; }";
    let found = cycles(&[("lib.rs", root), ("a.rs", a), ("b.rs", code)]);
    assert!(found.is_empty() || found == ["a, b"], "{found:?}");
    !found.is_empty()
}

#[test]
fn every_way_to_name_a_sibling_counts() {
    for code in [
        "use crate::a::A;",
        "use super::{a::{self}, c};",
        "use super::a::*;",
        "use crate::A;",
        "use crate::Alias as Other;",
        "use crate::Deep;",
        "use super::*; fn f(_: A) {}",
        "use crate as top; fn f(_: Vec<top::A>) {}",
        "fn f() { use crate::A; }",
        "fn f() { println!(\"{:?}\", crate::a::A); }",
        "macro_rules! m { () => { $crate::A } }",
        "mod inner { impl super::super::A {} }",
        "#[cfg(not(test))] use crate::A;",
    ] {
        assert!(closes_a_cycle(code), "{code}");
    }
}

#[test]
fn tests_comments_variables_and_other_crates_do_not_count() {
    for code in [
        "use crate::c::Star;",
        "/// [`A`](crate::A)\nstruct B;",
        "#[cfg(all(test, unix))] mod tests { use crate::A; }",
        "#[test] fn f() { crate::A; }",
        "use super::*; fn f(a: u8) -> u8 { a }",
        "use other::a::A; use log::log;",
    ] {
        assert!(!closes_a_cycle(code), "{code}");
    }
}

#[test]
fn a_long_cycle_is_found_at_any_depth_without_its_bystanders() {
    let files = [
        ("lib.rs", "mod top;"),
        ("top/mod.rs", "mod w; mod x; mod y; mod z; pub use z::Z;"),
        ("top/w.rs", "use super::x::X;"),
        ("top/x.rs", "mod deep;"),
        ("top/x/deep.rs", "use crate::top::y::Y;"),
        ("top/y.rs", "use super::Z;"),
        ("top/z.rs", "use super::x::X;"),
    ];
    assert_eq!(cycles(&files), ["top::x, top::y, top::z"]);
}
