//! `play`.

use super::*;

#[test]
fn a_disk_carries_far_more_viewers_in_runs_than_as_a_share() {
    let (desk, crowd) = (Desk::new(), "play --seek 12ms --viewers 60 --length 30s --ram 1GiB");
    let text = desk.run(crowd);
    assert!(
        ["60 of 60 viewers", "stalled  0,", "as a disk"].iter().all(|it| text.contains(it)),
        "{text}"
    );
    let [runs, pages] =
        ["", "--origin-kind share"].map(|flag| desk.json(&format!("{crowd} {flag}")));
    let each_seek = |it: &Value| number(it, "origin_bytes") / number(it, "seeks");
    assert!(each_seek(&runs) > 2.0 * each_seek(&pages), "{runs} {pages}");
}

#[test]
fn what_cannot_be_played_is_refused() {
    let desk = Desk::new();
    desk.refused(
        "play --seek 9ms --viewers 100 --ram 8MiB",
        &["--ram must hold four pages for each reader"],
    );
    desk.refused("play --viewers 5000", &["--viewers"]);
    desk.refused("play --disks 2", &["--seek"]);
    desk.refused("play --length 9y", &["up to a day"]);
    desk.refused("play --copiers 1", &["--bandwidth"]);
}
