//! A viewer plays on while a file's times, mode or disk change and its bytes do not.

use std::fs::{self, Permissions};
use std::os::unix::fs::PermissionsExt;
use std::time::SystemTime;

use anyhow::{Context, Result};

use crate::origin::Kind;
use crate::scenario::{Scenario, Way};
use crate::stage::{FILM_SIZE, Stage, long_ago, set_mtime};
use crate::viewer::OPENING;

pub static SCENARIOS: &[Scenario] = &[
    Scenario::new("touched", |stage| play_through(stage, touch)).ways(Way::THREE),
    Scenario::new("ctime_moved", |stage| play_through(stage, move_ctime)).ways(Way::THREE),
    Scenario::new("mover", |stage| play_through(stage, |it| move_to_other_disk(it, "film")))
        .only_on(Kind::is_pool),
];

fn play_through(stage: &Stage, change: fn(&Stage) -> Result<()>) -> Result<()> {
    let film = stage.film("film", FILM_SIZE);
    let mut viewer = stage.open(&film)?;
    viewer.play_to(OPENING)?;
    change(stage)?;
    viewer.play_to(FILM_SIZE / 2).context("just after the change")?;
    stage.settle();
    stage.scan();
    viewer.play_to_end().context("after the ttl")?;
    stage.expect("film", &film, &[])
}

fn touch(stage: &Stage) -> Result<()> {
    stage.set_mtime("film", SystemTime::now())
}

/// As a nightly job that sets every mode to what it is already.
fn move_ctime(stage: &Stage) -> Result<()> {
    fs::set_permissions(stage.to_change("film"), Permissions::from_mode(0o644)).context("chmod")
}

/// As `rsync --remove-source-files` from one branch of the pool to the other.
pub fn move_to_other_disk(stage: &Stage, name: &str) -> Result<()> {
    let (from, to) = (stage.on_server(name), stage.within(stage.origin.disks()[1], name));
    let partial = to.with_extension("partial");
    fs::copy(&from, &partial).unwrap();
    set_mtime(&partial, long_ago()).unwrap();
    fs::rename(partial, to).unwrap();
    fs::remove_file(from).unwrap();
    Ok(())
}
