//! Every way of reading gives the origin's bytes.

use std::fs::{self, File};
use std::io::Read;
use std::os::unix::fs::FileExt;
use std::thread;

use memmap2::MmapOptions;
use rand::rngs::Xoshiro256PlusPlus;
use rand::{RngExt, SeedableRng};

use crate::support::{KIB, MIB, Sandbox, open_direct};

#[test]
fn sizes_around_a_page_boundary() {
    let sandbox = Sandbox::new();
    let sizes = [0, 1, 4095, 4097, 256 * KIB - 1, 256 * KIB, 256 * KIB + 1, 3 * MIB + 7];
    let films = sizes.map(|size| sandbox.film(&size.to_string(), size));
    let mount = sandbox.mount("");
    for _ in 0..2 {
        films.iter().for_each(|film| film.check_in(mount.point()));
    }
    assert_eq!(mount.settled().origin_bytes, sizes.iter().sum::<u64>());
}

#[test]
fn random_readers_under_every_policy_and_page_size() {
    let sandbox = Sandbox::new();
    let films = [0, 1, 2].map(|n| sandbox.film(&n.to_string(), 24 * MIB + n * 1001));
    for flags in [
        "--ram 8MiB --ram-policy abm",
        "--ram 1MiB --page-size 4KiB --ram-policy distance",
        "--ram 16MiB --page-size 2MiB --ram-policy lru",
    ] {
        let mount = sandbox.mount(flags);
        thread::scope(|scope| {
            for seed in 0..6 {
                let (film, mount) = (&films[seed % 3], &mount);
                scope.spawn(move || {
                    let path = mount.path(&film.name);
                    let file =
                        if seed % 2 == 0 { open_direct(&path) } else { File::open(path).unwrap() };
                    let mut rng = Xoshiro256PlusPlus::seed_from_u64(seed as u64);
                    for _ in 0..25 {
                        let start = rng.random_range(0..film.size);
                        let end = film.size.min(start + rng.random_range(1..3 * MIB));
                        film.play(&file, start..end, rng.random_range(3000..1_500_000));
                    }
                });
            }
        });
        assert_eq!(mount.settled().origin.failed_reads, 0);
    }
}

#[test]
fn a_file_over_four_gibibytes() {
    let sandbox = Sandbox::new();
    let offsets = [0u64, (4 << 30) - 3, (9 << 30) + 12_345];
    let sparse = File::create(sandbox.origin.join("long")).unwrap();
    for offset in offsets {
        sparse.write_all_at(&(!offset).to_le_bytes(), offset).unwrap();
    }
    let mount = sandbox.mount("");
    let file = File::open(mount.path("long")).unwrap();
    assert_eq!(file.metadata().unwrap().len(), offsets[2] + 8);
    for offset in offsets {
        let mut word = [0; 8];
        file.read_exact_at(&mut word, offset).unwrap();
        assert_eq!(u64::from_le_bytes(word), !offset);
    }
}

#[test]
#[allow(unsafe_code)]
fn shared_and_private_mappings() {
    let sandbox = Sandbox::new();
    let film = sandbox.film("film", 20 * MIB + 5);
    let mount = sandbox.mount("--ram 4MiB");
    for file in [File::open(mount.path("film")).unwrap(), open_direct(&mount.path("film"))] {
        // SAFETY: nothing writes to the film while it is mapped.
        let maps = unsafe {
            [MmapOptions::new().map(&file), MmapOptions::new().map_copy_read_only(&file)]
        };
        for map in maps {
            assert!(*map.unwrap() == film.bytes(0..film.size));
        }
    }
}

#[test]
fn sendfile_and_copy_file_range() {
    let sandbox = Sandbox::new();
    let film = sandbox.film("film", 20 * MIB + 5);
    let mount = sandbox.mount("");
    let (sender, mut receiver) = std::os::unix::net::UnixStream::pair().unwrap();
    let file = File::open(mount.path("film")).unwrap();
    let mut sent = Vec::new();
    thread::scope(|scope| {
        scope.spawn(
            move || while rustix::fs::sendfile(&sender, &file, None, 3 << 20).unwrap() > 0 {},
        );
        receiver.read_to_end(&mut sent).unwrap();
    });
    assert!(sent == film.bytes(0..film.size));
    fs::copy(mount.path("film"), sandbox.folder("copy").join("film")).unwrap();
    film.check_in(&sandbox.path("copy"));
}
