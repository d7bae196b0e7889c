//! A scan of the library finds the next folders and files fetched for it.

use std::fs::{self, File};
use std::path::Path;

use crate::support::{Film, KIB, MIB, Sandbox, eventually, open_direct};

const PAGE: u64 = 256 * KIB;

fn library(sandbox: &Sandbox) -> Vec<Film> {
    let film = |number| {
        fs::write(sandbox.folder(&format!("origin/{number}")).join("film.nfo"), "words").unwrap();
        sandbox.film(&format!("{number}/film.mkv"), 4 * MIB)
    };
    (0..8).map(film).collect()
}

fn probe(film: &Film, file: &File) {
    film.play(file, 0..4096, 4096);
    film.play(file, film.size - 4096..film.size, 4096);
}

fn count(folder: &Path) -> usize {
    fs::read_dir(folder).unwrap().count()
}

#[test]
fn a_walkers_next_folders_are_listed_and_a_glance_lists_no_other() {
    let sandbox = Sandbox::new();
    library(&sandbox);
    let origin = sandbox.slow_origin("");
    let mount = origin.mount("--ttl 1h");
    let [all, first] = ["", "0"].map(|name| (count(&mount.path(name)), origin.count("readdir")));
    assert_eq!((all.0, first.0), (8, 2));
    let each = first.1 - all.1;
    assert_eq!((count(&mount.path("1")), origin.count("readdir")), (2, first.1 + each));
    count(&mount.path("2"));
    eventually("the other listings", || origin.count("readdir") == all.1 + 8 * each);
    assert_eq!(origin.count("read"), 0);
}

#[test]
fn a_scanners_next_files_have_their_ends_fetched_and_nothing_else() {
    let sandbox = Sandbox::new();
    let films = Vec::from_iter((0..8).map(|n| sandbox.film(&format!("{n}.mkv"), 4 * MIB)));
    sandbox.film("9.nfo", 4 * MIB);
    for (flags, files) in [("", 8), ("--read-ahead 0", 3)] {
        let origin = sandbox.slow_origin("");
        let mount = origin.mount(&format!("--ttl 1h {flags}"));
        count(mount.point());
        films[..3].iter().for_each(|film| probe(film, &open_direct(&mount.path(&film.name))));
        eventually("the ends", || mount.settled().origin_bytes == files * 2 * PAGE);
        assert_eq!(mount.status().requested_bytes, 3 * 2 * 4096);
        films[3..].iter().for_each(|film| probe(film, &open_direct(&mount.path(&film.name))));
        assert_eq!((mount.settled().origin_bytes, origin.count("read")), (8 * 2 * PAGE, 8 * 2));
    }
}

#[test]
fn a_scan_of_scattered_files_fetches_no_other() {
    let sandbox = Sandbox::new();
    let films = Vec::from_iter((10..50).map(|n| sandbox.film(&format!("{n}.mkv"), MIB)));
    let origin = sandbox.slow_origin("");
    let mount = origin.mount("--ttl 1h");
    count(mount.point());
    films.iter().step_by(10).for_each(|film| probe(film, &open_direct(&mount.path(&film.name))));
    eventually("the closes", || origin.count("closed_files") == 4);
    assert_eq!((origin.count("open"), origin.count("read")), (4, 8));
}

#[test]
fn a_scan_goes_on_into_folders_that_it_has_not_reached() {
    let sandbox = Sandbox::new();
    let films = library(&sandbox);
    let origin = sandbox.slow_origin("");
    let mount = origin.mount("--ttl 1h");
    count(mount.point());
    eventually("the ends of all films", || {
        for film in &films[..4] {
            count(mount.path(&film.name).parent().unwrap());
            probe(film, &open_direct(&mount.path(&film.name)));
        }
        mount.settled().origin_bytes == 8 * 2 * PAGE
    });
}

#[test]
fn stale_names_in_a_known_folder_bring_on_one_listing() {
    let sandbox = Sandbox::new();
    (0..20).for_each(|n| _ = sandbox.film(&n.to_string(), 1));
    let origin = sandbox.slow_origin("");
    let mount = origin.mount("--ttl 2s");
    count(mount.point());
    let listings = origin.count("readdir");
    std::thread::sleep(std::time::Duration::from_millis(2200));
    (0..3).for_each(|n| assert_eq!(fs::metadata(mount.path(n.to_string())).unwrap().len(), 1));
    eventually("a listing", || origin.count("readdir") > listings);
}
