//! A file is changed in place. Its handles go on, see the new bytes within the ttl, and never see
//! old ones after new ones.

use std::fs::File;
use std::os::unix::fs::FileExt;
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};

use crate::film::Film;
use crate::origin::Kind;
use crate::scenario::{Scenario, Way};
use crate::stage::{FILM_SIZE, SETTLING_TIME, Stage, long_ago};
use crate::viewer::{OPENING, STEP, Viewer};

pub static SCENARIOS: &[Scenario] = &[
    Scenario::new("overwritten", |stage| overwritten(stage, 0)).ways(Way::ALL),
    Scenario::new("overwritten_direct", |it| overwritten(it, libc::O_DIRECT)).ways(Way::ALL),
    Scenario::new("overwritten_in_order", |stage| in_order(stage, 0)).ways(Way::THREE),
    Scenario::new("overwritten_in_order_direct", |it| in_order(it, libc::O_DIRECT))
        .ways(Way::THREE)
        // There an overwrite looks like a replacement, so the handle stays with the old bytes.
        .with_limit(|origin, way| origin.is_rclone() && way == Way::Server),
    // rclone's full cache reads such a file in a loop for ever.
    Scenario::new("truncated", truncated)
        .ways(Way::THREE)
        .only_on(|origin| origin != Kind::Rclone { vfs_cache_mode: "full" }),
    Scenario::new("rewritten", rewritten).ways(Way::THREE),
    // The other origins give no sign of this change, and need a refresh.
    Scenario::new("mtime_put_back", mtime_put_back).ways(Way::THREE).only_on(Kind::has_ctime),
    Scenario::new("mtime_put_back_while_open", put_back_while_open)
        .ways(&[Way::Origin])
        .only_on(|origin| !origin.is_rclone()),
    Scenario::new("renamed_then_overwritten", renamed_first)
        .ways(Way::LOCAL)
        .only_on(|origin| !origin.is_rclone()),
    Scenario::new("renamed_on_disk_then_overwritten", renamed_first)
        .ways(&[Way::Server])
        .only_on(|origin| origin.is_pool() || origin.is_nfs() || origin == Kind::Sshfs),
    Scenario::new("mtime_put_back_refresh", refreshed).ways(&[Way::Origin]).mount_only(),
];

fn open_to_write(stage: &Stage) -> Result<File> {
    File::options().write(true).open(stage.to_change("film")).context("opening to write")
}

fn overwrite(stage: &Stage) -> Result<Film> {
    let new = Film::new("film", FILM_SIZE);
    open_to_write(stage)?.write_all_at(&new.bytes(0..FILM_SIZE), 0).context("overwriting")?;
    Ok(new)
}

/// The whole film is cached, so no miss brings the change to light.
fn overwritten(stage: &Stage, flags: i32) -> Result<()> {
    let old = stage.film("film", FILM_SIZE);
    stage.warm(&old)?;
    let mut viewer = Viewer::open_with(&stage.in_tree("film"), &old, flags)?;
    viewer.play_to(OPENING)?;
    let new = overwrite(stage)?;
    stage.arrives("film", &new.bytes(0..FILM_SIZE))?;
    stage.settle();
    viewer.switch_to(&new);
    viewer.check(0..FILM_SIZE).context("after the ttl")?;
    stage.expect("film", &new, &[&old])
}

/// The start is cached and the end is not, so the first new bytes come from a miss.
fn in_order(stage: &Stage, flags: i32) -> Result<()> {
    let old = stage.film("film", FILM_SIZE);
    let mut viewer = Viewer::open_with(&stage.in_tree("film"), &old, flags)?;
    viewer.play_to(OPENING)?;
    let new = overwrite(stage)?;
    viewer.switch_to(&new);
    // Until such an origin shows the change, a cache cannot know which version a page is of.
    if stage.way == Way::Server && !stage.origin.kind.has_ctime() {
        stage.settle();
    }
    let (started, mut has_seen_new) = (Instant::now(), false);
    while started.elapsed() < SETTLING_TIME {
        for start in [FILM_SIZE - STEP, 0, FILM_SIZE / 2, STEP] {
            let (count, is_new) = viewer.read(start..start + STEP)?;
            ensure!(count == STEP, "the file ends early, at {}", start + count);
            ensure!(is_new || !has_seen_new, "old bytes at {start}, after new ones");
            has_seen_new |= is_new;
        }
        thread::sleep(Duration::from_millis(400));
    }
    viewer.check(0..FILM_SIZE).context("after the ttl")
}

fn truncated(stage: &Stage) -> Result<()> {
    let film = stage.film("film", FILM_SIZE);
    let mut viewer = stage.open(&film)?;
    viewer.play_to(OPENING)?;
    // What is cut off is cached too.
    viewer.check(FILM_SIZE - STEP..FILM_SIZE)?;
    let end = FILM_SIZE * 3 / 4 + 1000;
    open_to_write(stage)?.set_len(end).context("truncating")?;
    viewer.play_to(FILM_SIZE / 2).context("just after the change")?;
    stage.settle();
    viewer.play_to(end).context("after the ttl")?;
    viewer.expect_end_at(end)?;
    viewer.expect_end_at(FILM_SIZE - STEP)?;
    let size = viewer.file.metadata().context("fstat")?.len();
    ensure!(size == end, "the size is {size}, and not {end}");
    Ok(())
}

/// As `cp` does to a file that exists: it cuts it to nothing and writes it again.
fn rewritten(stage: &Stage) -> Result<()> {
    let old = stage.film("film", FILM_SIZE);
    let mut viewer = stage.open(&old)?;
    viewer.play_to(OPENING)?;
    let new = stage.write_film("film", FILM_SIZE + 1000)?;
    stage.settle();
    viewer.switch_to(&new);
    viewer.check(0..OPENING).context("after the ttl")?;
    viewer.play_to_end()
}

/// As a tag editor that keeps a file's date.
fn mtime_put_back(stage: &Stage) -> Result<()> {
    let old = stage.film("film", FILM_SIZE);
    stage.warm(&old)?;
    let new = overwrite(stage)?;
    stage.set_mtime("film", long_ago())?;
    stage.settle();
    stage.expect("film", &new, &[&old])
}

/// Where the stamp shows nothing, inotify tells of a write that is made on this machine.
fn put_back_while_open(stage: &Stage) -> Result<()> {
    let old = stage.film("film", FILM_SIZE);
    stage.warm(&old)?;
    let mut viewer = Viewer::open_with(&stage.in_tree("film"), &old, libc::O_DIRECT)?;
    viewer.play_to(OPENING)?;
    let new = overwrite(stage)?;
    stage.set_mtime("film", long_ago())?;
    stage.settle();
    viewer.switch_to(&new);
    viewer.check(0..FILM_SIZE).context("after the ttl")?;
    drop(viewer);
    stage.expect("film", &new, &[&old])
}

/// An origin that goes by paths can no longer describe the open file when the overwrite comes.
fn renamed_first(stage: &Stage) -> Result<()> {
    let old = stage.film("downloading", FILM_SIZE);
    let mut viewer = Viewer::open_with(&stage.in_tree("downloading"), &old, libc::O_DIRECT)?;
    viewer.play_to(OPENING)?;
    stage.rename("downloading", "film")?;
    stage.settle();
    let new = overwrite(stage)?;
    stage.settle();
    viewer.switch_to(&new);
    viewer.check(0..FILM_SIZE).context("after the ttl")
}

/// Only a few bytes in the middle differ, which samples of the file would miss.
fn refreshed(stage: &Stage) -> Result<()> {
    let old = stage.film("film", FILM_SIZE);
    stage.settle();
    stage.warm(&old)?;
    let mut bytes = old.bytes(0..FILM_SIZE);
    bytes[1_300_001..][..5].copy_from_slice(b"retag");
    if stage.origin.kind.is_rclone() {
        // Without its own cache, rclone can only write a file whole.
        stage.write("film", &bytes)?;
    } else {
        open_to_write(stage)?.write_all_at(b"retag", 1_300_001).context("overwriting")?;
    }
    stage.set_mtime("film", long_ago())?;
    stage.settle();
    assert!(std::fs::read(stage.in_origin("film")).unwrap() == bytes, "the origin is out of date");
    stage.cache().command("refresh", &stage.in_tree("film"))?;
    let read = std::fs::read(stage.in_tree("film")).context("reading after the refresh")?;
    ensure!(read == bytes, "the old bytes outlive a refresh");
    Ok(())
}
