//! Which of the server's titles are really in the library. Each is looked up once, since the server
//! may list a file that has gone for months, and a lookup at every poll would keep its disk awake.

use std::collections::{HashMap, HashSet};
use std::path::{Path, PathBuf};

use super::browser::Browser;

const MOST_REMEMBERED: usize = 10_000;

#[derive(Default)]
pub struct Presence(HashMap<PathBuf, bool>);

impl Presence {
    /// Leaves out those that are absent, and those that an origin which is away cannot tell of.
    pub fn sift(&mut self, titles: &mut Vec<(PathBuf, f64)>, browser: &Browser) {
        if self.0.len() > MOST_REMEMBERED {
            let listed = HashSet::<&PathBuf>::from_iter(titles.iter().map(|(path, _)| path));
            self.0.retain(|path, _| listed.contains(path));
        }
        for (path, _) in titles.iter() {
            if !self.0.contains_key(path) {
                let Ok(exists) = browser.exists(path) else { break };
                self.0.insert(path.clone(), exists);
            }
        }
        titles.retain(|(path, _)| self.0.get(path) == Some(&true));
    }

    /// What was absent there may have come.
    pub fn changed(&mut self, folder: &Path) {
        self.0.retain(|path, exists| *exists || !path.starts_with(folder));
    }
}
