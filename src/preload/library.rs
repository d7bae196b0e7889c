//! The library as the predictor asks about it. It blocks.

use std::path::Path;
use std::sync::Arc;

use super::fill::Filler;
use crate::fs::Trust;
use crate::policy::predict::{Item, Library, Reach};
use crate::policy::ssd::CacheKey;

fn trust(reach: Reach) -> Trust {
    if reach == Reach::Memory { Trust::Memory } else { Trust::Cache }
}

pub(super) struct Listings<'a>(pub &'a Filler);

impl Library for Listings<'_> {
    fn list(&self, folder: &Path, reach: Reach) -> Option<Arc<[Item]>> {
        let folder = self.0.walker.find(folder, trust(reach)).ok()?;
        let listing = self.0.walker.list(&folder, trust(reach)).ok()?.value;
        let items = listing.entries.iter().filter_map(|listed| {
            let known = listed.known().filter(|it| it.is_file() || it.is_folder())?;
            Some(Item { name: listed.name.clone(), is_folder: known.is_folder() })
        });
        Some(items.collect())
    }

    fn cache_key(&self, file: &Path, reach: Reach) -> Option<CacheKey> {
        let found = self.0.walker.find(file, trust(reach)).ok()?.attributes;
        found.is_file().then(|| self.0.names.cache_key_at(file, &found))
    }
}
