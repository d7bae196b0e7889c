//! Ways of writing that programs have, each step straight after the last.

use std::fs::{self, File, Permissions};
use std::io::Write;
use std::os::unix::fs::{FileExt, OpenOptionsExt, PermissionsExt};

use anyhow::{Context, Result, bail, ensure};

use crate::film::Film;
use crate::origin::Kind;
use crate::outcome::Harm;
use crate::scenario::Scenario;
use crate::stage::{FILM_SIZE, Stage, expect_names, long_ago, until};
use crate::support::MIB;
use crate::syscalls::submit_write;
use crate::viewer::{OPENING, Viewer};

pub static SCENARIOS: &[Scenario] = &[
    Scenario::new("append_then_read", append_then_read),
    Scenario::new("write_then_read", write_then_read),
    Scenario::new("truncate_then_write", truncate_then_write),
    Scenario::new("read_own_writes", read_own_writes),
    Scenario::new("io_submit_appends", |stage| submit_appends(stage, 0)),
    Scenario::new("io_submit_appends_direct", |stage| submit_appends(stage, libc::O_DIRECT)),
    Scenario::new("change_after_read", change_after_read),
    Scenario::new("rsync_save", rsync_save),
    Scenario::new("rsync_save_calls", rsync_save_calls).only_on(Kind::is_rclone).logging_calls(),
];

fn append_then_read(stage: &Stage) -> Result<()> {
    let mut film = stage.film("film", MIB + 1);
    stage.warm(&film)?;
    for _ in 0..3 {
        let tail = film.bytes(film.size..film.size + 1000);
        let file = File::options().append(true).open(stage.in_tree("film"));
        file.and_then(|mut file| file.write_all(&tail)).context("appending")?;
        film.size += 1000;
        stage.expect("film", &film, &[])?;
    }
    stage.arrives("film", &film.bytes(0..film.size))
}

/// The origin may move the file's times some while after the close, in the middle of the read.
fn write_then_read(stage: &Stage) -> Result<()> {
    let film = Film::new("film", FILM_SIZE);
    fs::write(stage.in_tree("film"), film.bytes(0..FILM_SIZE)).context("writing")?;
    let mut viewer = stage.open(&film)?;
    viewer.play_to(OPENING).context("just after the close")?;
    stage.settle();
    viewer.play_to_end().context("after the ttl")
}

/// An open with `O_TRUNC` reaches a filesystem as an open and a truncation by name. Whatever the second
/// leaves open would empty the file when it is closed.
fn truncate_then_write(stage: &Stage) -> Result<()> {
    let names = Vec::from_iter((0..40).map(|number| format!("files/{number}")));
    names.iter().for_each(|name| stage.file(name, "old"));
    names.iter().try_for_each(|name| fs::write(stage.in_tree(name), name)).context("writing")?;
    stage.settle();
    names.iter().try_for_each(|name| stage.arrives(name, name.as_bytes()))
}

fn read_own_writes(stage: &Stage) -> Result<()> {
    let film = Film::new("film", MIB);
    let file = File::options().read(true).write(true).create_new(true).open(stage.in_tree("film"));
    let mut viewer = Viewer::of(file.context("creating")?, &film);
    for (start, end) in [(0, 1000), (1000, 300_000), (300_000, MIB)] {
        viewer.file.write_all_at(&film.bytes(start..end), start).context("writing")?;
        viewer.play_to(end)?;
        viewer.expect_end_at(end)?;
    }
    drop(viewer);
    stage.arrives("film", &film.bytes(0..MIB))
}

/// Where a FUSE file bypasses the page cache, the kernel splits such a write and sends all its
/// pieces at once.
fn submit_appends(stage: &Stage, flags: i32) -> Result<()> {
    const WRITE: u64 = 2 * MIB;
    let film = Film::new("film", 4 * WRITE);
    let mut options = File::options();
    options.create(true).append(true).custom_flags(flags);
    let file = options.open(stage.in_tree("film")).context("creating")?;
    let mut space = vec![0; WRITE as usize + 4096];
    let skip = space.as_ptr().align_offset(4096);
    let buffer = &mut space[skip..][..WRITE as usize];
    for start in (0..film.size).step_by(WRITE as usize) {
        buffer.copy_from_slice(&film.bytes(start..start + WRITE));
        let count = submit_write(&file, buffer, 0).context("io_submit")?;
        ensure!(count == buffer.len(), "only {count} bytes were written");
    }
    drop(file);
    until(|| {
        let size = fs::metadata(stage.on_server("film"))?.len();
        ensure!(size == film.size, "the server has {size} bytes, and not {}", film.size);
        Ok(())
    })?;
    if fs::read(stage.on_server("film"))? != film.bytes(0..film.size) {
        bail!(Harm::Misdirected("the pieces are out of order".into()));
    }
    Ok(())
}

/// A descriptor that reelfs keeps after the reader has gone would make SMB refuse each of these,
/// and NFS and FUSE leave a hidden file.
fn change_after_read(stage: &Stage) -> Result<()> {
    let names = ["renamed/season/film", "removed/film", "replaced/film", "replaced/next"];
    let films = names.map(|name| stage.film(name, MIB));
    let peek = |film| stage.open(film)?.play_to(OPENING);
    peek(&films[0])?;
    stage.rename("renamed", "moved")?;
    stage.expect("moved/season/film", &films[0], &[])?;
    peek(&films[2])?;
    stage.rename("replaced/next", "replaced/film")?;
    stage.expect("replaced/film", &films[3], &[&films[2]])?;
    // A FUSE origin hears of a close a little late, and until then hides what is deleted.
    if !stage.origin.kind.is_pool() && stage.origin.kind != Kind::Sshfs {
        peek(&films[1])?;
    }
    fs::remove_dir_all(stage.in_tree("removed")).context("removing a folder just read in")?;
    expect_names(stage.on_server(""), &["moved", "replaced"])
}

fn save_as_rsync(stage: &Stage, film: &Film) -> Result<()> {
    let mut options = File::options();
    options.read(true).write(true).create_new(true).mode(0o600);
    let mut file = options.open(stage.in_tree(".film.part")).context("creating")?;
    file.set_permissions(Permissions::from_mode(0o600)).context("fchmod")?;
    file.write_all(&film.bytes(0..film.size)).context("writing")?;
    drop(file);
    stage.set_mtime(".film.part", long_ago())?;
    let mode = Permissions::from_mode(0o644);
    fs::set_permissions(stage.in_tree(".film.part"), mode).context("chmod")?;
    stage.rename(".film.part", "film")
}

fn rsync_save(stage: &Stage) -> Result<()> {
    let (old, new) = (stage.film("film", MIB + 1), Film::new("film", MIB));
    stage.warm(&old)?;
    save_as_rsync(stage, &new)?;
    stage.expect("film", &new, &[&old])?;
    stage.arrives("film", &new.bytes(0..MIB))?;
    stage.settle();
    expect_names(stage.on_server(""), &["film"])?;
    for path in [stage.on_server("film"), stage.in_tree("film")] {
        ensure!(fs::metadata(path)?.modified()? == long_ago(), "the mtime was not kept");
    }
    Ok(())
}

/// rclone holds up a second open of a file that is being uploaded, for five seconds.
fn rsync_save_calls(stage: &Stage) -> Result<()> {
    let film = Film::new("film", MIB);
    save_as_rsync(stage, &film)?;
    stage.arrives("film", &film.bytes(0..MIB))?;
    let log = fs::read_to_string(stage.origin.scratch("origin.log")).unwrap();
    let open = format!("{}: Open: flags=", stage.within("".as_ref(), ".film.part").display());
    let opens = Vec::from_iter(log.lines().filter_map(|line| Some(line.split_once(&open)?.1)));
    assert!(!opens.is_empty(), "rclone's log does not show the writer's open");
    ensure!(opens.len() == 1, "the origin saw these opens, and one was asked for: {opens:?}");
    Ok(())
}
