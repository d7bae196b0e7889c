//! Readers, writers, renames, faults of the origin, damage to the cache and kill -9, all at once,
//! with every byte checked. `SOAK_SECONDS` sets how long, and `SOAK_SEED` what happens.
//!
//! The run is a series of lives of one daemon, which has two disks and a peer. Its origin is in
//! turn a plain folder, where names can be changed through the mount, and the test origin.

mod faults;
mod history;
mod library;

use std::fs;
use std::os::unix::fs::MetadataExt;
use std::path::Path;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::thread;
use std::time::{Duration, Instant};

use rand::rngs::Xoshiro256PlusPlus as Random;
use rand::{RngExt, SeedableRng};

use crate::support::{
    Etcd, KIB, MIB, Mount, Sandbox, allocated, eventually, free_port, reelfs, run,
};
use library::{Library, TTL};

const DISK_BYTES: u64 = 40 * MIB;
/// Of the second disk. The first has none, so that eviction never stops.
const BUDGET_BYTES: u64 = 160 * MIB;
const RAM_BYTES: u64 = 16 * MIB;
/// For so long the kernel keeps the test origin's names, and a name may lead to another file or to none
/// on the bare origin. No `refresh` reaches past that.
const ORIGIN_TTL: Duration = Duration::from_secs(1);

/// What has been done, so that a run in which nothing worked cannot pass.
#[derive(Debug, Default)]
struct Tally {
    checked_bytes: AtomicU64,
    changes: AtomicU64,
    errors: AtomicU64,
    cut_short: AtomicU64,
    ssd_hit_bytes: AtomicU64,
    peer_bytes: AtomicU64,
    damages: AtomicU64,
}

fn check_limits(sandbox: &Sandbox, mount: &Mount) {
    let sizes = mount.daemon.paused(|| ["a", "b"].map(|disk| allocated(&sandbox.path(disk))));
    assert!(sizes.iter().all(|&size| size <= DISK_BYTES), "{sizes:?}");
    let (status, peak) = (mount.status(), mount.daemon.proc_figure("status", "VmHWM") * KIB);
    assert!(status.disks[1].budget.spent_bytes <= BUDGET_BYTES, "{:?}", status.disks[1]);
    // A second disk has staging frames of its own.
    assert!(status.ram.used_bytes <= RAM_BYTES && peak <= RAM_BYTES + (64 + 32) * MIB, "{peak}");
}

/// Nothing is held, nothing has leaked, and the mount shows the origin as it is.
fn check_rest(sandbox: &Sandbox, library: &Library, mount: &Mount) {
    eventually("the origin's return", || {
        reelfs("refresh", mount.point()).output().unwrap().status.success()
    });
    library.check_all(mount.point());
    ["unpin", "evict"].iter().for_each(|command| _ = run(&mut reelfs(command, mount.point())));
    let leaks = || {
        let open = fs::read_dir(format!("/proc/{}/fd", mount.daemon.child.id())).unwrap().flatten();
        let is_a_title = |fd: &fs::DirEntry| {
            let is_file = fs::metadata(fd.path())
                .is_ok_and(|it| it.is_file() || it.nlink() == 0 && it.size() > 0);
            let places = ["origin", "slow", "a/data", "b/data"].map(|it| sandbox.path(it));
            is_file
                && fs::read_link(fd.path())
                    .is_ok_and(|to| places.iter().any(|it| to.starts_with(it)))
        };
        open.filter(is_a_title).count()
    };
    eventually("rest", || {
        let status = mount.settled();
        [status.ram.waiting_reads, status.origin.in_flight, status.files.len() as u64] == [0; 3]
    });
    eventually("the closing of every title's descriptor", || leaks() == 0);
}

fn live(
    sandbox: &Sandbox,
    library: &Library,
    (life, seconds): (u64, f64),
    random: &mut Random,
    cluster: &str,
) {
    let origin = (life % 2 == 1).then(|| sandbox.slow_origin(&format!("--ttl {ORIGIN_TTL:?}")));
    let stale_since = origin.is_some().then(Instant::now);
    let path: &Path = origin.as_ref().map_or(&sandbox.origin, |origin| origin.point());
    let [a, b] =
        ["a", "b"].map(|disk| format!("--cache-dir {}={DISK_BYTES}", sandbox.path(disk).display()));
    let policies =
        [reelfs::SsdConfig::policies().collect(), Vec::from_iter(reelfs::Config::ram_policies())];
    let [ssd, ram] = policies.map(|names: Vec<_>| names[random.random_range(0..names.len())]);
    let flags = format!(
        "{cluster} --ram {RAM_BYTES} --ram-policy {ram} --ssd-policy {ssd} --segment-size 1MiB --ttl {TTL:?} \
         --origin-timeout 2s --placement-epoch 2s {a}:budget=unlimited:bandwidth=20MB {b}:budget={BUDGET_BYTES}"
    );
    let mut mount = Mount::start(path, &sandbox.folder("mnt"), &flags);
    let peer = Mount::start(
        &sandbox.origin,
        &sandbox.folder("peer"),
        &format!("{cluster} --no-ssd --ram 64MiB --ttl {TTL:?}"),
    );
    let (point, is_over, is_fatal) = (sandbox.path("mnt"), AtomicBool::new(false), life % 3 == 1);
    let actors: [&(dyn Fn(&mut Random) + Sync); 9] = [
        &|random| library.view(&point, stale_since, random),
        &|random| library.view(&point, stale_since, random),
        &|random| library.view(&point, stale_since, random),
        &|random| library.view(peer.point(), None, random),
        &|random| library.rearrange(origin.is_none().then_some(&point), random),
        &|random| library.scribble(&point, random),
        &|random| faults::run_command(&point, random),
        &|random| faults::damage_cache(sandbox, &library.tally, random),
        &|random| faults::fail_origin(origin.as_ref(), random),
    ];
    thread::scope(|scope| {
        for actor in actors {
            let (mut random, is_over) = (Random::seed_from_u64(random.random()), &is_over);
            scope.spawn(move || {
                while !is_over.load(Relaxed) {
                    actor(&mut random);
                }
            });
        }
        thread::sleep(Duration::from_secs_f64(seconds));
        let checked = std::panic::catch_unwind(std::panic::AssertUnwindSafe(|| {
            check_limits(sandbox, &mount);
            let status = mount.status();
            library.tally.ssd_hit_bytes.fetch_add(status.ssd_hit_bytes, Relaxed);
            library
                .tally
                .peer_bytes
                .fetch_add(status.peer_bytes + peer.status().peer_bytes, Relaxed);
            is_fatal.then(|| mount.crash());
        }));
        is_over.store(true, Relaxed);
        checked.unwrap();
    });
    origin.iter().for_each(|origin| _ = origin.set("--latency 0s"));
    if is_fatal {
        drop(mount);
        return faults::damage_index(sandbox, random);
    }
    check_limits(sandbox, &mount);
    if life % 3 == 2 {
        origin.iter().for_each(|_| thread::sleep(ORIGIN_TTL));
        check_rest(sandbox, library, &mount);
    }
    mount.unmount();
    peer.unmount();
}

#[test]
fn every_byte_is_right_and_every_limit_holds() {
    let setting =
        |name, usual: u64| std::env::var(name).map_or(usual, |it| it.parse().expect(name));
    let (length, seed) =
        (Duration::from_secs(setting("SOAK_SECONDS", 15)), setting("SOAK_SEED", 1));
    let (sandbox, random, port) = (Sandbox::new(), &mut Random::seed_from_u64(seed), free_port());
    let (library, _etcd) =
        (Library::new(&sandbox, random), Etcd::start(&sandbox, "etcd", port, ""));
    fs::write(sandbox.path("secret"), "a secret that is long enough").unwrap();
    let cluster = format!(
        "--cluster http://127.0.0.1:{port} --cluster-secret-file {}",
        sandbox.path("secret").display()
    );
    let (started, longest) = (Instant::now(), (length.as_secs_f64() / 5.0).clamp(2.5, 15.0));
    for life in (0..).take_while(|&life| life < 3 || started.elapsed() < length) {
        live(&sandbox, &library, (life, random.random_range(2.0..longest)), random, &cluster);
        println!(
            "seed {seed}, life {life}, {:.0} s: {:?}",
            started.elapsed().as_secs_f64(),
            library.tally
        );
    }
    let Tally { checked_bytes, changes, ssd_hit_bytes, damages, .. } = &library.tally;
    assert!([checked_bytes, changes, ssd_hit_bytes, damages].iter().all(|it| it.load(Relaxed) > 0));
}
