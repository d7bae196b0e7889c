//! Damage to the cache's files is a miss, and heals.

use std::os::unix::fs::FileExt;
use std::thread;

use rand::rngs::Xoshiro256PlusPlus;
use rand::{RngExt, SeedableRng};

use super::*;
use crate::support::{KIB, drop_kernel_pages, open_direct};

const FLAGS: &str = "--ram 4MiB --cache-size 64MiB --segment-size 4MiB";

type Harm = fn(&Path);

fn flip(path: &Path, offset: u64) {
    let (file, mut byte) = (open_to_damage(path), [0]);
    file.read_exact_at(&mut byte, offset).unwrap();
    file.write_all_at(&[byte[0] ^ 0x10], offset).unwrap();
}

#[test]
fn a_flipped_byte_costs_its_segment_even_after_it_was_served() {
    let sandbox = Sandbox::new();
    let film = sandbox.film("film", 32 * MIB + 9);
    let mount = sandbox.cached(FLAGS);
    warm(mount.point());
    assert_eq!(fetched_for(&mount, &film), 0);
    for offset in [11 * MIB, 19 * MIB + 1] {
        flip(&title_files(&sandbox)[0], offset);
    }
    assert!((1..=8 * MIB).contains(&fetched_for(&mount, &film)));
    assert!(mount.ssd().damaged >= 2);
    watch(&mount, &film);
    assert_eq!(stored(&mount, &film), film.size);
}

#[test]
fn a_title_file_cut_emptied_or_deleted_while_mapped_and_read() {
    let sandbox = Sandbox::new();
    let film = sandbox.film("film", 32 * MIB);
    let mount = sandbox.cached(&format!("{FLAGS} --write-budget unlimited"));
    let harms: [Harm; 4] = [
        |file| open_to_damage(file).set_len(5 * MIB + 100).unwrap(),
        |file| [0, 32 * MIB].into_iter().for_each(|len| open_to_damage(file).set_len(len).unwrap()),
        |file| fs::remove_file(file).unwrap(),
        |file| fs::remove_dir_all(file.parent().unwrap()).unwrap(),
    ];
    for harm in harms {
        run(&mut reelfs("evict", mount.point()));
        warm(mount.point());
        eventually("a healthy disk", || mount.ssd().healthy);
        let title = &title_files(&sandbox)[0];
        let file = open_direct(&mount.path("film"));
        film.play(&file, 0..film.size, MIB);
        drop_kernel_pages(&File::open(title).unwrap(), 0..0);
        thread::scope(|scope| {
            for step in [64 * KIB, MIB] {
                let (film, file) = (&film, &file);
                scope.spawn(move || (0..2).for_each(|_| film.play(file, 0..film.size, step)));
            }
            harm(title);
        });
        film.play(&file, 0..film.size, MIB);
    }
    assert!(mount.ssd().damaged >= 2);
    assert_eq!(mount.status().origin.failed_reads, 0);
}

#[test]
fn a_damaged_index_or_ledger_refills_no_budget() {
    let sandbox = Sandbox::new();
    let film = sandbox.film("film", 20 * MIB);
    let harms: [(&str, Harm); 9] = [
        ("index.db", |file| flip(file, 18)),
        ("index.db", |file| flip(file, 61)),
        ("index.db", |file| fs::remove_file(file).unwrap()),
        ("index.db", |file| fs::write(file, [0x5a; 20_000]).unwrap()),
        ("index.db", |file| open_to_damage(file).set_len(6000).unwrap()),
        ("ledger", |file| flip(file, 60)),
        ("ledger", |file| fs::write(file, "x").unwrap()),
        ("ledger", |file| fs::remove_file(file).unwrap()),
        ("reelfs-cache", |file| flip(file, 3)),
    ];
    for (name, harm) in harms {
        let mount = sandbox.cached(FLAGS);
        warm(mount.point());
        let before = mount.ssd().budget;
        mount.unmount();
        harm(&sandbox.path("cache").join(name));

        let mount = sandbox.cached(FLAGS);
        let after = mount.ssd().budget;
        assert!(
            after.first_fill_bytes <= before.first_fill_bytes
                && after.remaining_bytes <= before.remaining_bytes
        );
        watch(&mount, &film);
        assert_eq!((stored(&mount, &film), title_files(&sandbox).len()), (film.size, 1), "{name}");
        mount.unmount();
        fs::remove_dir_all(sandbox.path("cache")).unwrap();
    }
}

#[test]
fn random_damage_to_the_index_gives_no_wrong_byte() {
    let sandbox = Sandbox::new();
    let films: Vec<_> = (0..40).map(|n| sandbox.film(&n.to_string(), 100 * KIB + n)).collect();
    let flags = "--ram 2MiB --cache-size 16MiB --page-size 64KiB --segment-size 64KiB --write-budget unlimited";
    let mut rng = Xoshiro256PlusPlus::seed_from_u64(2);
    for _ in 0..25 {
        let mount = sandbox.cached(flags);
        films.iter().for_each(|film| film.check_in(mount.point()));
        mount.unmount();
        let index = sandbox.path("cache/index.db");
        // The first bytes hold the format, where damage would read as a newer release.
        let len = fs::metadata(&index).map_or(0, |index| index.len());
        (0..if len > 0 { 12 } else { 0 }).for_each(|_| flip(&index, rng.random_range(72..len)));
    }
    let mount = sandbox.cached(flags);
    eventually("a cache that works again", || {
        let _ = reelfs("warm", mount.point()).output();
        films.iter().map(|film| fetched_for(&mount, film)).sum::<u64>() == 0
    });
}

#[test]
fn an_index_deleted_under_the_daemon_is_made_anew() {
    let sandbox = Sandbox::new();
    let (first, second) = (sandbox.film("first", MIB), sandbox.film("second", MIB));
    let mount = sandbox.cached(FLAGS);
    warm(&mount.path("first"));
    fs::remove_file(sandbox.path("cache/index.db")).unwrap();
    eventually("a warm that holds", || {
        reelfs("warm", &mount.path("second")).output().unwrap().status.success()
    });
    mount.unmount();
    let mount = sandbox.cached(FLAGS);
    assert_eq!([&first, &second].map(|film| fetched_for(&mount, film)), [MIB, 0]);
}

#[test]
fn a_directory_deleted_under_the_daemon_is_made_anew_with_its_budget() {
    let sandbox = Sandbox::new();
    let (_, second) = (sandbox.film("first", 8 * MIB), sandbox.film("second", MIB));
    let mount = sandbox.cached(FLAGS);
    warm(&mount.path("first"));
    fs::remove_dir_all(sandbox.path("cache")).unwrap();
    eventually("a warm that holds", || {
        reelfs("warm", &mount.path("second")).output().unwrap().status.success()
    });
    mount.unmount();
    let mount = sandbox.cached(FLAGS);
    assert_eq!(fetched_for(&mount, &second), 0);
    assert!((50 * MIB..55 * MIB).contains(&mount.ssd().budget.first_fill_bytes));
}
