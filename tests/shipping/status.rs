//! Who is playing what, and how much of a path is cached.

use std::io::{BufRead, BufReader};

use super::*;
use crate::support::open_direct;

fn missing(path: &Path) -> Vec<(String, u64)> {
    status_of(path)
        .coverage
        .unwrap()
        .missing_bytes
        .into_iter()
        .map(|(cause, bytes)| (cause, bytes / MIB))
        .collect()
}

#[test]
fn it_names_who_plays_what_and_from_where() {
    let sandbox = Sandbox::new();
    let films = ["cold", "stored"].map(|name| sandbox.film(name, 16 * MIB));
    let mount = sandbox.cached("--allow-other");
    run(&mut reelfs("warm", &mount.path("stored")));
    let files = [&films[0], &films[1]].map(|film| {
        let file = open_direct(&mount.path(&film.name));
        film.play(&file, 0..4 * MIB, MIB / 4);
        file
    });
    let _silent = File::open(mount.path("cold")).unwrap();
    // It stops at a full pipe.
    let mut cat = crate::namespace::as_nobody("cat")
        .arg(mount.path("cold"))
        .stdout(Stdio::piped())
        .spawn()
        .unwrap();
    eventually("the third viewer", || {
        mount.status().viewers.get(1).is_some_and(|it| it.program == "cat" && it.offset > 0)
    });
    let viewers = mount.status().viewers;
    let seen = Vec::from_iter(viewers.iter().map(|it| (&*it.path, &*it.user, &*it.source)));
    assert_eq!(
        seen,
        [("cold", "root", "origin"), ("cold", "nobody", "ram"), ("stored", "root", "ssd")]
    );
    assert!(viewers[0].offset == 4 * MIB && viewers[0].bytes_a_second > 0);
    let text = run(&mut reelfs("status", mount.point()));
    assert!(
        text.lines().any(|it| it.starts_with("cat (nobody)") && it.ends_with("RAM          cold")),
        "{text}"
    );
    assert_eq!(status_of(&mount.path("stored")).viewers.len(), 1);
    drop((files, cat.stdout.take()));
    cat.wait().unwrap();
}

#[test]
fn on_a_path_it_says_how_much_is_cached_and_why_the_rest_is_not() {
    let sandbox = Sandbox::new();
    sandbox.folder("origin/tv");
    let [half, _, _, big] = [("half", 8), ("evicted", 2), ("changed", 1), ("big", 90)]
        .map(|(name, size)| sandbox.film(&format!("tv/{name}"), size * MIB));
    let mount = sandbox.cached("--ram 16MiB --read-ahead 0 --cache-size 32MiB --write-budget 1MiB --ssd-policy lru --segment-size 1MiB");
    let file = open_direct(&mount.path(&half.name));
    [0..2 * MIB, 6 * MIB..8 * MIB].into_iter().for_each(|bytes| half.play(&file, bytes, MIB));
    mount.settled();
    let coverage = status_of(&mount.path(&half.name)).coverage.unwrap();
    let runs = [[0, 2 * MIB], [6 * MIB, 8 * MIB]];
    assert_eq!(
        (coverage.cached_bytes, &coverage.ram_ranges[..], &coverage.ssd_ranges[..]),
        (4 * MIB, &runs[..], &runs[..])
    );
    let text = run(&mut reelfs("status", &mount.path(&half.name)));
    assert!(
        ["4 MiB of 8 MiB (50%)", "█·", "4 MiB has not been read yet"]
            .iter()
            .all(|it| text.contains(it)),
        "{text}"
    );

    run(reelfs("warm", &mount.path("tv/evicted")).arg(mount.path("tv/changed")));
    run(&mut reelfs("evict", &mount.path("tv/evicted")));
    sandbox.film("tv/changed", 3 * MIB);
    assert_eq!(
        missing(&mount.path("tv")),
        [("changed".into(), 3), ("evicted".into(), 2), ("not_read".into(), 94)]
    );
    let file = open_direct(&mount.path(&big.name));
    for start in (0..big.size).step_by(10 * MIB as usize) {
        big.play(&file, start..start + 10 * MIB, MIB);
        mount.settled();
    }
    assert_eq!(missing(&mount.path(&big.name))[0].0, "budget");
    assert!(run(&mut reelfs("status", &mount.path(&big.name))).contains("raise --write-budget"));
    assert!(status_of(mount.point()).coverage.is_none());
}

#[test]
fn on_a_folder_that_a_hung_origin_cannot_list_it_still_answers() {
    let sandbox = Sandbox::new();
    sandbox.folder("origin/tv");
    let origin = sandbox.slow_origin("");
    let mount = origin.mount("--ttl never --origin-timeout 1h");
    assert!(mount.path("tv").exists());
    origin.set("--hang all");
    assert!(status_of(&mount.path("tv")).coverage.unwrap().incomplete.is_some());
    origin.set("--latency 0s");
}

#[test]
fn watching_goes_on_until_the_mount_or_the_reader_has_gone() {
    let sandbox = Sandbox::new();
    let film = sandbox.film("film", MIB);
    let mount = sandbox.mount("");
    let watch = |flag: &str| {
        let mut command = within_a_minute(REELFS);
        command.args(["status", "--watch"]).arg(mount.point()).args(flag.split_whitespace());
        command.stdout(Stdio::piped()).stderr(Stdio::null()).spawn().unwrap()
    };
    let (mut json, mut unread) = (watch("--json"), watch(""));
    drop(unread.stdout.take());
    assert!(unread.wait().unwrap().success());
    let lines = BufReader::new(json.stdout.take().unwrap()).lines();
    let mut served = lines.map(|line| {
        serde_json::from_str::<reelfs::Status>(&line.unwrap()).unwrap().requested_bytes
    });
    assert_eq!(served.next(), Some(0));
    film.check_in(mount.point());
    assert!(served.any(|bytes| bytes == MIB));

    let line = format!(
        "stty cols 30 rows 9; timeout --foreground 2 {REELFS} status --watch {}",
        mount.point().display()
    );
    let screen = String::from_utf8(
        Command::new("script").args(["-qc", &line, "/dev/null"]).output().unwrap().stdout,
    )
    .unwrap();
    assert!(
        screen.starts_with("\x1b[H") && screen.contains("  served    1 MiB: 0 B (0%) f\x1b[K"),
        "{screen:?}"
    );
    mount.unmount();
    assert!(json.wait().unwrap().success());
}
