//! What a viewer will want next is stored before it is asked for, and the origin is then left alone.

use std::io::Write;
use std::thread::sleep;
use std::time::{Duration, Instant};

use reelfs::AheadStatus;

use super::*;
use crate::support::{KIB, open_direct};

const EPISODE: u64 = 24 * MIB;
const STEP: u64 = 256 * KIB;
const FLAGS: &str = "--ram 16MiB --cache-size 1GiB";

fn show<const N: usize>(sandbox: &Sandbox, episodes: [(u32, u32); N]) -> [Film; N] {
    episodes.map(|(season, episode)| {
        sandbox.folder(&format!("origin/Show/Season {season}"));
        sandbox.film(&format!("Show/Season {season}/Show S{season:02}E{episode:02}.mkv"), EPISODE)
    })
}

fn ahead(mount: &Mount) -> AheadStatus {
    eventually("the guesses", || mount.status().ahead.unwrap().pending_files == 0);
    mount.settled().ahead.unwrap()
}

fn reason(mount: &Mount, film: &Film) -> Option<String> {
    let mut titles = mount.status().ahead.unwrap().titles.into_iter();
    titles.find(|it| film.name == Path::new(&it.path)).map(|it| it.reason)
}

/// Plays at no more than 1 MiB a second.
struct Player<'a> {
    film: &'a Film,
    file: File,
    offset: u64,
}

impl<'a> Player<'a> {
    fn new(mount: &Mount, film: &'a Film) -> Self {
        Self { film, file: open_direct(&mount.path(&film.name)), offset: 0 }
    }

    fn play_until(&mut self, mut is_over: impl FnMut(u64) -> bool) {
        while !is_over(self.offset) {
            assert!(self.offset < self.film.size, "the title has ended");
            self.film.play(&self.file, self.offset..self.offset + STEP, STEP);
            self.offset += STEP;
            sleep(Duration::from_millis(250));
        }
    }

    fn prove(mount: &Mount, film: &'a Film) -> Self {
        let mut player = Self::new(mount, film);
        player.play_until(|_| reason(mount, film).is_some_and(|it| it == "started"));
        player
    }
}

#[test]
fn a_viewer_gets_the_rest_and_a_batch_and_the_origin_is_silent_until_the_very_next_is_missing() {
    let sandbox = Sandbox::new();
    let episodes = show(&sandbox, [(1, 1), (1, 2), (2, 1), (2, 2), (2, 3), (2, 4), (2, 5)]);
    let subtitles = sandbox.film("Show/Season 2/Show S02E01.en.srt", 30 * KIB);
    let sample = sandbox.film("Show/Season 1/Show S01E03.sample.mkv", MIB);
    let origin = sandbox.slow_origin("--ttl 0s");
    // A batch may take half of a cache that is empty, which here is three episodes.
    let mount = origin.cached("--ram 16MiB --cache-size 180MiB --write-budget 100%");
    let mut player = Player::prove(&mount, &episodes[0]);
    assert!(ahead(&mount).stored_bytes > 3 * EPISODE);
    let text = run(&mut reelfs("status", mount.point()));
    assert!(text.contains("S02E01.mkv, which follows one that was played"), "{text}");

    // For longer than the ttl, and with the calls that a player makes.
    let (calls, since, file) = (origin.calls(), Instant::now(), player.file.try_clone().unwrap());
    player.play_until(|_| file.metadata().unwrap().len() > 0 && since.elapsed().as_secs() >= 12);
    episodes[0].play(&file, player.offset..EPISODE, MIB);
    assert_eq!(origin.calls(), calls, "{:?}", origin.set(""));
    assert_eq!(episodes.each_ref().map(|it| stored(&mount, it) / EPISODE), [1, 1, 1, 1, 0, 0, 0]);
    assert_eq!([&subtitles, &sample].map(|it| stored(&mount, it)), [subtitles.size, 0]);
    drop((player, file));
    mount.unmount();

    let mount = origin.cached("--ram 16MiB --write-budget 100%");
    assert_eq!(reason(&mount, &episodes[3]).as_deref(), Some("follows"));
    Player::prove(&mount, &episodes[1]);
    assert_eq!((ahead(&mount).stored_bytes, mount.status().origin_bytes), (0, 0));
    Player::prove(&mount, &episodes[3]);
    assert!(ahead(&mount).stored_bytes >= EPISODE);
    assert_eq!(fetched_for(&mount, &episodes[4]), 0);
    assert_eq!(ahead(&mount).watched_bytes, EPISODE);
}

#[test]
fn an_episode_that_arrives_is_stored_and_one_that_is_evicted_unread_is_wasted() {
    let sandbox = Sandbox::new();
    let [playing] = show(&sandbox, [(1, 10)]);
    let mount = sandbox.cached(FLAGS);
    Player::prove(&mount, &playing);
    ahead(&mount);
    let [new] = show(&sandbox, [(2, 1)]);
    eventually("the new episode", || stored(&mount, &new) == EPISODE);
    assert_eq!(reason(&mount, &new).as_deref(), Some("arrived"));
    let subtitles = sandbox.film("Show/Season 2/Show S02E01.srt", KIB);
    eventually("its subtitles", || stored(&mount, &subtitles) == KIB);
    run(&mut reelfs("evict", &mount.path(&new.name)));
    assert_eq!(ahead(&mount).wasted_bytes, EPISODE);
}

#[test]
fn a_backup_and_a_probe_have_nothing_stored_and_the_flags_turn_it_off() {
    let sandbox = Sandbox::new();
    let [copied, probed, playing, next] = show(&sandbox, [(1, 1), (1, 2), (1, 3), (1, 4)]);
    let mount = sandbox.cached(FLAGS);
    copied.check_in(mount.point());
    let file = File::open(mount.path(&probed.name)).unwrap();
    [0..MIB, EPISODE - MIB..EPISODE].into_iter().for_each(|it| probed.play(&file, it, STEP));
    assert_eq!((ahead(&mount).stored_bytes, stored(&mount, &playing)), (0, 0));
    drop(file);
    mount.unmount();

    let mount = sandbox.cached("--ram 16MiB --no-next-episode");
    Player::prove(&mount, &playing);
    ahead(&mount);
    assert_eq!([&playing, &next].map(|it| stored(&mount, it)), [EPISODE, 0]);
    mount.unmount();
    for flags in ["--no-store-ahead", "--no-store-ahead --ssd-policy lru"] {
        let mount = sandbox.cached(flags);
        watch(&mount, &playing);
        assert!(mount.status().ahead.is_none() && stored(&mount, &next) == 0, "{flags}");
        mount.unmount();
    }
}

#[test]
fn a_ttl_that_is_given_holds_while_a_stored_title_plays() {
    let sandbox = Sandbox::new();
    let (film, origin) = (sandbox.film("film.mkv", EPISODE), sandbox.slow_origin("--ttl 0s"));
    let mount = origin.cached(&format!("{FLAGS} --ttl 1s"));
    warm(mount.point());
    let mut player = Player::new(&mount, &film);
    player.play_until(|offset| offset >= 3 * MIB);
    let calls = origin.calls();
    player.play_until(|_| origin.calls() > calls);
}

#[test]
fn a_player_that_waits_at_the_end_of_a_stored_title_sees_it_grow() {
    let sandbox = Sandbox::new();
    let film = sandbox.film("film.ts", 3 * MIB);
    let mut behind = File::options().append(true).open(sandbox.origin.join(&film.name)).unwrap();
    behind.set_modified(std::time::UNIX_EPOCH).unwrap();
    let origin = sandbox.slow_origin("--ttl 0s");
    let mount = origin.cached(FLAGS);
    warm(mount.point());
    let mut player = Player::new(&mount, &film);
    player.play_until(|offset| offset == film.size);
    behind.write_all(b"more").unwrap();
    eventually("the new size", || player.file.metadata().unwrap().len() > film.size);
}
