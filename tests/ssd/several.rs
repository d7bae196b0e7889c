//! Several cache directories.

use reelfs::SsdStatus;

use super::*;
use crate::support::{Disk, open_direct, refused};

/// Each of `disks` is a folder of the sandbox, and what follows that in its flag.
fn mount_on(sandbox: &Sandbox, disks: &[&str], flags: &str) -> Mount {
    let disks = disks.iter().map(|disk| format!("--cache-dir {} ", sandbox.path(disk).display()));
    let flags = format!("{} --ram 2MiB {flags}", String::from_iter(disks));
    Mount::start(&sandbox.origin, &sandbox.folder("mnt"), &flags)
}

fn disks(mount: &Mount) -> Vec<SsdStatus> {
    mount.settled().disks
}

fn films(sandbox: &Sandbox, count: u32) -> Vec<Film> {
    (0..count).map(|number| sandbox.film(&format!("film{number}"), 4 * MIB)).collect()
}

#[test]
fn adding_losing_or_removing_a_disk_costs_only_what_was_on_it() {
    let sandbox = Sandbox::new();
    let films = films(&sandbox, 10);
    let fetched =
        |mount: &Mount| films.iter().map(|film| fetched_for(mount, film) / MIB).sum::<u64>();
    let held = |mount: &Mount| films.iter().map(|film| stored(mount, film) / MIB).sum::<u64>();
    let mount = mount_on(&sandbox, &["a=22MiB"], "--segment-size 1MiB");
    films[..3].iter().for_each(|film| watch(&mount, film));
    run(&mut reelfs("pin", &mount.path("film0")));
    mount.unmount();

    let all = ["b=14MiB:budget=5MiB", "a", "c=18MiB:budget=50%"];
    let mount = mount_on(&sandbox, &all, "");
    assert_eq!([fetched(&mount), fetched(&mount)], [28, 0]);
    let (each, sum) = (disks(&mount), mount.ssd());
    let budgets = Vec::from_iter(each.iter().map(|it| it.budget.daily_bytes.unwrap() / MIB));
    assert_eq!((budgets, sum.size_bytes / MIB, sum.segment_bytes), (vec![5, 4, 9], 54, MIB));
    assert!(
        each.iter()
            .all(|it| it.used_bytes > 0 && allocated(it.directory.as_ref()) <= it.size_bytes)
    );
    assert!(run(&mut reelfs("status", mount.point())).contains("in 3 directories"));
    mount.unmount();

    let on = |disk: usize| each[disk].segments;
    let mount = mount_on(&sandbox, &["c", "a"], "");
    assert_eq!(held(&mount), 40 - on(0));
    mount.unmount();

    // The pins outlive the disk that they were made on.
    fs::remove_dir_all(sandbox.path("a")).unwrap();
    fs::write(sandbox.path("a"), "in the way").unwrap();
    let mount = mount_on(&sandbox, &["a/cache", "b", "c"], "");
    assert!((36 - on(1)..=44 - on(1)).contains(&held(&mount)));
    assert!(mount.ssd().pins.contains_key("film0") && !mount.ssd().healthy);
    assert!(run(&mut reelfs("status", mount.point())).contains("LEFT OUT"));
    fs::remove_dir_all(sandbox.path("b")).unwrap();
    assert!(fetched(&mount) < 40);
}

#[test]
fn titles_that_were_renamed_or_renumbered_outlive_the_disk_that_had_the_metadata() {
    let sandbox = Sandbox::new();
    let mut films = films(&sandbox, 2);
    let mount = mount_on(&sandbox, &["metadata=4MiB", "titles=32MiB"], "");
    warm(mount.point());
    fs::rename(mount.path("film0"), mount.path("moved")).unwrap();
    films[0].name = "moved".into();
    mount.unmount();

    let origin = sandbox.slow_origin("--inode-shift 1000");
    let flags = format!("--cache-dir {}", sandbox.path("titles").display());
    let mount = Mount::start(origin.point(), &sandbox.path("mnt"), &flags);
    assert!(films.iter().all(|film| fetched_for(&mount, film) == 0));
}

#[test]
fn a_full_disk_keeps_a_title_whole_and_the_one_with_a_part_gives_that_up() {
    let sandbox = Sandbox::new();
    let film = sandbox.film("film", 8 * MIB);
    sandbox.film("other", 6 * MIB);
    let mount = mount_on(&sandbox, &["a=9600KiB"], "--segment-size 1MiB");
    warm(&mount.path("film"));
    mount.unmount();
    let mount = mount_on(&sandbox, &["b=9600KiB"], "--segment-size 1MiB --ssd-policy lru");
    warm(&mount.path("other"));
    film.play(&open_direct(&mount.path("film")), 0..2 * MIB, MIB);
    assert_eq!(disks(&mount)[0].segments, 8);
    mount.unmount();

    let mount = mount_on(&sandbox, &["a", "b"], "--placement-epoch 1s");
    eventually("a drop", || mount.ssd().segments < 16);
    assert_eq!(disks(&mount)[0].segments, 8);
    mount.unmount();

    mount_on(&sandbox, &["c=8MiB"], "--segment-size 2MiB").unmount();
    let mut mixed = reelfs("mount", &sandbox.origin);
    mixed.arg(sandbox.folder("mnt")).args(["--cache-dir", "a", "--cache-dir", "c"]);
    refused(mixed.current_dir(sandbox.path("")), &["/a of 1 MiB", "empty one of the two"]);
}

#[test]
fn a_full_disk_or_a_spent_budget_sends_fills_to_the_other() {
    let sandbox = Sandbox::new();
    let (films, small) = (films(&sandbox, 8), Disk::new(&sandbox, "small", 8 * MIB));
    let mount = mount_on(&sandbox, &["small/cache=1GiB", "b=40MiB"], "--segment-size 1MiB");
    eventually("room elsewhere", || {
        films.iter().map(|film| fetched_for(&mount, film)).sum::<u64>() < 4 * MIB
    });
    drop((mount, small));

    let flags = "--segment-size 1MiB --ssd-policy lru";
    let mount = mount_on(&sandbox, &["c=8MiB:budget=1MiB", "d=8MiB:budget=unlimited"], flags);
    films.iter().chain(&films).for_each(|film| watch(&mount, film));
    assert_eq!(films[7..].iter().map(|film| stored(&mount, film)).sum::<u64>(), 4 * MIB);
    assert!(disks(&mount)[0].budget.spent_bytes <= MIB);
}

#[test]
fn warm_and_pin_share_files_out_and_refuse_one_that_no_disk_holds() {
    let sandbox = Sandbox::new();
    let films = films(&sandbox, 6);
    let mount = mount_on(&sandbox, &["a=14MiB", "b=14MiB"], "--segment-size 1MiB");
    run(&mut reelfs("pin", mount.point()));
    assert!(disks(&mount).iter().all(|it| it.pinned_bytes / MIB == 12));
    assert!(films.iter().all(|film| fetched_for(&mount, film) == 0));
    sandbox.film("long", 16 * MIB);
    refused(&mut reelfs("warm", &mount.path("long")), &["40.", "the cache holds 26."]);
    run(&mut reelfs("unpin", mount.point()));
    refused(&mut reelfs("warm", &mount.path("long")), &["one cache directory", "holds 13."]);

    let mut twice = reelfs("mount", &sandbox.origin);
    twice.arg(sandbox.folder("other")).args(["--cache-dir", "x", "--cache-dir", "x/y"]);
    refused(twice.current_dir(sandbox.path("")), &["inside the other", "of its own"]);
}

#[test]
fn segments_that_overload_a_disk_get_replicas_on_the_budget_of_another() {
    let sandbox = Sandbox::new();
    let film = sandbox.film("hit", 4 * MIB);
    let mount = mount_on(&sandbox, &["a=64MiB:bandwidth=2MB"], "--segment-size 1MiB");
    warm(mount.point());
    mount.unmount();
    let mount =
        mount_on(&sandbox, &["a:bandwidth=2MB", "b=64MiB:bandwidth=10GB"], "--placement-epoch 1s");
    let file = open_direct(&mount.path("hit"));
    eventually("the second disk's taking over", || {
        film.play(&file, 0..film.size, MIB);
        let second = &mount.status().disks[1];
        second.copied_bytes > MIB && second.read_bytes > film.size
    });
    let second = &disks(&mount)[1];
    assert!(
        second.copied_bytes <= film.size && second.budget.first_fill_bytes < 63 * MIB,
        "{second:?}"
    );
    assert_eq!(mount.status().origin_bytes, 0);
}

#[test]
fn bandwidth_is_measured_once_there_is_enough_to_read() {
    let sandbox = Sandbox::new();
    sandbox.film("film", 33 * MIB);
    let mount = mount_on(&sandbox, &["a=64MiB", "b=8MiB"], "--placement-epoch 1s");
    warm(mount.point());
    eventually("a measurement", || disks(&mount)[0].bandwidth.is_some_and(|it| it > MIB));
    assert_eq!(disks(&mount)[1].bandwidth, None);
}
