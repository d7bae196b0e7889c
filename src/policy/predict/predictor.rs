//! Decides what to store ahead: the rest of a title that plays, and what follows it in batches.
//!
//! A batch is fetched only while the origin is awake anyway, or when the very next title is missing.
//! Topping it up at each play would keep the disks awake.

use std::path::{Path, PathBuf};

use rustc_hash::FxHashMap;
use serde::{Deserialize, Serialize};

use super::crowd::Crowd;
use super::guesses::{Guess, Guesses, MOST_GUESSES, Reason};
use super::library::{Library, Reach, folder_of};
use super::order::{self, Sequence};
use super::plan::{self, Plan, Wish};
use super::playback::{FINISHED, Playback};
use super::shows::{FORGOTTEN_AFTER, Shows};
use super::sidecars;
use crate::policy::disks::{Disks, SsdAccess};
use crate::policy::ssd::{CacheKey, DAY, Expectation, Term};
use crate::units::MIB;

/// The chances that a title is played on in this sitting, and that it is taken up again later.
const PLAYS_ON: f64 = 0.65;
const RESUMES: f64 = 0.3;
/// That of a title which a media server names.
const SUGGESTED: f64 = 0.5;
const MOST_EPISODES: usize = 12;
const MOST_TRACKS: usize = 30;
/// What a player reads of a title wherever it starts, and how far it goes back on resuming.
const HEAD_BYTES: u64 = 4 * MIB;
const STEP_BACK: u64 = 64 * MIB;
/// Of a next title that cannot be stored whole. It plays for 13 s at 20 Mbit/s.
const START_BYTES: u64 = 32 * MIB;

/// All that survives a restart.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub(crate) struct Memory {
    shows: Shows,
    pub guesses: Vec<Guess>,
}

/// A title in a media server's last list. The origin is asked for it once a day at the most.
struct Suggestion {
    cache_key: Option<CacheKey>,
    sought_at: f64,
    wished_at: f64,
}

pub(crate) struct Predictor {
    stores_next: bool,
    crowd: Crowd,
    shows: Shows,
    guesses: Guesses,
    suggestions: FxHashMap<PathBuf, Suggestion>,
}

impl Predictor {
    /// `None` unless the disks' policy takes guesses.
    pub fn new<S: SsdAccess>(disks: &Disks<S>, stores_next: bool, memory: Memory) -> Option<Self> {
        disks.ask(|it, _| it.takes_guesses()).reduce(|a, b| a && b).filter(|&it| it)?;
        let (now, mut guesses) = (plan::now(disks), Guesses::default());
        for mut guess in memory.guesses {
            guess.expectation.at = guess.expectation.at.min(now);
            if (0.0..=1.0).contains(&guess.expectation.chance(now)) {
                guesses.set((disks, now), guess);
            }
        }
        let shows = Shows::restored(memory.shows, now);
        let (crowd, suggestions) = Default::default();
        Some(Self { stores_next, crowd, shows, guesses, suggestions })
    }

    pub fn memory(&self) -> Memory {
        Memory { shows: self.shows.clone(), guesses: self.guesses.iter().cloned().collect() }
    }

    /// Whether it has stopped guessing for now.
    pub fn is_busy<S: SsdAccess>(&self, disks: &Disks<S>) -> bool {
        let limits = disks.ask(|it, _| it.budget.limit().unwrap_or(it.room().space));
        self.crowd.is_busy(plan::now(disks), limits.fold(0, u64::saturating_add))
    }

    /// A viewer has come to a place in a title. The path is empty if it is not known.
    pub fn played<S: SsdAccess>(
        &mut self,
        world: (&Disks<S>, &dyn Library),
        title @ (path, cache_key): (&Path, &CacheKey),
        Playback { offset, advance, is_new }: Playback,
    ) -> Vec<Wish> {
        let (mut plan, name, size) = (Plan::new(world), cache_key.name, cache_key.version.size.0);
        let (disks, now, rest) = (plan.disks, plan.now, offset..size);
        self.crowd.plays(now, name);
        if is_new {
            self.crowd.began(now, disks.missing(cache_key, &rest));
            self.guesses.forget_before(disks, now - FORGOTTEN_AFTER);
        }
        if self.is_busy(disks) {
            self.guesses.forget(disks, name);
            return Vec::new();
        }
        let was_in_batch = self.guesses.get(name).is_some_and(|it| it.reason == Reason::Follows);
        let from = offset.saturating_sub(STEP_BACK.min(size / 16));
        let later = if offset >= (FINISHED * size as f64) as u64 { 0.0 } else { RESUMES };
        let expectation = Expectation { soon: PLAYS_ON, later, from, at: now };
        self.guesses.set((disks, now), Guess::new(title, Reason::Started, expectation));

        // What was refused at first is tried again when the viewer needs the origin anyway.
        let soon = offset..size.min(offset.saturating_add(advance.saturating_mul(3)));
        let is_awake = disks.missing(cache_key, if is_new { &rest } else { &soon }) > 0;
        if is_awake {
            let behind =
                if is_new && offset - advance < size / 8 { 0..offset } else { from..offset };
            let parts = [rest, 0..HEAD_BYTES.min(size), behind];
            plan.wish(title, &parts, (Term::Playing, Reason::Started));
        }
        if is_new && is_awake && path != Path::new("") {
            self.add_sidecars(&mut plan, path, (Term::Playing, expectation));
        }
        if is_new
            && self.stores_next
            && let Some(sequence) = Sequence::of(path)
        {
            let slot = self.shows.started(now, (path, name), sequence, was_in_batch);
            self.add_following(&mut plan, slot, is_awake, Reason::Follows);
        }
        plan.wishes
    }

    /// A folder has changed, so its disk is awake.
    pub fn changed<S: SsdAccess>(
        &mut self,
        world: (&Disks<S>, &dyn Library),
        folder: &Path,
    ) -> Vec<Wish> {
        let mut plan = Plan::new(world);
        self.shows.age(plan.now);
        for slot in (0..self.shows.all.len()).rev() {
            if self.stores_next
                && self.shows.all[slot].goes_on_in(folder)
                && !self.is_busy(plan.disks)
            {
                self.add_following(&mut plan, slot, true, Reason::Arrived);
            }
        }
        plan.wishes
    }

    /// A media server expects these, each from the share that has been played.
    pub fn suggested<S: SsdAccess>(
        &mut self,
        world: (&Disks<S>, &dyn Library),
        titles: &[(PathBuf, f64)],
    ) -> Vec<Wish> {
        let mut plan = Plan::new(world);
        let (disks, now, mut room) = (plan.disks, plan.now, plan.batch_room());
        if self.is_busy(disks) {
            return Vec::new();
        }
        let mut before = std::mem::take(&mut self.suggestions);
        for (path, played) in titles.iter().take(MOST_GUESSES / 4) {
            let find = |reach| plan.library.cache_key(path, reach);
            let new = Suggestion { cache_key: None, sought_at: f64::MIN, wished_at: f64::MIN };
            let mut suggestion = before.remove(path).unwrap_or(new);
            if suggestion.cache_key.is_none() && now - suggestion.sought_at >= DAY {
                let stored = find(Reach::Memory).filter(|it| plan.missing(it) == 0);
                (suggestion.cache_key, suggestion.sought_at) =
                    (stored.or_else(|| find(Reach::Origin)), now);
            }
            if let Some(cache_key) = find(Reach::Memory).or(suggestion.cache_key) {
                let (title, size) = ((&**path, &cache_key), cache_key.version.size.0);
                // A bit rate varies, so a time says only roughly where the viewer is.
                let from = (((played - 0.05) * size as f64) as u64).min(size);
                let expectation = Expectation { soon: 0.0, later: SUGGESTED, from, at: now };
                let (fits, missing) =
                    (size - from <= room, disks.missing(&cache_key, &(from..size)));
                let known = self.guesses.get(cache_key.name);
                if fits && known.is_none_or(|it| it.expectation.chance(now) <= SUGGESTED) {
                    self.guesses
                        .set((disks, now), Guess::new(title, Reason::Suggested, expectation));
                }
                room -= if fits { size - from } else { 0 };
                let is_due = fits && missing > 0 && now - suggestion.wished_at >= DAY;
                if is_due && plan.affords(missing, Term::Later) {
                    let parts = [0..HEAD_BYTES.min(size), from..size];
                    plan.wish(title, &parts, (Term::Later, Reason::Suggested));
                    self.add_sidecars(&mut plan, path, (Term::Later, expectation));
                    suggestion.wished_at = now;
                }
            }
            self.suggestions.insert(path.clone(), suggestion);
        }
        plan.wishes
    }

    /// Renews the chances of what follows in a show, and stores a batch of it if one is due.
    fn add_following<S: SsdAccess>(
        &mut self,
        plan: &mut Plan<S>,
        slot: usize,
        is_awake: bool,
        reason: Reason,
    ) {
        let (show, library, now) = (&self.shows.all[slot], plan.library, plan.now);
        let most = if show.sequence == Sequence::Tracks { MOST_TRACKS } else { MOST_EPISODES };
        // Looking one further has the next season listed before it is needed.
        let titles = |reach| {
            let paths = order::following((library, reach), show.last(), most + 1).into_iter();
            Vec::from_iter(paths.filter_map(|path| Some((library.cache_key(&path, reach)?, path))))
        };
        let is_known = !is_awake && library.list(folder_of(show.last()), Reach::Memory).is_some();
        let mut following = titles(if is_known { Reach::Memory } else { Reach::Origin });
        let chances = Vec::from_iter(self.shows.chances(now, show).take(most));
        let is_next_due = following.first().map(|it| plan.missing(&it.0)).is_some_and(|missing| {
            plan.is_worth_it(chances[0], Term::Next)
                && missing > 0
                && plan.affords(missing, Term::Next)
        });
        if is_known && is_next_due {
            following = titles(Reach::Origin);
        }
        self.shows.all[slot].next = following.first().map(|it| it.0.name);

        let (mut is_storing, mut room) = (is_awake || is_next_due, plan.batch_room());
        for (place, ((cache_key, path), chance)) in following.iter().zip(chances).enumerate() {
            let (title, size, missing) =
                ((&**path, cache_key), cache_key.version.size.0, plan.missing(cache_key));
            let (term, most_bytes) =
                if place == 0 { (Term::Next, 2 * room) } else { (Term::Later, room) };
            let is_likely = is_storing && plan.is_worth_it(chance, term);
            is_storing = is_likely && size <= most_bytes && plan.affords(missing, term);
            room = room.saturating_sub(size);
            let wanted = match is_storing {
                true => 0..size,
                false if is_likely && place == 0 => 0..START_BYTES.min(size / 8),
                false => 0..0,
            };
            let known = self.guesses.get(cache_key.name);
            let expectation = Expectation { soon: 0.0, later: chance, from: 0, at: now };
            let is_held = !wanted.is_empty() || missing < size;
            if is_held && known.is_none_or(|it| it.expectation.chance(now) < chance) {
                let reason =
                    known.map(|it| it.reason).filter(|&it| it != Reason::Started).unwrap_or(reason);
                self.guesses.set((plan.disks, now), Guess::new(title, reason, expectation));
            }
            plan.wish(title, &[wanted], (term, reason));
            if is_storing && (missing > 0 || is_awake) {
                self.add_sidecars(plan, path, (term, expectation));
            }
        }
    }

    fn add_sidecars<S: SsdAccess>(
        &mut self,
        plan: &mut Plan<S>,
        title: &Path,
        (term, of_title): (Term, Expectation),
    ) {
        for path in sidecars::of((plan.library, Reach::Origin), title) {
            let Some(cache_key) = plan.library.cache_key(&path, Reach::Origin) else { continue };
            let (sidecar, whole) = ((&*path, &cache_key), 0..cache_key.version.size.0);
            let known = self.guesses.get(cache_key.name);
            if known.is_none_or(|it| it.expectation.chance(plan.now) < of_title.chance(plan.now)) {
                let guess =
                    Guess::new(sidecar, Reason::Sidecar, Expectation { from: 0, ..of_title });
                self.guesses.set((plan.disks, plan.now), guess);
            }
            plan.wish(sidecar, &[whole], (term, Reason::Sidecar));
        }
    }
}
