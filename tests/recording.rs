//! `--record-trace`, and how well a replay predicts the mount that made the trace.

use std::ffi::OsStr;
use std::fs::{self, File};
use std::ops::Range;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::MetadataExt;
use std::path::Path;
use std::process::Command;
use std::sync::mpsc::channel;
use std::thread;
use std::time::{Duration, Instant};

use rand::rngs::Xoshiro256PlusPlus;
use rand::{RngExt, SeedableRng};
use reelfs::{Bytes, Config, Engine, Handle, Inode, Recording, SsdConfig, Status, WriteBudget};
use serde_json::Value;

use crate::support::{Disk, Film, KIB, MIB, Mount, REELFS, Sandbox, eventually, refused, run};

/// What a viewer plays before the other does: a segment, and the longest row of a trace.
const TURN: u64 = 4 * MIB;

fn replay(trace: &Path, flags: &str) -> Value {
    let mut command = Command::new(env!("CARGO_BIN_EXE_reelfs-sim"));
    command.args(["replay", "--json"]).arg(trace).args(flags.split_whitespace());
    serde_json::from_str(&run(&mut command)).unwrap()
}

fn eight_films(origin: &Path) -> Vec<Film> {
    (0..8).map(|n| Film::write(origin, &format!("film, {n}"), 24 * MIB + n)).collect()
}

/// What one viewer plays. Some films are far more popular, and it may quit early or go back.
fn viewings(seed: u64, films: &[Film]) -> Vec<(&Film, Vec<Range<u64>>)> {
    let mut rng = Xoshiro256PlusPlus::seed_from_u64(seed);
    let viewing = |_| {
        let film = &films[rng.random_range(0..8).min(rng.random_range(0..8))];
        let end = film.size.min(rng.random_range(3..10) * TURN);
        let again = rng.random_bool(0.3).then_some(end / TURN * TURN - 2 * TURN..end);
        (film, [Some(0..end), again].into_iter().flatten().collect())
    };
    (0..16).map(viewing).collect()
}

/// Two viewers play through a mount as fast as they can. Returns its figures and the replay's.
fn record_racing(sandbox: &Sandbox, origin: &Path, flags: &str) -> (Status, Value) {
    let (films, trace) = (eight_films(&sandbox.origin), sandbox.path("trace.csv"));
    let recording = format!("{flags} --record-trace {}", trace.display());
    let mount = Mount::start(origin, &sandbox.folder("mnt"), &recording);
    thread::scope(|scope| {
        for (seed, mount, films) in [1, 2].map(|seed| (seed, &mount, &films)) {
            scope.spawn(move || {
                for (film, ranges) in viewings(seed, films) {
                    let file = File::open(mount.path(&film.name)).unwrap();
                    ranges.into_iter().for_each(|range| film.play(&file, range, 128 * KIB));
                }
            });
        }
    });
    let real = mount.settled();
    mount.unmount();
    let predicted = replay(&trace, flags);
    assert!((0.2..0.9).contains(&(real.origin_bytes as f64 / real.requested_bytes as f64)));
    assert_eq!(predicted["requested_bytes"], real.requested_bytes);
    assert!(fs::metadata(&trace).unwrap().len() < real.requested_bytes / 20_000);
    (real, predicted)
}

fn wait<T: Send + 'static>(call: impl FnOnce(Box<dyn FnOnce(T) + Send>)) -> T {
    let (send, answer) = channel();
    call(Box::new(move |value| send.send(value).unwrap()));
    answer.recv_timeout(Duration::from_secs(30)).unwrap()
}

/// Plays one turn, and lets every fetch and fill end after each read, as they do in a replay.
fn play_turn(engine: &Engine, (film, handle): (&Film, Handle), turn: Range<u64>, step: u64) {
    for start in turn.clone().step_by(step as usize) {
        let range = start..turn.end.min(start + step);
        let read = wait(|done| {
            engine.read(handle, start, (range.end - start) as u32, |it| done(it.map(<[_]>::concat)))
        });
        film.verify(range, &read.unwrap());
        let (started, is_busy) = (Instant::now(), |status: Status| {
            status.ram.busy_pages > 0 || status.ssd.is_some_and(|ssd| ssd.filling_pages > 0)
        });
        while is_busy(engine.status()) {
            assert!(started.elapsed() < Duration::from_secs(30), "it never came to rest");
            thread::sleep(Duration::from_micros(100));
        }
    }
}

/// The same two viewers take turns at an engine, so that the trace holds all that happened: no
/// kernel reads ahead or reorders, nothing overlaps, and each read is one that the replay makes.
fn record_in_turns(mut config: Config) -> (Status, Value) {
    // An engine cannot run on a thread that has descriptors of its own, as in a `Sandbox`.
    let [origin, scratch] = [(); 2].map(|()| tempfile::tempdir().unwrap());
    let (films, trace) = (eight_films(origin.path()), scratch.path().join("trace.csv"));
    config.ssd.iter_mut().for_each(|ssd| ssd.directory = scratch.path().join("cache"));
    config.recording = Some(Recording::new(trace.clone()));
    let engine = &Engine::new(origin.path(), &config, |_| {}).unwrap();
    // A row holds at most a sixteenth of the RAM, and is replayed in reads of 1 MiB.
    let step = MIB.min(config.ram.0 / 16);
    let [mut one, mut other] = [1, 2].map(|seed| {
        viewings(seed, &films).into_iter().flat_map(|(film, ranges)| {
            let found = wait(|done| engine.look_up(Inode::ROOT, film.name.as_os_str(), done));
            let inode = found.unwrap().entry().unwrap().inode;
            let handle = wait(|done| engine.open(inode, done)).unwrap().handle;
            let turns = ranges.into_iter().flat_map(|Range { start, end }| {
                (start..end).step_by(TURN as usize).map(move |at| at..end.min(at + TURN))
            });
            let turns = turns.map(move |turn| play_turn(engine, (film, handle), turn, step));
            turns.chain(std::iter::once_with(move || engine.close(handle)))
        })
    });
    while one.next().or(other.next()).is_some() {}
    let real = engine.status();
    engine.stop();

    let Config { ram, read_ahead, ram_policy, ssd, .. } = &config;
    let ssd = ssd.as_ref().map_or("--no-ssd".into(), |ssd| {
        let (size, segment) = (ssd.size.unwrap(), ssd.segment_size.unwrap());
        let WriteBudget::Size(budget) = ssd.write_budget else { panic!("no size") };
        format!("--cache-size {} --segment-size {} --write-budget {}", size.0, segment.0, budget.0)
    });
    let (ram, read_ahead) = (ram.0, read_ahead.0);
    let flags = format!("--ram {ram} --read-ahead {read_ahead} --ram-policy {ram_policy} {ssd}");
    let predicted = replay(&trace, &flags);
    assert_eq!(predicted["requested_bytes"], real.requested_bytes);
    (real, predicted)
}

/// An SSD of twenty segments. The RAM holds one turn and no more, because a mount takes the first
/// page that it reads of a stored segment through RAM, and a replay does not.
fn both_tiers(budget: u64) -> Config {
    let (mut config, mut ssd) = (Config::default(), SsdConfig::new("".into()));
    (ssd.size, ssd.segment_size) = (Some(Bytes(20 * TURN)), Some(Bytes(TURN)));
    ssd.write_budget = WriteBudget::Size(Bytes(budget));
    (config.ram, config.ram_policy) = (Bytes(TURN), "lru".into());
    (config.read_ahead, config.ssd) = (Bytes(0), Some(ssd));
    config
}

#[test]
fn a_replay_of_ram_alone_is_exact_for_viewers_that_take_turns() {
    let mut config = Config::default();
    // A longer window would depend on how fast this machine reads, and the other policies on the
    // instant at which a closed stream ends. A trace has times only to the millisecond.
    (config.ram, config.read_ahead, config.ram_policy) =
        (Bytes(64 * MIB), Bytes(MIB), "lru".into());
    let (real, predicted) = record_in_turns(config);
    assert_eq!(predicted["origin_bytes"], real.origin_bytes);
    assert_eq!(predicted["ram_hit_bytes"], real.ram_hit_bytes);
    assert!(real.ram_hit_bytes > 64 * MIB && real.origin_bytes > 8 * 24 * MIB);
}

#[test]
fn a_replay_of_both_tiers_is_exact_for_viewers_that_take_turns() {
    let (real, predicted) = record_in_turns(both_tiers(1 << 40));
    assert_eq!(predicted["origin_bytes"], real.origin_bytes);
    let hits = ["ram_hit_bytes", "ssd_hit_bytes"].map(|it| predicted[it].as_u64().unwrap());
    assert_eq!(hits[0] + hits[1], real.ram_hit_bytes + real.ssd_hit_bytes);
    assert_eq!(predicted["rejected_bytes"], serde_json::json!(real.ssd.unwrap().rejected_bytes));
    // More was written than fits, so segments were evicted.
    assert!(real.ssd_hit_bytes > 80 * MIB && real.ssd_written_bytes > 100 * MIB);
}

/// A mount is charged what its filesystem writes, and a replay an estimate. So the two run out a
/// few pages apart, and each later play of those pages differs.
#[test]
fn a_replay_runs_out_of_budget_with_the_mount_for_viewers_that_take_turns() {
    let (size, budget) = (20 * TURN, 20 * MIB);
    let (real, predicted) = record_in_turns(both_tiers(budget));
    for written in [real.ssd_written_bytes, predicted["ssd_written_bytes"].as_u64().unwrap()] {
        assert!((size + budget - TURN..=size + budget).contains(&written), "{written}");
    }
    let ratio = predicted["origin_bytes"].as_f64().unwrap() / real.origin_bytes as f64;
    assert!((0.97..=1.03).contains(&ratio), "{predicted} against {real:?}");
}

#[test]
fn a_replay_predicts_the_origin_bytes_of_ram_alone_for_viewers_that_race() {
    let sandbox = Sandbox::new();
    let (real, predicted) = record_racing(&sandbox, &sandbox.origin, "--ram 64MiB --no-ssd");
    let ratio = predicted["origin_bytes"].as_f64().unwrap() / real.origin_bytes as f64;
    assert!((0.9..=1.1).contains(&ratio), "{predicted} against {real:?}");
}

/// Which titles so small a cache admits turns on the order of reads within a row, which no trace
/// holds. What was read, and the cap on what is written, do not.
#[test]
fn a_replay_has_every_read_and_the_budget_of_viewers_that_race_over_a_slow_link() {
    let flags = "--ram 32MiB --cache-size 80MiB --segment-size 4MiB --write-budget 50%";
    let sandbox = Sandbox::new();
    let origin = sandbox.slow_origin("--latency 5ms --bandwidth 60MB");
    let (real, predicted) = record_racing(&sandbox, origin.point(), flags);
    for written in [real.ssd_written_bytes, predicted["ssd_written_bytes"].as_u64().unwrap()] {
        assert!((80 * MIB..=120 * MIB).contains(&written), "{written}");
    }
}

#[test]
fn a_trace_is_private_text_that_later_mounts_add_to() {
    let sandbox = Sandbox::new();
    let name = OsStr::from_bytes(b"a \"b\",\n\xff.mkv");
    fs::write(sandbox.origin.join(name), "0123456789").unwrap();
    let trace = sandbox.path("trace.csv");
    for _ in 0..2 {
        let mount = sandbox.mount(&format!("--record-trace {}", trace.display()));
        fs::read(mount.path(name)).unwrap();
        mount.unmount();
        // As a crash in the middle of a write leaves it.
        fs::write(&trace, fs::read_to_string(&trace).unwrap() + "17").unwrap();
    }
    let text = fs::read_to_string(&trace).unwrap();
    assert_eq!(text.matches(r#","a ""b"",\x0a\xff.mkv",0,10,10"#).count(), 2, "{text}");
    assert_eq!(fs::metadata(&trace).unwrap().mode() & 0o777, 0o600);
    fs::write(&trace, text.strip_suffix("17").unwrap()).unwrap();
    assert_eq!(replay(&trace, "")["requested_bytes"], 20);
}

#[test]
fn recording_stops_at_its_size_or_on_a_full_disk_and_reads_go_on() {
    let sandbox = Sandbox::new();
    let (film, disk) = (sandbox.film("film", 64 * KIB), Disk::new(&sandbox, "disk", 8 * MIB));
    let small = &disk.point;
    fs::write(small.join("trace"), "time,stream,file,offset,length,file_size\n").unwrap();
    assert!(fs::write(small.join("filler"), vec![0; 8 << 20]).is_err());
    for n in 0.. {
        if fs::write(small.join(format!("filler{n}")), [0; 4096]).is_err() {
            break;
        }
    }
    for (trace, limit, cause) in
        [(sandbox.path("trace"), 2048, "it is full"), (small.join("trace"), MIB, "No space")]
    {
        let mount =
            sandbox.mount(&format!("--record-trace {} --trace-size {limit}", trace.display()));
        let play = || film.play(&File::open(mount.path("film")).unwrap(), 0..film.size, 64 * KIB);
        play();
        eventually("the first rows", || mount.status().trace.unwrap().size_bytes > 50);
        (0..200).for_each(|_| play());
        eventually("the stop", || {
            mount.status().trace.unwrap().stopped.is_some_and(|it| it.contains(cause))
        });
        play();
        assert!(run(Command::new(REELFS).arg("status").arg(mount.point())).contains(cause));
        mount.unmount();
        assert!(fs::metadata(&trace).unwrap().len() <= limit);
        assert!(replay(&trace, "")["requested_bytes"].as_u64().unwrap() >= film.size);
    }
}

#[test]
fn a_file_that_is_no_trace_or_is_in_use_or_lies_in_the_library_is_refused() {
    let sandbox = Sandbox::new();
    fs::write(sandbox.path("notes"), "keep me").unwrap();
    let _first = sandbox.mount(&format!("--record-trace {}", sandbox.path("busy").display()));
    for (trace, cause) in [
        ("notes", "not a trace"),
        ("busy", "another mount"),
        ("origin/trace", "inside the origin"),
        ("second/trace", "inside the mount point"),
        ("absent/trace", "No such file"),
    ] {
        let mut mount = Command::new("timeout");
        mount.args(["20", REELFS, "mount", "--foreground", "--no-ssd"]);
        mount.args([&sandbox.origin, &sandbox.folder("second")]);
        refused(mount.arg("--record-trace").arg(sandbox.path(trace)), &[cause, "--record-trace"]);
    }
    assert_eq!(fs::read(sandbox.path("notes")).unwrap(), b"keep me");
}
