//! Recovery after a crash: gives back the blocks that were written and never indexed.
//! It runs in the background, before the first fill.

use std::io;

use rustc_hash::FxHashMap;
use rustix::fs::{SeekFrom, seek};

use super::Tier;
use super::directory::private_file;
use crate::policy::ssd::{FileNumber, Name};

/// The owner of each file that the index knew at the start.
pub(super) struct Sweep(pub FxHashMap<FileNumber, Name>);

impl Sweep {
    pub fn run(&self, tier: &Tier) -> io::Result<()> {
        tier.directory.set_up()?;
        for file in tier.directory.title_files()? {
            let file = file?;
            let Some(&name) = self.0.get(&file) else {
                tier.remove_file(file)?;
                continue;
            };
            let gaps = tier.policy.lock().gaps(name, file);
            let trim = || {
                let open = private_file().open(tier.directory.title_file(file))?;
                let has_data = |gap: &&std::ops::Range<u64>| {
                    seek(&open, SeekFrom::Data(gap.start)).is_ok_and(|at| at < gap.end)
                };
                gaps.iter().filter(has_data).try_for_each(|gap| tier.punch(&open, gap))
            };
            if !gaps.is_empty() && trim().is_err() {
                tier.decide(|policy, _| policy.lost(name, file, None));
                tier.remove_file(file)?;
            }
        }
        Ok(())
    }
}
