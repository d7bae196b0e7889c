//! Each kind of origin by itself, under rclone's cache and under reelfs, in one run.

use std::fs::{self, File};
use std::os::unix::fs::FileExt;
use std::path::Path;
use std::process::{Command, Stdio};
use std::thread;
use std::time::{Duration, Instant};

use crate::peers;
use crate::playback::play;
use crate::player::Player;
use crate::report::{row, table};
use crate::support::{Daemon, Film, KIB, MIB, Mount, RECIPE, Sandbox, Store, TestOrigin};

const GIB: u64 = 1 << 30;
const DISK: &str = "--seek 12ms --disk-speed 150MB";
const CROWD_TIME: Duration = Duration::from_secs(40);
/// A viewer who takes longer to start has not played for long enough to count.
const LATEST_START: f64 = 20.0;
const COLUMNS: [&str; 4] = ["bare", "rclone", "rclone, tuned", "reelfs"];
/// For each kind of origin, what was found best for rclone beyond its defaults.
const FOR_CLOUD: &str = "--vfs-read-chunk-streams 4 --vfs-read-chunk-size 16M";
const FOR_DISK: &str = "--buffer-size 16M --vfs-read-ahead 16M";
const FOR_HANGS: &str = "--vfs-read-ahead 256M";
const FOR_SCANS: &str = "--buffer-size 0 --vfs-read-chunk-size 256K --dir-cache-time 10s";

/// What stands between a reader and the origin, for one of [`COLUMNS`].
enum Layer {
    None(std::path::PathBuf),
    Rclone(Daemon),
    Reelfs(Mount),
}

impl Layer {
    fn new(sandbox: &Sandbox, origin: &Path, column: usize, [tuning, flags]: [&str; 2]) -> Self {
        let name = format!("{}-{column}", origin.file_name().unwrap().display());
        match column {
            0 => Self::None(origin.into()),
            1 | 2 => Self::Rclone(peers::rclone(sandbox, &name, origin, ["", tuning][column - 1])),
            _ => Self::Reelfs(Mount::start(origin, &sandbox.folder(&name), flags)),
        }
    }

    fn point(&self) -> &Path {
        match self {
            Self::None(point) | Self::Rclone(Daemon { point, .. }) => point,
            Self::Reelfs(mount) => mount.point(),
        }
    }
}

fn rows<const N: usize>(names: [&str; N], columns: [[String; N]; 4]) {
    for (number, name) in names.into_iter().enumerate() {
        row(name, columns.iter().map(|column| &column[number]));
    }
}

fn each_column<T>(measure: impl FnMut(usize) -> T) -> [T; 4] {
    std::array::from_fn(measure)
}

fn speed(film: &Film, point: &Path) -> String {
    let started = Instant::now();
    film.check_in(point);
    format!("{:.1}", film.size as f64 / 1e6 / started.elapsed().as_secs_f64())
}

fn cloud() {
    let sandbox = Sandbox::new();
    let [short, long, played] = [("short", 100 * MIB), ("long", 2 * GIB), ("played", 100_000_000)]
        .map(|(name, size)| sandbox.film(name, size));
    rustix::fs::sync();
    let columns = each_column(|column| {
        let store = Store::start(&sandbox.origin);
        let flags = [RECIPE, peers::RCLONE, &format!("{} {FOR_CLOUD}", peers::RCLONE), RECIPE];
        let rclone = store.mount((&sandbox, &format!("cloud{column}")), "rclone", flags[column]);
        let ours = (column == 3).then(|| {
            Mount::start(&rclone.point, &sandbox.folder("mnt"), "--ttl 5m --origin-timeout 2m")
        });
        let point = ours.as_ref().map_or(&*rclone.point, Mount::point);
        let (first, requests) = (speed(&short, point), store.requests().to_string());
        [first, requests, speed(&long, point), format!("{:.1}", play(&played, point, 5_000_000).1)]
    });
    let names = [
        "cloud: 100 MiB, MB/s",
        "cloud: requests for those",
        "cloud: 2 GiB, MB/s",
        "cloud: a film of 40 Mbit/s stalls, s",
    ];
    rows(names, columns);
}

/// Each plays a film of its own until the time is up. Returns when each started, and its stalls.
fn crowd(point: &Path, viewers: usize) -> Vec<(f64, f64)> {
    let player =
        Player { bytes_a_second: MIB, read_bytes: MIB / 4, buffer: Duration::from_secs(2) };
    let opened = Instant::now();
    let watch = move |number: usize| {
        let file = File::open(point.join(number.to_string())).unwrap();
        let mut buffer = vec![0; player.read_bytes as usize];
        player.play(opened, GIB, |offset| {
            file.read_exact_at(&mut buffer, offset).is_ok() && opened.elapsed() < CROWD_TIME
        })
    };
    thread::scope(|scope| {
        let all = Vec::from_iter((0..viewers).map(|number| scope.spawn(move || watch(number))));
        all.into_iter().map(|it| it.join().unwrap()).collect()
    })
}

fn disk(viewers: usize) {
    let columns = each_column(|column| {
        let sandbox = Sandbox::new();
        for number in 0..viewers {
            File::create(sandbox.origin.join(number.to_string())).unwrap().set_len(GIB).unwrap();
        }
        let origin = sandbox.slow_origin(DISK);
        let layer = Layer::new(&sandbox, origin.point(), column, [FOR_DISK, "--ram 2GiB"]);
        let (outcomes, counts) = (crowd(layer.point(), viewers), origin.set(""));
        [
            outcomes
                .iter()
                .filter(|(start, stalled)| *stalled == 0.0 && *start < LATEST_START)
                .count()
                .to_string(),
            format!("{:.1}", outcomes.iter().map(|it| it.0).fold(0.0, f64::max)),
            format!(
                "{:.1}",
                counts["read_bytes"] as f64 / MIB as f64 / counts["disk_seeks"] as f64
            ),
        ]
    });
    let first = format!("disk: of {viewers} viewers, those who play without a stall");
    rows([&first, "disk: the last of them starts after, s", "disk: MiB a seek"], columns);
}

fn sshfs() {
    let columns = each_column(|column| {
        let sandbox = Sandbox::new();
        let films = [0, 1, 2, 3].map(|number| sandbox.film(&number.to_string(), 64 * MIB));
        let (origin, point) = (sandbox.slow_origin(DISK), sandbox.folder("sshfs"));
        let (script, mut command) = (sandbox.path("ssh"), Command::new("sshfs"));
        fs::write(&script, "exec /usr/lib/openssh/sftp-server\n").unwrap();
        command.args(["-f", "-o", &format!("ssh_command=sh {}", script.display())]);
        command.arg(format!("localhost:{}", origin.point().display())).arg(&point);
        let _sshfs = Daemon::start(command.stdin(Stdio::null()), &point);
        let (layer, started) =
            (Layer::new(&sandbox, &point, column, [FOR_DISK, ""]), Instant::now());
        let point = layer.point();
        thread::scope(|scope| {
            films.iter().for_each(|film| _ = scope.spawn(|| film.check_in(point)))
        });
        [format!("{:.1}", 4.0 * films[0].size as f64 / 1e6 / started.elapsed().as_secs_f64())]
    });
    rows(["sshfs to that disk: four copiers, MB/s"], columns);
}

/// The columns run at once, each on an origin of its own, since they mostly wait.
fn hang() {
    let sandbox = &Sandbox::new();
    let film = &sandbox.film("film", 50 * 2_500_000);
    let stalls = |(number, (column, flags)): (usize, (usize, &str))| {
        const LINK: &str = "--latency 1ms --bandwidth 117MB";
        let origin =
            TestOrigin::start(&sandbox.origin, &sandbox.folder(&format!("nas{number}")), LINK);
        let layer = Layer::new(sandbox, origin.point(), column, [FOR_HANGS, flags]);
        thread::scope(|scope| {
            scope.spawn(|| {
                for (seconds, conditions) in [(20, "--hang all"), (25, LINK)] {
                    thread::sleep(Duration::from_secs(seconds));
                    origin.set(conditions);
                }
            });
            format!("{:.1}", play(film, layer.point(), 2_500_000).1)
        })
    };
    let subjects = [(0, ""), (1, ""), (2, ""), (3, "--ram 2GiB"), (3, "--ram 2GiB --no-ssd")];
    let [bare, rclone, tuned, ours, without_ssd] = thread::scope(|scope| {
        let all: [_; 5] = std::array::from_fn(|n| scope.spawn(move || stalls((n, subjects[n]))));
        all.map(|it| it.join().unwrap())
    });
    let ours = format!("{ours} ({without_ssd} with no SSD)");
    row("share: a hang of 25 s stalls a film, s", [bare, rclone, tuned, ours]);
}

/// Returns its seconds, and the origin's calls.
fn scan(point: &Path, origin: &TestOrigin) -> [String; 2] {
    let (before, started, mut buffer) =
        (origin.calls(), Instant::now(), vec![0; 64 * KIB as usize]);
    let sorted = |folder: &Path| {
        let mut paths = Vec::from_iter(fs::read_dir(folder).unwrap().map(|it| it.unwrap().path()));
        paths.sort();
        paths
    };
    for path in sorted(point).into_iter().flat_map(|folder| sorted(&folder)) {
        let (size, file) = (fs::metadata(&path).unwrap().len(), File::open(&path).unwrap());
        [0, size - 64 * KIB]
            .into_iter()
            .for_each(|at| file.read_exact_at(&mut buffer, at).unwrap());
    }
    let took = started.elapsed();
    thread::sleep(Duration::from_millis(500));
    [format!("{:.2}", took.as_secs_f64()), (origin.calls() - before).to_string()]
}

fn scans() {
    let sandbox = Sandbox::new();
    for folder in 0..60 {
        sandbox.folder(&format!("origin/{folder:02}"));
        for (name, mib) in [("film.mkv", 8), ("extra.mkv", 4), ("trailer.mp4", 2)] {
            sandbox.film(&format!("{folder:02}/{name}"), mib * MIB);
        }
    }
    rustix::fs::sync();
    let columns = each_column(|column| {
        let origin = sandbox.slow_origin("--latency 5ms");
        let layer = Layer::new(&sandbox, origin.point(), column, [FOR_SCANS, ""]);
        let [first, calls] = scan(layer.point(), &origin);
        thread::sleep(Duration::from_secs(11));
        let [again, more_calls] = scan(layer.point(), &origin);
        [first, calls, again, more_calls]
    });
    rows(
        [
            "share: a first scan, s",
            "share: its calls",
            "share: a scan after the ttl, s",
            "share: its calls",
        ],
        columns,
    );
}

pub fn run() {
    table("By kind of origin", &COLUMNS);
    cloud();
    [80, 110].into_iter().for_each(disk);
    sshfs();
    hang();
    scans();
}
