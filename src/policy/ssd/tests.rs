//! The SSD policies in virtual time, on a disk that writes at once.

use std::collections::BTreeSet;
use std::time::Duration;

use rand::rngs::Xoshiro256PlusPlus;
use rand::{RngExt, SeedableRng};

use super::rules::Subject;
use super::*;
use crate::policy::budget::Spending;
use crate::policy::{Geometry, Ram, RamSettings, Reader, Title, TitleKey, replacement};
use crate::units::{Bytes, KIB, MIB};

const PAGE: u64 = 256 * KIB;
const SEGMENT: u64 = 4 * MIB;
const DAY: f64 = 86_400.0;

fn film(number: u64, mib: u64) -> Edition {
    Edition {
        name: Name(number),
        version: Version { inode: number, stamp: 0, size: Bytes(mib * MIB) },
    }
}

struct Rig {
    ram: Ram,
    ssd: Ssd,
    now: Moment,
    readers: u64,
    /// The pages that are on the disk.
    disk: BTreeSet<(FileNumber, u64)>,
}

impl Rig {
    fn new(policy: &str, mib: u64, budget: Option<u64>) -> Self {
        let geometry = |bytes| Geometry::new(Bytes(bytes));
        let settings = SsdSettings {
            layout: Layout { block: geometry(64 * KIB), segment: geometry(SEGMENT) },
            rule: RULES.iter().find(|(name, _)| *name == policy).unwrap().1,
            // With room for each segment's overhead, so that whole mebibytes fit.
            capacity: mib * (MIB + KIB),
            most_segments: 400,
        };
        let budget = Budget::new(budget.map(|mib| mib * MIB), mib * MIB, Spending::default());
        let replacement = replacement("lru").unwrap();
        Self {
            ram: Ram::new(RamSettings {
                geometry: geometry(PAGE),
                frames: 64,
                read_ahead: Bytes(0),
                replacement,
            }),
            ssd: Ssd::new(Moment::default(), settings, budget, Titles::default()),
            now: Moment::default(),
            readers: 0,
            disk: BTreeSet::new(),
        }
    }

    fn wait(&mut self, seconds: f64) {
        self.now.0 += Duration::from_secs_f64(seconds);
    }

    fn read(&mut self, reader: u64, film: &Edition, mib: Range<u64>) {
        let title = Title { key: TitleKey(film.name.0.into()), size: film.version.size };
        for offset in (mib.start * MIB..mib.end * MIB).step_by(PAGE as usize) {
            self.wait(0.001);
            let visit = self.ram.visit(self.now, Reader(reader), title, offset..offset + PAGE);
            for start in self
                .ssd
                .visit(self.now, film, &visit)
                .offer
                .unwrap_or_default()
                .step_by(PAGE as usize)
            {
                self.offer(film, start, Sponsor::Stream(visit.stream));
            }
        }
    }

    fn offer(&mut self, film: &Edition, start: u64, by: Sponsor) {
        let page = start..start + PAGE;
        let fill = self.ssd.lacks(film, &page).then(|| self.ssd.admit(self.now, film, page, by));
        for Erasure { file, bytes, .. } in self.ssd.take_erasures() {
            self.disk.retain(|page| {
                page.0 != file || bytes.as_ref().is_some_and(|b| !b.contains(&page.1))
            });
        }
        if let Some(Ok(fill)) = fill {
            self.disk.insert((fill.file, start));
            self.ssd.filled(self.now, &fill, PAGE, Ok(()));
        }
    }

    /// One handle that reads these ranges flat out.
    fn play(&mut self, film: &Edition, ranges: impl IntoIterator<Item = Range<u64>>) {
        self.readers += 1;
        self.ssd.opened(film);
        ranges.into_iter().for_each(|mib| self.read(self.readers, film, mib));
        let stream = self.ram.close(self.now, Reader(self.readers)).unwrap();
        self.ssd.closed(film.name, stream);
    }

    fn watch(&mut self, film: &Edition, times: usize) {
        for _ in 0..times {
            self.play(film, Some(0..film.version.size.0 / MIB));
        }
    }

    fn stored(&self, film: &Edition) -> u64 {
        self.ssd.stored_bytes(film) / MIB
    }

    fn viewings(&self, film: &Edition) -> [f32; BANDS] {
        self.ssd.title(film).map_or([0.0; BANDS], |title| title.popularity.reach.map(f32::round))
    }

    fn subject(&self, film: &Edition, id: u32) -> Subject<'_> {
        self.ssd.shelves.subject(film.name, SegmentId(id)).unwrap()
    }

    fn utility(&self, film: &Edition, id: u32) -> f64 {
        (self.ssd.settings.rule.utility(self.now.seconds(), self.subject(film, id)) * 100.0).round()
            / 100.0
    }
}

#[test]
fn a_scan_and_one_long_pass_leave_the_favourites_under_predictive_and_not_under_lru() {
    let kept = ["predictive", "lru"].map(|policy| {
        let mut rig = Rig::new(policy, 128, None);
        let favourites = [1, 2, 3].map(|n| film(n, 32));
        favourites.iter().for_each(|favourite| rig.watch(favourite, 3));
        (100..250).for_each(|n| rig.play(&film(n, 700), [0..1, 699..700]));
        rig.watch(&film(9, 256), 1);
        favourites.iter().map(|favourite| rig.stored(favourite)).sum::<u64>()
    });
    assert_eq!(kept, [96, 0]);
}

#[test]
fn a_second_viewing_displaces_a_single_one_from_its_end_and_is_stored_from_its_start() {
    let mut rig = Rig::new("predictive", 64, None);
    let (old, new) = (film(1, 64), film(2, 32));
    rig.watch(&old, 1);
    rig.watch(&new, 1);
    assert_eq!((rig.stored(&old), rig.stored(&new)), (64, 0));
    rig.watch(&new, 1);
    assert_eq!((rig.stored(&old), rig.stored(&new)), (32, 32));
    assert!(rig.ssd.find(&old, &(0..32 * MIB)).is_some());
}

#[test]
fn old_favourites_fade() {
    let stored = [7.0, 21.0].map(|days| {
        let mut rig = Rig::new("predictive", 64, None);
        rig.watch(&film(1, 64), 2);
        rig.wait(days * DAY);
        rig.watch(&film(2, 32), 1);
        rig.stored(&film(2, 32))
    });
    assert_eq!(stored, [0, 32]);
}

#[test]
fn probes_reopens_and_resumes_are_no_new_viewings() {
    let mut rig = Rig::new("predictive", 64, None);
    let it = film(1, 256);
    for _ in 0..5 {
        rig.play(&it, [0..5, 255..256]);
        rig.wait(DAY);
    }
    assert_eq!(rig.viewings(&it), [0.0; BANDS]);
    (0..40).for_each(|range| rig.play(&it, Some(2 * range..2 * range + 2)));
    rig.wait(3600.0);
    rig.play(&it, [0..1, 76..128]);
    assert_eq!(rig.viewings(&it), [1.0, 1.0, 1.0, 1.0, 0.0, 0.0, 0.0, 0.0]);
}

#[test]
fn the_part_that_viewers_reach_outlasts_the_rest() {
    let mut rig = Rig::new("predictive", 64, None);
    let (quit_early, other) = (film(1, 64), film(2, 64));
    rig.watch(&quit_early, 1);
    (0..3).for_each(|_| rig.play(&quit_early, Some(0..16)));
    rig.watch(&other, 2);
    assert_eq!((rig.stored(&quit_early), rig.stored(&other)), (16, 48));
}

#[test]
fn the_bar_rises_as_the_budget_runs_out() {
    let mut rig = Rig::new("predictive", 400, Some(200));
    (1..=4).for_each(|n| rig.watch(&film(n, 100), 1));
    rig.wait(60.0 * DAY);
    (10..20).for_each(|n| rig.watch(&film(n, 32), 1));
    let morning = rig.ssd.budget.spent(rig.now) / MIB;
    assert!((80..=92).contains(&morning), "{morning}");
    rig.watch(&film(30, 64), 2);
    assert_eq!(rig.stored(&film(30, 64)), 64);
}

#[test]
fn a_new_version_drops_the_segments_and_keeps_the_history() {
    let mut rig = Rig::new("predictive", 64, None);
    let (old, new) = (film(1, 32), film(1, 40));
    rig.watch(&old, 2);
    rig.ssd.opened(&new);
    assert_eq!((rig.ssd.used_in_all(), rig.viewings(&new)), (0, [2.0; BANDS]));
    assert!(!rig.ssd.lacks(&old, &(0..PAGE)), "an old handle must store nothing");
}

#[test]
fn utility_follows_equations_1_to_4() {
    let mut rig = Rig::new("utility", 100, None);
    let it = film(1, 8);
    rig.play(&it, Some(0..6));
    rig.wait(600.0);
    assert_eq!([0, 1].map(|id| rig.utility(&it, id)), [0.5, 0.25]);
    rig.play(&it, Some(0..6));
    assert_eq!(
        [0, 1].map(|id| rig.subject(&it, id).segment.partition),
        [Partition::Secondary, Partition::Primary]
    );
    let fading = [300.0, 900.0, 1200.0].map(|seconds| {
        rig.wait(seconds);
        rig.utility(&it, 0)
    });
    assert_eq!(fading, [1.0, 0.5, 0.25]);
}

#[test]
fn utility_streams_while_every_segment_must_stay() {
    let mut rig = Rig::new("utility", 40, None);
    let (long, next) = (film(1, 100), film(2, 8));
    rig.read(99, &long, 0..40);
    rig.wait(30.0);
    rig.read(99, &long, 40..100);
    assert!(rig.ssd.find(&long, &(0..35 * MIB)).is_some() && rig.stored(&long) <= 36);
    assert!(rig.ssd.refused[Refusal::InPlay as usize] >= 64 * MIB);
    rig.wait(100.0);
    rig.watch(&next, 1);
    assert_eq!(rig.stored(&next), 8);
}

#[test]
fn lru_spares_a_segment_in_play() {
    let mut rig = Rig::new("lru", 16, None);
    rig.read(99, &film(1, 8), 0..6);
    rig.watch(&film(2, 64), 1);
    assert_eq!(
        (rig.stored(&film(1, 8)), rig.ssd.find(&film(1, 8), &(4 * MIB..6 * MIB)).is_some()),
        (2, true)
    );
}

#[test]
fn any_workload_keeps_the_limits_and_evicts_the_true_minimum() {
    for (policy, rule) in RULES {
        let mut rng = Xoshiro256PlusPlus::seed_from_u64(5);
        let mut rig = Rig::new(policy, 96, Some(300));
        for _ in 0..600 {
            let number = rng.random_range(1..30u64).min(rng.random_range(1..30));
            let it = film(number, 3 * number + rng.random_bool(0.03) as u64);
            let start = rng.random_range(0..3 * number) * rng.random_range(0..2);
            match rng.random_range(0..20) {
                0 => drop(rig.ssd.evict(it.name)),
                1 => rig.offer(&it, start * MIB, Sponsor::Warm),
                _ => rig.play(
                    &film(number, 3 * number),
                    Some(start..rng.random_range(start + 1..=3 * number)),
                ),
            }
            rig.wait(10f64.powf(rng.random_range(0.0..4.5)));

            let (now, shelves) = (rig.now.seconds(), &rig.ssd.shelves);
            let stored: u64 = shelves.titles().values().map(|title| rig.ssd.bytes_of(title)).sum();
            assert_eq!(
                rig.ssd.used_in_all(),
                stored + rig.ssd.segment_count() as u64 * charge_for(0)
            );
            assert!(rig.ssd.used_in_all() <= rig.ssd.settings.capacity);
            assert!(rig.ssd.used(Partition::Secondary) <= rig.ssd.share(Partition::Secondary));
            assert!(!shelves.erasures.is_empty() || rig.disk.len() as u64 * PAGE == stored);
            for partition in [Partition::Primary, Partition::Secondary] {
                let all = shelves.titles().values().flat_map(|title| {
                    title.segments.iter().map(move |segment| Subject {
                        layout: shelves.layout,
                        title,
                        segment,
                    })
                });
                let least = all
                    .filter(|it| it.segment.partition == partition)
                    .map(|it| rule.utility(now, it));
                let (least, found) =
                    (least.reduce(f64::min), shelves.weakest(now, partition, |_, _| true));
                assert!(
                    (least.unwrap_or(0.0) - found.map_or(0.0, |found| found.2)).abs() < 1e-9,
                    "{policy}"
                );
            }
            assert!(rig.ssd.budget.spent(rig.now) <= 300 * MIB);
        }
    }
}

#[test]
fn history_is_bounded_and_keeps_the_most_viewed() {
    let mut rig = Rig::new("predictive", 8, Some(0));
    rig.watch(&film(1, 8), 1);
    rig.watch(&film(2, 1), 3);
    (10..2000).for_each(|n| rig.watch(&film(n, 1), 1));
    assert!(rig.ssd.shelves.titles().len() <= 800);
    assert_eq!((rig.stored(&film(2, 1)), rig.viewings(&film(2, 1))[0]), (0, 3.0));
}
