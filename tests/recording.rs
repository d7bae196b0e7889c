//! `--record-trace`, and how well a replay predicts the mount that made the trace.

use std::ffi::OsStr;
use std::fs::{self, File};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::MetadataExt;
use std::path::Path;
use std::process::Command;
use std::thread;

use rand::rngs::Xoshiro256PlusPlus;
use rand::{RngExt, SeedableRng};
use serde_json::Value;

use crate::support::{Disk, KIB, MIB, Mount, REELFS, Sandbox, eventually, refused, run};

fn replay(trace: &Path, flags: &str) -> Value {
    let mut command = Command::new(env!("CARGO_BIN_EXE_reelfs-sim"));
    command.args(["replay", "--json"]).arg(trace).args(flags.split_whitespace());
    serde_json::from_str(&run(&mut command)).unwrap()
}

/// The origin bytes of a replay over those of the mount. Two viewers at once pick from eight
/// films, and some quit early or go back.
fn prediction(flags: &str, has_ssd: bool, conditions: Option<&str>) -> f64 {
    let sandbox = Sandbox::new();
    let films: Vec<_> = (0..8).map(|n| sandbox.film(&format!("film, {n}"), 24 * MIB + n)).collect();
    let (trace, origin) = (sandbox.path("trace.csv"), conditions.map(|it| sandbox.slow_origin(it)));
    let recording = format!("{flags} --record-trace {}", trace.display());
    let from = if origin.is_some() { sandbox.path("slow") } else { sandbox.origin.clone() };
    let ssd = if has_ssd { "" } else { "--no-ssd" };
    let mount = Mount::start(&from, &sandbox.folder("mnt"), &format!("{recording} {ssd}"));
    thread::scope(|scope| {
        for (seed, mount, films) in [1, 2].map(|seed| (seed, &mount, &films)) {
            scope.spawn(move || {
                let mut rng = Xoshiro256PlusPlus::seed_from_u64(seed);
                for _ in 0..16 {
                    let film = &films[rng.random_range(0..8).min(rng.random_range(0..8))];
                    let file = File::open(mount.path(&film.name)).unwrap();
                    let end = film.size.min(rng.random_range(10..40) * MIB);
                    film.play(&file, 0..end, 128 * KIB);
                    if rng.random_bool(0.3) {
                        film.play(&file, end - 8 * MIB..end, 128 * KIB);
                    }
                }
            });
        }
    });
    let real = mount.settled();
    mount.unmount();

    let predicted = replay(&trace, &format!("{flags} {ssd}"));
    let ratio = predicted["origin_bytes"].as_f64().unwrap() / real.origin_bytes as f64;
    println!("predicted ÷ real origin bytes: {ratio:.3}, from {predicted} against {real:?}");
    assert!((0.2..0.9).contains(&(real.origin_bytes as f64 / real.requested_bytes as f64)));
    assert_eq!(predicted["requested_bytes"], real.requested_bytes);
    assert!(fs::metadata(&trace).unwrap().len() < real.requested_bytes / 20_000);
    ratio
}

#[test]
fn a_replay_predicts_the_origin_bytes_of_ram_alone() {
    assert!((0.9..=1.1).contains(&prediction("--ram 64MiB", false, None)));
}

#[test]
fn a_replay_predicts_the_origin_bytes_of_both_tiers_over_a_slow_link() {
    let flags = "--ram 32MiB --cache-size 80MiB --segment-size 4MiB --write-budget 50%";
    // Of twenty segments, it matters which the last of the budget goes to, and that is a race.
    let mut ratios =
        [(); 3].map(|()| prediction(flags, true, Some("--latency 5ms --bandwidth 60MB")));
    ratios.sort_by(f64::total_cmp);
    assert!((0.9..=1.1).contains(&ratios[1]), "{ratios:?}");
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
