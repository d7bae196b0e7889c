//! Which pages of one title are in RAM. They lie in runs, so a bit for each keeps the tree tiny.

use std::collections::BTreeMap;
use std::collections::btree_map::Entry;
use std::ops::Range;

/// The bits of each 64 pages. No word is zero.
#[derive(Default)]
pub(super) struct PageSet(BTreeMap<u64, u64>);

impl PageSet {
    pub fn insert(&mut self, page: u64) {
        *self.0.entry(page / 64).or_default() |= 1 << (page % 64);
    }

    pub fn remove(&mut self, page: u64) {
        if let Entry::Occupied(mut word) = self.0.entry(page / 64) {
            *word.get_mut() &= !(1 << (page % 64));
            if *word.get() == 0 {
                word.remove();
            }
        }
    }

    pub fn last_in(&self, pages: Range<u64>) -> Option<u64> {
        let limit = pages.end.checked_sub(1).filter(|&limit| limit >= pages.start)?;
        let highest = |(&at, word): (&u64, u64)| Some(64 * at + u64::from(word.checked_ilog2()?));
        let (at, mask) = (limit / 64, u64::MAX >> (63 - limit % 64));
        let near = self.0.get(&at).and_then(|word| highest((&at, word & mask)));
        let found = near.or_else(|| {
            let earlier = self.0.last_key_value().filter(|(last, _)| **last < at);
            let (at, &word) = earlier.or_else(|| self.0.range(..at).next_back())?;
            highest((at, word))
        });
        found.filter(|&page| page >= pages.start)
    }

    pub fn first_in(&self, pages: Range<u64>) -> Option<u64> {
        let start = Some(pages.start).filter(|&start| start < pages.end)?;
        let lowest =
            |at: u64, word: u64| (word != 0).then(|| 64 * at + u64::from(word.trailing_zeros()));
        let (at, mask) = (start / 64, u64::MAX << (start % 64));
        let near = self.0.get(&at).and_then(|word| lowest(at, word & mask));
        let found = near
            .or_else(|| self.0.range(at + 1..).next().and_then(|(&at, &word)| lowest(at, word)));
        found.filter(|&page| page < pages.end)
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use rand::rngs::Xoshiro256PlusPlus;
    use rand::{RngExt, SeedableRng};

    use super::*;

    #[test]
    fn it_agrees_with_a_plain_set() {
        let mut rng = Xoshiro256PlusPlus::seed_from_u64(1);
        let (mut set, mut plain) = (PageSet::default(), BTreeSet::new());
        for _ in 0..20_000 {
            let page = rng.random_range(0..400);
            if rng.random_bool(0.03) {
                set.insert(page);
                plain.insert(page);
            } else {
                set.remove(page);
                plain.remove(&page);
            }
            let pages = page..page + rng.random_range(0..200);
            assert_eq!(set.first_in(pages.clone()), plain.range(pages.clone()).next().copied());
            assert_eq!(set.last_in(pages.clone()), plain.range(pages).next_back().copied());
        }
    }
}
