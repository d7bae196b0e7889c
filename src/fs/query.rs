//! Finds out something of a file: from the catalog while that is fresh, then from the cache
//! directory, then from the origin, and from whatever was last known if the origin is away.

use std::path::Path;
use std::sync::Arc;
use std::time::Instant;

use super::calls::{Call, Calls};
use super::names::Names;
use super::saved::SavedMetadata;
use super::tables::Tables;
use crate::catalog::{Catalog, Inode, Known, Seen};
use crate::error::{Error, Result};
use crate::origin::Location;
use crate::policy::health::Patience;
use crate::threads::wait;

/// Whose word will do.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Trust {
    /// Whatever was last known. The origin is not asked.
    Memory,
    Cache,
    /// The origin's server alone.
    Server,
}

pub(super) trait Query: Clone + Send + 'static {
    type Value: Clone + Send;

    fn known(&self, catalog: &mut Catalog, inode: Inode) -> Option<Known<Self::Value>>;
    /// Puts what has been saved into the catalog.
    fn recall(&self, queries: &Queries, saved: &SavedMetadata, at: (Inode, &Location));
    /// Asks the origin, and records the answer.
    fn fetch(&self, queries: &Arc<Queries>, call: &Call, trust: Trust) -> Result<Self::Value>;
    /// What will do in an outage, if nothing is known.
    fn guess(&self, _: &Queries, _: Inode) -> Option<Self::Value> {
        None
    }
}

pub(super) struct Queries {
    pub names: Arc<Names>,
    pub calls: Arc<Calls>,
    pub serves_other_users: bool,
}

impl Queries {
    pub fn consult<Q: Query>(
        self: &Arc<Self>,
        (inode, trust): (Inode, Trust),
        query: Q,
        done: impl FnOnce(Result<Seen<Q::Value>>) + Send + 'static,
    ) {
        let known = query.known(&mut self.names.lock().catalog, inode);
        let Some(saved) = self.names.saved.as_ref().filter(|_| known.is_none()) else {
            return self.go_on((inode, trust), query, known, done);
        };
        let (asked, reader, this) = (query.clone(), Arc::clone(self), Arc::clone(self));
        let read = move |saved: &SavedMetadata| {
            reader
                .names
                .location(inode)
                .iter()
                .for_each(|at| asked.recall(&reader, saved, (inode, at)));
        };
        saved.consult(self.calls.origin.health.is_away(), read, move || {
            let known = query.known(&mut this.names.lock().catalog, inode);
            this.go_on((inode, trust), query, known, done);
        });
    }

    /// The same, blocking.
    pub fn wait<Q: Query>(
        self: &Arc<Self>,
        about: (Inode, Trust),
        query: Q,
    ) -> Result<Seen<Q::Value>> {
        wait(|done| self.consult(about, query, done))
    }

    fn go_on<Q: Query>(
        self: &Arc<Self>,
        (inode, trust): (Inode, Trust),
        query: Q,
        known: Option<Known<Q::Value>>,
        done: impl FnOnce(Result<Seen<Q::Value>>) + Send + 'static,
    ) {
        if trust == Trust::Memory {
            let last = |it: Known<_>| if it.is_fresh { it.seen } else { it.seen.expired() };
            return done(known.map(last).ok_or(Error::Away));
        }
        let known_at = known.as_ref().map(|known| known.seen.at);
        let last = match known.filter(|_| trust == Trust::Cache) {
            Some(Known { seen, is_fresh: true }) => return done(Ok(seen)),
            known => known.map(|known| known.seen.expired()),
        };
        let guess =
            (last.is_none() && trust == Trust::Cache).then(|| query.guess(self, inode)).flatten();
        let patience = match known_at {
            _ if guess.is_some() => Patience::Firm,
            _ if last.is_none() => Patience::Full,
            Some(at) if self.names.lock().catalog.nodes.has_changed_since(inode, at) => {
                Patience::Firm
            }
            _ => Patience::Brief,
        };
        let asked = query.clone();
        let fetch =
            move |this: &Arc<Self>, call: &Call| Ok(call.saw(asked.fetch(this, call, trust)?));
        self.calls.ask(self, (inode, patience), fetch, move |this, found| match found {
            Err(error) if error.is_outage() && trust == Trust::Cache => {
                // What was saved may have come meanwhile.
                let late = || query.known(&mut this.names.lock().catalog, inode);
                let guess = guess.map(|value| Seen { value, at: Instant::now() });
                done(
                    last.or_else(|| Some(late().map(|it| it.seen).or(guess)?.expired()))
                        .ok_or(error),
                );
            }
            found => done(found),
        });
    }

    /// Where to save something that was seen in this folder, if it is fit for that.
    pub fn saved_for<T>(
        &self,
        tables: &Tables,
        (folder, path): (Inode, &Path),
        seen: &Seen<T>,
    ) -> Option<&SavedMetadata> {
        let nodes = &tables.catalog.nodes;
        let is_fit = !nodes.is_invalidated(nodes.get(folder).ok()?, seen.at)
            && !tables.unsettled.contains_key(path);
        self.names.saved.as_deref().filter(|_| is_fit)
    }
}
