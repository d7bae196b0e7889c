//! One scenario on one origin. It has a process, a mount namespace, disks and daemons of its own.

use std::fs;
use std::panic::{self, AssertUnwindSafe};
use std::path::Path;
use std::sync::{Arc, Barrier, mpsc};
use std::thread;
use std::time::{Duration, Instant};

use anyhow::anyhow;
use nix::mount::{MsFlags, mount};
use nix::sched::{CloneFlags, unshare};
use rustix::fs::Mode;
use rustix::process::{Signal, kill_current_process_group, umask};

use crate::cache::Cache;
use crate::origin::{ORIGINS, Origin, OriginSpec};
use crate::outcome::{Outcome, Report, Side};
use crate::scenario::{Scenario, Way};
use crate::stage::Stage;
use crate::support::make_mounts_private;
use crate::{guest, scenarios};

/// These only keep a hang from stopping the suite. They leave room for a busy, emulated machine.
const SIDE_LIMIT: Duration = Duration::from_secs(180);
pub const TRIAL_LIMIT: Duration = Duration::from_secs(2 * SIDE_LIMIT.as_secs() + 60);

#[derive(Clone, Copy)]
pub struct Trial {
    pub scenario: &'static Scenario,
    pub origin: &'static OriginSpec,
}

impl Trial {
    pub fn named(name: &str) -> Self {
        let (scenario, origin) = name.split_once('@').expect("SCENARIO@ORIGIN");
        Self {
            scenario: scenarios::all().find(|it| it.name == scenario).expect("a scenario"),
            origin: ORIGINS.iter().find(|it| it.name == origin).expect("an origin"),
        }
    }

    pub fn name(&self) -> String {
        format!("{}@{}", self.scenario.name, self.origin.name)
    }

    pub fn needs_guest(&self) -> bool {
        self.scenario.needs_guest || self.origin.kind.is_share()
    }

    pub fn ways(&self) -> Vec<Way> {
        self.scenario.ways.iter().copied().filter(|way| way.exists_on(self.origin.kind)).collect()
    }

    pub fn sides(&self) -> Vec<Side> {
        if self.scenario.runs_bare { vec![Side::Bare, Side::Mount] } else { vec![Side::Mount] }
    }

    pub fn report(&self, way: Way, side: Side, outcome: Outcome) -> Report {
        Report { trial: self.name(), way: way.name(), side, outcome }
    }

    /// Prints a report for each run as it ends.
    pub fn run_here(self, folder: &Path) {
        isolate();
        end_with_the_runner();
        let origin = Arc::new(Origin::prepare(self.origin.kind, self.scenario, folder));
        for side in self.sides() {
            for way in self.ways() {
                for disk in origin.disks() {
                    fs::create_dir(disk.join(Stage::folder_name(side, way))).unwrap();
                }
            }
        }
        origin.attach();
        if self.scenario.runs_bare {
            self.run_side(&origin, None);
        }
        let cache = Cache::start(origin.point(), folder, self.scenario.ttl);
        self.run_side(&origin, Some(Arc::new(cache)));
    }

    fn run_side(self, origin: &Arc<Origin>, cache: Option<Arc<Cache>>) {
        let side = if cache.is_some() { Side::Mount } else { Side::Bare };
        let mut running = self.ways();
        let (sender, outcomes) = mpsc::channel();
        let all_apart = Arc::new(Barrier::new(running.len()));
        for &way in &running {
            let stage = Stage::new(origin.clone(), cache.clone(), side, way);
            let (sender, all_apart) = (sender.clone(), all_apart.clone());
            thread::spawn(move || {
                // Each has its own working directory, and its own descriptors. A child of one
                // would else close copies of the others', which an origin takes for a flush.
                unshare(CloneFlags::CLONE_FS | CloneFlags::CLONE_FILES).unwrap();
                all_apart.wait();
                let outcome = self.perform(&stage);
                std::env::set_current_dir("/").unwrap();
                drop(stage);
                let _ = sender.send((way, outcome));
            });
        }
        let print = |way, outcome| {
            println!("{}", serde_json::to_string(&self.report(way, side, outcome)).unwrap());
        };
        let deadline = Instant::now() + SIDE_LIMIT;
        while !running.is_empty()
            && let Ok((way, outcome)) = outcomes.recv_timeout(deadline - Instant::now())
        {
            running.retain(|&it| it != way);
            print(way, outcome);
        }
        for way in running {
            let reason = format!("it had not ended after {SIDE_LIMIT:?}");
            print(
                way,
                match side {
                    Side::Bare => Outcome::of(Err(anyhow!(reason))),
                    // No failure of the bare origin excuses a hang.
                    Side::Mount => Outcome::broken(reason),
                },
            );
        }
    }

    fn perform(&self, stage: &Stage) -> Outcome {
        match panic::catch_unwind(AssertUnwindSafe(|| (self.scenario.script)(stage))) {
            Ok(_) if stage.cache_has_died() => Outcome::broken("the daemon has died"),
            Ok(result) => Outcome::of(result),
            Err(cause) => {
                let text = cause.downcast_ref::<String>().map(String::as_str);
                Outcome::broken(text.or(cause.downcast_ref().copied()).unwrap_or("a panic"))
            }
        }
    }
}

/// Every mount of the trial goes when its last process does.
fn isolate() {
    const SOCKETS: &str = "/run/reelfs";
    umask(Mode::from_raw_mode(0o022));
    if guest::is_inside() {
        // There /srv alone is shared, so that the servers see the disks that a trial mounts in it.
        unshare(CloneFlags::CLONE_NEWNS).unwrap();
    } else {
        make_mounts_private();
    }
    // The sockets are named by device numbers, which pass from one trial's mount to another's.
    fs::create_dir_all(SOCKETS).unwrap();
    mount(Some("tmpfs"), SOCKETS, Some("tmpfs"), MsFlags::empty(), Some("mode=700")).unwrap();
}

/// Ctrl-C does not reach this process group, but it closes the pipe from the runner.
fn end_with_the_runner() {
    thread::spawn(|| {
        let _ = std::io::stdin().read_line(&mut String::new());
        kill_current_process_group(Signal::KILL).unwrap();
    });
}
