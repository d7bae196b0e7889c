//! Storing ahead, and the sleep that it buys.

use std::process::Stdio;

use super::*;

const EPISODE: u64 = 600 * MIB;
const DAY: u64 = 86_400;
const CACHE: &str = "--ram 64MiB --page-size 4MiB";

/// Rows that play so many minutes of an episode, at 1 MiB a second.
fn play(time: u64, name: &str, minutes: std::ops::Range<u64>) -> String {
    let row = |step: u64| {
        let at = time + 20 * step - 60 * minutes.start;
        format!("{at},{time},{name},{},{},{EPISODE}\n", 20 * step * MIB, 20 * MIB)
    };
    (3 * minutes.start..3 * minutes.end).map(row).collect()
}

fn episode(show: &str, number: u64) -> String {
    format!("tv/{show}/Season {0}/{show} S{0:02}E{1:02}.mkv", number / 10 + 1, number % 10 + 1)
}

fn library(shows: &[&str]) -> String {
    let names = shows.iter().flat_map(|show| (0..30).map(|number| episode(show, number)));
    "file,file_size\n".to_owned() + &String::from_iter(names.map(|it| format!("{it},{EPISODE}\n")))
}

fn figures<const N: usize>(json: &Value, keys: [&str; N]) -> [u64; N] {
    keys.map(|key| number(json, key) as u64)
}

const SLEEP: [&str; 3] = ["origin_wakeups", "starts", "starts_from_cache"];

#[test]
fn an_episode_a_day_wakes_the_origin_once_for_each_batch() {
    let desk = Desk::new();
    let days = (0..25).map(|day| play(day * DAY, &episode("A", day), 0..10));
    desk.write("t", HEADER.to_owned() + &String::from_iter(days));
    let replay = |flags: &str| desk.json(&format!("replay t {CACHE} {flags}"));
    let json = replay("");
    assert_eq!(figures(&json, SLEEP), [3, 25, 24]);
    assert_near(number(&json, "origin_awake_seconds"), 3.0 * 1800.0, 0.01);
    assert!(number(&json, "hit_ratio") > 0.99 && number(&json, "preloaded_unused_bytes") == 0.0);
    assert_eq!(number(&json, "origin_bytes"), number(&json, "requested_bytes"));
    assert_eq!(figures(&replay("--spin-down 30d"), SLEEP), [1, 25, 24]);

    let rest = replay("--no-next-episode");
    assert!(figures(&rest, SLEEP) == [25, 25, 0] && number(&rest, "hit_ratio") > 0.85);
    for flags in ["--no-store-ahead", "--ssd-policy lru", "--no-ssd"] {
        assert_eq!(
            figures(&replay(flags), ["preloaded_bytes", "ssd_hit_bytes"]),
            [0, 0],
            "{flags}"
        );
    }
    let mut piped = desk.command(&format!("replay - {CACHE} --json"));
    let mut cat = Command::new("cat").arg(desk.path("t")).stdout(Stdio::piped()).spawn().unwrap();
    let piped = piped.stdin(cat.stdout.take().unwrap()).output().unwrap().stdout;
    assert!(cat.wait().unwrap().success());
    assert_eq!(serde_json::from_slice::<Value>(&piped).unwrap(), json);
}

#[test]
fn with_a_library_a_guess_can_be_wrong_and_a_title_resumes_with_the_origin_asleep() {
    let (desk, name) = (Desk::new(), episode("A", 0));
    desk.write("t", [HEADER.into(), play(0, &name, 0..2), play(7 * DAY, &name, 2..10)].concat());
    desk.write("l", library(&["A", "B"]));
    let json = desk.json(&format!("replay t {CACHE} --library l"));
    assert_eq!(figures(&json, SLEEP), [1, 2, 1]);
    let unused = number(&json, "preloaded_unused_bytes") as u64;
    assert!(unused.is_multiple_of(EPISODE) && (2..=12).contains(&(unused / EPISODE)), "{json}");

    desk.write("other", library(&["B"]));
    desk.write("bad", format!("{}x.mkv,big\n", library(&["A"])));
    desk.write("empty", "File;File size\n");
    desk.refused("replay t --library other", &["no file of the trace is in other", "spell"]);
    desk.refused("replay t --library bad", &["bad", "line 32", "file_size \"big\""]);
    desk.refused("replay t --library empty", &["no rows"]);
    desk.refused("advise t --library none", &["cannot read none", "--library"]);
}

#[test]
fn batches_shrink_where_shows_are_dropped() {
    let (desk, shows) = (Desk::new(), Vec::from_iter((0..80).map(|it| format!("Show{it}x"))));
    let pilots = (0..).zip(&shows).map(|(day, show)| play(day * DAY, &episode(show, 0), 0..10));
    desk.write("t", HEADER.to_owned() + &String::from_iter(pilots));
    desk.write("l", library(&Vec::from_iter(shows.iter().map(|it| &**it))));
    let unused = |days: u64| {
        let json = desk.json(&format!("replay t {CACHE} --library l --warmup {days}d"));
        number(&json, "preloaded_unused_bytes") as u64 / EPISODE
    };
    let [all, after_ten, last_ten] = [0, 10, 70].map(unused);
    assert!(all - after_ten >= 40 && last_ten <= 10, "{all} {after_ten} {last_ten}");
}

#[test]
fn what_is_finished_or_dropped_goes_before_what_is_expected() {
    let desk = Desk::new();
    let mut trace = [
        HEADER.into(),
        play(0, &episode("Dropped", 0), 0..10),
        play(30 * DAY, &episode("A", 0), 0..10),
    ]
    .concat();
    trace
        .extend((0..16).map(|it| play(31 * DAY + it * DAY / 4, &format!("films/{it}.mkv"), 0..10)));
    trace.extend(
        [(36, "A", 1), (37, "Dropped", 1), (38, "A", 0)]
            .map(|(day, show, number)| play(day * DAY, &episode(show, number), 0..1)),
    );
    desk.write("t", trace);
    desk.write("l", library(&["A", "Dropped"]));
    let flags = format!("{CACHE} --library l --cache-size 4GiB --write-budget unlimited");
    let since = |day: u64| {
        figures(&desk.json(&format!("replay t {flags} --warmup {day}d")), ["starts_from_cache"])
    };
    assert_eq!([36, 37].map(since), [[1], [0]]);
}

#[test]
fn guesses_leave_some_of_the_budget() {
    let desk = Desk::new();
    let plays = (0..30).map(|it| play(it * 700, &episode("A", it), 0..10));
    desk.write("t", HEADER.to_owned() + &String::from_iter(plays));
    let json = desk.json(&format!("replay t {CACHE} --cache-size 4GiB --write-budget 100%"));
    let [guessed, written] =
        figures(&json, ["preloaded_bytes", "ssd_written_bytes"]).map(|it| it / MIB);
    assert!(written <= 8192 && (6000..=8192 - 409).contains(&guessed), "{json}");
}

#[test]
fn an_audiobook_that_is_read_in_bursts_is_kept_like_any_other_favourite() {
    let (desk, size) = (Desk::new(), 64 * MIB);
    let mut trace = HEADER.to_owned();
    for day in 0..60 {
        let book = if day % 2 == 0 { day % 4 + day / 20 * 4 } else { 100 + day };
        let row = |k: u64| {
            format!("{},{day},{book},{},{},{size}\n", day * DAY + 600 * k, 4 * k * MIB, 4 * MIB)
        };
        trace.extend((0..16).map(row));
    }
    desk.write("t", trace);
    let [lru, ours] = ["lru", "predictive"].map(|policy| {
        let flags = "--ram 8MiB --cache-size 320MiB --write-budget 30% --no-store-ahead";
        number(&desk.json(&format!("replay t {flags} --ssd-policy {policy}")), "hit_ratio")
    });
    assert!(ours >= 0.95 * lru && ours > 0.3, "{ours} against {lru}");
}

#[test]
fn a_household_meets_the_targets_and_is_told_what_sleep_an_ssd_buys() {
    let desk = Desk::new();
    desk.run("generate household --no-scans --duration 120d --seed 11 -o t --library l");
    let flags = "--ram 256MiB --page-size 16MiB --library l";
    let [bare, ours] =
        ["--no-ssd", "--cache-size 256GiB"].map(|it| desk.json(&format!("replay t {flags} {it}")));
    let [awake, starts, from_cache] =
        ["origin_awake_seconds", "starts", "starts_from_cache"].map(|it| number(&ours, it));
    assert!(number(&ours, "hit_ratio") >= 0.9 && from_cache >= 0.8 * starts, "{ours}");
    assert!(awake <= 0.3 * number(&bare, "origin_awake_seconds"), "{ours} against {bare}");
    let advice = desk.run(&format!("advise t {flags} --cache-size 256GiB --write-budget 20%"));
    assert!(
        advice.contains("origin asleep, hours a day") && advice.contains("with no SSD"),
        "{advice}"
    );
}

#[test]
fn a_busy_service_loses_nothing_to_guesses() {
    let desk = Desk::new();
    for (workload, size) in [
        ("irm --titles 2000 --length 10m --interarrival 1m --duration 8d", "6GB"),
        ("irm --titles 300 --length 10m --interarrival 20m --duration 30d", "3GB"),
    ] {
        desk.write("t", desk.run(&format!("generate {workload} --seed 11")));
        let [with, without] = ["", "--no-store-ahead"].map(|flags| {
            let flags =
                format!("--ram 64MiB --page-size 8MiB --warmup 2d --cache-size {size} {flags}");
            number(&desk.json(&format!("replay t {flags}")), "hit_ratio")
        });
        assert!(with >= 0.98 * without, "{workload}: {with} against {without}");
    }
}
