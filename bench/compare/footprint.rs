//! The daemon's peak memory under load, and its use of the CPU at rest.

use std::fs;
use std::thread;
use std::time::Duration;

use crate::report::{judged, row, table};
use crate::support::{KIB, MIB, Sandbox};

const IDLE: Duration = Duration::from_secs(10);
/// The index is written, lingering descriptors close and idle threads end within this.
const WIND_DOWN: Duration = Duration::from_secs(12);

pub fn run() {
    let sandbox = Sandbox::new();
    let films: Vec<_> = (0..16).map(|n| sandbox.film(&format!("film{n}"), 128 * MIB)).collect();
    for folder in 0..100 {
        let folder = sandbox.folder(&format!("origin/series{folder}"));
        (0..200).for_each(|episode| {
            fs::write(folder.join(format!("episode{episode}.nfo")), "").unwrap()
        });
    }
    table(
        "16 readers twice over 2 GiB, with the SSD tier, and a walk of 20,000 files, and then rest",
        &["peak RSS over --ram, MiB (target 64)", "CPU in 10 s at rest, ms"],
    );
    for (ram, page) in [(160, "256KiB"), (1024, "256KiB"), (1024, "4KiB")] {
        let flags = format!("--ram {ram}MiB --page-size {page}");
        let mount = sandbox.cached(&format!("{flags} --cache-size 4GiB"));
        thread::scope(|scope| {
            for film in &films {
                scope.spawn(|| (0..2).for_each(|_| film.check_in(mount.point())));
            }
            for folder in 0..100 {
                assert_eq!(
                    fs::read_dir(mount.path(format!("series{folder}"))).unwrap().count(),
                    200
                );
            }
        });
        let over = (mount.daemon.proc_figure("status", "VmHWM") * KIB) as f64 / MIB as f64
            - f64::from(ram);
        thread::sleep(WIND_DOWN);
        let before = mount.daemon.cpu_time();
        thread::sleep(IDLE);
        let cpu = (mount.daemon.cpu_time() - before).as_secs_f64() * 1e3;
        row(
            &flags,
            [judged(format!("{over:.0}"), over <= 64.0), judged(format!("{cpu:.2}"), cpu < 1.0)],
        );
        mount.unmount();
        fs::remove_dir_all(sandbox.path("cache")).unwrap();
    }
}
