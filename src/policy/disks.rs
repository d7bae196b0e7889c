//! The SSDs of one machine, as one tier. Each has a policy, a size and a budget of its own, and
//! sees every read, so none needs another to know what is popular.

use std::ops::Range;

use twox_hash::XxHash3_64;

use super::ids::Moment;
use super::ram::Visit;
use super::ssd::{CacheKey, FileNumber, Name, Pin, Ssd, Verdict, Version};

/// The way to an SSD's policy, which has a clock of its own and may be behind a lock.
pub(crate) trait SsdAccess {
    fn decide<T>(&self, decision: impl FnOnce(&mut Ssd, Moment) -> T) -> T;
    /// The file to read `bytes` from, if they are stored and can be read now.
    fn find(&self, cache_key: &CacheKey, bytes: &Range<u64>) -> Option<FileNumber>;
    fn condition(&self) -> Condition;
}

#[derive(Clone, Copy, Debug)]
pub(crate) struct Condition {
    /// The same at every start, in whatever order the disks are given.
    pub id: u64,
    pub size: u64,
    pub can_read: bool,
    pub can_write: bool,
    /// How far behind its bandwidth it is, in any one coarse unit.
    pub backlog: u32,
}

impl Condition {
    /// Its draw for a title, by weighted rendezvous hashing. Each disk wins titles in proportion
    /// to its size, and adding one changes the winner of no others than those that it wins.
    fn draw(self, name: Name) -> f64 {
        let hash = XxHash3_64::oneshot_with_seed(self.id, &name.0.to_le_bytes());
        let uniform = ((hash >> 12) as f64 + 0.5) / (1u64 << 52) as f64;
        self.size as f64 / -uniform.ln()
    }
}

/// Where some bytes are.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Stored {
    pub disk: usize,
    pub file: FileNumber,
}

#[derive(Clone)]
pub(crate) struct Disks<S>(Vec<S>);

impl<S> FromIterator<S> for Disks<S> {
    fn from_iter<I: IntoIterator<Item = S>>(disks: I) -> Self {
        Self(disks.into_iter().collect())
    }
}

impl<S> std::ops::Deref for Disks<S> {
    type Target = [S];

    fn deref(&self) -> &[S] {
        &self.0
    }
}

/// Sorts them, and joins those that are no further apart than `gap`.
pub(crate) fn joined(mut runs: Vec<Range<u64>>, gap: u64) -> Vec<Range<u64>> {
    runs.sort_unstable_by_key(|run| run.start);
    runs.dedup_by(|next, run| {
        let touches = next.start <= run.end + gap;
        run.end = if touches { run.end.max(next.end) } else { run.end };
        touches
    });
    runs
}

pub(crate) fn length(runs: &[Range<u64>]) -> u64 {
    runs.iter().map(|run| run.end - run.start).sum()
}

impl<S: SsdAccess> Disks<S> {
    /// Puts a question to each policy, as far as the answers are taken.
    pub fn ask<T>(
        &self,
        mut question: impl FnMut(&mut Ssd, Moment) -> T,
    ) -> impl Iterator<Item = T> {
        self.iter().map(move |disk| disk.decide(&mut question))
    }

    pub fn tell(&self, news: impl FnMut(&mut Ssd, Moment)) {
        self.ask(news).for_each(drop);
    }

    fn idlest(&self, copies: impl Iterator<Item = Stored>) -> Option<Stored> {
        let backlog = |it: Stored| self[it.disk].condition().backlog;
        copies.reduce(|best, next| if backlog(next) < backlog(best) { next } else { best })
    }

    pub fn find(&self, cache_key: &CacheKey, bytes: &Range<u64>) -> Option<Stored> {
        let copy = |disk: usize| Some(Stored { disk, file: self[disk].find(cache_key, bytes)? });
        self.idlest((0..self.len()).filter_map(copy))
    }

    /// Counts a read. Returns where all of it is, and which bytes to offer once they are in RAM.
    pub fn visit(
        &self,
        cache_key: &CacheKey,
        visit: &Visit,
    ) -> (Option<Stored>, Option<Range<u64>>) {
        let (mut offer, mut is_settled) = (None, false);
        let copies = self.iter().enumerate().filter_map(|(number, disk)| {
            let Verdict { stored_in, offer: wanted } =
                disk.decide(|it, now| it.visit(now, cache_key, visit));
            if self.len() > 1 && !disk.condition().can_read {
                return None;
            }
            // It has the bytes, or it is their home and has refused them.
            is_settled |= wanted.is_none();
            offer = wanted;
            Some(Stored { disk: number, file: stored_in? })
        });
        (self.idlest(copies), offer.filter(|_| !is_settled))
    }

    /// The disk to offer a page to, unless one has it.
    pub fn home(&self, cache_key: &CacheKey, page: &Range<u64>) -> Option<&S> {
        if self.len() == 1 {
            return self.first();
        }
        let mut best = None;
        for disk in self.iter() {
            let condition = disk.condition();
            let (lacks, readiness) = disk
                .decide(|it, now| (it.lacks(cache_key, page), it.readiness(now, cache_key, page)));
            if !lacks && condition.can_read {
                return None;
            }
            let is_fit = condition.can_read && condition.can_write;
            let claim = (is_fit, readiness, condition.draw(cache_key.name));
            best = best.filter(|(other, _)| *other >= claim).or(Some((claim, disk)));
        }
        best.map(|(_, disk)| disk)
    }

    pub fn stored_runs(&self, cache_key: &CacheKey) -> Vec<Range<u64>> {
        joined(self.ask(|it, _| it.stored_runs(cache_key)).flatten().collect(), 0)
    }

    pub fn stored_bytes(&self, cache_key: &CacheKey) -> u64 {
        length(&self.stored_runs(cache_key))
    }

    /// How many of these bytes no disk has.
    pub fn missing(&self, cache_key: &CacheKey, bytes: &Range<u64>) -> u64 {
        let within =
            |run: &Range<u64>| run.end.min(bytes.end).saturating_sub(run.start.max(bytes.start));
        bytes.end - bytes.start - self.stored_runs(cache_key).iter().map(within).sum::<u64>()
    }

    /// Where the run that is stored from the title's start ends.
    pub fn stored_head(&self, cache_key: &CacheKey) -> u64 {
        self.stored_runs(cache_key).first().filter(|run| run.start == 0).map_or(0, |run| run.end)
    }

    /// The versions of a path that have segments. A disk that was away may have an old one.
    pub fn stored_versions(&self, name: Name) -> impl Iterator<Item = Version> {
        self.ask(move |it, _| it.stored_version(name)).flatten()
    }

    pub fn holds(&self, cache_key: &CacheKey) -> bool {
        self.stored_versions(cache_key.name).any(|version| version == cache_key.version)
    }

    pub fn pin_of(&self, cache_key: &CacheKey) -> Option<Pin> {
        self.ask(|it, _| it.pin_of(cache_key)).flatten().next()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn titles_are_drawn_by_size_and_a_new_disk_moves_only_its_own() {
        let disk = |size| Condition { id: size, size, can_read: true, can_write: true, backlog: 0 };
        let winner = |sizes: &[u64], name| {
            *sizes
                .iter()
                .max_by(|a, b| disk(**a).draw(name).total_cmp(&disk(**b).draw(name)))
                .unwrap()
        };
        let mut won = [0; 4];
        for name in (0..6000).map(Name) {
            let after = winner(&[1, 2, 3], name);
            assert!(after == 3 || after == winner(&[2, 1], name));
            won[after as usize] += 1;
        }
        assert_eq!(won.map(|count| (count + 100) / 200), [0, 5, 10, 15]);
    }
}
