//! Which cached bytes are a file's, once its name, its ctime or its inode number has changed
//! and its bytes have not. They stay under the key that they were first cached with.
//!
//! Where another file may look the same, the key is *unproven*: `fs` compares some of the
//! cached bytes with the origin's before it serves any.

use std::path::{Path, PathBuf};

use rustc_hash::FxHashMap;
use serde::{Deserialize, Serialize};
use twox_hash::XxHash3_64;

use super::spelling::folded;
use super::version::{cache_key_of, name_of};
use crate::origin::{Attributes, FileId, Sameness, Stamp, Token};
use crate::policy::network::Tag;
use crate::policy::ssd::{CacheKey, Name, Version};
use crate::recent::Recent;

const RECENT_BYTES: usize = 3 << 20;
const MOST_MOVES: usize = 256;
const LEAST_LIMIT: usize = 1024;

/// What the cache holds.
pub(crate) trait Holdings {
    fn holds(&self, cache_key: &CacheKey) -> bool;
    /// Whether handles on another file read it.
    fn is_read_by_another(&self, cache_key: &CacheKey) -> bool;
    /// The version that the SSD has of a path.
    fn stored(&self, name: Name) -> Option<Version>;
}

/// The file at a path has this version, and is cached under that key.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Alias {
    pub name: Name,
    version: Version,
    pub cached_as: CacheKey,
}

impl Alias {
    pub fn tag(&self) -> Tag {
        Tag { name: self.name, stamp: self.version.stamp }
    }

    fn takes(&self) -> Option<(Name, Version)> {
        (self.cached_as.name != self.name).then_some((self.cached_as.name, self.cached_as.version))
    }
}

/// What was last opened at a path.
#[derive(Clone, Copy)]
struct Opened {
    alias: Alias,
    mounting: u32,
    token: Option<Token>,
    is_proven: bool,
}

/// Whether inode numbers have had to change since the path was `last` opened.
fn is_remounted(file: &Attributes, last: Option<Opened>) -> bool {
    file.mounting > 0 && last.is_none_or(|it| it.mounting != file.mounting)
}

/// All spellings of a path have one.
fn spelling_of(path: &Path) -> u64 {
    XxHash3_64::oneshot(&folded(path))
}

pub(crate) struct CacheKeys {
    /// With the file, since others may have its numbers, and the spelling of its path.
    by_file: Recent<(FileId, Stamp), (Attributes, u64, CacheKey)>,
    by_name: Recent<Name, Opened>,
    /// Those that outlast a restart.
    aliases: FxHashMap<Name, Alias>,
    /// The cache keys that a file has taken with it to another path.
    taken: FxHashMap<Name, Version>,
    /// How many aliases there may be before the dead ones are looked for.
    limit: usize,
    /// Folders that were renamed, from and to, oldest first.
    pub moves: Vec<(PathBuf, PathBuf)>,
    /// Aliases for `fs` to store, or with `None` to delete.
    pub unsaved: Vec<(Name, Option<Alias>)>,
}

impl CacheKeys {
    pub fn new(aliases: Vec<Alias>, moves: Vec<(PathBuf, PathBuf)>) -> Self {
        let (by_file, by_name) = (Recent::new(RECENT_BYTES), Recent::new(RECENT_BYTES));
        let taken = aliases.iter().filter_map(Alias::takes).collect();
        let aliases = aliases.into_iter().map(|alias| (alias.name, alias)).collect();
        Self { by_file, by_name, aliases, taken, limit: LEAST_LIMIT, moves, unsaved: Vec::new() }
    }

    /// The key that the file at `path` is cached under, or is to be.
    pub fn resolve(&mut self, path: &Path, file: &Attributes, cache: &impl Holdings) -> CacheKey {
        let own = cache_key_of(path, file);
        let (last, spelling) = (self.by_name.get(&own.name).copied(), spelling_of(path));
        let is_it = |(known, spelt, cache_key): &&(Attributes, u64, CacheKey)| {
            let is_respelt =
                *spelt == spelling && known.mounting == file.mounting && !known.is_apart_from(file);
            (known.is_also(file) || is_respelt && last.is_none()) && cache.holds(cache_key)
        };
        let opened = self.by_file.get(&(file.id, file.stamp())).filter(is_it);
        let mut found = opened.map(|it| (it.2, last.is_none_or(|last| last.is_proven)));
        found = found.or_else(|| self.inherited(path, file, cache));
        let mut earlier = path.to_owned();
        for slot in (0..self.moves.len()).rev() {
            let (from, to) = &self.moves[slot];
            if let (None, Ok(within)) = (found, earlier.strip_prefix(to)) {
                earlier = from.join(within);
                found = self.inherited(&earlier, file, cache);
            }
        }
        let (cached_as, is_proven) = found.unwrap_or_else(|| (self.unused(own, file, cache), true));
        self.by_file.insert((file.id, file.stamp()), (*file, spelling, cached_as), 0);
        let alias = Alias { name: own.name, version: own.version, cached_as };
        self.record(Opened { alias, mounting: file.mounting, token: file.token, is_proven }, cache);
        cached_as
    }

    /// Whether a file that has moved away still uses the version that this name holds.
    fn is_taken(&self, name: Name, cache: &impl Holdings) -> bool {
        let is_held = |&version: &Version| cache.holds(&CacheKey { name, folder: name, version });
        self.taken.get(&name).is_some_and(is_held)
    }

    /// A key for a file of which nothing is cached.
    fn unused(
        &self,
        mut cache_key: CacheKey,
        file: &Attributes,
        cache: &impl Holdings,
    ) -> CacheKey {
        let is_used = |it: &CacheKey| {
            self.is_taken(it.name, cache) || file.has_weak_stamp() && cache.is_read_by_another(it)
        };
        while is_used(&cache_key) {
            cache_key.name =
                Name(XxHash3_64::oneshot_with_seed(file.id.inode, &cache_key.name.0.to_le_bytes()));
        }
        cache_key
    }

    /// Whether the bytes that `resolve` has found for this path are surely the file's.
    pub fn is_proven(&mut self, path: &Path) -> bool {
        self.by_name.get(&name_of(path)).is_none_or(|it| it.is_proven)
    }

    pub fn set_proven(&mut self, path: &Path, is_proven: bool) {
        if let Some(&opened) = self.by_name.get(&name_of(path)) {
            self.by_name.insert(name_of(path), Opened { is_proven, ..opened }, 0);
        }
    }

    /// The file that was at `from`, and is now at these paths, has changed and its bytes have not.
    pub fn carry(
        &mut self,
        (from, paths): (&Path, &[&Path]),
        (before, after): (&Attributes, &Attributes),
        cached_as: CacheKey,
        cache: &impl Holdings,
    ) {
        let (is_proven, left) = (self.is_proven(from), name_of(from));
        self.end(before);
        if !paths.contains(&from) {
            self.leave(left, cached_as);
        }
        if !cache.holds(&cached_as) {
            return;
        }
        let spelling = paths.first().map_or(0, |path| spelling_of(path));
        self.by_file.insert((after.id, after.stamp()), (*after, spelling, cached_as), 0);
        let mut names = Vec::from_iter(paths.iter().map(|path| name_of(path)));
        if names.contains(&cached_as.name) {
            self.taken.remove(&cached_as.name);
        }
        if before.links > 1 {
            let links = self.aliases.values().filter(|alias| alias.cached_as == cached_as);
            names.extend(links.map(|alias| alias.name));
            names.extend(
                Some(cached_as.name).filter(|it| *it != left && !self.aliases.contains_key(it)),
            );
        }
        let version = cache_key_of(Path::new(""), after).version;
        for name in names {
            let alias = Alias { name, version, cached_as };
            self.record(
                Opened { alias, mounting: after.mounting, token: after.token, is_proven },
                cache,
            );
        }
    }

    /// The name no longer leads to this key.
    fn leave(&mut self, name: Name, cache_key: CacheKey) {
        if self.by_name.get(&name).is_some_and(|it| it.alias.cached_as == cache_key) {
            self.by_name.remove(&name);
        }
        if self.alias(name).is_some_and(|it| it.cached_as == cache_key) {
            self.aliases.remove(&name);
            self.unsaved.push((name, None));
        }
    }

    /// Whether another file with the same stamp may have been at its path. Ask before `resolve`.
    pub fn is_imitation(&mut self, path: &Path, file: &Attributes, cache: &impl Holdings) -> bool {
        let own = cache_key_of(path, file);
        let last = self.by_name.get(&own.name).copied();
        let is_other = |it: Version| it.stamp == own.version.stamp && it.inode != own.version.inode;
        let is_renumbered =
            is_remounted(file, last) || last.is_some_and(|it| it.alias.version == own.version);
        !is_renumbered && self.earlier(own, last, cache).any(|(version, _)| is_other(version))
    }

    /// The versions that have been at the path of `own`, each with what it is cached as.
    fn earlier(
        &self,
        own: CacheKey,
        last: Option<Opened>,
        cache: &impl Holdings,
    ) -> impl Iterator<Item = (Version, CacheKey)> {
        let aliases = last.map(|it| it.alias).into_iter().chain(self.alias(own.name));
        let stored = cache.stored(own.name).map(|version| (version, CacheKey { version, ..own }));
        aliases.map(|it| (it.version, it.cached_as)).chain([(own.version, own)]).chain(stored)
    }

    /// What the cache holds of the file under that path, and whether that is proven.
    fn inherited(
        &mut self,
        path: &Path,
        file: &Attributes,
        cache: &impl Holdings,
    ) -> Option<(CacheKey, bool)> {
        let own = cache_key_of(path, file);
        let (last, is_weak) = (self.by_name.get(&own.name).copied(), file.has_weak_stamp());
        let has_left = is_weak && file.links <= 1 && self.is_taken(own.name, cache);
        self.earlier(own, last, cache).find_map(|(version, cache_key)| {
            let is_alike = Version { inode: own.version.inode, ..version } == own.version;
            (is_alike && !(has_left && cache_key.name == own.name) && cache.holds(&cache_key))
                .then_some(())?;
            let last_here = last.filter(|it| it.mounting == file.mounting);
            let has_token =
                |it: &Opened| !is_weak || it.token.zip(file.token).is_none_or(|(a, b)| a == b);
            let is_same =
                |it: &Opened| (it.alias.version, it.alias.cached_as) == (own.version, cache_key);
            if let Some(last) = last_here.filter(is_same).filter(has_token) {
                return Some((cache_key, last.is_proven));
            }
            // Within one mounting of a local disk, another inode number is another file.
            let is_renumbered = version != own.version && !is_remounted(file, last);
            let may_have_left = || self.moves.iter().any(|(from, _)| path.starts_with(from));
            let is_proven =
                !is_renumbered && !(is_weak && (last_here.is_some() || may_have_left()));
            (is_proven || file.filesystem.is_remote() && !cache.is_read_by_another(&cache_key))
                .then_some((cache_key, is_proven))
        })
    }

    fn record(&mut self, opened: Opened, cache: &impl Holdings) {
        let alias = opened.alias;
        self.by_name.insert(alias.name, opened, 0);
        let CacheKey { name, version, .. } = alias.cached_as;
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

    /// The key of a version that has ended, if it was opened lately.
    pub fn end(&mut self, file: &Attributes) -> Option<CacheKey> {
        let version = (file.id, file.stamp());
        let cache_key = self.by_file.get(&version).map(|it| it.2);
        self.by_file.remove(&version);
        cache_key
    }

    pub fn moved(&mut self, from: &Path, to: &Path) {
        self.moves.drain(..self.moves.len().saturating_sub(MOST_MOVES - 1));
        self.moves.push((from.to_owned(), to.to_owned()));
    }
}
