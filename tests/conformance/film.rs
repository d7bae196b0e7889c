//! Films that are cheap to make and to check, as they must be in an emulated machine.

use std::ops::Range;
use std::path::PathBuf;

use crate::support;

/// A film repeats its pattern. This is a prime, so bytes that are out of place by whole pages
/// still differ from the right ones.
const PERIOD: u64 = 16_381;

#[derive(Clone)]
pub struct Film {
    pub name: PathBuf,
    pub size: u64,
    pattern: Vec<u8>,
}

impl Film {
    /// No two films have the same eight bytes at the same place.
    pub fn new(name: &str, size: u64) -> Self {
        Self { name: name.into(), size, pattern: support::Film::new(name, PERIOD).bytes(0..PERIOD) }
    }

    fn pieces(&self, mut range: Range<u64>) -> impl Iterator<Item = &[u8]> {
        std::iter::from_fn(move || {
            let skip = range.start % PERIOD;
            let length = (PERIOD - skip).min(range.end - range.start);
            range.start += length;
            (length > 0).then(|| &self.pattern[skip as usize..][..length as usize])
        })
    }

    pub fn bytes(&self, range: Range<u64>) -> Vec<u8> {
        Vec::from_iter(self.pieces(range)).concat()
    }

    /// Whether it has these bytes at this offset.
    pub fn has(&self, offset: u64, mut bytes: &[u8]) -> bool {
        let end = offset + bytes.len() as u64;
        (bytes.is_empty() || end <= self.size)
            && self.pieces(offset..end).all(|piece| bytes.split_off(..piece.len()) == Some(piece))
    }
}
