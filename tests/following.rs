//! Recordings that grow while they are read.

use std::fs::{self, File};
use std::io::{Read, Write};
use std::os::unix::fs::FileExt;
use std::path::Path;
use std::thread;
use std::time::Duration;

use crate::support::{Film, KIB, MIB, Mount, Sandbox, eventually, open_direct};

/// The first `len` bytes of a film of `size`, and a handle that appends.
fn begin(sandbox: &Sandbox, size: u64, len: u64) -> (Film, File) {
    let film = sandbox.film("live.ts", size);
    let recorder = File::options().append(true).open(sandbox.origin.join("live.ts")).unwrap();
    recorder.set_len(len).unwrap();
    (film, recorder)
}

/// Reads on until it has checked the film up to `end`.
fn follow(film: &Film, mut file: &File, at: &mut u64, end: u64) {
    let mut buffer = vec![0; 300_000];
    eventually("the recording's end", || {
        while let len @ 1.. = file.read(&mut buffer).unwrap() {
            assert!(buffer[..len] == film.bytes(*at..*at + len as u64), "wrong bytes at {at}");
            *at += len as u64;
        }
        *at >= end
    });
}

fn is_followed_and_its_start_stays(sandbox: &Sandbox, mount: impl FnOnce() -> Mount) {
    const START: u64 = 12 * MIB + 7;
    let (film, mut recorder) = begin(sandbox, START + 6 * 100_001, START);
    let mount = mount();
    let (file, mut at) = (File::open(mount.path("live.ts")).unwrap(), 0);
    follow(&film, &file, &mut at, START);
    let (fetched, used) = (mount.settled().origin_bytes, mount.ssd().used_bytes);
    assert!(used > START);
    while at < film.size {
        let end = at + 100_001;
        recorder.write_all(&film.bytes(at..end)).unwrap();
        follow(&film, &file, &mut at, end);
        assert_eq!(file.metadata().unwrap().len(), end);
        film.play(&File::open(mount.path("live.ts")).unwrap(), end - 9..end, 9);
    }
    film.play(&file, 0..film.size, MIB);
    let status = mount.settled();
    assert!(status.origin_bytes - fetched < 4 * MIB, "{}", status.origin_bytes - fetched);
    assert!(status.ssd_written_bytes < START + 2 * MIB && mount.ssd().used_bytes == used);
}

#[test]
fn a_recording_is_followed_by_inotify() {
    let sandbox = Sandbox::new();
    is_followed_and_its_start_stays(&sandbox, || sandbox.cached("--ttl never"));
}

#[test]
fn a_recording_on_a_share_is_followed_past_both_ttls() {
    let sandbox = Sandbox::new();
    let origin = sandbox.slow_origin("--ttl 1h --latency 1ms");
    is_followed_and_its_start_stays(&sandbox, || origin.cached("--ttl 1h"));
}

fn follow_a_recording_over_a_longer_one(is_open_before: bool) {
    let sandbox = Sandbox::new();
    sandbox.film("live.ts", 8 * MIB);
    let mount = sandbox.mount("--ttl 1h");
    assert_eq!(fs::metadata(mount.path("live.ts")).unwrap().len(), 8 * MIB);
    let open = || File::open(mount.path("live.ts")).unwrap();
    let file = is_open_before.then(open);
    let (film, mut recorder) = begin(&sandbox, 2 * MIB, 1000);
    let file = file.unwrap_or_else(open);
    thread::scope(|scope| {
        scope.spawn(|| {
            for start in (1000..film.size).step_by(3001) {
                recorder.write_all(&film.bytes(start..film.size.min(start + 3001))).unwrap();
                thread::sleep(Duration::from_millis(2));
            }
        });
        follow(&film, &file, &mut 0, film.size);
    });
}

#[test]
fn a_busy_recording_over_a_longer_one_is_followed() {
    follow_a_recording_over_a_longer_one(false);
}

#[test]
fn a_busy_recording_over_a_longer_one_that_is_open_is_followed() {
    follow_a_recording_over_a_longer_one(true);
}

#[test]
fn followers_of_a_busy_recorder_get_no_wrong_byte_while_others_look_at_it() {
    let sandbox = Sandbox::new();
    let mount = sandbox.mount("");
    for folder in [&sandbox.origin, mount.point()] {
        let (film, _) = begin(&sandbox, 3 * MIB, 5000);
        let mut recorder = File::options().append(true).open(folder.join("live.ts")).unwrap();
        let files = [(); 2].map(|()| File::open(mount.path("live.ts")).unwrap());
        thread::scope(|scope| {
            for file in &files {
                scope.spawn(|| follow(&film, file, &mut 0, film.size));
            }
            scope.spawn(|| {
                while fs::metadata(mount.path("live.ts")).unwrap().len() < film.size {
                    assert_eq!(fs::read_dir(mount.point()).unwrap().count(), 1);
                    film.play(&File::open(mount.path("live.ts")).unwrap(), 0..5000, 5000);
                }
            });
            for at in (5000..film.size).step_by(1880) {
                recorder.write_all(&film.bytes(at..film.size.min(at + 1880))).unwrap();
                thread::sleep(Duration::from_micros(500));
            }
        });
        fs::remove_file(mount.path("live.ts")).unwrap();
    }
}

#[test]
fn a_recording_that_was_begun_through_the_mount_is_followed_behind_it() {
    let sandbox = Sandbox::new();
    let (film, mut behind) = begin(&sandbox, MIB, 5000);
    let mount = sandbox.mount("");
    let (file, mut at) = (File::open(mount.path("live.ts")).unwrap(), 0);
    let mut through = File::options().append(true).open(mount.path("live.ts")).unwrap();
    through.write_all(&film.bytes(5000..64 * KIB)).unwrap();
    follow(&film, &file, &mut at, 64 * KIB);
    drop(through);
    eventually("the writer's close", || mount.open_file("live.ts").handles == 1);
    behind.write_all(&film.bytes(at..MIB)).unwrap();
    follow(&film, &file, &mut at, MIB);
}

#[test]
fn a_viewer_far_behind_a_recording_gets_read_ahead_again() {
    let sandbox = Sandbox::new();
    let (film, mut recorder) = begin(&sandbox, 40 * MIB, 64 * KIB);
    let mount = sandbox.mount("");
    let (file, mut at) = (File::open(mount.path("live.ts")).unwrap(), 0);
    follow(&film, &file, &mut at, 64 * KIB);
    recorder.write_all(&film.bytes(at..film.size)).unwrap();
    follow(&film, &file, &mut at, film.size);
    assert!(mount.settled().ram.used_bytes > 30 * MIB);
}

#[test]
fn a_recording_whose_header_is_patched_is_a_new_version() {
    let sandbox = Sandbox::new();
    let (film, mut recorder) = begin(&sandbox, 4 * MIB, MIB);
    let mount = sandbox.mount("");
    let file = open_direct(&mount.path("live.ts"));
    film.play(&file, 0..MIB, MIB);
    recorder.write_all(&film.bytes(MIB..film.size)).unwrap();
    let open = |folder: &Path| File::options().write(true).open(folder.join("live.ts")).unwrap();
    open(&sandbox.origin).write_all_at(b"index", 100).unwrap();
    assert!(
        fs::read(mount.path("live.ts")).unwrap()
            == fs::read(sandbox.origin.join("live.ts")).unwrap()
    );
    film.play(&file, MIB..film.size, MIB);
    let mut head = [0; 4096];
    file.read_exact_at(&mut head, 0).unwrap();
    assert_eq!(&head[100..105], b"index");
}
