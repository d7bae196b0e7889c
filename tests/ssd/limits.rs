//! The size and the budget hold, as the file system and the kernel count them.

use std::sync::atomic::{AtomicBool, Ordering};
use std::thread;

use super::*;
use crate::support::{Disk, KIB};

#[test]
fn allocated_blocks_never_pass_the_size_with_four_larger_files_open() {
    let sandbox = Sandbox::new();
    let films = [0, 1, 2, 3].map(|n| sandbox.film(&n.to_string(), 48 * MIB));
    for policy in ["lru", "utility", "predictive"] {
        let flags = format!(
            "--cache-size 32MiB --segment-size 2MiB --write-budget unlimited --ssd-policy {policy}"
        );
        let mount = sandbox.cached(&format!("{SMALL_RAM} {flags}"));
        let done = AtomicBool::new(false);
        let peak = thread::scope(|scope| {
            let sampler = scope.spawn(|| {
                let mut peak = 0;
                while !done.load(Ordering::Relaxed) {
                    // A walk is no snapshot, so the daemon stands still for it.
                    peak = peak.max(mount.daemon.paused(|| allocated(&sandbox.path("cache"))));
                    thread::sleep(std::time::Duration::from_millis(5));
                }
                peak
            });
            let readers = films
                .each_ref()
                .map(|film| scope.spawn(|| (0..2).for_each(|_| watch(&mount, film))));
            let outcomes = readers.map(|reader| reader.join());
            done.store(true, Ordering::Relaxed);
            assert!(outcomes.iter().all(Result::is_ok));
            sampler.join().unwrap()
        });
        assert!((24 * MIB..=32 * MIB).contains(&peak), "{policy}: {peak}");
    }
}

#[test]
fn small_files_and_a_smaller_size_stay_within_it() {
    let sandbox = Sandbox::new();
    let films: Vec<_> = (0..1500).map(|n| sandbox.film(&n.to_string(), 1 + n * 17)).collect();
    for mib in [16, 4] {
        let mount = sandbox.cached(&format!(
            "--ram 2MiB --cache-size {mib}MiB --write-budget unlimited --ssd-policy lru"
        ));
        films.iter().for_each(|film| film.check_in(mount.point()));
        let ssd = mount.ssd();
        assert!(ssd.segments > 50 && ssd.last_error.is_none(), "{ssd:?}");
        mount.unmount();
        assert!(allocated(&sandbox.path("cache")) <= mib * MIB);
    }
}

#[test]
fn the_kernels_count_stays_within_the_first_fill_and_the_budget_across_crashes() {
    let sandbox = Sandbox::new();
    let _disk = Disk::new(&sandbox, "cache", 256 * MIB);
    let films = [0, 1, 2, 3].map(|n| sandbox.film(&n.to_string(), 20 * MIB));
    let flags = format!(
        "{SMALL_RAM} --cache-size 32MiB --segment-size 2MiB --write-budget 50% --ssd-policy lru"
    );
    let mut written = 0;
    for film in films.iter().cycle().take(8) {
        let mut mount = sandbox.cached(&flags);
        watch(&mount, film);
        written += mount.crash();
    }
    assert!((40 * MIB..=48 * MIB).contains(&written), "{written}");
    let mount = sandbox.cached(&flags);
    watch(&mount, &films[3]);
    let ssd = mount.ssd();
    assert!(ssd.rejected_bytes["budget"] > 0 && ssd.budget.first_fill_bytes == 0, "{ssd:?}");
    assert!(ssd.budget.remaining_bytes < Some(MIB), "{ssd:?}");
}

#[test]
fn write_amplification_is_at_most_five_percent_and_status_counts_it() {
    let sandbox = Sandbox::new();
    let _disk = Disk::new(&sandbox, "cache", 256 * MIB);
    let films = [0, 1, 2].map(|n| sandbox.film(&n.to_string(), 40 * MIB));
    let mut mount = sandbox.cached(&format!(
        "{SMALL_RAM} --cache-size 64MiB --write-budget unlimited --ssd-policy lru"
    ));
    films.iter().for_each(|film| watch(&mount, film));
    // Warming what is stored already returns once the index is durable.
    warm(&mount.path("2"));
    let reported = mount.status().ssd_written_bytes;
    let counted = mount.crash();
    assert!((120 * MIB..=126 * MIB).contains(&counted), "{counted}");
    assert!(counted.abs_diff(reported) < 128 * KIB, "{counted} {reported}");
}

#[test]
fn a_step_of_the_clock_neither_refills_the_budget_nor_loses_the_cache() {
    let sandbox = Sandbox::new();
    let (kept, other) = (sandbox.film("kept", 12 * MIB), sandbox.film("other", 16 * MIB));
    let flags = "--cache-size 16MiB --write-budget 8MiB";
    let mount = sandbox.cached(flags);
    for film in [&other, &kept] {
        run(&mut reelfs("evict", mount.point()));
        watch(&mount, film);
    }
    let (before, kept_bytes) = (mount.ssd().budget, stored(&mount, &kept));
    assert!(before.spent_bytes > 2 * MIB && kept_bytes > 0, "{before:?}");
    mount.unmount();
    for step in ["+400d", "-400d"] {
        let mut command = Command::new("faketime");
        command.args(["-m", "--exclude-monotonic", "-f", step, REELFS]).env("NO_FAKE_STAT", "1");
        let flags = format!("{flags} --cache-dir {}", sandbox.path("cache").display());
        let mount = Mount::start_with(command, &sandbox.origin, &sandbox.path("mnt"), &flags);
        assert!(mount.ssd().budget.spent_bytes >= before.spent_bytes);
        assert_eq!(fetched_for(&mount, &kept), kept.size - kept_bytes);
        mount.unmount();
    }
}

#[test]
fn a_segment_that_comes_back_in_part_takes_only_its_part_of_the_index() {
    let sandbox = Sandbox::new();
    let film = sandbox.film("film", 64 * MIB);
    let mount =
        sandbox.cached("--ram 4MiB --cache-size 20MiB --write-budget unlimited --ssd-policy lru");
    let file = crate::support::open_direct(&mount.path("film"));
    for segment in 0..4 {
        film.play(&file, segment * 16 * MIB..(segment + 1) * 16 * MIB, MIB);
        mount.settled();
        // An eviction of nothing is a quick way to a commit.
        run(&mut reelfs("evict", &mount.path(sandbox.film(&segment.to_string(), 0).name)));
    }
    film.play(&file, 20 * MIB..20 * MIB + 4096, 4096);
    drop(file);
    mount.unmount();
    let index = rusqlite::Connection::open(sandbox.path("cache/index.db")).unwrap();
    let len = index.query_row("SELECT length(runs) FROM sums WHERE segment = 1", [], |row| {
        row.get::<_, i64>(0)
    });
    assert_eq!(len, Ok(4 * (2 + 64)));
}
