//! Checksums of blocks. They live in the index, and only those in use are in memory.
//!
//! Each binds its title, version and offset. So whatever goes wrong with the files or the
//! index, and in whatever order, the outcome is a mismatch and never a wrong byte.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use rustc_hash::FxHashMap;
use twox_hash::XxHash3_64;

use crate::policy::ssd::{Edition, FileNumber, Layout, SegmentId};
use crate::recent::Recent;

const CACHED_BYTES: usize = 2 << 20;

/// Never zero, which stands for a block that is absent.
fn checksum(edition: &Edition, offset: u64, block: &[u8]) -> u64 {
    let Edition { name, version } = edition;
    let identity = [name.0, version.inode, version.stamp, offset].map(u64::to_le_bytes);
    XxHash3_64::oneshot_with_seed(XxHash3_64::oneshot(identity.as_flattened()), block).max(1)
}

/// The checksums of one segment.
#[derive(Clone)]
pub(super) struct Sums(Arc<[AtomicU64]>);

impl Sums {
    /// From runs of a first block, a count and so many sums. What makes no sense is absent.
    pub fn decode(blocks: usize, encoded: &[u8]) -> Self {
        let sums = Self((0..blocks).map(|_| AtomicU64::new(0)).collect());
        let mut words = encoded.as_chunks().0.iter().map(|word| u64::from_le_bytes(*word));
        while let Some(run) = words.next() {
            let slots = sums.0.iter().skip(run as u32 as usize).take((run >> 32) as usize);
            slots.zip(&mut words).for_each(|(slot, sum)| slot.store(sum, Relaxed));
        }
        sums
    }

    pub fn encode(&self) -> Vec<u8> {
        let sums: Vec<u64> = self.0.iter().map(|sum| sum.load(Relaxed)).collect();
        let (mut words, mut first) = (Vec::new(), 0);
        for run in sums.chunk_by(|a, b| (*a == 0) == (*b == 0)) {
            if run[0] != 0 {
                words.push(first | (run.len() as u64) << 32);
                words.extend(run);
            }
            first += run.len() as u64;
        }
        words.into_iter().flat_map(u64::to_le_bytes).collect()
    }

    fn pairs<'a>(
        &'a self,
        layout: Layout,
        edition: &'a Edition,
        offset: u64,
        data: &'a [u8],
    ) -> impl Iterator<Item = (Option<&'a AtomicU64>, u64)> {
        let size = layout.block.page_bytes();
        let blocks = layout.blocks(&(offset..offset + data.len() as u64));
        blocks.zip(data.chunks(size as usize)).zip(0..).map(move |((slot, block), n)| {
            (self.0.get(slot), checksum(edition, offset + n * size, block))
        })
    }

    /// `data` is whole blocks of this segment, from `offset` in the title.
    pub fn record(&self, layout: Layout, edition: &Edition, offset: u64, data: &[u8]) {
        for (slot, sum) in self.pairs(layout, edition, offset, data) {
            slot.expect("a block of this segment").store(sum, Relaxed);
        }
    }

    pub fn verify(&self, layout: Layout, edition: &Edition, offset: u64, data: &[u8]) -> bool {
        self.pairs(layout, edition, offset, data)
            .all(|(slot, sum)| slot.is_some_and(|slot| slot.load(Relaxed) == sum))
    }
}

pub(super) type SegmentKey = (FileNumber, SegmentId);

pub(super) struct SumTable {
    /// Those that the index lacks, each with the number of its last change.
    unsaved: FxHashMap<SegmentKey, (Sums, u64)>,
    saved: Recent<SegmentKey, Sums>,
    changes: u64,
}

impl Default for SumTable {
    fn default() -> Self {
        Self { unsaved: FxHashMap::default(), saved: Recent::new(CACHED_BYTES), changes: 0 }
    }
}

impl SumTable {
    pub fn get(&mut self, key: SegmentKey) -> Option<Sums> {
        self.unsaved.get(&key).map(|(sums, _)| sums).or_else(|| self.saved.get(&key)).cloned()
    }

    /// Keeps sums that were read from the index, unless others have turned up meanwhile.
    pub fn loaded(&mut self, key: SegmentKey, sums: Sums) -> Sums {
        self.get(key).unwrap_or_else(|| {
            self.saved.insert(key, sums.clone(), size_of_val(&*sums.0));
            sums
        })
    }

    pub fn changed(&mut self, key: SegmentKey, sums: Sums) {
        self.changes += 1;
        self.saved.remove(&key);
        self.unsaved.insert(key, (sums, self.changes));
    }

    pub fn unsaved(&self, key: SegmentKey) -> Option<(Sums, u64)> {
        self.unsaved.get(&key).cloned()
    }

    /// The index has them as of that change.
    pub fn saved(&mut self, key: SegmentKey, change: u64) {
        if let Some((sums, _)) = self.unsaved(key).filter(|&(_, last)| last == change) {
            self.unsaved.remove(&key);
            self.loaded(key, sums);
        }
    }

    pub fn discard(&mut self, doomed: impl Fn(SegmentKey) -> bool) {
        self.unsaved.retain(|&key, _| !doomed(key));
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::policy::Geometry;
    use crate::policy::ssd::{Name, Version};
    use crate::units::Bytes;

    #[test]
    fn a_sum_survives_encoding_and_binds_title_version_and_offset() {
        let layout = Layout { block: Geometry::new(Bytes(4)), segment: Geometry::new(Bytes(32)) };
        let it =
            Edition { name: Name(1), version: Version { inode: 2, stamp: 3, size: Bytes(62) } };
        let sums = Sums::decode(8, &[]);
        sums.record(layout, &it, 36, b"abcdefgh");
        sums.record(layout, &it, 60, b"ij");
        let sums = Sums::decode(8, &sums.encode());
        assert!(sums.verify(layout, &it, 36, b"abcdefgh") && sums.verify(layout, &it, 60, b"ij"));
        let (renamed, changed) =
            (Edition { name: Name(9), ..it }, Version { stamp: 9, ..it.version });
        for (edition, offset, data) in [
            (it, 36, b"abce"),
            (it, 4, b"abcd"),
            (it, 32, b"\0\0\0\0"),
            (renamed, 36, b"abcd"),
            (Edition { version: changed, ..it }, 36, b"abcd"),
        ] {
            assert!(!sums.verify(layout, &edition, offset, data));
        }
        assert_eq!(Sums::decode(8, &[0xff; 99]).encode(), [0u8; 0]);
    }
}
