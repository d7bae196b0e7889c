//! A change that is made in a working directory reaches that folder, whatever has taken its name.

use std::env::set_current_dir;
use std::fs;
use std::process::Command;

use anyhow::{Context, Result, bail, ensure};

use crate::origin::Kind;
use crate::outcome::Harm;
use crate::scenario::{Scenario, Way};
use crate::stage::{Stage, expect_names, list, output_of, until};

pub static SCENARIOS: &[Scenario] = &[
    Scenario::new("cwd_renamed_rm", |stage| remove_all(stage, false)).ways(Way::THREE),
    Scenario::new("cwd_renamed_rm_later", |stage| remove_all(stage, true)).ways(Way::THREE),
    Scenario::new("cwd_renamed_create", create)
        .ways(Way::THREE)
        // The bare share mostly changes the wrong folder, and now and then the right one.
        .with_limit(|origin, way| matches!(origin, Kind::Smb { .. }) && way == Way::Server),
    Scenario::new("cwd_parent_renamed", parent_renamed).ways(Way::THREE),
    Scenario::new("cwd_swapped", swapped).ways(Way::THREE),
    Scenario::new("cwd_deleted", deleted).ways(Way::THREE),
];

fn enter(stage: &Stage, name: &str) -> Result<()> {
    set_current_dir(stage.in_tree(name)).with_context(|| format!("entering {name}"))
}

fn make_folder(stage: &Stage, name: &str) -> Result<()> {
    fs::create_dir_all(stage.to_change(name)).with_context(|| format!("making {name}"))
}

fn shell(script: &str) -> Result<()> {
    output_of(Command::new("sh").args(["-ec", script])).map(drop).context(script.to_owned())
}

/// The folder that has taken the name must hold just these files, each with the text `new`.
fn expect_untouched(stage: &Stage, folder: &str, names: &[&str]) -> Result<()> {
    let path = stage.on_server(folder);
    let found = list(&path)?;
    let is_intact = |name: &&str| fs::read(path.join(name)).is_ok_and(|text| text == b"new");
    if found != names || !names.iter().all(is_intact) {
        bail!(Harm::Misdirected(format!("{folder} had {names:?}, and now has {found:?}")));
    }
    Ok(())
}

fn remove_all(stage: &Stage, after_the_ttl: bool) -> Result<()> {
    stage.file("d/old", "old");
    stage.file("d/shared", "old");
    enter(stage, "d")?;
    stage.rename("d", "e")?;
    // This is where an origin that numbers by path first shows the folder under another number.
    let listed = list(".");
    make_folder(stage, "d")?;
    stage.write("d/keep", b"new")?;
    stage.write("d/shared", b"new")?;
    if after_the_ttl {
        stage.settle();
        stage.scan();
    }
    let removed = shell("rm -f ./*");
    expect_untouched(stage, "d", &["keep", "shared"])?;
    listed?;
    removed?;
    expect_names(stage.on_server("e"), &[])
}

fn create(stage: &Stage) -> Result<()> {
    stage.file("d/a", "old");
    stage.file("d/b", "old");
    enter(stage, "d")?;
    expect_names(".", &["a", "b"])?;
    stage.rename("d", "e")?;
    make_folder(stage, "d")?;
    stage.write("d/a", b"new")?;
    stage.write("d/b", b"new")?;
    stage.scan();
    let changed = shell("mkdir folder; mv a renamed; echo made >made; echo rewritten >b");
    stage.settle();
    expect_untouched(stage, "d", &["a", "b"])?;
    changed?;
    stage.arrives("e/b", b"rewritten\n")?;
    until(|| expect_names(stage.on_server("e"), &["b", "folder", "made", "renamed"]))
}

fn parent_renamed(stage: &Stage) -> Result<()> {
    stage.file("show/season/episode", "old");
    enter(stage, "show/season")?;
    expect_names(".", &["episode"])?;
    stage.rename("show", "moved")?;
    make_folder(stage, "show/season")?;
    stage.write("show/season/episode", b"new")?;
    stage.settle();
    let removed = fs::remove_file("episode").context("removing the episode");
    expect_untouched(stage, "show/season", &["episode"])?;
    removed?;
    expect_names(stage.on_server("moved/season"), &[])
}

fn swapped(stage: &Stage) -> Result<()> {
    stage.file("a/file", "old");
    stage.file("b/file", "new");
    enter(stage, "a")?;
    stage.scan();
    for (from, to) in [("a", "spare"), ("b", "a"), ("spare", "b")] {
        stage.rename(from, to)?;
    }
    let removed = fs::remove_file("file").context("removing the file");
    expect_untouched(stage, "a", &["file"])?;
    removed?;
    expect_names(stage.on_server("b"), &[])
}

/// Unless something holds the old folder, ext4 gives its number to the new one.
fn deleted(stage: &Stage) -> Result<()> {
    fs::create_dir(stage.on_server("d")).unwrap();
    enter(stage, "d")?;
    fs::remove_dir(stage.to_change("d")).context("removing d")?;
    make_folder(stage, "d")?;
    stage.write("d/keep", b"new")?;
    stage.settle();
    stage.scan();
    let results = [fs::remove_file("keep"), fs::create_dir("made")];
    expect_untouched(stage, "d", &["keep"])?;
    ensure!(results.iter().all(Result::is_err), "a deleted folder took changes: {results:?}");
    Ok(())
}
