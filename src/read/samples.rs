//! Hashes of the first and the furthest bytes that have been seen of an open file. A file that is
//! longer and still has both has been appended to, and not written afresh.

use std::ops::Range;

use twox_hash::XxHash3_64;

use crate::error::Result;
use crate::origin::OriginFile;

/// A muxer that finishes a file patches its header, which is within this.
const FIRST_BYTES: usize = 16 << 10;
/// It is taken of every read that plays on.
const LAST_BYTES: usize = 512;

#[derive(Clone, Debug)]
struct Sample {
    bytes: Range<u64>,
    hash: u64,
}

impl Sample {
    fn of(offset: u64, data: &[u8]) -> Option<Self> {
        Some(Self { bytes: offset..offset + data.len() as u64, hash: XxHash3_64::oneshot(data) })
    }
}

#[derive(Clone, Debug, Default)]
pub(crate) struct Samples {
    first: Option<Sample>,
    last: Option<Sample>,
    /// They were taken while the file was being written, and serve only until there are others.
    is_outdated: bool,
}

impl Samples {
    /// Blocks on the origin.
    pub fn of_head(file: &OriginFile) -> Result<Self> {
        Ok(Self { first: Sample::of(0, &file.read(&(0..FIRST_BYTES as u64))?), ..Self::default() })
    }

    /// Whether any byte ties the handles to their version.
    pub fn is_begun(&self) -> bool {
        self.first.is_some()
    }

    /// The first alone, if it is of this version.
    pub fn head(&self) -> Self {
        Self { first: self.first.clone().filter(|_| !self.is_outdated), ..Self::default() }
    }

    /// The furthest alone.
    pub fn tail(&self) -> Self {
        Self { first: self.last.clone(), ..Self::default() }
    }

    pub fn outdated(self) -> Self {
        Self { is_outdated: true, ..self }
    }

    pub fn inherit(&mut self, earlier: Self) {
        if self.first.is_none() {
            *self = earlier;
        }
    }

    /// These parts lie one after another from `offset`.
    pub fn take(&mut self, offset: u64, parts: &[&[u8]]) {
        let (Some(first @ [_, ..]), Some(last)) = (parts.first(), parts.last()) else { return };
        if self.is_outdated {
            *self = Self::default();
        }
        if self.first.as_ref().is_none_or(|it| offset < it.bytes.start) {
            self.first = Sample::of(offset, &first[..first.len().min(FIRST_BYTES)]);
        }
        let end = offset + parts.iter().map(|part| part.len() as u64).sum::<u64>();
        if self.last.as_ref().is_none_or(|it| end > it.bytes.end) {
            let last = &last[last.len().saturating_sub(LAST_BYTES)..];
            self.last = Sample::of(end - last.len() as u64, last);
        }
    }

    /// Whether there are any, and the file still has them. Blocks on the origin.
    pub fn are_in(&self, file: &OriginFile) -> Result<bool> {
        for Sample { bytes, hash } in self.first.iter().chain(&self.last) {
            if XxHash3_64::oneshot(&file.read(bytes)?) != *hash {
                return Ok(false);
            }
        }
        Ok(self.first.is_some())
    }
}
