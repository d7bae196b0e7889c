//! Runs each scenario on a bare origin and then through a mount over it, and fails where the mount
//! does worse. docs/testing.md says how to run it and how to add to it.

mod cache;
mod film;
mod guest;
mod origin;
mod outcome;
mod runner;
mod scenario;
mod scenarios;
mod selection;
mod stage;
#[allow(dead_code, unused_imports, reason = "the other tests use the rest")]
#[path = "../support/mod.rs"]
mod support;
#[allow(unsafe_code, reason = "no crate of ours wraps these calls")]
mod syscalls;
mod table;
mod trial;
mod viewer;

use std::process::ExitCode;

use trial::Trial;

fn main() -> ExitCode {
    let arguments = Vec::from_iter(std::env::args().skip(1));
    match Vec::from_iter(arguments.iter().map(String::as_str))[..] {
        [runner::TRIAL_FLAG, name, folder] => Trial::named(name).run_here(folder.as_ref()),
        [guest::INSIDE_FLAG, ref names @ ..] => guest::run_inside(names),
        // `cargo test NAME` hands NAME to every test program.
        [_, ..] => println!("The conformance suite takes no arguments, and has not run."),
        [] => return run_suite(),
    }
    ExitCode::SUCCESS
}

fn run_suite() -> ExitCode {
    assert!(nix::unistd::Uid::effective().is_root(), "this needs root: run it through make");
    let trials = selection::trials();
    let (in_guest, on_host): (Vec<_>, Vec<_>) = trials.iter().partition(|it| it.needs_guest());
    // Beside the others, an emulated machine would get too little time to keep its ttls.
    let mut reports = runner::run(&on_host, selection::jobs(), table::print_progress);
    reports.extend(guest::run(&in_guest));
    let faults = table::print(&trials, &reports);
    if faults == 0 { ExitCode::SUCCESS } else { ExitCode::FAILURE }
}
