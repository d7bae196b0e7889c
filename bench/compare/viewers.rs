//! ABM through a real mount: a follower among other viewers, and a viewer who loops.

use std::fs::File;

use crate::report::{judged, row, table};
use crate::support::{KIB, MIB, Sandbox, drop_kernel_pages};

const READ: u64 = 128 * KIB;

pub fn follower() {
    const SIZE: u64 = 256 * MIB;
    const LAG: u64 = 64 * MIB;
    let sandbox = Sandbox::new();
    let films: Vec<_> = (0..7).map(|n| sandbox.film(&format!("film{n}"), SIZE)).collect();
    table(
        "Seven viewers on seven files of 256 MiB and an eighth 64 MiB behind one, --ram 160MiB",
        &["follower's bytes from RAM, % (target 65)", "origin, MiB"],
    );
    for policy in ["abm", "distance", "lru"] {
        let mount = sandbox.mount(&format!("--ram 160MiB --ram-policy {policy}"));
        let viewers = films.iter().map(|film| (film, 0)).chain([(&films[0], LAG)]);
        let viewers: Vec<_> = viewers
            .map(|(film, lag)| (film, lag, File::open(mount.path(&film.name)).unwrap()))
            .collect();
        for clock in (0..SIZE + LAG).step_by(READ as usize) {
            for (film, lag, file) in &viewers {
                if let Some(offset) = clock.checked_sub(*lag).filter(|&offset| offset < SIZE) {
                    film.play(file, offset..offset + READ, READ);
                    drop_kernel_pages(file, offset..offset + READ);
                }
            }
        }
        // The seven must fetch each file once. Whatever else was fetched, the follower missed.
        let fetched = mount.settled().origin_bytes;
        let share = 100.0 * (1.0 - (fetched - 7 * SIZE) as f64 / SIZE as f64);
        row(
            policy,
            [
                judged(format!("{share:.0}"), policy != "abm" || share >= 65.0),
                (fetched / MIB).to_string(),
            ],
        );
    }
}

pub fn looping() {
    let sandbox = Sandbox::new();
    let film = sandbox.film("film", 1536 * MIB);
    let mount = sandbox.mount("--ram 160MiB");
    let file = File::open(mount.path("film")).unwrap();
    table(
        "One viewer who loops over 16 MiB and then plays on, --ram 160MiB",
        &["policy", "δ", "origin, MiB"],
    );
    let phases = [
        ("plays to 400 MiB", 1, 0..400, "distance"),
        ("loops once", 1, 384..400, "distance"),
        ("loops five times more", 5, 384..400, "lru"),
        ("plays on to 1,536 MiB", 1, 400..1536, "distance"),
    ];
    let mut fetched = 0;
    for (name, times, mib, expected) in phases {
        for _ in 0..times {
            film.play(&file, mib.start * MIB..mib.end * MIB, READ);
            drop_kernel_pages(&file, mib.start * MIB..mib.end * MIB);
        }
        let before = std::mem::replace(&mut fetched, mount.settled().origin_bytes);
        let state = mount.open_file("film");
        let policy = judged(&state.policy, state.policy == expected);
        row(name, [policy, format!("{:.4}", state.delta), ((fetched - before) / MIB).to_string()]);
    }
}
