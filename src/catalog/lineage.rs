//! Which cached bytes are a file's, once its name, its ctime or its inode number has changed
//! and its bytes have not. They stay under the edition that they were first cached as.

use std::path::{Path, PathBuf};

use rustc_hash::FxHashMap;
use serde::{Deserialize, Serialize};

use super::version::{edition_of, name_of};
use crate::origin::{Attributes, FileId, Stamp};
use crate::policy::network::Tag;
use crate::policy::ssd::{Edition, Name, Version};
use crate::recent::Recent;

const RECENT_BYTES: usize = 2 << 20;
const MOST_MOVES: usize = 256;
const LEAST_LIMIT: usize = 1024;

/// What the cache holds.
pub(crate) trait Holdings {
    fn holds(&self, edition: &Edition) -> bool;
    /// The version that the SSD has of a path.
    fn stored(&self, name: Name) -> Option<Version>;
}

/// The file at a path has this version, and is cached as that edition.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Alias {
    pub name: Name,
    version: Version,
    pub cached_as: Edition,
}

impl Alias {
    pub fn tag(&self) -> Tag {
        Tag { name: self.name, stamp: self.version.stamp }
    }

    fn takes(&self) -> Option<(Name, Version)> {
        (self.cached_as.name != self.name).then_some((self.cached_as.name, self.cached_as.version))
    }
}

/// Whether both versions are of one file. `last` is what was last opened at its path.
fn is_same(old: Version, own: Version, mounting: u32, last: Option<(u32, Alias)>) -> bool {
    // Within one mounting, another inode number is another file.
    let may_be_renumbered = mounting > 0
        && last.is_none_or(|(then, it)| then != mounting || it.version.inode == own.inode);
    old == own || may_be_renumbered && Version { inode: own.inode, ..old } == own
}

pub(crate) struct Lineage {
    by_file: Recent<(FileId, Stamp), (u32, Edition)>,
    /// What was last opened at a path, and in which mounting.
    by_name: Recent<Name, (u32, Alias)>,
    /// Those that outlast a restart.
    aliases: FxHashMap<Name, Alias>,
    /// The editions that a file has taken with it to another path.
    taken: FxHashMap<Name, Version>,
    /// How many aliases there may be before the dead ones are looked for.
    limit: usize,
    /// Folders that were renamed, from and to, oldest first.
    pub moves: Vec<(PathBuf, PathBuf)>,
    /// Aliases for the engine to store, or with `None` to delete.
    pub unsaved: Vec<(Name, Option<Alias>)>,
}

impl Lineage {
    pub fn new(aliases: Vec<Alias>, moves: Vec<(PathBuf, PathBuf)>) -> Self {
        let (by_file, by_name) = (Recent::new(RECENT_BYTES), Recent::new(RECENT_BYTES));
        let taken = aliases.iter().filter_map(Alias::takes).collect();
        let aliases = aliases.into_iter().map(|alias| (alias.name, alias)).collect();
        Self { by_file, by_name, aliases, taken, limit: LEAST_LIMIT, moves, unsaved: Vec::new() }
    }

    /// The edition that the file at `path` is cached as, or is to be.
    pub fn resolve(&mut self, path: &Path, file: &Attributes, cache: &impl Holdings) -> Edition {
        let own = edition_of(path, file);
        let opened = self.by_file.get(&(file.id, file.stamp())).filter(|it| it.0 == file.mounting);
        let mut found = opened.map(|it| it.1).filter(|edition| cache.holds(edition));
        found = found.or_else(|| self.inherited(own, file.mounting, cache));
        let mut earlier = path.to_owned();
        for slot in (0..self.moves.len()).rev() {
            let (from, to) = &self.moves[slot];
            if let (None, Ok(within)) = (found, earlier.strip_prefix(to)) {
                earlier = from.join(within);
                found = self.inherited(edition_of(&earlier, file), file.mounting, cache);
            }
        }
        let cached_as = found.unwrap_or_else(|| {
            // A name holds one version, and a file that has moved away may still be using it.
            let is_taken =
                self.taken.get(&own.name).is_some_and(|&it| cache.stored(own.name) == Some(it));
            let name = if is_taken {
                Name(own.name.0.rotate_left(1) ^ own.version.inode)
            } else {
                own.name
            };
            Edition { name, ..own }
        });
        self.by_file.insert((file.id, file.stamp()), (file.mounting, cached_as), 0);
        self.note(Alias { name: own.name, version: own.version, cached_as }, file.mounting, cache);
        cached_as
    }

    /// The file, now at these paths, has changed and its bytes have not.
    pub fn carry(
        &mut self,
        paths: &[&Path],
        (before, after): (&Attributes, &Attributes),
        cached_as: Edition,
        cache: &impl Holdings,
    ) {
        self.end(before);
        if !cache.holds(&cached_as) {
            return;
        }
        self.by_file.insert((after.id, after.stamp()), (after.mounting, cached_as), 0);
        let mut names = Vec::from_iter(paths.iter().map(|path| name_of(path)));
        if before.links > 1 {
            let links = self.aliases.values().filter(|alias| alias.cached_as == cached_as);
            names.extend(links.map(|alias| alias.name));
            names.extend(Some(cached_as.name).filter(|name| !self.aliases.contains_key(name)));
        }
        let version = edition_of(Path::new(""), after).version;
        for name in names {
            self.note(Alias { name, version, cached_as }, after.mounting, cache);
        }
    }

    /// Whether another file with the same stamp has been at its path. Ask before `resolve`.
    pub fn is_imitation(&mut self, path: &Path, file: &Attributes, cache: &impl Holdings) -> bool {
        let own = edition_of(path, file);
        self.earlier(own, file.mounting, cache)
            .any(|(stamp, same)| stamp == own.version.stamp && same.is_none())
    }

    /// The stamps of what has been at the path of `own`, each with its edition if it is that file.
    fn earlier(
        &mut self,
        own: Edition,
        mounting: u32,
        cache: &impl Holdings,
    ) -> impl Iterator<Item = (u64, Option<Edition>)> {
        let last = self.by_name.get(&own.name).copied();
        let aliases = last.map(|(_, alias)| alias).into_iter().chain(self.alias(own.name));
        let stored = cache.stored(own.name).map(|version| (version, Edition { version, ..own }));
        let all =
            aliases.map(|it| (it.version, it.cached_as)).chain([(own.version, own)]).chain(stored);
        all.map(move |(version, edition)| {
            (version.stamp, is_same(version, own.version, mounting, last).then_some(edition))
        })
    }

    /// What the cache holds of the file that is `own`, under that path.
    fn inherited(&mut self, own: Edition, mounting: u32, cache: &impl Holdings) -> Option<Edition> {
        self.earlier(own, mounting, cache).find_map(|(_, same)| same.filter(|it| cache.holds(it)))
    }

    fn note(&mut self, alias: Alias, mounting: u32, cache: &impl Holdings) {
        self.by_name.insert(alias.name, (mounting, alias), 0);
        let Edition { name, version, .. } = alias.cached_as;
        // A new inode number alone is seen through without one.
        let is_needed = (name, version.stamp) != (alias.name, alias.version.stamp);
        if !is_needed || self.aliases.get(&alias.name) == Some(&alias) {
            return;
        }
        if self.aliases.len() >= self.limit {
            let dead = self.aliases.extract_if(|_, alias| !cache.holds(&alias.cached_as));
            self.unsaved.extend(dead.map(|(name, _)| (name, None)));
            self.taken = self.aliases.values().filter_map(Alias::takes).collect();
            self.limit = LEAST_LIMIT.max(2 * self.aliases.len());
        }
        self.aliases.insert(alias.name, alias);
        self.taken.extend(alias.takes());
        self.unsaved.push((alias.name, Some(alias)));
    }

    pub fn alias(&self, name: Name) -> Option<Alias> {
        self.aliases.get(&name).copied()
    }

    /// The paths whose bytes are cached under a name that `is_one`.
    pub fn aliases_of(&self, is_one: impl Fn(Name) -> bool) -> impl Iterator<Item = Name> {
        self.aliases
            .values()
            .filter(move |alias| is_one(alias.cached_as.name))
            .map(|alias| alias.name)
    }

    /// The edition of a version that has ended, if it was opened lately.
    pub fn end(&mut self, file: &Attributes) -> Option<Edition> {
        let version = (file.id, file.stamp());
        let edition = self.by_file.get(&version).map(|it| it.1);
        self.by_file.remove(&version);
        edition
    }

    pub fn moved(&mut self, from: &Path, to: &Path) {
        self.moves.drain(..self.moves.len().saturating_sub(MOST_MOVES - 1));
        self.moves.push((from.to_owned(), to.to_owned()));
    }
}
