//! Where the origin ignores case, every spelling of a name is the same file. Elsewhere it is not.

use std::fs;

use anyhow::{Context, Result, ensure};

use crate::film::Film;
use crate::origin::Kind;
use crate::scenario::{Scenario, Script, Way};
use crate::stage::{Stage, expect_names, list};
use crate::support::KIB;

pub static SCENARIOS: &[Scenario] = &[
    without_expiry("case_made", made),
    without_expiry("case_rewritten", rewritten),
    without_expiry("case_removed", removed),
    without_expiry("case_renamed", renamed),
    without_expiry("case_of_folder", folder),
    without_expiry("case_of_accents", accents),
    Scenario::new("case_made_behind", made).only_on(Kind::is_smb).ways(BEHIND),
    Scenario::new("case_rewritten_behind", rewritten).only_on(Kind::is_smb).ways(BEHIND),
    Scenario::new("case_kept_apart", kept_apart).only_on(|kind| !kind.is_smb()).ttl("never"),
];

const BEHIND: &[Way] = &[Way::Origin, Way::Client];
const SIZE: u64 = 64 * KIB;

/// A change through the mount must show under every spelling with no help from the ttl.
const fn without_expiry(name: &'static str, script: Script) -> Scenario {
    Scenario::new(name, script).only_on(Kind::is_smb).ttl("never")
}

fn expect_absent(stage: &Stage, name: &str) -> Result<()> {
    ensure!(!fs::exists(stage.in_tree(name)).context("looking for a name")?, "{name} is there");
    Ok(())
}

fn made(stage: &Stage) -> Result<()> {
    expect_names(stage.in_tree(""), &[])?;
    expect_absent(stage, "FILM.MKV")?;
    let film = stage.write_film("Film.mkv", SIZE)?;
    stage.settle();
    stage.expect("FILM.MKV", &film, &[])?;
    expect_names(stage.in_tree(""), &["Film.mkv"])
}

fn rewritten(stage: &Stage) -> Result<()> {
    let old = stage.film("Film.mkv", SIZE);
    stage.warm(&old)?;
    stage.expect("FILM.MKV", &old, &[])?;
    let new = stage.write_film("Film.mkv", SIZE + 1)?;
    stage.settle();
    stage.expect("FILM.MKV", &new, &[&old])?;
    // And the other way round, by a spelling that the listing does not have.
    let newest = Film::new("", SIZE + 2);
    fs::write(stage.to_change("film.mkv"), newest.bytes(0..newest.size)).context("rewriting")?;
    stage.settle();
    stage.expect("Film.mkv", &newest, &[&old, &new])?;
    expect_names(stage.in_tree(""), &["Film.mkv"])
}

fn removed(stage: &Stage) -> Result<()> {
    let film = stage.film("Film.mkv", SIZE);
    stage.scan();
    stage.expect("film.mkv", &film, &[])?;
    stage.remove("FILM.MKV")?;
    stage.settle();
    expect_absent(stage, "Film.mkv")?;
    expect_absent(stage, "film.mkv")?;
    expect_names(stage.in_tree(""), &[])
}

fn renamed(stage: &Stage) -> Result<()> {
    let film = stage.film("Old.mkv", SIZE);
    stage.scan();
    stage.expect("old.mkv", &film, &[])?;
    expect_absent(stage, "new.mkv")?;
    stage.rename("OLD.MKV", "New.mkv")?;
    stage.settle();
    expect_absent(stage, "old.mkv")?;
    stage.expect("new.mkv", &film, &[])?;
    expect_names(stage.in_tree(""), &["New.mkv"])
}

fn folder(stage: &Stage) -> Result<()> {
    stage.file("Show/first", "");
    for spelling in ["Show", "SHOW"] {
        expect_names(stage.in_tree(spelling), &["first"])?;
    }
    let film = stage.write_film("Show/second", SIZE)?;
    stage.settle();
    expect_names(stage.in_tree("SHOW"), &["first", "second"])?;
    stage.expect("SHOW/second", &film, &[])
}

fn accents(stage: &Stage) -> Result<()> {
    let spellings = [("Amélie.mkv", "AMÉLIE.MKV"), ("Сталкер.mkv", "СТАЛКЕР.MKV")];
    let films = spellings.map(|(name, _)| stage.film(name, SIZE));
    // A whole listing tempts a cache to answer for absent names by itself.
    ensure!(list(stage.in_tree(""))?.len() == films.len(), "the listing is not whole");
    for (film, (_, capitals)) in films.iter().zip(spellings) {
        stage.expect(capitals, film, &[])?;
    }
    expect_absent(stage, "Amelie.mkv")
}

fn kept_apart(stage: &Stage) -> Result<()> {
    let lower = stage.film("amélie", SIZE);
    stage.scan();
    expect_absent(stage, "AMÉLIE")?;
    let upper = stage.write_film("AMÉLIE", SIZE)?;
    stage.expect("amélie", &lower, &[])?;
    stage.expect("AMÉLIE", &upper, &[])?;
    stage.remove("amélie")?;
    stage.expect("AMÉLIE", &upper, &[])
}
