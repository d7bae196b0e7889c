//! Checksums. They live in the index, and only those in use are in memory.
//!
//! Each binds its title, version and offset. So whatever goes wrong with the files or the
//! index, and in whatever order, the outcome is a mismatch and never a wrong byte.

use std::sync::Arc;
use std::sync::atomic::{AtomicU32, Ordering::Relaxed};

use rustc_hash::FxHashMap;
use twox_hash::XxHash3_64;

use crate::policy::ssd::{CacheKey, FileNumber, Layout, SegmentId};
use crate::recent::Recent;

/// Each checksum covers this much. A small read is checked by its whole sectors, and at
/// 16 KiB the check alone made random reads a third slower.
pub(crate) const SECTOR: u64 = 4096;
pub(super) const SUM_BYTES: u64 = size_of::<u32>() as u64;
const CACHED_BYTES: usize = 4 << 20;

/// The checksums of one segment. Zero stands for a sector that is absent.
#[derive(Clone)]
pub(super) struct Sums(Arc<[AtomicU32]>);

impl Sums {
    /// From runs of a first sector, a count and so many sums. What makes no sense is absent.
    pub fn decode(segment_bytes: u64, encoded: &[u8]) -> Self {
        let sums = Self((0..segment_bytes.div_ceil(SECTOR)).map(|_| AtomicU32::new(0)).collect());
        let mut words = encoded.as_chunks().0.iter().map(|word| u32::from_le_bytes(*word));
        while let (Some(first), Some(count)) = (words.next(), words.next()) {
            let slots = sums.0.iter().skip(first as usize).take(count as usize);
            slots.zip(&mut words).for_each(|(slot, sum)| slot.store(sum, Relaxed));
        }
        sums
    }

    pub fn encode(&self) -> Vec<u8> {
        let sums: Vec<u32> = self.0.iter().map(|sum| sum.load(Relaxed)).collect();
        let (mut words, mut first) = (Vec::new(), 0);
        for run in sums.chunk_by(|a, b| (*a == 0) == (*b == 0)) {
            if run[0] != 0 {
                words.extend([first, run.len() as u32]);
                words.extend(run);
            }
            first += run.len() as u32;
        }
        words.into_iter().flat_map(u32::to_le_bytes).collect()
    }

    /// Each sector's slot, and the checksum of its bytes in `data`.
    fn pairs(
        &self,
        layout: Layout,
        cache_key: &CacheKey,
        offset: u64,
        data: &[u8],
    ) -> impl Iterator<Item = (Option<&AtomicU32>, u32)> {
        let CacheKey { name, version, .. } = *cache_key;
        let segment_bytes = layout.segment.page_bytes();
        data.chunks(SECTOR as usize).zip((offset..).step_by(SECTOR as usize)).map(
            move |(sector, offset)| {
                let identity = [name.0, version.inode, version.stamp, offset].map(u64::to_le_bytes);
                let sum = crc_fast::crc32_iscsi(sector)
                    ^ XxHash3_64::oneshot(identity.as_flattened()) as u32;
                (self.0.get((offset % segment_bytes / SECTOR) as usize), sum.max(1))
            },
        )
    }

    /// `data` is whole sectors of this segment, from `offset` in the title.
    pub fn record(&self, layout: Layout, cache_key: &CacheKey, offset: u64, data: &[u8]) {
        for (slot, sum) in self.pairs(layout, cache_key, offset, data) {
            // Sums that were loaded under a damaged size may be too few. Reads then miss.
            slot.inspect(|slot| slot.store(sum, Relaxed));
        }
    }

    pub fn verify(&self, layout: Layout, cache_key: &CacheKey, offset: u64, data: &[u8]) -> bool {
        self.pairs(layout, cache_key, offset, data)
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
        const SIZE: u64 = 16 * SECTOR - 2;
        let layout = Layout {
            block: Geometry::new(Bytes(SECTOR)),
            segment: Geometry::new(Bytes(8 * SECTOR)),
        };
        let it = CacheKey {
            name: Name(1),
            folder: Name(0),
            version: Version { inode: 2, stamp: 3, size: Bytes(SIZE) },
        };
        let (data, last) = ([7; 2 * SECTOR as usize], [8; SECTOR as usize - 2]);
        let sums = Sums::decode(8 * SECTOR, &[]);
        sums.record(layout, &it, 9 * SECTOR, &data);
        sums.record(layout, &it, 15 * SECTOR, &last);
        let sums = Sums::decode(8 * SECTOR, &sums.encode());
        assert!(
            sums.verify(layout, &it, 9 * SECTOR, &data)
                && sums.verify(layout, &it, 15 * SECTOR, &last)
        );
        let mut flipped = data;
        flipped[5000] ^= 1;
        for (cache_key, sector, data) in [
            (it, 9, flipped),
            (it, 1, data),
            (it, 12, [0; _]),
            (CacheKey { name: Name(9), ..it }, 9, data),
            (CacheKey { version: Version { stamp: 9, ..it.version }, ..it }, 9, data),
        ] {
            assert!(!sums.verify(layout, &cache_key, sector * SECTOR, &data));
        }
        assert_eq!(Sums::decode(8 * SECTOR, &[0xff; 99]).encode(), [0u8; 0]);
    }

    #[test]
    fn fuzz_sums() {
        crate::fuzz::fuzz(&[&[1, 2, 7, 8, 5, 1, 9].map(u32::to_le_bytes).concat()], |input| {
            let encoded = Sums::decode(8 * SECTOR, input).encode();
            assert_eq!(Sums::decode(8 * SECTOR, &encoded).encode(), encoded);
        });
    }
}
