//! The SSD policies in virtual time, on a disk that writes at once.

mod predictive;
mod published;

use std::collections::BTreeSet;
use std::time::Duration;

use rand::rngs::Xoshiro256PlusPlus;
use rand::{RngExt, SeedableRng};

use super::rules::Subject;
use super::*;
use crate::policy::budget::Spending;
use crate::policy::{
    Geometry, LOOP_THRESHOLD, Ram, RamSettings, Reader, Title, TitleKey, replacement,
};
use crate::units::{Bytes, KIB, MIB};

const PAGE: u64 = 256 * KIB;
const SEGMENT: u64 = 4 * MIB;
const DAY: f64 = 86_400.0;

fn film(number: u64, mib: u64) -> CacheKey {
    CacheKey {
        name: Name(number),
        folder: Name(number / 1000),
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
            stability: PBC_STABILITY,
            uses_rhythm: true,
        };
        let budget = Budget::new(budget.map(|mib| mib * MIB), mib * MIB, Spending::default());
        let replacement = replacement("lru").unwrap();
        Self {
            ram: Ram::new(RamSettings {
                geometry: geometry(PAGE),
                frames: 64,
                read_ahead: Bytes(0),
                loop_threshold: LOOP_THRESHOLD,
                replacement,
            }),
            ssd: Ssd::new(Moment::default(), settings, budget, Default::default()),
            now: Moment::default(),
            readers: 0,
            disk: BTreeSet::new(),
        }
    }

    fn wait(&mut self, seconds: f64) {
        self.now.0 += Duration::from_secs_f64(seconds);
    }

    fn read(&mut self, reader: u64, film: &CacheKey, mib: Range<u64>) {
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

    fn offer(&mut self, film: &CacheKey, start: u64, by: Sponsor) {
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
    fn play(&mut self, film: &CacheKey, ranges: impl IntoIterator<Item = Range<u64>>) {
        self.readers += 1;
        self.ssd.opened(film);
        ranges.into_iter().for_each(|mib| self.read(self.readers, film, mib));
        let stream = self.ram.close(self.now, Reader(self.readers)).unwrap();
        self.ssd.closed(film.name, stream);
    }

    fn watch(&mut self, film: &CacheKey, times: usize) {
        for _ in 0..times {
            self.play(film, Some(0..film.version.size.0 / MIB));
        }
    }

    fn stored(&self, film: &CacheKey) -> u64 {
        self.ssd.stored_bytes(film) / MIB
    }

    fn viewings(&self, film: &CacheKey) -> [f32; BANDS] {
        self.ssd.title(film).map_or([0.0; BANDS], |title| title.popularity.reach.map(f32::round))
    }

    fn subject(&self, film: &CacheKey, id: u32) -> Subject<'_> {
        self.ssd.stored_titles.subject(film.name, SegmentId(id)).unwrap()
    }

    fn utility(&self, film: &CacheKey, id: u32) -> f64 {
        (self.ssd.settings.rule.utility(self.now.seconds(), self.subject(film, id)) * 100.0).round()
            / 100.0
    }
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

            let (now, stored_titles) = (rig.now.seconds(), &rig.ssd.stored_titles);
            let stored: u64 =
                stored_titles.titles().values().map(|title| rig.ssd.bytes_of(title)).sum();
            assert_eq!(
                rig.ssd.used_in_all(),
                stored + rig.ssd.segment_count() as u64 * charge_for(0)
            );
            assert!(rig.ssd.used_in_all() <= rig.ssd.settings.capacity);
            assert!(rig.ssd.used(Partition::Secondary) <= rig.ssd.share(Partition::Secondary));
            assert!(!stored_titles.erasures.is_empty() || rig.disk.len() as u64 * PAGE == stored);
            for partition in [Partition::Primary, Partition::Secondary] {
                let all = stored_titles.titles().iter().flat_map(|(&name, title)| {
                    title.segments.iter().map(move |segment| Subject {
                        outlook: &stored_titles.outlook,
                        name,
                        title,
                        segment,
                    })
                });
                let value = |it: Subject<'_>| {
                    if rule.drifts() { it.segment.worth.into() } else { rule.utility(now, it) }
                };
                let least = all.filter(|it| it.segment.partition == partition).map(value);
                let found = stored_titles.weakest(now, partition, |_, _| true);
                let found =
                    found.and_then(|(name, id, _)| stored_titles.subject(name, id)).map(value);
                assert_eq!(found, least.reduce(f64::min), "{policy}");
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
    assert!(rig.ssd.stored_titles.titles().len() <= 800);
    assert_eq!((rig.stored(&film(2, 1)), rig.viewings(&film(2, 1))[0]), (0, 3.0));
}
