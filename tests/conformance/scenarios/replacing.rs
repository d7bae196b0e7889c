//! A viewer stays with the file that it opened, and a name leads to the file that has it now.

use std::fs;
use std::os::unix::fs::MetadataExt;
use std::time::Duration;

use anyhow::{Context, Result, ensure};

use crate::film::Film;
use crate::origin::Kind;
use crate::scenario::{Scenario, Way};
use crate::stage::{FILM_SIZE, Stage, long_ago, set_mtime};
use crate::support::MIB;
use crate::viewer::{OPENING, Viewer};

pub static SCENARIOS: &[Scenario] = &[
    Scenario::new("upgrade", |stage| upgrade(stage, false)).ways(Way::THREE),
    Scenario::new("upgrade_same_size_and_mtime", |stage| upgrade(stage, true)).ways(Way::THREE),
    Scenario::new("upgrade_of_hard_links", upgrade_of_links)
        .ways(Way::THREE)
        .only_on(|origin| !origin.is_rclone()),
    Scenario::new("replaced_while_open", |stage| replaced(stage, OPENING))
        .ways(Way::THREE)
        .with_limit(is_cached_by_name),
    Scenario::new("replaced_before_first_read", |stage| replaced(stage, 0)).ways(Way::THREE),
    Scenario::new("renamed_while_open", renamed).ways(Way::THREE),
    Scenario::new("folder_renamed_while_open", folder_renamed).ways(Way::THREE),
    Scenario::new("deleted_while_open", deleted).ways(Way::THREE).with_limit(is_cached_by_name),
    Scenario::new("swapped_while_open", swapped)
        .ways(Way::THREE)
        .with_limit(|origin, way| way == Way::Server && is_cached_by_name(origin, way)),
    Scenario::new("number_reused", number_reused).ways(Way::THREE),
];

/// No film here gives way to a shorter one, since rclone's full cache then reads in a loop for ever.
const LONGER: u64 = FILM_SIZE + 1000;

/// rclone's full cache drops a file's data with its name. A bare viewer gets through only if the kernel
/// has read the rest of the film by then.
fn is_cached_by_name(origin: Kind, _: Way) -> bool {
    origin == Kind::Rclone { vfs_cache_mode: "full" }
}

fn start(stage: &Stage, film: &Film) -> Result<Viewer> {
    let mut viewer = stage.open(film)?;
    viewer.play_to(OPENING)?;
    Ok(viewer)
}

/// It plays before the change can have been noticed, and again once it must have been.
fn play_on(stage: &Stage, viewer: &mut Viewer) -> Result<()> {
    viewer.play_to(FILM_SIZE / 2).context("just after the change")?;
    stage.settle();
    stage.scan();
    viewer.play_to_end().context("after the ttl")
}

/// rclone knows an object by its path alone. When the remote gives that path to another, nothing
/// above rclone can tell it from a new version of the same file.
fn note_successor(stage: &Stage, viewer: &mut Viewer, successor: &Film) {
    if stage.origin.kind.is_rclone() && stage.way == Way::Server {
        viewer.excuse(successor);
    }
}

fn upgrade(stage: &Stage, looks_the_same: bool) -> Result<()> {
    let old = stage.film("film", FILM_SIZE);
    let mut viewer = start(stage, &old)?;
    stage.rename("film", "film.old")?;
    let new = stage.write_film("film", if looks_the_same { FILM_SIZE } else { LONGER })?;
    if looks_the_same {
        stage.set_mtime("film", long_ago())?;
    }
    note_successor(stage, &mut viewer, &new);
    viewer.play_to(FILM_SIZE / 2).context("just after the change")?;
    stage.settle();
    // The new film's pages are cached first, where the old viewer must not find them.
    let is_new = stage.expect("film", &new, &[&old]);
    viewer.play_to_end().context("after the ttl")?;
    is_new?;
    stage.expect("film.old", &old, &[])
}

/// Both films are seeded from another folder, as an import by Sonarr leaves them.
fn upgrade_of_links(stage: &Stage) -> Result<()> {
    let (old, new) = (stage.film("film", FILM_SIZE), stage.film("seeding/new", LONGER));
    fs::hard_link(stage.on_server("film"), stage.on_server("seeding/old")).unwrap();
    let mut viewer = start(stage, &old)?;
    stage.scan();
    stage.rename("film", "film.old")?;
    fs::hard_link(stage.to_change("seeding/new"), stage.to_change("film")).context("linking")?;
    play_on(stage, &mut viewer)?;
    stage.expect("film", &new, &[&old])?;
    stage.expect("seeding/old", &old, &[])?;
    drop(viewer);
    stage.remove("film.old")?;
    stage.settle();
    // sshfs does not count links, and so gives 1 all along.
    let links = fs::metadata(stage.in_tree("seeding/old")).context("examining the link")?.nlink();
    ensure!(links == 1, "the last link counts {links}");
    Ok(())
}

fn replaced(stage: &Stage, played: u64) -> Result<()> {
    let (old, new) = (stage.film("film", FILM_SIZE), stage.film("next", LONGER));
    let mut viewer = stage.open(&old)?;
    viewer.play_to(played)?;
    stage.rename("next", "film")?;
    note_successor(stage, &mut viewer, &new);
    play_on(stage, &mut viewer)?;
    stage.expect("film", &new, &[&old])
}

fn renamed(stage: &Stage) -> Result<()> {
    let film = stage.film("new/film", FILM_SIZE);
    stage.file("seen/other", "");
    let mut viewer = start(stage, &film)?;
    stage.rename("new/film", "seen/film")?;
    play_on(stage, &mut viewer)?;
    stage.expect("seen/film", &film, &[])
}

fn folder_renamed(stage: &Stage) -> Result<()> {
    let mut viewer = start(stage, &stage.film("show/film", FILM_SIZE))?;
    stage.rename("show", "show (2020)")?;
    play_on(stage, &mut viewer)
}

fn deleted(stage: &Stage) -> Result<()> {
    let mut viewer = start(stage, &stage.film("film", FILM_SIZE))?;
    stage.remove("film")?;
    // It takes the film's inode number, if that is free.
    stage.write_film("other", MIB)?;
    play_on(stage, &mut viewer)
}

fn swapped(stage: &Stage) -> Result<()> {
    let (a, b) = (stage.film("a", FILM_SIZE), stage.film("b", FILM_SIZE));
    set_mtime(&stage.on_server("b"), long_ago() + Duration::from_secs(60)).unwrap();
    let mut viewers = [start(stage, &a)?, start(stage, &b)?];
    for (from, to) in [("a", "spare"), ("b", "a"), ("spare", "b")] {
        stage.rename(from, to)?;
    }
    note_successor(stage, &mut viewers[0], &b);
    note_successor(stage, &mut viewers[1], &a);
    play_on(stage, &mut viewers[0])?;
    viewers[1].play_to_end()?;
    // The SMB client answers for a name through any handle that it has open under it.
    if stage.origin.kind.is_smb() && stage.way == Way::Server {
        return Ok(());
    }
    stage.expect("a", &b, &[&a])
}

/// A new file has the number, the size and the mtime of a cached one that is gone.
fn number_reused(stage: &Stage) -> Result<()> {
    stage.warm(&stage.film("gone", MIB))?;
    // The number is free only once every layer has closed the file.
    stage.settle();
    // The SMB client puts a close off for five seconds.
    if stage.origin.kind.is_smb() {
        stage.settle();
    }
    stage.remove("gone")?;
    let new = stage.write_film("come", MIB)?;
    stage.set_mtime("come", long_ago())?;
    stage.settle();
    stage.expect("come", &new, &[])?;
    ensure!(!fs::exists(stage.in_tree("gone"))?, "the deleted file is still there");
    Ok(())
}
