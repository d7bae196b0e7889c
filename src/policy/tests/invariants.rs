//! Any order of reads, completions, failures, closes and retirements leaves every pinned
//! frame holding the page that it was claimed for, and leaks nothing.

use std::collections::HashMap;

use proptest::prelude::*;
use proptest::test_runner::RngSeed;

use super::*;

const FRAMES: u32 = 12;
const FILES: u64 = 3;

#[derive(Clone, Debug)]
enum Event {
    Read { reader: u64, seek: Option<u64>, len: u64 },
    ReadAhead,
    Complete { which: usize, succeeded: bool },
    Reply(usize),
    Close(u64),
    Retire(u64),
    Wait(u8),
}

fn event() -> impl Strategy<Value = Event> {
    let seek = proptest::option::weighted(0.2, 0..30 * PAGE);
    prop_oneof![
        8 => (0..6u64, seek, 1..3 * PAGE).prop_map(|(reader, seek, len)| Event::Read { reader, seek, len }),
        4 => Just(Event::ReadAhead),
        14 => (any::<usize>(), prop::bool::weighted(0.9))
            .prop_map(|(which, succeeded)| Event::Complete { which, succeeded }),
        8 => any::<usize>().prop_map(Event::Reply),
        1 => (0..6u64).prop_map(Event::Close),
        1 => (0..FILES).prop_map(Event::Retire),
        1 => any::<u8>().prop_map(|seconds| Event::Wait(seconds / 4)),
    ]
}

fn take_any<T>(items: &mut Vec<T>, which: usize) -> Option<T> {
    (!items.is_empty()).then(|| items.swap_remove(which % items.len()))
}

fn check(policy: &str, events: &[Event]) {
    let Rig { mut ram, mut now, .. } = Rig::new(policy, FRAMES, PAGE, 4 * MIB);
    let geometry = Geometry::new(Bytes(PAGE));
    let mut holds: HashMap<Frame, (u64, PageIndex)> = HashMap::new();
    let mut fetches: Vec<Frame> = Vec::new();
    let mut claims: Vec<Vec<(Frame, (u64, PageIndex))>> = Vec::new();
    let mut offsets = [0; 6];
    for event in events {
        match *event {
            Event::Read { reader, seek, len } => {
                let start = seek.unwrap_or(offsets[reader as usize]);
                offsets[reader as usize] = start + len;
                let file = reader % FILES;
                let visit = ram.visit(now, Reader(reader), title(file), start..start + len);
                let Some(claim) = ram.claim(now, &visit) else {
                    assert!(ram.pinned_frames() > FRAMES - 4, "refused with room to spare");
                    continue;
                };
                let mut pinned = Vec::new();
                for (index, (frame, need)) in geometry.pages(&visit.bytes).zip(claim.pages) {
                    assert_eq!(fetches.contains(&frame), need == Need::Wait);
                    if need == Need::Fetch {
                        holds.insert(frame, (file, index));
                        fetches.push(frame);
                    }
                    assert_eq!(holds.get(&frame), Some(&(file, index)));
                    pinned.push((frame, (file, index)));
                }
                claims.push(pinned);
            }
            Event::ReadAhead => {
                if let Some(load) = ram.next_read_ahead(now, |_, _| false) {
                    assert!(!fetches.contains(&load.frame));
                    holds.insert(load.frame, (load.reader.0 % FILES, load.index));
                    fetches.push(load.frame);
                }
            }
            Event::Complete { which, succeeded } => {
                if let Some(frame) = take_any(&mut fetches, which) {
                    ram.loaded(frame, succeeded);
                    if !succeeded {
                        holds.remove(&frame);
                    }
                }
            }
            Event::Reply(which) => {
                for (frame, page) in take_any(&mut claims, which).unwrap_or_default() {
                    assert!(holds.get(&frame).is_none_or(|held| *held == page));
                    ram.unpin(frame);
                }
            }
            Event::Close(reader) => drop(ram.close(now, Reader(reader))),
            Event::Retire(file) => {
                ram.retire(title(file).key);
                holds.retain(|_, held| held.0 != file);
            }
            Event::Wait(seconds) => now.0 += Duration::from_secs(seconds.into()),
        }
    }
    for frame in fetches {
        ram.loaded(frame, true);
    }
    for (frame, _) in claims.into_iter().flatten() {
        ram.unpin(frame);
    }
    for file in 0..FILES {
        ram.retire(title(file).key);
    }
    assert_eq!((ram.pinned_frames(), ram.used_frames()), (0, 0));
}

proptest! {
    #![proptest_config(ProptestConfig {
        cases: 200,
        rng_seed: RngSeed::Fixed(1),
        failure_persistence: None,
        ..ProptestConfig::default()
    })]

    #[test]
    fn frames_hold_what_they_were_claimed_for(events in prop::collection::vec(event(), 1..500)) {
        for (policy, _) in REPLACEMENTS {
            check(policy, &events);
        }
    }
}
