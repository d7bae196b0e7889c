//! The write budget: a cap on the bytes written in any 24 hours, after a one-time allowance
//! for the first fill.

use std::collections::VecDeque;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::ids::Moment;
use crate::units::KIB;

/// Spending is summed by slots of this length. A slot counts until a day after its end.
const SLOT: Duration = Duration::from_secs(15 * 60);
const SLOTS_A_DAY: u64 = 96;
/// Data may not take the last hundredth of the budget, or this much if that is more.
/// The index and the ledger then still have room to record what was stored.
const LEAST_HELD_BACK: u64 = 512 * KIB;

/// All that must survive a restart.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Spending {
    /// The largest size that the directory has had, and so all the allowance it ever got.
    granted: u64,
    allowance: u64,
    /// Slot numbers and their bytes, oldest first.
    slots: VecDeque<(u64, u64)>,
}

impl Spending {
    /// Whether a budget could have left it, so that no sum overflows.
    pub(crate) fn is_sane(&self) -> bool {
        self.slots.len() as u64 <= SLOTS_A_DAY + 1
            && self.slots.iter().is_sorted_by(|a, b| a.0 < b.0)
            && self.slots.iter().all(|&(slot, bytes)| slot < 1 << 32 && bytes < 1 << 56)
    }
}

/// What a charge was paid from, so that the unused part can be given back.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Receipt {
    allowance: u64,
    daily: u64,
    slot: u64,
}

#[derive(Debug)]
pub(crate) struct Budget {
    /// Bytes a day. `None` is no limit.
    limit: Option<u64>,
    spending: Spending,
    daily_sum: u64,
    charged: u64,
}

impl Budget {
    /// A directory that has grown gets the difference as a further allowance.
    pub fn new(limit: Option<u64>, size: u64, mut spending: Spending) -> Self {
        let growth = size.saturating_sub(spending.granted);
        spending.allowance = spending.allowance.saturating_add(growth).min(size);
        spending.granted = spending.granted.max(size);
        let daily_sum = spending.slots.iter().map(|&(_, bytes)| bytes).sum();
        Self { limit, spending, daily_sum, charged: 0 }
    }

    /// For a directory whose record is lost: assumes that everything has just been spent.
    pub fn exhaust(&mut self, now: Moment) {
        self.spending.allowance = 0;
        self.charge(now, self.limit.unwrap_or(0));
    }

    pub fn limit(&self) -> Option<u64> {
        self.limit
    }

    pub fn allowance(&self) -> u64 {
        self.spending.allowance
    }

    pub fn spending(&self) -> &Spending {
        &self.spending
    }

    /// Everything charged since this value was made, less refunds.
    pub fn charged(&self) -> u64 {
        self.charged
    }

    /// The bytes of the last 24 hours, apart from the allowance.
    pub fn spent(&mut self, now: Moment) -> u64 {
        while let Some(&(slot, bytes)) = self.spending.slots.front()
            && slot + SLOTS_A_DAY < slot_at(now)
        {
            self.spending.slots.pop_front();
            self.daily_sum -= bytes;
        }
        self.daily_sum
    }

    /// What may be written now, for any purpose.
    pub fn remaining(&mut self, now: Moment) -> u64 {
        let spent = self.spent(now);
        self.limit
            .map_or(u64::MAX, |limit| self.allowance().saturating_add(limit.saturating_sub(spent)))
    }

    pub fn held_back(&self) -> u64 {
        (self.limit.unwrap_or(0) / 100).max(LEAST_HELD_BACK)
    }

    pub fn remaining_for_data(&mut self, now: Moment) -> u64 {
        self.remaining(now).saturating_sub(self.held_back())
    }

    /// What the index may write, or a lease take. The rest is for the freeing of space, which
    /// cannot be refused.
    pub fn remaining_for_records(&mut self, now: Moment) -> u64 {
        self.remaining(now).saturating_sub(self.held_back() / 4)
    }

    /// The day's limit, or `None` while writes cost nothing.
    pub fn binding_limit(&self) -> Option<u64> {
        self.limit.filter(|_| self.allowance() == 0)
    }

    /// Records spending, whether or not there is room for it.
    pub fn charge(&mut self, now: Moment, bytes: u64) -> Receipt {
        self.spent(now);
        let allowance = bytes.min(self.spending.allowance);
        let (daily, mut slot) = (bytes - allowance, slot_at(now));
        self.spending.allowance -= allowance;
        match self.spending.slots.back_mut() {
            Some((last, sum)) if *last >= slot => (slot, *sum) = (*last, *sum + daily),
            _ => self.spending.slots.push_back((slot, daily)),
        }
        self.daily_sum += daily;
        self.charged += bytes;
        Receipt { allowance, daily, slot }
    }

    /// Corrects a charge to what was really written.
    pub fn settle(&mut self, now: Moment, receipt: Receipt, written: u64) {
        let paid = receipt.allowance + receipt.daily;
        if written >= paid {
            self.charge(now, written - paid);
            return;
        }
        let daily = (paid - written).min(receipt.daily);
        if let Some((_, sum)) =
            self.spending.slots.iter_mut().rfind(|(slot, _)| *slot == receipt.slot)
        {
            *sum -= daily;
            self.daily_sum -= daily;
        }
        self.spending.allowance += paid - written - daily;
        self.charged -= paid - written;
    }
}

fn slot_at(now: Moment) -> u64 {
    now.0.as_secs() / SLOT.as_secs()
}

#[cfg(test)]
mod tests {
    use rand::rngs::Xoshiro256PlusPlus;
    use rand::{RngExt, SeedableRng};

    use super::*;

    const DAY: u64 = 86_400;

    fn at(seconds: u64) -> Moment {
        Moment(Duration::from_secs(seconds))
    }

    #[test]
    fn no_day_ever_passes_the_limit_across_restarts() {
        let mut rng = Xoshiro256PlusPlus::seed_from_u64(3);
        let mut budget = Budget::new(Some(1000), 0, Spending::default());
        let (mut now, mut writes) = (0, Vec::new());
        for _ in 0..3000 {
            now += rng.random_range(0..2000);
            let bytes = rng.random_range(1..200);
            if bytes <= budget.remaining(at(now)) {
                let (receipt, written) =
                    (budget.charge(at(now), bytes), rng.random_range(0..=bytes));
                budget.settle(at(now), receipt, written);
                writes.push((now, written));
            }
            let last_day = writes.iter().filter(|&&(then, _)| now - then <= DAY);
            assert!(last_day.map(|&(_, bytes)| bytes).sum::<u64>() <= 1000);
            if rng.random_bool(0.1) {
                budget = Budget::new(Some(1000), 0, budget.spending().clone());
            }
        }
        let total: u64 = writes.iter().map(|&(_, bytes)| bytes).sum();
        assert!(total > 900 * (now / DAY), "the budget went unused: {total}");
    }

    #[test]
    fn the_allowance_is_given_once_and_only_growth_adds_to_it() {
        let mut budget = Budget::new(Some(10), 100, Spending::default());
        budget.charge(at(0), 104);
        assert_eq!((budget.remaining(at(DAY)), budget.remaining(at(DAY + 900))), (6, 10));
        let allowances = [50, 100, 130].map(|size| {
            budget = Budget::new(Some(10), size, budget.spending().clone());
            budget.allowance()
        });
        assert_eq!(allowances, [0, 0, 30]);
    }
}
