//! The check itself, on small made-up libraries.

use std::path::Path;

use super::modules::Library;
use super::rules::Rules;

const RULES: Rules = Rules { layers: &["lib", "high", "mid", "low"], without_circles: &["mid"] };

/// A library that breaks no rule.
const FILES: [(&str, &str); 8] = [
    ("lib.rs", "mod high; mod low; mod mid; pub use high::High; pub use low::Low;"),
    ("high.rs", "pub use crate::low::Low; pub struct High(crate::mid::A); pub fn run() {}"),
    ("mid/mod.rs", "mod a; mod b; mod sub; pub use a::A; pub use b::*; use sub::C;"),
    ("mid/a.rs", "use super::B; pub struct A(B); impl A {}"),
    ("mid/b.rs", "pub struct B(super::C);"),
    ("mid/sub/mod.rs", "mod c; pub use c::C;"),
    ("mid/sub/c.rs", "pub struct C(crate::Low);"),
    ("low.rs", "pub struct Low;"),
];

/// The faults once this code has been added to these files, which may be new.
fn faults_with(additions: &[(&str, &str)]) -> Vec<String> {
    let read = |file: &Path| {
        let texts = FILES.iter().chain(additions).filter(|it| Path::new(it.0) == file);
        texts.map(|it| it.1.to_owned()).reduce(|text, more| text + "\n" + &more)
    };
    RULES.faults(&Library::parse(&read))
}

#[test]
fn an_upward_import_is_found_however_it_is_written() {
    for (code, path) in [
        ("use crate::high::High;", "crate::high::High"),
        ("use crate::{high::{High as Other}};", "crate::high::High"),
        ("use crate::high::{self};", "crate::high"),
        ("use crate::high::*;", "crate::high"),
        ("pub use crate::high::High;", "crate::high::High"),
        ("use crate::High;", "crate::High"),
        ("use crate::high::Low as Same;", "crate::high::Low"),
        ("use crate::*; fn f(_: High) {}", "High"),
        ("use crate as root; fn f(_: root::High) {}", "root::High"),
        ("fn f() { use super::high::run; }", "super::high::run"),
        ("fn f(_: Vec<super::High>) {}", "super::High"),
        ("fn f() { crate::High::new(); }", "crate::High::new"),
        ("fn f() { assert!(g(1, &crate::high::run())); }", "crate::high::run"),
        ("macro_rules! m { () => { $crate::high::run() } }", "crate::high::run"),
        ("mod inner { use super::super::High; }", "super::super::High"),
        ("impl Clone for crate::High {}", "crate::High"),
        ("#[cfg(not(test))] use crate::High;", "crate::High"),
        ("#[cfg(any(test, unix))] use crate::High;", "crate::High"),
    ] {
        let fault = format!("low.rs uses `{path}` of high.rs, which is above it");
        assert_eq!(faults_with(&[("low.rs", code)]), [fault], "{code}");
    }
}

#[test]
fn tests_comments_and_other_crates_are_no_imports() {
    for code in [
        "",
        "/// [`crate::High`]\nconst NAME: &str = \"crate::High\";",
        "#[cfg(test)] use crate::High;",
        "#[cfg(all(unix, test))] use crate::High;",
        "#[cfg(test)] mod in_a_file_that_is_not_read;",
        "impl Low { #[cfg(test)] fn f(_: crate::High) {} }",
        "struct S { #[cfg(test)] field: crate::High }",
        "fn f() { #[cfg(test)] crate::high::run(); }",
        "pub(crate) fn f(high: u8) { g!(high, self.high); }",
        "use other::other; use other::high::High; fn f(_: High) { other(); }",
        "use crate::*; use other::High; fn f(_: High, high: u8) { g(high); }",
    ] {
        assert_eq!(faults_with(&[("low.rs", code)]), [""; 0], "{code}");
    }
}

#[test]
fn what_lib_itself_defines_is_above_every_part() {
    let faults = faults_with(&[("lib.rs", "struct Top;"), ("high.rs", "use crate::Top;")]);
    assert_eq!(faults, ["high.rs uses `crate::Top` of lib.rs, which is above it"]);
}

#[test]
fn a_part_must_be_listed() {
    let faults = faults_with(&[("lib.rs", "#[path = \"x.rs\"] mod new;"), ("x.rs", "")]);
    assert_eq!(faults, ["x.rs: new is not in the list of layers"]);
}

#[test]
fn a_circle_is_followed_through_re_exports_and_subfolders() {
    for (code, path) in [
        ("use crate::mid::A;", "crate::mid::A"),
        ("use super::super::*; fn f(_: A) {}", "A"),
        ("use crate::mid; fn f() { g!(mid::A::new()) }", "mid::A::new"),
        ("impl Clone for crate::mid::a::A {}", "crate::mid::a::A"),
    ] {
        let fault = format!(
            "a circle among mid/a.rs, mid/b.rs, mid/sub/c.rs:\n  \
             mid/a.rs uses `super::B` of mid/b.rs\n  \
             mid/b.rs uses `super::C` of mid/sub/c.rs\n  \
             mid/sub/c.rs uses `{path}` of mid/a.rs"
        );
        assert_eq!(faults_with(&[("mid/sub/c.rs", code)]), [fault], "{code}");
    }
}

#[test]
fn a_mod_rs_is_in_a_circle_only_by_its_own_code() {
    let child = ("mid/a.rs", "use super::Shared;");
    let faults_if = |code| faults_with(&[("mid/mod.rs", code), child]);
    assert_eq!(faults_if("struct Shared;"), [""; 0]);
    let fault = "a circle among mid/a.rs, mid/mod.rs:\n  \
                 mid/a.rs uses `super::Shared` of mid/mod.rs\n  \
                 mid/mod.rs uses `A` of mid/a.rs";
    assert_eq!(faults_if("struct Shared(A);"), [fault]);
}

#[test]
fn a_function_may_have_the_name_of_its_file() {
    let faults = faults_with(&[
        ("mid/mod.rs", "use a::a;"),
        ("mid/a.rs", "pub fn a() {}"),
        ("mid/b.rs", "fn f() { super::a() }"),
    ]);
    assert!(matches!(&faults[..], [it] if it.ends_with("`super::a` of mid/a.rs")), "{faults:?}");
}

#[test]
fn a_types_own_methods_are_in_its_file() {
    for file in ["mid/a.rs", "high.rs"] {
        let fault = format!("{file} has `impl crate::mid::B`, a type of mid/b.rs");
        assert_eq!(faults_with(&[(file, "impl crate::mid::B {}")]), [fault]);
    }
    assert_eq!(faults_with(&[("mid/a.rs", "trait T {} impl T for B {}")]), [""; 0]);
}

#[test]
fn other_parts_may_have_circles_and_spread_their_methods() {
    let parent = ("low.rs", "mod more; struct Both(more::More);");
    let child = ("low/more.rs", "pub struct More; impl super::Low {}");
    assert_eq!(faults_with(&[parent, child]), [""; 0]);
}
