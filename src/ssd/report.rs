//! The SSD tier's part of a [`Status`](crate::Status).

use std::sync::atomic::Ordering;

use super::{Array, BudgetStatus, PartitionStatus, SsdStatus, Tier};
use crate::policy::ssd::{CacheKey, Partition, Refusal};
use crate::text::printable;

impl Array {
    /// Why it lacks some of the title: a key of [`Coverage::missing_bytes`](crate::Coverage).
    pub fn why_missing(&self, cache_key: &CacheKey) -> &'static str {
        let vagueness =
            |cause: &&str| ["changed", "not_read", "not_kept"].iter().position(|it| it == cause);
        let causes = self.iter().map(|tier| tier.why_missing(cache_key));
        causes.min_by_key(vagueness).unwrap_or("no_ssd")
    }
}

impl SsdStatus {
    /// Both disks as one, under the name of the first.
    pub(crate) fn and(mut self, other: &Self) -> Self {
        let both = |a: Option<u64>, b: Option<u64>| Some(a?.saturating_add(b?));
        self.size_bytes += other.size_bytes;
        self.used_bytes += other.used_bytes;
        self.segments += other.segments;
        self.filling_pages += other.filling_pages;
        self.unsaved |= other.unsaved;
        for (sum, part) in
            [(&mut self.primary, &other.primary), (&mut self.secondary, &other.secondary)]
        {
            sum.size_bytes += part.size_bytes;
            sum.used_bytes += part.used_bytes;
        }
        self.pinned_bytes += other.pinned_bytes;
        self.budget.daily_bytes = both(self.budget.daily_bytes, other.budget.daily_bytes);
        self.budget.remaining_bytes =
            both(self.budget.remaining_bytes, other.budget.remaining_bytes);
        self.budget.spent_bytes += other.budget.spent_bytes;
        self.budget.first_fill_bytes += other.budget.first_fill_bytes;
        for (cause, bytes) in &other.rejected_bytes {
            *self.rejected_bytes.entry(cause.clone()).or_default() += bytes;
        }
        self.bandwidth = both(self.bandwidth, other.bandwidth);
        self.read_bytes += other.read_bytes;
        self.copied_bytes += other.copied_bytes;
        self.healthy &= other.healthy;
        self.damaged += other.damaged;
        self.last_error = self.last_error.or_else(|| other.last_error.clone());
        self
    }

    /// Of a directory that could not be started.
    pub(crate) fn left_out((directory, error): &super::array::Failure) -> Self {
        let budget =
            BudgetStatus { daily_bytes: Some(0), remaining_bytes: Some(0), ..Default::default() };
        let (directory, last_error) = (printable(directory), Some(error.to_string()));
        Self { directory, last_error, budget, bandwidth: Some(0), ..Self::default() }
    }
}

impl Tier {
    pub fn written_bytes(&self) -> u64 {
        self.written.load(Ordering::Relaxed)
    }

    fn why_missing(&self, cache_key: &CacheKey) -> &'static str {
        let (last, stored) =
            self.decide(|it, _| (it.last_version(cache_key.name), it.stored_bytes(cache_key)));
        match (last, self.fates.lock().peek(&cache_key.name)) {
            (Some((version, _)), _) if version != cache_key.version => "changed",
            (_, Some(fate)) => fate,
            (Some((_, true)), None) if stored == 0 => "not_kept",
            _ => "not_read",
        }
    }

    pub fn status(&self) -> SsdStatus {
        let (damaged, last_error) = self.health.report();
        let healthy = self.health.can_read() && self.health.can_write();
        let has_metadata = self.has_pending_metadata();
        let load = self.load.state.lock();
        let (bandwidth, read_bytes, copied_bytes) =
            (load.bandwidth, load.read_bytes, load.copied_bytes);
        drop(load);
        self.decide(|policy, now| {
            let partition = |which| PartitionStatus {
                size_bytes: policy.share(which),
                used_bytes: policy.used(which),
            };
            let (primary, secondary) =
                (partition(Partition::Primary), partition(Partition::Secondary));
            let budget = &mut policy.budget;
            let spent_bytes = budget.spent(now);
            let budget = BudgetStatus {
                daily_bytes: budget.limit(),
                spent_bytes,
                remaining_bytes: budget.limit().map(|limit| limit.saturating_sub(spent_bytes)),
                first_fill_bytes: budget.allowance(),
            };
            SsdStatus {
                directory: printable(&self.directory.path),
                policy: self.policy_name.clone(),
                size_bytes: self.size,
                used_bytes: policy.used_in_all(),
                segment_bytes: self.layout.segment.page_bytes(),
                segments: policy.segment_count() as u64,
                filling_pages: policy.fills_under_way() as u64,
                unsaved: policy.has_pressing_rows()
                    || has_metadata
                    || self.is_committing.load(Ordering::SeqCst),
                primary,
                secondary,
                pins: Default::default(),
                pin_error: None,
                pinned_bytes: policy.used(Partition::Pinned),
                budget,
                rejected_bytes: Refusal::ALL
                    .iter()
                    .map(|&(why, name)| (name.into(), policy.refused[why as usize]))
                    .collect(),
                half_life_seconds: policy.half_life(),
                bandwidth,
                read_bytes,
                copied_bytes,
                healthy,
                damaged,
                last_error,
            }
        })
    }
}
