//! The dispatcher on each kind of origin, in virtual time.

use super::*;
use crate::sim::{DiskCosts, StreamCosts};
use crate::units::{GIB, KIB, MIB};

const MS: Duration = Duration::from_millis(1);
const SECOND: Duration = Duration::from_secs(1);

fn disk() -> OriginCosts {
    let disks = DiskCosts { count: 1, seek: 12 * MS, speed: Bytes(150_000_000), sleep: None };
    OriginCosts { disks: Some(disks), ..OriginCosts::default() }
}

fn cloud() -> OriginCosts {
    let streams = StreamCosts { request: 150 * MS, speed: Bytes(30_000_000) };
    OriginCosts { streams: Some(streams), ..OriginCosts::default() }
}

fn link(millis: u32, rate: u64) -> OriginCosts {
    OriginCosts { latency: millis * MS, bandwidth: Some(Bytes(rate)), ..OriginCosts::default() }
}

fn reader(file: u64, bytes: Range<u64>, rate: Option<u64>) -> Script {
    let (file, rate) = ((file, Bytes(64 * GIB)), rate.map(Bytes));
    Script { start: Duration::ZERO, file, parts: vec![bytes], rate, buffer: SECOND }
}

fn viewer(file: u64, rate: u64) -> Script {
    reader(file, 0..64 * GIB, Some(rate))
}

fn copier(file: u64) -> Script {
    reader(file, 0..64 * GIB, None)
}

fn scenario(
    origin: OriginCosts,
    seconds: u32,
    scripts: impl IntoIterator<Item = Script>,
) -> Scenario {
    let (scripts, length) = (scripts.into_iter().collect(), seconds * SECOND);
    Scenario { origin, scripts, length, ..Scenario::default() }
}

fn config() -> Config {
    Config { ram: Bytes(2 * GIB), ..Config::default() }
}

/// rclone is known by the type of its filesystem.
fn over_rclone() -> Config {
    Config { origin_kind: Some(OriginKind::Cloud), ..config() }
}

#[track_caller]
fn assert_all_play(readers: &[Experience]) {
    let is_hurt = |it: &&Experience| it.waited_seconds.is_none() || it.stalled_seconds > 0.0;
    assert_eq!(readers.iter().filter(is_hurt).count(), 0, "{:?}", readers.iter().find(is_hurt));
}

#[test]
fn one_disk_carries_110_viewers_however_they_arrive() {
    for (count, apart) in [(80, 0), (80, 60), (110, 0), (110, 100), (110, 250)] {
        let arriving = |n| Script { start: n as u32 * apart * MS, ..viewer(n, MIB) };
        let played = scenario(disk(), 60, (0..count).map(arriving)).play(&config()).unwrap();
        assert_all_play(&played.readers);
        assert_eq!((&*played.kind, played.depth), ("disk", 1));
    }
}

#[test]
fn copiers_keep_a_disk_near_its_speed_and_hold_up_no_viewer_and_no_seek() {
    let seeker = Script { start: 10 * SECOND, ..reader(7, GIB..GIB + 4096, None) };
    let scripts = (0..6).map(copier).chain([viewer(6, 5_000_000), seeker]);
    let played = scenario(disk(), 20, scripts).play(&config()).unwrap();
    assert_all_play(&played.readers[6..]);
    assert!(played.origin_bytes > 20 * 120_000_000, "{}", played.origin_bytes);
    assert!(played.readers[7].waited_seconds < Some(0.06), "{:?}", played.readers[7]);
}

#[test]
fn a_cloud_reader_costs_few_requests_and_gets_more_than_one_stream_gives() {
    let read =
        |size| scenario(cloud(), 100, [reader(0, 0..size, None)]).play(&over_rclone()).unwrap();
    let (short, long) = (read(100 * MIB), read(2 * GIB));
    let streams = |it: &Played| {
        it.readers[0].read_bytes as f64 / it.readers[0].waited_seconds.unwrap() / 30e6
    };
    assert!(short.counts.requests <= 8 && streams(&short) > 1.0, "{short:?}");
    assert!(streams(&long) > 2.5, "{long:?}");
}

#[test]
fn further_handles_are_given_up_where_the_link_is_the_limit() {
    let origin = OriginCosts { bandwidth: Some(Bytes(30_000_000)), ..cloud() };
    let played = scenario(origin, 30, [copier(0)]).play(&over_rclone()).unwrap();
    assert!(
        played.counts.requests <= 4 && played.readers[0].read_bytes > 30 * 28_000_000,
        "{played:?}"
    );
}

#[test]
fn viewers_of_one_cloud_file_each_keep_a_handle() {
    let scripts = [0, GIB, 2 * GIB].map(|start| reader(0, start..64 * GIB, Some(5_000_000)));
    let played = scenario(cloud(), 60, scripts).play(&over_rclone()).unwrap();
    assert_all_play(&played.readers);
    assert!(played.counts.requests <= 12, "{played:?}");
}

#[test]
fn a_viewer_plays_through_a_hang_unless_read_ahead_is_limited() {
    let lone = scenario(link(1, 117_000_000), 70, [viewer(0, 2_500_000)]);
    for start in [20, 27, 33, 40].map(|it| it * SECOND) {
        let hanging = Scenario { hang: start..start + 25 * SECOND, ..lone.clone() };
        assert_all_play(&hanging.play(&config()).unwrap().readers);
    }
    let limited = lone.play(&Config { read_ahead: Bytes(8 * MIB), ..config() }).unwrap();
    assert!(limited.origin_bytes - limited.readers[0].read_bytes <= 8 * MIB);
}

#[test]
fn a_probe_fetches_two_pages_from_any_origin() {
    for (origin, kind) in [
        (disk(), OriginKind::Disk),
        (cloud(), OriginKind::Cloud),
        (link(5, GIB), OriginKind::Share),
    ] {
        let probe = Script { parts: vec![0..64 * KIB, 64 * GIB - 64 * KIB..64 * GIB], ..copier(0) };
        let config = Config { origin_kind: Some(kind), ..config() };
        assert_eq!(
            scenario(origin, 5, [probe]).play(&config).unwrap().origin_bytes,
            MIB / 2,
            "{kind}"
        );
    }
}

#[test]
fn a_viewer_who_starts_with_six_copiers_plays_within_two_seconds_whatever_its_turn() {
    for turn in 0..7 {
        let scripts = (0..7).map(|n| if n == turn { viewer(n, 2_500_000) } else { copier(n) });
        let played = scenario(link(5, 20_000_000), 20, scripts).play(&config()).unwrap();
        let viewer = &played.readers[turn as usize..][..1];
        assert_all_play(viewer);
        assert!(
            viewer[0].waited_seconds < Some(2.0) && played.kind == "share",
            "{turn}: {played:?}"
        );
    }
}

#[test]
fn buffers_leave_a_follower_its_interval() {
    let follower = Script { start: 24 * SECOND, ..viewer(0, 2 * MIB) };
    let scripts = (0..7).map(|n| viewer(n, 2 * MIB)).chain([follower]);
    let config = Config { ram: Bytes(160 * MIB), ..config() };
    let played = scenario(link(1, 117_000_000), 300, scripts).play(&config).unwrap();
    assert_all_play(&played.readers);
    assert!(played.ram_hit_bytes > played.readers[7].read_bytes * 8 / 10, "{played:?}");
}
