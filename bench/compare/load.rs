//! How many viewers of 8 Mbit/s play without a stall, from an origin that alone would carry 20.
//!
//! Requests come in the order that the Shot Noise Model gives them, as fast as viewers end. Both
//! caches first take 1,100 of them flat out. Then the audience grows until one of it stalls.

use std::fs::{self, File};
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::thread;
use std::time::{Duration, Instant};

use crate::peers;
use crate::report::{judged, row, table};
use crate::support::{self, Daemon, KIB, MIB, Mount, Sandbox, TestOrigin};

const RATE: u64 = 1_000_000;
const TITLE_SECONDS: u64 = 24;
const CACHE_BYTES: u64 = 2048 * MIB;
const LINK: &str = "--latency 10ms --bandwidth 20MB";
const WARM_UP_REQUESTS: usize = 1100;
const MOST_VIEWERS: usize = 128;
const STEP: Duration = Duration::from_secs(20);
/// Viewers of a step arrive over this long.
const ARRIVAL: Duration = Duration::from_secs(4);
const READ: u64 = 128 * KIB;
/// A player starts once it has this much. Waiting longer than `PATIENCE` for that is a stall too.
const BUFFER: Duration = Duration::from_secs(2);
const PATIENCE: Duration = Duration::from_secs(5);

/// More than both caches get through.
const MOST_REQUESTS: usize = 8000;

/// The titles of the paper's trace 1 that were asked for ten times or more: classes 1 to 5, at a
/// tenth of their rate. The rest are asked for 1.4 times each.
const POPULAR: &str = r#"{"shape": "exponential", "day_night": 0, "classes": [
    {"titles_a_day": 0, "life_span_days": 0, "mean_volume": 1.4},
    {"titles_a_day": 1.27, "life_span_days": 1.14, "mean_volume": 86.4},
    {"titles_a_day": 1.96, "life_span_days": 3.36, "mean_volume": 41.9},
    {"titles_a_day": 1.18, "life_span_days": 6.40, "mean_volume": 59.5},
    {"titles_a_day": 1.78, "life_span_days": 10.53, "mean_volume": 36.9},
    {"titles_a_day": 33.8, "life_span_days": 24.61, "mean_volume": 25.7}]}"#;

/// Each title, and how much of it is played. The titles are made, as holes.
fn requests(sandbox: &Sandbox, model: Option<&str>) -> Vec<(PathBuf, u64)> {
    let mut generate = Command::new(env!("CARGO_BIN_EXE_reelfs-sim"));
    let flags = format!("--seed 101 --mbits 8 --row-size 1GiB --length {TITLE_SECONDS}s");
    generate.args(["generate", "snm"]).args(flags.split(' '));
    if let Some(model) = model {
        fs::write(sandbox.path("model.json"), model).unwrap();
        generate.arg("--model").arg(sandbox.path("model.json"));
    }
    let trace = support::run(&mut generate);
    let rows = csv::Reader::from_reader(trace.as_bytes()).into_records().map(Result::unwrap);
    let rows = Vec::from_iter(rows.filter(|row| &row[4] != "0"));
    let requests = rows[rows.len() / 2..].iter().take(MOST_REQUESTS).map(|row| {
        // Each has a folder of its own, so none is taken for another's next episode.
        let file = File::create(sandbox.folder(&format!("origin/{}", &row[2])).join("film.mkv"));
        file.unwrap().set_len(row[5].parse().unwrap()).unwrap();
        (Path::new(&row[2]).join("film.mkv"), row[4].parse().unwrap())
    });
    requests.collect()
}

#[derive(Default)]
struct Step {
    viewers: usize,
    stalls: usize,
    played_bytes: u64,
    origin_bytes: u64,
    latencies: Vec<Duration>,
}

impl Step {
    fn watch(&mut self, path: &Path, bytes: u64, until: Instant) {
        let (opened, file, mut buffer) =
            (Instant::now(), File::open(path).unwrap(), vec![0; READ as usize]);
        let mut playing = None::<Instant>;
        for offset in (0..bytes).step_by(READ as usize).take_while(|_| Instant::now() < until) {
            let position = Duration::from_secs_f64(offset as f64 / RATE as f64);
            if position >= BUFFER && playing.is_none() {
                self.stalls += usize::from(opened.elapsed() > PATIENCE);
                playing = Some(Instant::now());
            }
            let due = playing.map(|since| since + position);
            due.inspect(|due| {
                thread::sleep(due.saturating_duration_since(Instant::now() + BUFFER))
            });
            let asked = Instant::now();
            self.played_bytes += file.read_at(&mut buffer, offset).unwrap() as u64;
            self.latencies.push(asked.elapsed());
            if due.is_some_and(|due| Instant::now() > due) {
                return self.stalls += 1;
            }
        }
        let end = playing.unwrap_or(opened) + Duration::from_secs_f64(bytes as f64 / RATE as f64);
        thread::sleep(end.min(until).saturating_duration_since(Instant::now()));
    }
}

struct Contender<'a> {
    name: &'a str,
    daemon: &'a Daemon,
    origin: &'a TestOrigin,
    next: AtomicUsize,
    /// The last step without a stall, and whether there has been one since.
    best: Step,
    has_stalled: bool,
}

impl Contender<'_> {
    fn next(&self, requests: &[(PathBuf, u64)]) -> (PathBuf, u64) {
        let (name, bytes) = &requests[self.next.fetch_add(1, Relaxed)];
        (self.daemon.point.join(name), *bytes)
    }

    fn warm_up(&self, requests: &[(PathBuf, u64)]) {
        let mut buffer = vec![0; READ as usize];
        for (path, bytes) in (0..WARM_UP_REQUESTS).map(|_| self.next(requests)) {
            let file = File::open(path).unwrap();
            (0..bytes)
                .step_by(READ as usize)
                .for_each(|at| _ = file.read_at(&mut buffer, at).unwrap());
        }
        self.origin.set(LINK);
    }

    fn step(&self, requests: &[(PathBuf, u64)], viewers: usize) -> Step {
        let (until, before) = (Instant::now() + ARRIVAL + STEP, self.origin.count("read_bytes"));
        let seat = |number: usize| {
            thread::sleep(ARRIVAL * number as u32 / viewers as u32);
            let mut seen = Step::default();
            while Instant::now() < until {
                let (path, bytes) = self.next(requests);
                seen.watch(&path, bytes, until);
            }
            seen
        };
        let mut all = Step { viewers, ..Step::default() };
        thread::scope(|scope| {
            for seat in Vec::from_iter((0..viewers).map(|number| scope.spawn(move || seat(number))))
            {
                let seen = seat.join().unwrap();
                (all.stalls, all.played_bytes) =
                    (all.stalls + seen.stalls, all.played_bytes + seen.played_bytes);
                all.latencies.extend(seen.latencies);
            }
        });
        all.latencies.sort_unstable();
        Step { origin_bytes: self.origin.count("read_bytes") - before, ..all }
    }

    /// Viewers, origin bytes for each byte played, p99, peak RSS, and GiB written for 1,000 requests.
    fn figures(&self) -> [f64; 5] {
        let Step { viewers, played_bytes, origin_bytes, latencies, .. } = &self.best;
        let overwritten = self.daemon.proc_figure("io", "write_bytes").saturating_sub(CACHE_BYTES);
        [
            *viewers as f64,
            *origin_bytes as f64 / *played_bytes as f64,
            latencies.get(latencies.len() * 99 / 100).map_or(f64::NAN, |it| it.as_secs_f64() * 1e3),
            (self.daemon.proc_figure("status", "VmHWM") / 1024) as f64,
            overwritten as f64 / (1024 * MIB) as f64 * 1e3 / self.next.load(Relaxed) as f64,
        ]
    }
}

pub fn run() {
    compare("all titles", None, 14);
    compare("titles of ten requests or more", Some(POPULAR), 18);
}

/// The audience starts at `least`, which both are known to carry.
fn compare(titles: &str, model: Option<&str>, least: usize) {
    let sandbox = Sandbox::new();
    let requests = requests(&sandbox, model);
    let origins =
        ["ours", "theirs"].map(|it| TestOrigin::start(&sandbox.origin, &sandbox.folder(it), ""));
    let flags =
        format!("--ram 256MiB --cache-dir {}={CACHE_BYTES}", sandbox.path("cache").display());
    let reelfs = Mount::start(origins[0].point(), &sandbox.folder("mnt"), &flags);
    let flags = format!("--vfs-cache-max-size {CACHE_BYTES}B {}", peers::RCLONE_CROWDED);
    let rclone = peers::rclone(&sandbox, "rclone", origins[1].point(), &flags);
    let mut contenders =
        [("reelfs", &reelfs.daemon, &origins[0]), ("rclone", &rclone, &origins[1])].map(
            |(name, daemon, origin)| Contender {
                name,
                daemon,
                origin,
                next: 0.into(),
                best: Step::default(),
                has_stalled: false,
            },
        );
    contenders.iter().for_each(|contender| contender.warm_up(&requests));
    rustix::fs::sync();
    for viewers in (least..=MOST_VIEWERS).step_by(2) {
        for contender in contenders.iter_mut().filter(|it| !it.has_stalled) {
            let step = contender.step(&requests, viewers);
            let share = step.origin_bytes as f64 / step.played_bytes as f64;
            eprintln!(
                "{}, {viewers} viewers: {} stalls, {share:.2} from the origin",
                contender.name, step.stalls
            );
            contender.has_stalled = step.stalls > 0;
            contender.best =
                if step.stalls > 0 { std::mem::take(&mut contender.best) } else { step };
        }
    }
    let columns = [
        "viewers",
        "origin bytes a byte played",
        "p99 of a read, ms",
        "peak RSS, MiB",
        "GiB overwritten for 1,000 requests",
    ];
    table(&format!("The largest audience with no stall, {titles}"), &columns);
    let [ours, theirs] = contenders.each_ref().map(Contender::figures);
    for (contender, figures) in contenders.iter().zip([ours, theirs]) {
        row(
            contender.name,
            figures.iter().zip([0, 2, 0, 0, 2]).map(|(it, digits)| format!("{it:.digits$}")),
        );
    }
    let ratios: [f64; 5] = std::array::from_fn(|it| ours[it] / theirs[it]);
    let is_met = [ratios[0] >= 2.0, true, true, true, ratios[4] <= 0.1];
    row(
        "reelfs ÷ rclone (goals 2 and 0.1)",
        ratios.iter().zip(is_met).map(|(it, met)| judged(format!("{it:.2}"), met)),
    );
}
