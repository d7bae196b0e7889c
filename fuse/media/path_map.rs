//! From another program's paths to ours, and back.
//!
//! A *root* is a folder that the program keeps titles under: a folder of a server's library, or one
//! of Sonarr's root folders. It is one folder of ours, or it is outside the mount. Which it is, is
//! worked out once from a few titles. From then on its paths are mapped with no look at the origin.

use std::collections::{BTreeSet, HashMap, HashSet};
use std::path::{Path, PathBuf};

use reelfs::{Error, printable};

use super::browser::{Browser, Result, is_folder};
use super::foreign_path::{ForeignPath, joined};

/// A root is outside the mount once so many of its titles are not here.
const MOST_ABSENT: usize = 8;
/// No more titles of one root are looked for.
const MOST_TRIED: usize = 32;
const MOST_ROOTS: usize = 256;
/// With more folders than this at its top, those are the library's titles and not its parts.
const MOST_TOP_FOLDERS: usize = 64;
/// So many of a root's last names may be ours too.
const LONGEST_ENDING: usize = 6;

#[derive(Clone)]
pub struct Rule {
    pub theirs: ForeignPath,
    pub ours: PathBuf,
}

/// How far the search for one root has come.
#[derive(Default)]
struct Search {
    tried: HashSet<PathBuf>,
    absent: usize,
    /// Two folders that both hold one of its titles.
    rivals: Option<[PathBuf; 2]>,
    is_logged: bool,
}

impl Search {
    fn is_over(&self) -> bool {
        self.absent >= MOST_ABSENT || self.tried.len() >= MOST_TRIED
    }
}

pub struct PathMap {
    /// The user's, which win over all others.
    given: Vec<Rule>,
    found: Vec<Rule>,
    searches: HashMap<ForeignPath, Search>,
}

fn shown(folder: &Path) -> String {
    if folder == Path::new("") { ".".into() } else { printable(folder) }
}

impl PathMap {
    /// `own` are this machine's paths of the whole library.
    pub fn new(given: &[Rule], own: &[PathBuf]) -> Self {
        let own = own.iter().filter_map(|path| ForeignPath::parse(path.to_str()?));
        let found = own.map(|theirs| Rule { theirs, ours: PathBuf::new() }).collect();
        Self { given: given.to_vec(), found, searches: HashMap::new() }
    }

    pub fn ours(&self, path: &ForeignPath) -> Option<PathBuf> {
        [&self.given, &self.found].into_iter().find_map(|rules| {
            let fitting = rules.iter().filter_map(|it| Some((it, path.beneath(&it.theirs)?)));
            let (rule, rest) = fitting.max_by_key(|(rule, _)| rule.theirs.depth())?;
            Some(joined(&rule.ours, &rest))
        })
    }

    /// Each path that the other program may have for one of ours.
    pub fn theirs(&self, path: &Path) -> BTreeSet<ForeignPath> {
        let rules = self.given.iter().chain(&self.found);
        let paths =
            rules.filter_map(|it| it.theirs.join(path.strip_prefix(&it.ours).ok()?.to_str()?));
        paths.filter(|it| self.ours(it).as_deref() == Some(path)).collect()
    }

    pub fn is_outside(&self, root: &ForeignPath) -> bool {
        self.searches.get(root).is_some_and(|search| search.absent >= MOST_ABSENT)
    }

    /// Whether more titles could tell where this root is.
    pub fn is_sought(&self, root: &ForeignPath) -> bool {
        let has_room = self.searches.len() < MOST_ROOTS;
        self.ours(root).is_none() && self.searches.get(root).map_or(has_room, |it| !it.is_over())
    }

    /// Looks for the one folder of ours that holds a root's titles. No title is looked for twice.
    pub fn learn<'a>(
        &mut self,
        (root, titles): (&ForeignPath, impl Iterator<Item = &'a ForeignPath>),
        browser: &Browser,
        exists: impl Fn(&Path) -> Result<bool>,
    ) -> Result<()> {
        if !self.is_sought(root) {
            return Ok(());
        }
        let unmapped = titles.filter(|title| self.ours(title).is_none());
        let titles = Vec::from_iter(unmapped.filter_map(|title| title.beneath(root)));
        let search = self.searches.entry(root.clone()).or_default();
        if titles.iter().all(|title| search.tried.contains(title)) {
            return Ok(());
        }
        let places = places(root, browser)?;
        for title in titles {
            if search.is_over() || search.tried.contains(&title) {
                continue;
            }
            let mut holders = Vec::new();
            for place in &places {
                holders.extend(exists(&joined(place, &title))?.then_some(place));
            }
            // A share that is not mounted yet looks like an empty library.
            if holders.is_empty() && browser.list(Path::new(""))?.is_empty() {
                return Err(Error::Away);
            }
            search.tried.insert(title);
            match holders[..] {
                [] => search.absent += 1,
                [ours] => {
                    tracing::info!("taking {root} to be the folder {} of the mount", shown(ours));
                    self.found.push(Rule { theirs: root.clone(), ours: ours.clone() });
                    return Ok(());
                }
                [one, other, ..] => search.rivals = Some([one.clone(), other.clone()]),
            }
        }
        match (std::mem::replace(&mut search.is_logged, true), &search.rivals) {
            (true, _) => {}
            (_, Some([one, other])) => tracing::warn!(
                "cannot tell whether {root} is the folder {0} or {1} of the mount, as both hold its \
                 titles; say which, as in --path-map '{root}={0}'",
                shown(one),
                shown(other)
            ),
            (_, None) => tracing::info!(
                "{root} seems to be outside the mount, and is left alone; if it is inside, say \
                 where with --path-map '{root}=FOLDER'"
            ),
        }
        Ok(())
    }
}

/// The folders of ours that a root may be: the library or a folder at its top, with or without the
/// root's last names beneath it.
pub fn places(root: &ForeignPath, browser: &Browser) -> Result<BTreeSet<PathBuf>> {
    let endings = Vec::from_iter(root.endings().take(LONGEST_ENDING));
    // These are not looked up, since one may be newer than what the mount knows.
    let mut places = BTreeSet::from_iter(endings.iter().cloned().chain([PathBuf::new()]));
    let mut tops = browser.list(Path::new(""))?;
    tops.retain(|(_, attributes)| is_folder(attributes));
    for (top, _) in tops.iter().filter(|_| tops.len() <= MOST_TOP_FOLDERS) {
        places.insert(top.into());
        for place in endings.iter().map(|ending| Path::new(top).join(ending)) {
            places.extend(browser.exists(&place)?.then_some(place));
        }
    }
    Ok(places)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_users_longest_rule_wins_both_ways() {
        let path = |text| ForeignPath::parse(text).unwrap();
        let given = [("/data", ""), ("/data/tv", "Series"), (r"D:\Films", "films"), ("/srv", "a")]
            .map(|(theirs, ours)| Rule { theirs: path(theirs), ours: ours.into() });
        let map = PathMap::new(&given, &["/srv/media".into(), "/mnt/nas".into()]);
        for (theirs, ours) in [
            ("/data/tv/a", Some("Series/a")),
            ("/data/tv2", Some("tv2")),
            ("/srv/media/b", Some("a/media/b")),
            ("/mnt/nas/b", Some("b")),
            ("/mnt", None),
        ] {
            assert_eq!(map.ours(&path(theirs)), ours.map(PathBuf::from));
        }
        let theirs = |ours: &str| {
            Vec::from_iter(map.theirs(ours.as_ref()).iter().map(ForeignPath::to_string))
        };
        assert_eq!(theirs("films/a"), [r"D:\Films\a", "/data/films/a", "/mnt/nas/films/a"]);
        assert_eq!(theirs("tv"), ["/mnt/nas/tv"]);
    }
}
