//! Names and attributes, as the mount shows them.

use std::ffi::{OsStr, OsString};
use std::sync::Arc;
use std::time::Duration;

use super::calls::{Call, Calls};
use super::entry::{Entry, Lookup, check_name, current};
use super::judge::Judge;
use super::lookups::{Name, Space};
use super::names::Names;
use super::query::{Queries, Trust};
use super::tables::Tables;
use crate::catalog::Inode;
use crate::error::{Error, Result};
use crate::origin::{Capacity, Question};
use crate::policy::change::Phase;
use crate::policy::health::Patience;
use crate::read::{Handle, Source};

/// So soon after a title has stopped playing, the kernel asks about it again.
const PLAYING_TTL: Duration = Duration::from_secs(1);

pub(crate) struct Browser {
    pub(super) names: Arc<Names>,
    pub(super) calls: Arc<Calls>,
    pub(super) queries: Arc<Queries>,
    pub(super) judge: Arc<Judge>,
}

impl Browser {
    pub fn look_up(
        self: &Arc<Self>,
        folder: Inode,
        name: &OsStr,
        done: impl FnOnce(Result<Lookup>) + Send + 'static,
    ) {
        if let Err(error) = check_name(name) {
            return done(Err(error));
        }
        self.calls.hear();
        self.find((folder, name.to_owned()), true, Box::new(done));
    }

    /// If it `may_wait`, an open file that has changed is shown only once its handles have caught up.
    fn find(
        self: &Arc<Self>,
        (folder, name): (Inode, OsString),
        may_wait: bool,
        done: Box<dyn FnOnce(Result<Lookup>) + Send>,
    ) {
        let this = Arc::clone(self);
        self.queries.consult((folder, Trust::Cache), Name(name.clone()), move |seen| {
            let (found, unjudged) = this.names.with(|tables| {
                let found = seen.and_then(|seen| tables.found(folder, &name, seen));
                let inode = found.ok().and_then(Lookup::entry).map(|it| it.inode);
                let nodes = &mut tables.catalog.nodes;
                let unjudged =
                    inode.filter(|&it| may_wait && nodes.get(it).is_ok_and(|it| it.awaits_verdict));
                (found, unjudged.inspect(|&inode| nodes.forget(inode, 1)))
            });
            let Some(inode) = unjudged else { return done(found) };
            let judge = move |this: &Arc<Self>, _: &Call| this.judge.await_verdict(inode);
            this.calls.ask(&this, (inode, Patience::Firm), judge, move |this, _| {
                this.find((folder, name), false, done)
            });
        });
    }

    pub fn attributes(
        self: &Arc<Self>,
        inode: Inode,
        handle: Option<Handle>,
        done: impl FnOnce(Result<Entry>) + Send + 'static,
    ) {
        if let Some(playing) = self.while_playing(inode) {
            return done(Ok(playing));
        }
        if let Some((handle, source)) =
            handle.and_then(|it| Some((it, self.judge.readers.source(it)?)))
        {
            let known = self.attributes_of(&source);
            if !known.ttl.is_zero() || source.phase() == Phase::Gone {
                return done(Ok(known));
            }
            let followed = Arc::clone(&source);
            let follow = move |this: &Arc<Self>, call: &Call| match followed.phase() {
                // Opening it to read may have to wait for the writer.
                Phase::Written => this.examine(call, Trust::Cache),
                _ => this.judge.revalidate(&followed),
            };
            return self.calls.ask(self, (inode, Patience::Brief), follow, move |this, _| {
                done(Ok(this.attributes_of(&this.judge.readers.source(handle).unwrap_or(source))));
            });
        }
        let known = current(&self.names.lock().catalog, inode);
        let Ok(Entry { ttl: Duration::ZERO, .. }) = known else { return done(known) };
        let examine = |this: &Arc<Self>, call: &Call| this.examine(call, Trust::Cache);
        self.calls.ask(self, (inode, Patience::Brief), examine, move |this, examined| {
            done(this.names.with(|Tables { catalog, .. }| {
                let node = catalog.nodes.get(inode)?;
                match examined {
                    // It has lost its name, but `fstat` must go on working.
                    Err(Error::Stale) if node.open_handles > 0 || node.is_deleted() => {}
                    Err(error) if !error.is_outage() => return Err(error),
                    _ => {}
                }
                current(catalog, inode)
            }));
        });
    }

    /// The attributes of a file that is left alone, if only their age speaks against them.
    fn while_playing(&self, inode: Inode) -> Option<Entry> {
        let Tables { catalog, files, .. } = &*self.names.lock();
        let (node, known) = (catalog.nodes.get(inode).ok()?, current(catalog, inode).ok()?);
        let is_left_alone = |(source, _): (&Arc<Source>, u32)| {
            // A reader that stays at the end may be waiting for more, as that of a recording does.
            let idle = self.names.cache.clock.now().since(source.last_played.load());
            let awaits_more = source.playing_at.load() >= source.title.size.0
                && (catalog.follows(node)
                    || self.names.ttl.is_some_and(|ttl| idle + PLAYING_TTL >= ttl));
            !awaits_more
                && source.vouches_for(known.attributes.stamp())
                && self.judge.leaves_alone(source)
        };
        let is_trusted = known.ttl.is_zero()
            && node.editors == 0
            && !node.is_growing()
            && !catalog.nodes.is_invalidated(node, node.attributes.at)
            && files.in_use(inode).map(is_left_alone).reduce(|a, b| a && b)?;
        is_trusted.then_some(Entry { ttl: PLAYING_TTL, ..known })
    }

    /// Asks the origin for a node's attributes.
    pub(super) fn examine(&self, call: &Call, trust: Trust) -> Result<()> {
        let (held, _) = self.calls.locate(call.inode)?;
        let tables = self.names.lock();
        let is_followed = tables.catalog.follows(tables.catalog.nodes.get(call.inode)?);
        drop(tables);
        let asks_server = is_followed || trust == Trust::Server;
        let found = if asks_server { held.attributes_from_server() } else { held.attributes() }?;
        self.names.with(|tables| {
            tables.catalog.nodes.update(call.inode, call.saw(found))?;
            if call.inode == Inode::ROOT {
                self.names.save_origin(tables, false);
            }
            Ok::<_, Error>(())
        })?;
        self.judge.await_verdict(call.inode)
    }

    /// The attributes of the version that a handle reads.
    fn attributes_of(&self, source: &Source) -> Entry {
        let (inode, generation, attributes) =
            (source.inode, source.generation, source.attributes());
        let known = current(&self.names.lock().catalog, inode).ok();
        let is_same = |it: &Entry| {
            source.phase() == Phase::Written || it.attributes.stamp() == attributes.stamp()
        };
        known.filter(is_same).unwrap_or(Entry {
            inode,
            generation,
            attributes,
            ttl: Duration::ZERO,
        })
    }

    pub fn answer(
        &self,
        inode: Inode,
        question: Question,
        done: impl FnOnce(Result<&[u8]>) + Send + 'static,
    ) {
        // Entering a folder asks this, and must work while the origin is away or asleep.
        let known = current(&self.names.lock().catalog, inode);
        if let Question::Access(mask) = question
            && known.is_ok_and(|it| it.attributes.plainly_allows(mask))
        {
            return done(Ok(&[]));
        }
        self.queries.consult((inode, Trust::Cache), question, move |seen| {
            done(seen.and_then(|seen| seen.value).as_deref().map_err(|error| *error));
        });
    }

    pub fn capacity(&self, inode: Inode, done: impl FnOnce(Result<Capacity>) + Send + 'static) {
        let top = self.names.lock().catalog.nodes.mount_point_of(inode);
        self.queries.consult((top, Trust::Cache), Space, move |seen| done(seen.map(|it| it.value)));
    }
}
