//! Which folders are being gone through again. When one viewer follows another through a series,
//! each repeat of an episode foretells repeats of the others.

use std::f64::consts::LN_2;

use rustc_hash::FxHashMap;

use super::forecast::CLASSES;
use super::history::DAY;
use super::records::Name;

/// Of the signal, in seconds.
const HALF_LIFE: f64 = 4.0 * DAY;

#[derive(Default)]
struct Folder {
    /// Its titles that have a history, by class.
    titles: [u32; CLASSES],
    /// Viewings of titles that had been viewed before, as they stood at `at`.
    repeats: f64,
    at: f64,
}

impl Folder {
    fn repeats(&self, now: f64) -> f64 {
        self.repeats * ((self.at - now) / HALF_LIFE).min(0.0).exp2()
    }

    fn count(&self) -> f64 {
        self.titles.iter().sum::<u32>().max(1).into()
    }
}

#[derive(Default)]
pub(super) struct Folders(FxHashMap<Name, Folder>);

impl Folders {
    pub fn enter(&mut self, folder: Name, class: usize) {
        self.0.entry(folder).or_default().titles[class] += 1;
    }

    pub fn leave(&mut self, name: Name, class: usize) {
        let Some(folder) = self.0.get_mut(&name) else { return };
        folder.titles[class] = folder.titles[class].saturating_sub(1);
        if folder.titles == [0; CLASSES] {
            self.0.remove(&name);
        }
    }

    /// Notes a repeat, and returns the share of its signal that goes to each class.
    pub fn repeated(&mut self, now: f64, folder: Name) -> [f64; CLASSES] {
        let Some(folder) = self.0.get_mut(&folder) else { return [0.0; CLASSES] };
        (folder.repeats, folder.at) = (folder.repeats(now) + 1.0, now);
        folder.titles.map(|titles| f64::from(titles) / folder.count())
    }

    /// One title's share of the folder's signal, for each second.
    pub fn rate(&self, now: f64, folder: Name) -> f64 {
        self.0.get(&folder).map_or(0.0, |it| it.repeats(now) / it.count() * LN_2 / HALF_LIFE)
    }
}
