//! The thread that refreshes what Sonarr and Radarr have changed, after they have had their answer.

use std::collections::{BTreeSet, HashSet};
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};
use std::{io, thread};

use anyhow::{Context, Result};
use crossbeam::channel::{Receiver, Sender, bounded};
use reelfs::Engine;

use super::browser::Browser;
use super::event::Event;
use super::foreign_path::joined;
use super::path_map::{PathMap, places};
use super::settings::Settings;

/// So many events wait for their turn, and as many again for another try.
const MOST_WAITING: usize = 1024;
/// The seconds before each further try. Under `--ttl never` nothing else would show the change.
const PAUSES: [u64; 7] = [2, 30, 120, 600, 3600, 4 * 3600, 24 * 3600];
/// A series may be deleted after the webhook is sent, so it is looked at so many more times.
const LOOKS_AFTER_REMOVAL: usize = 3;

pub struct Webhooks(Sender<Event>);

impl Webhooks {
    pub fn start(settings: &Settings, engine: &Engine) -> io::Result<Self> {
        let (sender, events) = bounded(MOST_WAITING);
        let refresher = Refresher {
            browser: Browser(engine.clone()),
            map: settings.path_map(),
            refreshed: settings.refreshed.0.clone(),
        };
        thread::Builder::new().name("webhooks".into()).spawn(move || refresher.run(&events))?;
        Ok(Self(sender))
    }

    /// False if too many are waiting.
    pub fn give(&self, event: Event) -> bool {
        self.0.try_send(event).is_ok()
    }
}

struct Job {
    event: Event,
    due: Instant,
    tries: usize,
}

struct Refresher {
    browser: Browser,
    map: PathMap,
    refreshed: Sender<PathBuf>,
}

impl Refresher {
    fn run(mut self, events: &Receiver<Event>) {
        let mut jobs = Vec::<Job>::new();
        loop {
            let first = match jobs.iter().map(|job| job.due).min() {
                Some(due) => events.recv_deadline(due).ok(),
                None => events.recv().ok(),
            };
            if first.is_none() && jobs.is_empty() {
                return;
            }
            let come =
                Vec::from_iter(first.into_iter().chain(events.try_iter().take(MOST_WAITING)));
            let now = Instant::now();
            jobs.extend(come.into_iter().map(|event| Job { event, due: now, tries: 0 }));
            // A season brings an event for each episode, and those that wait together share a refresh.
            let mut done = HashSet::new();
            jobs.retain_mut(|job| job.due > now || self.attempt(job, &mut done));
            if jobs.len() > MOST_WAITING {
                tracing::warn!("too many webhooks wait for the origin; run `reelfs refresh` later");
                jobs.truncate(MOST_WAITING);
            }
        }
    }

    /// Whether it is to be done again.
    fn attempt(&mut self, job: &mut Job, done: &mut HashSet<PathBuf>) -> bool {
        let outcome = self.folders(&job.event).and_then(|folders| {
            for folder in folders {
                if !done.contains(&folder) {
                    self.browser.0.refresh(std::slice::from_ref(&folder), |_| true)?;
                    let _ = self.refreshed.try_send(folder.clone());
                    done.insert(folder);
                }
            }
            Ok(())
        });
        let (home, pause) = (&job.event.home, PAUSES.get(job.tries));
        match (&outcome, pause) {
            (Ok(()), _) if !job.event.is_removal || job.tries >= LOOKS_AFTER_REMOVAL => {
                return false;
            }
            (Err(error), None) => tracing::warn!("gave up refreshing {home}: {error:#}"),
            (Err(error), _) if job.tries == 0 => {
                tracing::warn!("cannot refresh {home} yet, and will keep trying: {error:#}");
            }
            _ => {}
        }
        job.tries += 1;
        pause.inspect(|&&pause| job.due = Instant::now() + Duration::from_secs(pause)).is_some()
    }

    /// Our folders for those of an event. One that is new or gone will do: a refresh checks each
    /// name on the way to it.
    fn folders(&mut self, event: &Event) -> Result<BTreeSet<PathBuf>> {
        let Self { browser, map, .. } = self;
        let root = event.home.parent().context("it is in no folder")?;
        // A file that has just come may be absent for all that the mount knows.
        let has_come = |path: &Path| {
            let is_refreshed = browser.0.refresh(&[path.into()], |_| true).is_ok();
            // An origin that is away has not said that it is absent.
            if !is_refreshed && browser.0.status().origin.state != "ok" {
                return Err(reelfs::Error::Away);
            }
            browser.exists(path)
        };
        map.learn((&root, event.arrivals.iter()), browser, has_come)?;
        if map.ours(&event.home).is_some() || map.is_outside(&root) {
            return Ok(event.folders.iter().filter_map(|folder| map.ours(folder)).collect());
        }
        // A needless refresh does no harm, so each folder that it may be gets one.
        let (name, mut folders) = (event.home.beneath(&root).unwrap_or_default(), BTreeSet::new());
        for place in places(&root, browser)? {
            if browser.exists(&joined(&place, &name))? {
                let beneath = event.folders.iter().filter_map(|folder| folder.beneath(&root));
                folders.extend(beneath.map(|rest| joined(&place, &rest)));
            }
        }
        Ok(folders)
    }
}
