//! The speed of `reelfs-sim replay`, and how its time grows with the trace.

use std::path::Path;
use std::process::Command;
use std::time::Instant;

use crate::report::{judged, median, ratio, row, table};
use crate::support::run as output;

const SIM: &str = env!("CARGO_BIN_EXE_reelfs-sim");
const ROUNDS: usize = 3;
/// A workload, the length of its shorter trace in hours, and the cache.
const CASES: [(&str, u32, &str); 4] = [
    ("irm", 24, "--ram 2GiB"),
    ("household", 960, "--ram 2GiB"),
    ("ldt4", 5, "--ram 2GiB"),
    ("ldt4", 5, "--ram 1000MiB --no-ssd --read-ahead 0"),
];

/// The seconds that it takes, and its page accesses.
fn replay(trace: &Path, flags: &str) -> (f64, f64) {
    let started = Instant::now();
    let json =
        output(Command::new(SIM).args(["replay", "--json"]).arg(trace).args(flags.split(' ')));
    let json: serde_json::Value = serde_json::from_str(&json).unwrap();
    (started.elapsed().as_secs_f64(), json["page_accesses"].as_f64().unwrap())
}

pub fn run() {
    let columns =
        ["million page accesses a second (target 2)", "time for 10x the accesses (target 12)"];
    table(&format!("Replay, medians of {ROUNDS}"), &columns);
    for (workload, hours, flags) in CASES {
        let folder = tempfile::tempdir().unwrap();
        let traces = [hours, 10 * hours].map(|hours| {
            let (trace, duration) = (folder.path().join(hours.to_string()), format!("{hours}h"));
            output(
                Command::new(SIM)
                    .args(["generate", workload, "--duration", &duration, "-o"])
                    .arg(&trace),
            );
            trace
        });
        let speed = |(seconds, accesses): (f64, f64)| accesses / seconds / 1e6;
        let round = |_| traces.each_ref().map(|trace| speed(replay(trace, flags))).into();
        let (short, long): (Vec<f64>, Vec<f64>) =
            (0..ROUNDS).map(round).collect::<Vec<(f64, f64)>>().into_iter().unzip();
        let (speed, growth) = (median(long.clone()), 10.0 * ratio(&short, &long));
        let cells = [
            judged(format!("{speed:.1}"), speed >= 2.0),
            judged(format!("{growth:.1}"), growth <= 12.0),
        ];
        row(&format!("{workload} {flags}"), cells);
    }
}
