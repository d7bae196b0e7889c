//! A map that keeps the most recently used entries within a number of bytes.

use std::hash::Hash;

use lru::LruCache;

/// The table slot, the list links and the allocator's headers of one entry.
const OVERHEAD_BYTES: usize = 80;

pub(crate) struct Recent<K, V> {
    entries: LruCache<K, (V, usize)>,
    bytes: usize,
    most_bytes: usize,
}

impl<K: Hash + Eq, V> Recent<K, V> {
    pub fn new(most_bytes: usize) -> Self {
        Self { entries: LruCache::unbounded(), bytes: 0, most_bytes }
    }

    pub fn get(&mut self, key: &K) -> Option<&V> {
        self.entries.get(key).map(|(value, _)| value)
    }

    pub fn get_mut(&mut self, key: &K) -> Option<&mut V> {
        self.entries.get_mut(key).map(|(value, _)| value)
    }

    pub fn remove(&mut self, key: &K) {
        self.bytes -= self.entries.pop(key).map_or(0, |(_, bytes)| bytes);
    }

    /// The newest entry is kept even if it alone is over the limit.
    pub fn insert(&mut self, key: K, value: V, heap_bytes: usize) {
        let bytes = heap_bytes + size_of::<(K, V)>() + OVERHEAD_BYTES;
        self.bytes += bytes;
        self.bytes -= self.entries.put(key, (value, bytes)).map_or(0, |(_, old)| old);
        while self.bytes > self.most_bytes && self.entries.len() > 1 {
            self.bytes -= self.entries.pop_lru().map_or(0, |(_, (_, old))| old);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_least_recently_used_goes_when_the_bytes_run_out() {
        let mut recent = Recent::new(2500);
        for key in [1, 2, 1, 3] {
            recent.insert(key, (), 1000);
        }
        assert_eq!([1, 2, 3].map(|key| recent.get(&key).is_some()), [true, false, true]);
    }
}
