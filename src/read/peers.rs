//! Which copies may pass between this machine and the others of a cluster.

use std::num::NonZeroUsize;
use std::ops::Range;
use std::sync::Arc;

use lru::LruCache;
use parking_lot::Mutex;
use rustc_hash::FxHashSet;

use crate::cluster::Node;
use crate::policy::network::Tag;
use crate::policy::ssd::{CacheKey, Name};
use crate::ssd::Array;

const MOST_INVALID: NonZeroUsize = NonZeroUsize::new(16_384).unwrap();

/// A title under its own name and stamp, and the key that it is cached under.
pub(crate) type Known = (Tag, CacheKey);

/// Which copies with some stamp may be of other bytes.
#[derive(Clone, Copy, PartialEq)]
enum Invalid {
    All,
    /// A peer may have read the file while it was written here.
    Theirs,
}

/// Its locks are taken last, and alone.
pub(crate) struct Peers {
    pub node: Arc<Node>,
    /// The paths whose holdings may have changed.
    changed: Arc<Mutex<FxHashSet<Name>>>,
    /// The stamps of versions that have ended here. A peer's copy with such a stamp may be of the
    /// old bytes though the new have it too, as where times are coarse.
    invalid: Mutex<LruCache<u64, Invalid>>,
}

impl Peers {
    pub fn new(node: Arc<Node>, ssd: &Array) -> Self {
        let changed = Arc::<Mutex<FxHashSet<Name>>>::default();
        for tier in ssd.iter() {
            let changed = Arc::clone(&changed);
            tier.listen(move |name| _ = changed.lock().insert(name));
            tier.decide(|policy, _| policy.set_fetch_costs(node.clone()));
        }
        Self { node, changed, invalid: Mutex::new(LruCache::new(MOST_INVALID)) }
    }

    pub fn invalidate(&self, stamp: u64) {
        self.invalid.lock().put(stamp, Invalid::All);
    }

    /// The file has been written here, and what is cached of it from now on is right.
    pub fn written(&self, stamp: u64) {
        self.invalid.lock().put(stamp, Invalid::Theirs);
    }

    pub fn may_give(&self, tag: Tag) -> bool {
        self.invalid.lock().peek(&tag.stamp) != Some(&Invalid::All)
    }

    /// Another cache key now stands for this path.
    pub fn renamed(&self, name: Name) {
        self.changed.lock().insert(name);
    }

    /// The paths whose holdings may have changed since this was last asked.
    pub fn take_changed(&self) -> FxHashSet<Name> {
        std::mem::take(&mut self.changed.lock())
    }

    pub(super) fn has_holder(&self, tag: Tag, bytes: &Range<u64>) -> bool {
        self.node.has_holder(tag, bytes) && !self.invalid.lock().contains(&tag.stamp)
    }
}
