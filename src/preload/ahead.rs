//! Tells the predictor of viewers, new files and a media server's lists, and passes its wishes on.

use std::path::{Path, PathBuf};
use std::sync::{Arc, Weak};

use indexmap::{IndexMap, IndexSet};
use parking_lot::Mutex;

use super::fill::Filler;
use super::library::Listings;
use super::wishes::{AT_REST, Wishes};
use crate::policy::predict::{Guess, Library, Memory, Playback, Predictor};
use crate::policy::ssd::CacheKey;
use crate::read::{Anticipation, Source};
use crate::threads::{Timer, Workers};

/// Of either kind that waits while the predictor does, as it may for an origin that hangs.
const MOST_NEWS: usize = 1024;

#[derive(Default)]
struct News {
    /// By where each title's source lies in memory. It is not kept open for this.
    viewings: IndexMap<usize, (Weak<Source>, PathBuf, CacheKey, Playback)>,
    folders: IndexSet<PathBuf>,
    suggestions: Option<Vec<(PathBuf, f64)>>,
    is_being_read: bool,
    is_closed: bool,
}

/// What the predictor had when it last decided.
#[derive(Clone, Default)]
struct Snapshot {
    memory: Memory,
    is_unsaved: bool,
    is_busy: bool,
}

pub(crate) struct Ahead {
    filler: Arc<Filler>,
    wishes: Arc<Wishes>,
    timer: Arc<Timer>,
    worker: Workers,
    /// The worker alone takes it, and holds it across origin calls.
    predictor: Mutex<Predictor>,
    /// No other lock is taken under these.
    news: Mutex<News>,
    snapshot: Mutex<Snapshot>,
}

impl Ahead {
    /// `None` unless there is an SSD whose policy takes guesses.
    pub(super) fn new(
        filler: &Arc<Filler>,
        timer: &Arc<Timer>,
        stores_next: bool,
    ) -> Option<Arc<Self>> {
        let predictor = Predictor::new(filler.ssd(), stores_next, filler.names.saved_guesses())?;
        let this = Arc::new(Self {
            filler: Arc::clone(filler),
            wishes: Arc::new(Wishes::new(Arc::clone(filler))),
            timer: Arc::clone(timer),
            worker: Workers::new("predict", 1),
            snapshot: Mutex::new(Snapshot { memory: predictor.memory(), ..Snapshot::default() }),
            predictor: Mutex::new(predictor),
            news: Mutex::default(),
        });
        this.wishes.arriving.listen(&this, |this, file| {
            let folder = file.parent().unwrap_or(file).to_owned();
            this.timer.later(this, AT_REST, move |this| this.changed(&folder));
        });
        Some(this)
    }

    /// It does not block, and nor do the next two.
    pub(super) fn hear(self: &Arc<Self>, anticipation: &Anticipation) {
        let &Anticipation::Viewing(ref source, mut playback) = anticipation else { return };
        if source.is_shareable() {
            self.tell(|News { viewings, .. }| {
                let (key, path) = (Arc::as_ptr(source).addr(), source.location.path.clone());
                playback.is_new |= viewings.get(&key).is_some_and(|it| it.3.is_new);
                viewings.insert(key, (Arc::downgrade(source), path, source.cache_key, playback));
                viewings.truncate(MOST_NEWS);
            });
        }
    }

    pub(super) fn changed(self: &Arc<Self>, folder: &Path) {
        self.tell(|News { folders, .. }| {
            folders.insert(folder.into());
            folders.truncate(MOST_NEWS);
        });
    }

    pub fn suggested(self: &Arc<Self>, titles: &[(PathBuf, f64)]) {
        self.tell(|news| news.suggestions = Some(titles.to_vec()));
    }

    fn tell(self: &Arc<Self>, add: impl FnOnce(&mut News)) {
        let mut news = self.news.lock();
        add(&mut news);
        if !news.is_closed && !std::mem::replace(&mut news.is_being_read, true) {
            self.worker.run_with(self, |this| while this.decide() {});
        }
    }

    /// Takes in one piece of news. Returns false if there was none.
    fn decide(&self) -> bool {
        let (mut predictor, library) = (self.predictor.lock(), Listings(&self.filler));
        let world = (self.filler.ssd(), &library as &dyn Library);
        let mut news = self.news.lock();
        let (wishes, is_notable) = if news.is_closed {
            return false;
        } else if let Some((_, (source, path, cache_key, playback))) =
            news.viewings.shift_remove_index(0)
        {
            drop(news);
            let path = source.upgrade().map_or(path, |it| self.filler.names.path_of(&it));
            (predictor.played(world, (&path, &cache_key), playback), playback.is_new)
        } else if let Some(folder) = news.folders.pop() {
            drop(news);
            (predictor.changed(world, &folder), false)
        } else if let Some(titles) = news.suggestions.take() {
            drop(news);
            (predictor.suggested(world, &titles), false)
        } else {
            news.is_being_read = false;
            return false;
        };
        let (memory, is_busy) = (predictor.memory(), predictor.is_busy(world.0));
        let is_saved = (is_notable || !wishes.is_empty()) && !is_busy;
        is_saved.then(|| self.filler.names.save_guesses(&memory));
        let is_unsaved = !is_saved && !memory.guesses.is_empty();
        *self.snapshot.lock() = Snapshot { memory, is_unsaved, is_busy };
        self.wishes.add(wishes);
        if is_busy || self.news.lock().is_closed {
            self.wishes.clear();
        }
        true
    }

    /// Stops storing, and saves what is known.
    pub fn close(&self) {
        if !std::mem::replace(&mut self.news.lock().is_closed, true) {
            self.wishes.clear();
            let snapshot = self.snapshot.lock().clone();
            snapshot.is_unsaved.then(|| self.filler.names.save_guesses(&snapshot.memory));
        }
    }

    pub fn guesses(&self) -> Vec<Guess> {
        self.snapshot.lock().memory.guesses.clone()
    }

    /// Whether it had stopped guessing when a viewer was last heard of.
    pub fn is_busy(&self) -> bool {
        self.snapshot.lock().is_busy
    }

    /// How many files are yet to be stored. A decision that is under way counts as one.
    pub fn pending(&self) -> usize {
        let is_deciding = self.news.lock().is_being_read;
        self.wishes.pending().max(is_deciding.into())
    }
}
