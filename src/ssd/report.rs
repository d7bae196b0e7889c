//! The SSD tier's part of a [`Status`](crate::Status).

use std::sync::atomic::Ordering;

use super::Tier;
use crate::policy::ssd::{Edition, Partition, Refusal};
use crate::status::{BudgetStatus, PartitionStatus, SsdStatus};
use crate::text::printable;

impl Tier {
    pub fn written_bytes(&self) -> u64 {
        self.written.load(Ordering::Relaxed)
    }

    /// Why it lacks some of the title: a key of [`Coverage::missing_bytes`](crate::Coverage).
    pub fn why_missing(&self, edition: &Edition) -> &'static str {
        let (last, stored) =
            self.decide(|it, _| (it.last_version(edition.name), it.stored_bytes(edition)));
        match (last, self.fates.lock().peek(&edition.name)) {
            (Some((version, _)), _) if version != edition.version => "changed",
            (_, Some(fate)) => fate,
            (Some((_, true)), None) if stored == 0 => "not_kept",
            _ => "not_read",
        }
    }

    pub fn status(&self) -> SsdStatus {
        let (damaged, last_error) = self.health.report();
        let healthy = self.health.can_read() && self.health.can_write();
        let has_notes = self.has_pending_notes();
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
                    || has_notes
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
                healthy,
                damaged,
                last_error,
            }
        })
    }
}
