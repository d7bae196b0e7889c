//! What is stored, and that it is served.

use std::fs::{self, File};

use super::*;
use crate::support::{KIB, drop_kernel_pages, open_direct};

#[test]
fn what_was_played_is_served_from_the_ssd_after_a_restart() {
    let sandbox = Sandbox::new();
    let sizes = [1, 16 * KIB, 256 * KIB + 1, 20 * MIB + 12_345];
    let films = sizes.map(|size| sandbox.film(&size.to_string(), size));
    let total = sizes.iter().sum();
    for flags in [
        "--ssd-policy predictive",
        "--ssd-policy utility --segment-size 1MiB --page-size 4KiB",
        "--ssd-policy lru --segment-size 2MiB --page-size 2MiB",
    ] {
        let flags = format!("{SMALL_RAM} --cache-size 256MiB {flags}");
        let mount = sandbox.cached(&flags);
        assert_eq!(films.iter().map(|film| fetched_for(&mount, film)).sum::<u64>(), total);
        assert_eq!(mount.status().ssd_hit_bytes, 0);
        mount.unmount();

        let mount = sandbox.cached(&flags);
        for file in title_files(&sandbox) {
            drop_kernel_pages(&File::open(file).unwrap(), 0..0);
        }
        films.iter().for_each(|film| watch(&mount, film));
        let status = mount.status();
        assert_eq!(
            (status.origin_bytes, status.ram_hit_bytes, status.ssd_hit_bytes),
            (0, 0, total),
            "{flags}"
        );
        let (film, file) = (&films[3], open_direct(&mount.path(&films[3].name)));
        film.play(&file, 777..film.size, 100_003);
        assert_eq!(mount.status().origin_bytes, 0);
        drop(file);
        mount.unmount();
        fs::remove_dir_all(sandbox.path("cache")).unwrap();
    }
}

#[test]
fn a_probe_costs_its_pages_and_not_their_segments() {
    let sandbox = Sandbox::new();
    let film = sandbox.film("film", 64 * MIB);
    let mount = sandbox.cached("--cache-size 128MiB");
    let file = open_direct(&mount.path("film"));
    for offset in [0, film.size - 4 * KIB] {
        film.play(&file, offset..offset + 4 * KIB, 4 * KIB);
    }
    mount.settled();
    assert_eq!(
        (stored(&mount, &film), allocated(&title_files(&sandbox)[0])),
        (512 * KIB, 512 * KIB)
    );
}

#[test]
fn favourites_outlast_a_scan_and_a_film_twice_the_caches_size() {
    let sandbox = Sandbox::new();
    let favourites = [0, 1, 2].map(|n| sandbox.film(&format!("favourite{n}"), 20 * MIB));
    let long = sandbox.film("long", 128 * MIB);
    let mount = sandbox.cached(&format!("{SMALL_RAM} --cache-size 64MiB --write-budget unlimited"));
    for favourite in favourites.iter().cycle().take(9) {
        watch(&mount, favourite);
    }
    for n in 0..150 {
        File::create(sandbox.origin.join(n.to_string())).unwrap().set_len(700 * MIB).unwrap();
        let file = File::open(mount.path(n.to_string())).unwrap();
        for offset in [0, 699 * MIB] {
            std::os::unix::fs::FileExt::read_exact_at(&file, &mut [0; 1 << 16], offset).unwrap();
        }
    }
    watch(&mount, &long);
    let ssd = mount.ssd();
    assert!(ssd.rejected_bytes["unpopular"] > 120 * MIB && ssd.secondary.used_bytes > 0, "{ssd:?}");
    assert_eq!(favourites.map(|favourite| fetched_for(&mount, &favourite)), [0; 3]);
}

#[test]
fn a_film_larger_than_the_cache_keeps_one_run_from_its_start() {
    let sandbox = Sandbox::new();
    let film = sandbox.film("film", 96 * MIB);
    let mount = sandbox.cached(&format!("{SMALL_RAM} --cache-size 32MiB --segment-size 4MiB"));
    // In a full cache saving the film's metadata would evict, and whatever plays then would take the
    // space.
    fs::metadata(mount.path("film")).unwrap();
    eventually("the saved metadata", || !mount.ssd().unsaved);
    for _ in 0..3 {
        watch(&mount, &film);
    }
    let kept = stored(&mount, &film);
    let first_hole = rustix::fs::seek(
        File::open(&title_files(&sandbox)[0]).unwrap(),
        rustix::fs::SeekFrom::Hole(0),
    );
    // The kernel's requests come in any order, so the last few pages that fit may be apart.
    assert!(
        kept >= 30 * MIB && first_hole.is_ok_and(|at| at + MIB >= kept),
        "{kept} {first_hole:?}"
    );
    assert!(mount.status().ssd_written_bytes < 32 * MIB);
}

#[test]
fn a_file_replaced_while_unmounted_is_fetched_anew() {
    let sandbox = Sandbox::new();
    let mut film = sandbox.film("film", 8 * MIB);
    let path = sandbox.origin.join("film");
    let mtime = fs::metadata(&path).unwrap().modified().unwrap();
    for in_place in [true, false, true] {
        let mount = sandbox.cached("--cache-size 64MiB");
        assert_eq!(fetched_for(&mount, &film), film.size);
        assert_eq!((stored(&mount, &film), title_files(&sandbox).len()), (film.size, 1));
        mount.unmount();
        if !in_place {
            fs::remove_file(&path).unwrap();
        }
        film = sandbox.film("film", film.size);
        File::open(&path).unwrap().set_modified(mtime).unwrap();
    }
}

#[test]
fn a_cached_film_plays_while_the_origin_hangs() {
    let sandbox = Sandbox::new();
    let film = sandbox.film("film", 40 * MIB);
    let origin = sandbox.slow_origin("--ttl 0s");
    let mount = origin.cached(&format!("{SMALL_RAM} --cache-size 64MiB --ttl never"));
    watch(&mount, &film);
    origin.set("--hang all");
    watch(&mount, &film);
    assert_eq!(origin.count("held"), 0);
}

#[test]
fn descriptors_and_mappings_are_bounded() {
    let sandbox = Sandbox::new();
    let films: Vec<_> = (0..400).map(|n| sandbox.film(&n.to_string(), 20 * KIB)).collect();
    let mount = sandbox.cached("--ram 2MiB --cache-size 64MiB");
    warm(mount.point());
    films.iter().for_each(|film| film.check_in(mount.point()));
    assert_eq!(mount.status().ssd_hit_bytes, 400 * 20 * KIB);
    let process = PathBuf::from(format!("/proc/{}", mount.daemon.child.id()));
    assert_eq!(
        fs::read_to_string(process.join("maps")).unwrap().matches("cache/data/").count(),
        128
    );
    assert!(fs::read_dir(process.join("fd")).unwrap().count() < 160);
}

#[test]
fn a_reader_that_hops_about_is_served_and_counted_by_both_tiers() {
    let sandbox = Sandbox::new();
    let film = sandbox.film("film", 48 * MIB + 100);
    for (ram, is_in_ram) in [("64MiB", true), ("2MiB", false)] {
        let mount = sandbox.cached(&format!("--ram {ram} --cache-size 64MiB"));
        watch(&mount, &film);
        let (before, file) = (mount.status(), open_direct(&mount.path("film")));
        for offset in (1..=500).map(|hop| hop * 5_000_011 % (film.size - 3000)) {
            film.play(&file, offset..offset + 3000, 3000);
        }
        let after = mount.settled();
        let (from_ram, from_ssd) = (
            after.ram_hit_bytes - before.ram_hit_bytes,
            after.ssd_hit_bytes - before.ssd_hit_bytes,
        );
        assert_eq!(
            (after.requested_bytes - before.requested_bytes, from_ram + from_ssd),
            (1_500_000, 1_500_000)
        );
        assert_eq!(from_ram > from_ssd, is_in_ram);
        drop(file);
        mount.unmount();
    }
}
