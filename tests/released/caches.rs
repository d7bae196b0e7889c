//! Cache directories that earlier releases wrote, each with an image of the origin that it served.
//! `tools/make_fixtures.sh` says what is in them.

use std::ops::Range;
use std::os::unix::fs::FileExt;

use reelfs::Status;
use rusqlite::Connection;

use super::*;
use crate::support::{Disk, KIB, names, open_direct};

/// The saved metadata is of an origin at this path. Each sandbox has a `/run/reelfs` of its own.
const ORIGIN: &str = "/run/reelfs/origin";

/// A film's path, the path that it was written under, and the bytes of it that are stored.
type Stored = (&'static str, &'static str, Range<u64>);

const WARMED: Stored = ("films/warmed.mkv", "films/warmed.mkv", 0..1300 * KIB);
const OF_FORMAT_2: [Stored; 5] = [
    WARMED,
    ("films/renamed.mkv", "films/before.mkv", 0..520 * KIB),
    ("pinned/whole.mkv", "pinned/whole.mkv", 0..524 * KIB),
    ("heads/episode.mkv", "heads/episode.mkv", 0..512 * KIB),
    ("heads/episode.mkv", "heads/episode.mkv", 1792 * KIB..2048 * KIB),
];

fn unpack(format: u32) -> Sandbox {
    let (sandbox, archive) = (Sandbox::new(), fixture(&format!("cache-format-{format}.tar.gz")));
    run(Command::new("tar").arg("-xzf").arg(archive).current_dir(sandbox.path("")));
    fs::create_dir(ORIGIN).unwrap();
    sandbox
}

fn attach_origin(sandbox: &Sandbox) -> Disk {
    Disk::mount(&sandbox.path("origin.img"), ORIGIN.as_ref())
}

/// With no read-ahead, a byte from the origin is one that was asked for.
fn mount(sandbox: &Sandbox) -> Mount {
    let flags = format!("--read-ahead 0 --cache-dir {}", sandbox.path("cache").display());
    Mount::start(ORIGIN.as_ref(), &sandbox.folder("mnt"), &flags)
}

#[track_caller]
fn assert_hits(mount: &Mount, films: &[Stored]) {
    let fetched_before = mount.status().origin_bytes;
    for (path, first_path, bytes) in films {
        let before = mount.status().ssd_hit_bytes;
        let mut read = vec![0; (bytes.end - bytes.start) as usize];
        open_direct(&mount.path(path)).read_exact_at(&mut read, bytes.start).expect(path);
        for (sector, number) in read.chunks(4096).zip(bytes.start / 4096..) {
            let right = format!("{:4095}\n", format!("{first_path} {number}"));
            assert!(sector == right.as_bytes(), "sector {number} of {path} is wrong");
        }
        assert!(mount.status().ssd_hit_bytes > before, "{path} was no hit");
    }
    assert_eq!(mount.ssd().damaged, 0);
    // Playing a pinned head wakes the origin's disk, with a read of one byte.
    let heads =
        films.iter().filter(|(path, _, bytes)| path.starts_with("heads/") && bytes.start == 0);
    assert!(mount.status().origin_bytes - fetched_before <= heads.count() as u64);
}

/// The viewings of the start of the film that was played and then evicted.
fn past_viewings(sandbox: &Sandbox) -> f32 {
    let index = Connection::open(sandbox.path("cache/index.db")).unwrap();
    let query = "SELECT reach FROM titles WHERE size = 516 * 1024";
    let reach: [u8; 32] = index.query_row(query, [], |row| row.get(0)).unwrap();
    f32::from_le_bytes(reach.as_chunks().0[0]).round()
}

/// Returns the status that the release itself gave for this directory, and ours.
fn opens_whole(format: u32, films: &[Stored]) -> [reelfs::SsdStatus; 2] {
    let sandbox = unpack(format);
    let _origin = attach_origin(&sandbox);
    let released = fs::read_to_string(sandbox.path("status.json")).unwrap();
    let released = serde_json::from_str::<Status>(&released).unwrap().ssd.unwrap();
    let first = mount(&sandbox);
    let found = first.ssd();
    let contents = |it: &reelfs::SsdStatus| {
        let space = [it.size_bytes, it.segment_bytes, it.used_bytes, it.pinned_bytes];
        (space, it.segments, it.pins.clone(), it.last_error.clone())
    };
    assert_eq!(contents(&found), contents(&released));
    // A lost ledger leaves no allowance, and a new one all of it. The start's own writes are few.
    let allowances = [&found, &released].map(|it| it.budget.first_fill_bytes);
    assert!(allowances[0].abs_diff(allowances[1]) < MIB, "{allowances:?}");
    assert_hits(&first, films);

    // Storing something brings the directory to the present format.
    run(&mut reelfs("warm", &first.path("films/unread.mkv")));
    first.unmount();
    assert_eq!(past_viewings(&sandbox), 3.0);
    let second = mount(&sandbox);
    assert_hits(&second, films);
    assert_hits(&second, &[("films/unread.mkv", "films/unread.mkv", 0..8 * KIB)]);
    [released, found]
}

#[test]
fn format_1_opens_whole_and_gives_hits() {
    let [released, _] = opens_whole(1, &[WARMED]);
    assert_eq!(released.segments, 2);
}

#[test]
fn format_2_opens_whole_and_gives_hits() {
    let [released, found] = opens_whole(2, &OF_FORMAT_2);
    assert_eq!((released.segments, released.pins.len()), (6, 2));
    assert_eq!(found.half_life_seconds.round(), released.half_life_seconds.round());
}

#[test]
fn format_2_lists_and_plays_with_its_origin_away() {
    let sandbox = unpack(2);
    let library = names(&attach_origin(&sandbox).point);
    let mount = mount(&sandbox);
    assert_eq!(names(mount.point()), library);
    assert_eq!(fs::read_link(mount.path("latest")).unwrap(), Path::new("films/warmed.mkv"));
    assert_hits(&mount, &OF_FORMAT_2);
    assert_eq!(mount.status().origin.state, "away");
}
