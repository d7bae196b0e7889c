//! Runs trials side by side, each as a process group that is killed at its time limit.

use std::fs::{self, File, Permissions};
use std::os::unix::fs::PermissionsExt;
use std::os::unix::process::CommandExt;
use std::path::Path;
use std::process::{Command, Stdio};
use std::thread;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use rustix::process::{Pid, Signal, WaitId, WaitIdOptions, kill_process_group, waitid};

use crate::outcome::{Outcome, Report};
use crate::selection;
use crate::trial::{TRIAL_LIMIT, Trial};

pub const TRIAL_FLAG: &str = "--trial";

pub fn run(trials: &[&Trial], jobs: usize, on_finish: fn(&[Report])) -> Vec<Report> {
    let (queue, all) = (Mutex::new(trials.iter()), Mutex::new(Vec::new()));
    let next = || queue.lock().next();
    thread::scope(|scope| {
        for _ in 0..jobs.min(trials.len()) {
            scope.spawn(|| {
                while let Some(trial) = next() {
                    let reports = run_one(trial);
                    on_finish(&reports);
                    all.lock().extend(reports);
                }
            });
            // Trials that start together would also work together, and then all wait together.
            thread::sleep(Duration::from_millis(300));
        }
    });
    all.into_inner()
}

fn run_one(trial: &Trial) -> Vec<Report> {
    let folder = tempfile::Builder::new().prefix("reelfs-trial-").tempdir().unwrap();
    fs::set_permissions(&folder, Permissions::from_mode(0o755)).unwrap();
    let path = folder.path().canonicalize().unwrap();
    let mut child = Command::new(std::env::current_exe().unwrap())
        .args([TRIAL_FLAG, &trial.name()])
        .arg(&path)
        .env("CONFORMANCE_REELFS", selection::reelfs())
        .env("LC_ALL", "C.UTF-8")
        .process_group(0)
        .stdin(Stdio::piped())
        .stdout(File::create(path.join("reports")).unwrap())
        .stderr(File::create(path.join("trial.log")).unwrap())
        .spawn()
        .unwrap();
    let pid = Pid::from_child(&child);
    wait_for_exit(pid, TRIAL_LIMIT);
    // It is not reaped yet, so the number is still its own.
    let _ = kill_process_group(pid, Signal::KILL);
    // One that is stuck in the kernel must not hold up the rest.
    thread::spawn(move || child.wait());
    keep_logs(trial, &path);
    collect_reports(trial, &path)
}

fn wait_for_exit(pid: Pid, limit: Duration) {
    let options = WaitIdOptions::EXITED | WaitIdOptions::NOHANG | WaitIdOptions::NOWAIT;
    let started = Instant::now();
    while waitid(WaitId::Pid(pid), options).unwrap().is_none() && started.elapsed() < limit {
        thread::sleep(Duration::from_millis(250));
    }
}

/// A run that did not report is broken, and the trial's last words say why.
fn collect_reports(trial: &Trial, folder: &Path) -> Vec<Report> {
    let read = |name| String::from_utf8_lossy(&fs::read(folder.join(name)).unwrap()).into_owned();
    let (lines, log) = (read("reports"), read("trial.log"));
    let mut reports: Vec<Report> = lines.lines().flat_map(serde_json::from_str).collect();
    for side in trial.sides() {
        for way in trial.ways() {
            if !reports.iter().any(|it| it.side == side && it.way == way.name()) {
                let outcome = Outcome::broken(format!("the trial ended early: {log}"));
                reports.push(trial.report(way, side, outcome));
            }
        }
    }
    reports
}

fn keep_logs(trial: &Trial, folder: &Path) {
    let Some(kept) = selection::log_folder() else { return };
    fs::create_dir_all(&kept).unwrap();
    for entry in fs::read_dir(folder).unwrap().map(Result::unwrap) {
        let name = entry.file_name().into_string().unwrap();
        if name.ends_with(".log") {
            fs::copy(entry.path(), kept.join(format!("{}.{name}", trial.name()))).unwrap();
        }
    }
}
