//! `pin` and `unpin`.

use std::fs;
use std::time::UNIX_EPOCH;

use super::*;
use crate::support::refused;

const FLAGS: &str =
    "--ram 16MiB --cache-size 64MiB --segment-size 4MiB --write-budget unlimited --ssd-policy lru";

/// Reads more than the cache holds.
fn flood(sandbox: &Sandbox, mount: &Mount) {
    (0..4).for_each(|n| watch(mount, &sandbox.film(&format!("flood{n}"), 20 * MIB)));
}

#[test]
fn a_pinned_folder_outlasts_a_restart_a_flood_and_evict_until_it_is_unpinned() {
    let sandbox = Sandbox::new();
    sandbox.folder("origin/kids");
    let films = ["kids/a", "kids/b"].map(|name| sandbox.film(name, 8 * MIB));
    let mut mount = sandbox.cached(FLAGS);
    assert_eq!(
        run(&mut reelfs("pin", &mount.path("kids"))),
        "Pinned 2 files: 16 MiB newly stored.\n"
    );
    mount.crash();
    drop(mount);

    let mount = sandbox.cached(FLAGS);
    assert_eq!(Vec::from_iter(mount.ssd().pins), [("kids".into(), None)]);
    flood(&sandbox, &mount);
    run(&mut reelfs("evict", mount.point()));
    assert_eq!(films.each_ref().map(|film| fetched_for(&mount, film)), [0, 0]);

    refused(&mut reelfs("unpin", &mount.path("kids/a")), &["pinned with /kids", "unpin that"]);
    assert_eq!(run(&mut reelfs("unpin", mount.point())), "Removed 1 pin.\n");
    mount.unmount();
    let mount = sandbox.cached(FLAGS);
    assert_eq!((mount.ssd().pinned_bytes, stored(&mount, &films[0])), (0, 8 * MIB));
    flood(&sandbox, &mount);
    assert_eq!(stored(&mount, &films[0]), 0);
}

#[test]
fn a_pin_covers_what_comes_later_and_follows_a_rename() {
    let sandbox = Sandbox::new();
    sandbox.folder("origin/kids");
    sandbox.film("kids/a", 4 * MIB);
    let mount = sandbox.cached(FLAGS);
    run(&mut reelfs("pin", &mount.path("kids")));
    let films = [sandbox.film("kids/a", 2 * MIB), sandbox.film("kids/b", 6 * MIB)];
    films.iter().for_each(|it| {
        File::open(sandbox.origin.join(&it.name)).unwrap().set_modified(UNIX_EPOCH).unwrap()
    });
    eventually("the new files", || mount.ssd().pinned_bytes / MIB == 8);
    assert_eq!(films.each_ref().map(|film| fetched_for(&mount, film)), [0, 0]);

    fs::rename(mount.path("kids"), mount.path("family")).unwrap();
    mount.unmount();
    let mount = sandbox.cached(FLAGS);
    assert_eq!(Vec::from_iter(mount.ssd().pins.into_keys()), ["family"]);
    fs::rename(mount.path("family/b"), mount.path("b")).unwrap();
    eventually("the file that left", || mount.ssd().pinned_bytes / MIB == 2);
    assert_eq!(mount.status().origin_bytes, 0);
}

#[test]
fn a_pin_that_cannot_fit_is_refused_with_numbers_and_changes_nothing() {
    let sandbox = Sandbox::new();
    let [_, _, watched] =
        [("a", 40), ("b", 30), ("c", 10)].map(|(name, size)| sandbox.film(name, size * MIB));
    let mount = sandbox.cached(FLAGS);
    watch(&mount, &watched);
    run(&mut reelfs("pin", &mount.path("a")));
    refused(&mut reelfs("pin", &mount.path("b")), &["take 70", "the cache holds 6", "pin less"]);
    refused(&mut reelfs("warm", &mount.path("b")), &["what is pinned take 70", "warm less"]);
    refused(reelfs("pin", &mount.path("b")).args(["--heads", "0"]), &["32MiB"]);
    assert_eq!((mount.ssd().pins.len(), stored(&mount, &watched)), (1, watched.size));
    mount.unmount();

    let mount = sandbox.cached("--cache-size 32MiB");
    eventually("the complaint", || {
        mount.ssd().pin_error.is_some_and(|it| it.contains("raise --cache-size"))
    });
    assert!(allocated(&sandbox.path("cache")) <= 32 * MIB);
    mount.unmount();
    refused(&mut reelfs("pin", &sandbox.mount("").path("a")), &["--no-ssd"]);
}
