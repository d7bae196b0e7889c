//! Each of the three predictions of `next-use`, where DISTANCE lacks it.

use super::*;

/// Plays `pages` of title 0 beside a pair of viewers who could use the whole arena, and returns
/// which of them missed.
fn misses_under_pressure(policy: &str, pages: impl IntoIterator<Item = u64>) -> Vec<bool> {
    let mut rig = Rig::new(policy, 64, PAGE, 0);
    let read = |(second, page): (u64, u64)| {
        rig.wait(1.0);
        rig.read_page(1, 1, second + 500);
        rig.read_page(2, 1, second);
        rig.read_page(0, 0, page)
    };
    (0..).zip(pages).map(read).collect()
}

fn count(misses: &[bool]) -> usize {
    misses.iter().filter(|&&missed| missed).count()
}

#[test]
fn it_keeps_a_loop_while_it_goes_round() {
    let pages = || (0..700).chain((0..6).flat_map(|_| 680..700));
    let misses =
        ["next-use", "distance"].map(|it| count(&misses_under_pressure(it, pages())[720..]));
    assert!(misses[0] == 0 && misses[1] > 80, "{misses:?}");
}

#[test]
fn it_keeps_what_the_next_jump_back_will_read() {
    // Each hundred pages, the viewer goes back twenty.
    let pages = || (0..12u64).flat_map(|leg| (100 * leg).saturating_sub(20)..100 * (leg + 1));
    let misses =
        ["next-use", "distance"].map(|it| count(&misses_under_pressure(it, pages())[820..]));
    assert_eq!(misses, [500, 600]);
}

#[test]
fn it_judges_an_interval_by_time_and_not_by_pages() {
    let hits = ["next-use", "distance"].map(|policy| {
        let mut rig = Rig::new(policy, 64, PAGE, 0);
        // One follower is 40 s behind at a page a second, and the other 6 s behind at ten.
        for tick in 0..6000 {
            rig.wait(0.1);
            rig.read_page(0, 0, tick + 60);
            rig.read_page(1, 0, tick);
            if tick % 10 == 0 {
                rig.read_page(2, 1, tick / 10 + 40);
                rig.read_page(3, 1, tick / 10);
            }
        }
        rig.hit / PAGE
    });
    assert!(hits[0] > 5800 && hits[1] < 3500, "{hits:?}");
}
