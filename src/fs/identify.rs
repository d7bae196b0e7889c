//! Finds out what has become of an open file: whether it is still the one that its name leads to,
//! and what its attributes are. Everything here blocks on the origin.

use std::path::Path;
use std::sync::Arc;
use std::time::{Duration, Instant};

use super::calls::Calls;
use crate::error::{Error, Result};
use crate::origin::{Attributes, OriginFile, Place, Sameness, Tree};
use crate::policy::change::{Change, Phase, Sighting, Stability};
use crate::read::Source;

/// An append moves the mtime before the size, and so looks like an overwrite for a moment.
const SECOND_LOOKS: [Duration; 3] =
    [Duration::from_millis(2), Duration::from_millis(10), Duration::from_millis(50)];
/// A file that keeps changing is compared with the one that has its name this often.
const COMPARISON_INTERVAL: Duration = Duration::from_secs(2);
const WRITE_PAUSE: Duration = Duration::from_millis(20);
const MOST_WRITE_PAUSES: u32 = 25;
const BLOCK_BYTES: usize = 4096;

pub(super) enum Finding {
    /// It has these attributes, and is to be read through this descriptor.
    Found(Arc<OriginFile>, Attributes, Option<Place>),
    /// The origin can no longer describe it. Its descriptor may still read it.
    Detached,
}

pub(super) struct Identifier<'a> {
    calls: &'a Calls,
    source: &'a Source,
    old: Attributes,
}

impl<'a> Identifier<'a> {
    pub fn new(calls: &'a Calls, source: &'a Source) -> Self {
        Self { calls, source, old: source.attributes() }
    }

    pub fn by_descriptor(&self, file: Arc<OriginFile>) -> Result<Finding> {
        if file.filesystem.reads_by_path() {
            // rclone looks at its remote only when it is asked for a name.
            self.calls.origin.tree.occupant(&self.calls.names.location(self.source.inode)?.path)?;
        }
        let own = self.describe(&file)?;
        let is_plain = |own: &Attributes| {
            !file.filesystem.goes_by_path()
                || own.stamp() == self.old.stamp() && !file.is_adrift() && !self.awaits_verdict()
        };
        match own {
            Some(own) if is_plain(&own) => Ok(found(file, own)),
            None if !file.filesystem.goes_by_path() => match self.by_name() {
                // An NFSv4 server goes on reading a deleted file that it will not describe.
                Err(Error::Stale) if file.read(&(0..1)).is_ok() => Ok(Finding::Detached),
                found => found,
            },
            own => self.against_its_name(file, own),
        }
    }

    /// For a descriptor that has given this error, and may be of a session that has ended.
    pub fn after_failure(&self, file: Arc<OriginFile>, error: Error) -> Result<Finding> {
        let found = match file.filesystem.reads_by_path() {
            true => self.describe(&file).and_then(|own| self.against_its_name(file.clone(), own)),
            false => self.by_descriptor(Arc::clone(&file)),
        };
        match found {
            Ok(Finding::Found(same, new, place))
                if Arc::ptr_eq(&same, &file) && new.stamp() == self.old.stamp() =>
            {
                match self.by_name() {
                    // It has lost its name, so the descriptor is all that there is.
                    Err(Error::Stale) | Ok(Finding::Detached) if error.is_outage() => {
                        Ok(Finding::Found(file, new, place))
                    }
                    found => found,
                }
            }
            Err(error) if error.is_outage() => self.by_name(),
            found => found,
        }
    }

    /// For a file that has no descriptor, or one that has gone bad.
    pub fn by_name(&self) -> Result<Finding> {
        let (held, _) = match self.calls.locate(self.source.inode) {
            Err(Error::Stale) => return self.twin(),
            located => located?,
        };
        let file = Arc::new(OriginFile::open(&held)?);
        let Some(new) = self.describe(&file)? else { return self.twin() };
        // With no descriptor to compare, a changed file may as well be a successor.
        let has_token = new.token.is_some() && new.token == self.old.token;
        let is_held = || self.calls.names.lock().files.may_write(self.source.inode);
        let is_it = !new.filesystem.goes_by_path()
            || new.stamp() == self.old.stamp()
            || self.source.phase() == Phase::Written
            || has_token && (new.filesystem.reads_by_path() || new.has_content_of(&self.old))
            || has_token && new.id == self.old.id && is_held()
            || new.born.is_some() && (new.id, new.born) == (self.old.id, self.old.born)
            || self.has_samples(&file)?
            || has_token && self.hears_of_write();
        let place = self.calls.names.lock().catalog.nodes.place(self.source.inode)?;
        Ok(if is_it { Finding::Found(file, new, Some(place)) } else { Finding::Detached })
    }

    /// Whether inotify tells of a write to the file, which it does only once that has returned.
    fn hears_of_write(&self) -> bool {
        let is_heard = || {
            self.calls.hear();
            self.source.was_written()
        };
        let pauses = (0..MOST_WRITE_PAUSES).take_while(|_| !is_heard());
        pauses.for_each(|_| std::thread::sleep(WRITE_PAUSE));
        self.source.was_written()
    }

    /// A mover leaves a copy under the name, with the same size, mtime and bytes.
    fn twin(&self) -> Result<Finding> {
        let path = self.calls.names.location(self.source.inode)?.path;
        if let Some((held, new)) = self.calls.origin.tree.occupant(&path)?
            && new.is_file()
            && self.awaits_verdict()
        {
            let file = Arc::new(OriginFile::open(&held)?);
            let is_twin = new.has_content_of(&self.old) && self.has_samples(&file)?;
            return Ok(if is_twin { found(file, new) } else { Finding::Detached });
        }
        // It may yet be seen under another name.
        Err(Error::Stale)
    }

    /// `own` is what the origin says of the descriptor, which it may have looked up by its name.
    fn against_its_name(&self, file: Arc<OriginFile>, own: Option<Attributes>) -> Result<Finding> {
        let known = self.calls.names.location(self.source.inode)?.path;
        let path = self.calls.origin.tree.path_of(file.held()).unwrap_or_else(|| known.clone());
        if path != known && self.awaits_verdict() {
            self.give_up_name(&known)?;
        }
        let occupant = self.calls.origin.tree.occupant(&path)?.filter(|(_, it)| it.is_file());
        let Some((held, named)) = occupant else {
            return Ok(own
                .filter(|_| !file.is_adrift())
                .map_or(Finding::Detached, |own| found(file, own)));
        };
        let fresh = || OriginFile::open(&held).map(Arc::new);
        let is_apart = |own: &Attributes| {
            own.is_apart_from(&named) || own.token.is_none() && own.id != named.id
        };
        // libfuse keeps an open file that is replaced under a hidden name.
        let is_kept = |own: &Attributes| {
            own.token.is_some() && own.has_content_of(&self.old) && !file.filesystem.reads_by_path()
        };
        let Some(own) = own.filter(|own| !is_apart(own)) else {
            return match own {
                Some(own) if is_kept(&own) => Ok(found(file, own)),
                // The origin has lost track of it, as rclone does when a folder above is renamed.
                _ if named.stamp() == self.old.stamp() => {
                    let (fresh, has_moved) = (fresh()?, path != self.source.location.path);
                    let is_it = self.has_samples(&fresh)?
                        || has_moved && !self.source.samples.lock().is_begun();
                    Ok(if is_it { found(fresh, named) } else { Finding::Detached })
                }
                _ => Ok(Finding::Detached),
            };
        };
        if file.filesystem.reads_by_path() {
            // Where rclone caches, a second open after a touch deletes the data from under the first.
            if !file.is_adrift() && (self.is_only_touched(&named) || self.follows(&file, &named)) {
                return Ok(found(file, named));
            }
            return self.reopened(&file, fresh()?, named);
        }
        let moved = self.source.place() != file.place();
        let is_harmless = change_between(&self.old, &own, moved).is_harmless();
        let compared_at = self.source.checks.compared_at.load();
        let is_as_before = own.id == self.old.id
            && own.size >= self.old.size
            && compared_at.is_some_and(|at| at.elapsed() < COMPARISON_INTERVAL);
        if !is_harmless && !is_as_before {
            if !file.reads_as(&*fresh()?, own.size)? {
                return Ok(Finding::Detached);
            }
            self.source.checks.compared_at.store(Some(Instant::now()));
        }
        Ok(found(file, own))
    }

    /// Whether inotify has told of a change that accounts for the new stamp, and of no write.
    fn is_only_touched(&self, new: &Attributes) -> bool {
        self.calls.hear();
        let (source, at) = (self.source, self.source.checks.at.load());
        let is_at_rest = *source.checks.stability.lock() == Stability::AtRest;
        new.size == self.old.size
            && new.mtime != self.old.mtime
            && is_at_rest
            && !source.was_written()
            && self.calls.names.lock().catalog.nodes.has_changed_since(source.inode, at)
    }

    /// Whether the file is being appended to in rclone's cache, and the descriptor reads that. Another
    /// one's first read could cost the writer what it is writing at that instant.
    fn follows(&self, file: &OriginFile, new: &Attributes) -> bool {
        let is_busy =
            self.source.was_written() || *self.source.checks.stability.lock() != Stability::AtRest;
        is_busy && new.size > self.old.size && file.reaches(new.size)
    }

    /// A descriptor of rclone's keeps the size and the name that it was opened with, so `fresh` takes
    /// its place.
    fn reopened(
        &self,
        file: &OriginFile,
        fresh: Arc<OriginFile>,
        named: Attributes,
    ) -> Result<Finding> {
        if named.stamp() == self.old.stamp() {
            return Ok(found(fresh, named));
        }
        // A remote replaces its files, and only this machine writes to one in place.
        let head = self.source.samples.lock().head();
        let may_be_replaced = head.is_begun()
            && !file.is_adrift()
            && self.source.phase().is_cached()
            && !self.source.was_written();
        if may_be_replaced
            && !head.are_in(&fresh)?
            && file.streams_apart_from(&fresh).unwrap_or(false)
        {
            file.displace();
            return Ok(Finding::Detached);
        }
        // Until a file is uploaded, Debian's rclone moves its mtime at each descriptor's first read.
        let settled = fresh.read(&(0..1)).and_then(|_| fresh.held().attributes_from_server());
        Ok(found(fresh, settled.unwrap_or(named)))
    }

    /// It has been renamed, so a file with another number under its old name is a successor.
    fn give_up_name(&self, path: &Path) -> Result<()> {
        if self.calls.origin.tree.occupant(path)?.is_some_and(|(_, it)| it.id != self.old.id) {
            self.calls.names.with(|tables| tables.catalog.nodes.displace(self.source.inode));
        }
        Ok(())
    }

    /// `None` if the origin cannot find it.
    fn describe(&self, file: &OriginFile) -> Result<Option<Attributes>> {
        let mut pauses = SECOND_LOOKS.into_iter().filter(|_| self.source.phase().is_cached());
        loop {
            let new = match file.held().attributes_from_server() {
                Err(Error::Origin(libc::ENOENT | libc::ESTALE)) => return Ok(None),
                new => new?,
            };
            match pauses.next().filter(|_| new.size == self.old.size && new.mtime > self.old.mtime)
            {
                Some(pause) => std::thread::sleep(pause),
                None => return Ok(Some(new)),
            }
        }
    }

    fn has_samples(&self, file: &OriginFile) -> Result<bool> {
        let samples = self.source.samples.lock().clone();
        samples.are_in(file)
    }

    fn awaits_verdict(&self) -> bool {
        self.calls
            .names
            .lock()
            .catalog
            .nodes
            .get(self.source.inode)
            .is_ok_and(|it| it.awaits_verdict)
    }
}

/// Fails if these bytes, which a descriptor that is adrift has read, are of the file that has taken
/// over the name.
pub(super) fn check_stray(
    (tree, source): (&Tree, &Source),
    file: &OriginFile,
    offset: u64,
    data: &[u8],
) -> Result<()> {
    let Some(path) = file.is_adrift().then(|| tree.path_of(file.held())).flatten() else {
        return Ok(());
    };
    let Some((held, _)) = tree.occupant(&path)?.filter(|(_, it)| it.is_file()) else {
        return Ok(());
    };
    let successor = OriginFile::open(&held)?;
    let theirs = successor.read(&(offset..offset + data.len() as u64))?;
    // Where rclone caches, it may pass from one file to the other within a page.
    let mut blocks = data.chunks(BLOCK_BYTES).zip(theirs.chunks(BLOCK_BYTES));
    let is_telling = |block: &[u8]| block.iter().any(|&byte| byte != block[0]);
    if !blocks.any(|(own, theirs)| own == theirs && is_telling(own)) {
        return Ok(());
    }
    // That proves nothing of two files that were alike where this one was last read.
    let tail = source.samples.lock().tail();
    if tail.are_in(&successor)? { Ok(()) } else { Err(Error::Stale) }
}

pub(super) fn change_between(old: &Attributes, new: &Attributes, moved: bool) -> Change {
    let sighting = |file: &Attributes| {
        let Attributes { size, mtime, ctime, links, .. } = *file;
        Sighting { size, mtime, ctime, rights: file.rights(), links, has_holes: file.has_holes() }
    };
    Change::between(sighting(old), sighting(new), moved)
}

fn found(file: Arc<OriginFile>, attributes: Attributes) -> Finding {
    let place = file.place();
    Finding::Found(file, attributes, place)
}
