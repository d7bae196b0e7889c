//! `advise` on traces whose right answer is known.

use super::*;

/// A film of 64 MiB each hour for three weeks, going round so many films.
fn rounds(films: u64) -> Desk {
    let row = |hour: u64| format!("{},{hour},{},0,{2},{2}\n", 3600 * hour, hour % films, 64 * MIB);
    let desk = Desk::new();
    desk.write("t", HEADER.to_owned() + &(0..21 * 24).map(row).collect::<String>());
    desk
}

#[test]
fn it_recommends_the_least_that_holds_the_working_set_and_a_replay_agrees() {
    let desk = rounds(12);
    let flags = "--page-size 4MiB --warmup 1d";
    let advice = desk.json(&format!("advise t --ram 128MiB {flags}"));
    assert_eq!(advice["flags"], "--ram 32MiB --cache-size 1GiB --write-budget 5% --page-size 4MiB");
    let replayed =
        desk.json(&format!("replay t --warmup 1d {}", advice["flags"].as_str().unwrap()));
    assert_eq!([&replayed["hit_ratio"], &advice["recommended"]["hit_ratio"]], [1.0; 2]);
    let plot = desk.read("advice.svg");
    assert!(
        ["hit ratio", "SSD overwrites a day", "cache size", "RAM", "budget 20%"]
            .iter()
            .all(|it| plot.contains(it))
    );
}

#[test]
fn it_recommends_no_ssd_where_nothing_is_read_twice() {
    let desk = rounds(1000);
    let text = desk.run("advise t --page-size 16MiB --ram 1GiB --plot plot.svg");
    assert!(
        text.contains("Recommended: --ram 128MiB --no-ssd") && text.contains("| budget 5% "),
        "{text}"
    );
    desk.refused("advise -", &["give it a file"]);
    desk.refused("advise t --plot t", &["--plot"]);
}

#[test]
fn it_keeps_to_the_budget_and_the_policy_that_it_is_given() {
    let given = "--write-budget 3GiB --ssd-policy lfu --page-size 16MiB";
    let advice = rounds(12).json(&format!("advise t --ram 128MiB --warmup 1d {given}"));
    assert_eq!(advice["flags"], format!("--ram 128MiB --cache-size 1GiB {given}"));
}
