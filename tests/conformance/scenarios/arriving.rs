//! A viewer plays a file that is still being written, and nothing half written is kept.

use std::fs::{self, File};
use std::io::Write;
use std::ops::Range;
use std::os::unix::fs::{FileExt, OpenOptionsExt};
use std::thread;

use anyhow::{Context, Result};

use crate::film::Film;
use crate::origin::Kind;
use crate::scenario::{Scenario, Way};
use crate::stage::{FILM_SIZE, Stage, long_ago};
use crate::viewer::{OPENING, Viewer};

pub static SCENARIOS: &[Scenario] = &[
    Scenario::new("torrent", torrent).ways(Way::ALL),
    Scenario::new("recording", recording).ways(Way::ALL),
    Scenario::new("recording_followed_closely", followed_closely)
        .ways(Way::LOCAL)
        .only_on(|origin| matches!(origin, Kind::Rclone { vfs_cache_mode: "writes" | "full" })),
    Scenario::new("copy_sets_size_first", size_first).ways(Way::ALL),
    Scenario::new("copy_sets_mtime_at_close", mtime_at_close).ways(Way::ALL),
    Scenario::new("copy_scanned_midway", scanned_midway).ways(Way::ALL),
];

const QUARTER: u64 = FILM_SIZE / 4;

struct Writer {
    file: File,
    film: Film,
}

impl Writer {
    fn create(stage: &Stage) -> Result<Self> {
        let file = File::create(stage.to_change("film")).context("creating the film")?;
        Ok(Self { file, film: Film::new("film", FILM_SIZE) })
    }

    fn reserve(&self) -> Result<()> {
        self.file.set_len(FILM_SIZE).context("setting the size")
    }

    /// A client of a share keeps what it writes to itself until it syncs.
    fn put(&self, range: Range<u64>) -> Result<()> {
        let written = self.file.write_all_at(&self.film.bytes(range.clone()), range.start);
        written.and_then(|()| self.file.sync_data()).with_context(|| format!("writing {range:?}"))
    }

    fn close(self) -> Film {
        self.film
    }
}

fn open_with_holes(stage: &Stage, film: &Film) -> Result<Viewer> {
    let mut viewer = stage.open(film)?;
    viewer.excuse_holes();
    Ok(viewer)
}

fn expect_whole(stage: &Stage, film: &Film) -> Result<()> {
    open_with_holes(stage, film)?.play_to_end().context("opened anew")
}

/// Later pieces come while the viewer plays earlier ones, and it reaches each well after it came.
fn torrent(stage: &Stage) -> Result<()> {
    let writer = Writer::create(stage)?;
    writer.reserve()?;
    writer.put(0..2 * QUARTER)?;
    stage.settle();
    let mut viewer = open_with_holes(stage, &writer.film)?;
    let pieces = (0..8).map(|n| 2 * QUARTER + (n * 5 % 8) * QUARTER / 4);
    for (n, piece) in (1..).zip(pieces) {
        viewer.play_to(n * QUARTER / 4).context("while pieces come")?;
        writer.put(piece..piece + QUARTER / 4)?;
    }
    // The client goes on seeding, so it does not close the file.
    stage.settle();
    viewer.play_to_end().context("after the last piece")?;
    expect_whole(stage, &writer.film)
}

fn recording(stage: &Stage) -> Result<()> {
    let film = Film::new("film", FILM_SIZE);
    let recorder = File::options().create(true).append(true).open(stage.to_change("film"));
    let mut recorder = recorder.context("creating the film")?;
    let mut record = |range| {
        let written = recorder.write_all(&film.bytes(range));
        written.and_then(|()| recorder.sync_data()).context("appending")
    };
    // No end falls on the edge of a page.
    let ends = [2 * QUARTER + 1000, 3 * QUARTER + 2000];
    record(0..ends[0])?;
    stage.settle();
    let mut viewer = stage.open(&film)?;
    viewer.play_to(OPENING)?;
    record(ends[0]..ends[1])?;
    viewer.play_to(ends[0]).context("just after an append")?;
    stage.settle();
    viewer.play_to(ends[1]).context("past the first end")?;
    viewer.expect_end_at(ends[1])?;
    record(ends[1]..FILM_SIZE)?;
    drop(recorder);
    stage.settle();
    viewer.play_to_end().context("after the close")?;
    stage.expect("film", &film, &[])
}

/// What a reader makes the origin do must not cost the writer any of its bytes.
fn followed_closely(stage: &Stage) -> Result<()> {
    let film = Film::new("film", FILM_SIZE);
    let recorder = File::options().create(true).append(true).open(stage.to_change("film"));
    let mut recorder = recorder.context("creating the film")?;
    recorder.write_all(&film.bytes(0..QUARTER)).context("appending")?;
    stage.settle();
    let file = File::options().read(true).custom_flags(libc::O_DIRECT).open(stage.in_tree("film"));
    let file = file.context("opening the film")?;
    file.read_at(&mut [0; 4096], 0).context("reading its start")?;
    thread::scope(|scope| {
        let recording = scope.spawn(|| {
            let mut starts = (QUARTER..FILM_SIZE).step_by(512);
            starts.try_for_each(|start| recorder.write_all(&film.bytes(start..start + 512)))
        });
        while !recording.is_finished() {
            // rclone itself fails some of these.
            let _ =
                file.metadata().and_then(|it| file.read_at(&mut [0; 4096], it.len() / 4096 * 4096));
        }
        recording.join().unwrap().context("appending")
    })?;
    drop((recorder, file));
    stage.settle();
    stage.expect("film", &film, &[])
}

fn size_first(stage: &Stage) -> Result<()> {
    let writer = Writer::create(stage)?;
    writer.reserve()?;
    writer.put(0..QUARTER)?;
    stage.settle();
    let mut viewer = open_with_holes(stage, &writer.film)?;
    // Right up to the hole, so that read-ahead takes in some of it.
    viewer.play_to(QUARTER)?;
    writer.put(QUARTER..FILM_SIZE)?;
    let film = writer.close();
    stage.settle();
    viewer.play_to_end().context("after the close")?;
    expect_whole(stage, &film)
}

fn mtime_at_close(stage: &Stage) -> Result<()> {
    let writer = Writer::create(stage)?;
    writer.put(0..FILM_SIZE)?;
    stage.settle();
    let mut viewer = stage.open(&writer.film)?;
    viewer.play_to(OPENING)?;
    stage.set_mtime("film", long_ago())?;
    let film = writer.close();
    viewer.play_to(FILM_SIZE / 2).context("just after the close")?;
    stage.settle();
    viewer.play_to_end().context("after the ttl")?;
    stage.expect("film", &film, &[])
}

/// The copy has its final size and mtime from the start, as one from Windows has. Where the ctime
/// is the mtime, the half that a scanner reads then looks just like the whole.
fn scanned_midway(stage: &Stage) -> Result<()> {
    let writer = Writer::create(stage)?;
    writer.reserve()?;
    writer.put(0..QUARTER)?;
    stage.set_mtime("film", long_ago())?;
    stage.settle();
    // Twice, since a cache may keep only what is read again.
    for _ in 0..2 {
        fs::read(stage.in_tree("film")).context("scanning midway")?;
    }
    writer.put(QUARTER..FILM_SIZE)?;
    stage.set_mtime("film", long_ago())?;
    let film = writer.close();
    stage.settle();
    expect_whole(stage, &film)
}
