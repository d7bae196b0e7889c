//! The thread that asks the server what will be played, and tells it of changes.

use std::collections::HashSet;
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};
use std::{io, thread};

use crossbeam::channel::Receiver;
use reelfs::{Engine, printable};

use super::api::{Library, Title};
use super::browser::{self, Browser, is_folder};
use super::changes::{Changes, fingerprint};
use super::client::{Failure, Result};
use super::foreign_path::ForeignPath;
use super::path_map::PathMap;
use super::presence::Presence;
use super::server::Server;
use super::settings::Settings;
use crate::kernel::invalidations::Invalidations;
use crate::kernel::mount_table::Mounted;

/// How often the engine is asked for changes.
const TICK: Duration = Duration::from_secs(5);
/// At boot the server starts after the mount, so one that is down is tried again sooner.
const RETRY: Duration = Duration::from_secs(30);
const MOST_SUGGESTIONS: usize = 200;
/// In one tick.
const MOST_TELLINGS: usize = 100;

/// The failures of one task that have been logged since it last went well.
#[derive(Default)]
struct Logged(Vec<Failure>);

impl Logged {
    fn is_news(&mut self, failure: &Failure) -> bool {
        let is_news = !self.0.contains(failure) && self.0.len() < 16;
        self.0.extend(is_news.then(|| failure.clone()));
        is_news
    }
}

pub struct Poller {
    server: Server,
    browser: Browser,
    invalidations: Invalidations,
    map: PathMap,
    presence: Presence,
    refreshed: Receiver<PathBuf>,
    interval: Duration,
    /// `None` if the server is not to be told.
    changes: Option<Changes>,
    /// `None` until the server has answered.
    libraries: Option<Vec<Library>>,
    /// Whether the last poll had an answer.
    is_answering: bool,
    asking: Logged,
    telling: Logged,
    has_logged_overflow: bool,
    has_logged_untold: bool,
}

impl Poller {
    /// Returns at once, with the server's URL if there is one.
    pub fn start(
        settings: Settings,
        (engine, invalidations): (&Engine, &Invalidations),
        mounted: Mounted,
    ) -> io::Result<Option<String>> {
        let (map, interval) = (settings.path_map(), settings.interval);
        let Some(client) = settings.client else { return Ok(None) };
        let url = client.url.clone();
        let poller = Self {
            server: Server(client),
            browser: Browser(engine.clone()),
            invalidations: invalidations.clone(),
            map,
            presence: Presence::default(),
            refreshed: settings.refreshed.1,
            interval,
            changes: settings.tells.then(|| Changes::new(TICK.min(interval), interval)),
            libraries: None,
            is_answering: false,
            asking: Logged::default(),
            telling: Logged::default(),
            has_logged_overflow: false,
            has_logged_untold: false,
        };
        thread::Builder::new().name("media-server".into()).spawn(move || poller.run(&mounted))?;
        Ok(Some(url))
    }

    fn run(mut self, mounted: &Mounted) {
        // A daemon that outlives its mount leaves the server to the next one.
        let is_mounted = || mounted.is_listed().unwrap_or(true);
        let (mut polls_at, mut tells_at) = (Instant::now(), Instant::now());
        loop {
            if Instant::now() >= polls_at {
                let pause = if is_mounted() { self.poll() } else { self.interval };
                polls_at = Instant::now() + pause;
            }
            self.gather();
            if let Some(mut changes) = self.changes.take() {
                if !changes.is_empty() && Instant::now() >= tells_at && is_mounted() {
                    let is_done = self.settle(&mut changes).is_ok() && self.tell(&mut changes);
                    tells_at =
                        Instant::now() + if is_done { Duration::ZERO } else { self.interval };
                }
                self.changes = Some(changes);
            }
            thread::sleep(TICK.min(self.interval));
        }
    }

    /// Returns the time until the next. After a failure the last suggestions stand.
    fn poll(&mut self) -> Duration {
        let outcome = self.suggest();
        self.is_answering = outcome.is_ok();
        let url = &self.server.0.url;
        match &outcome {
            Err(failure) if self.asking.is_news(failure) => {
                tracing::warn!("cannot ask the media server at {url}: {failure}");
            }
            Ok(Some(failure)) if self.asking.is_news(failure) => {
                tracing::warn!("cannot ask the media server at {url} about every user: {failure}");
            }
            Ok(None) if !std::mem::take(&mut self.asking.0).is_empty() => {
                tracing::info!("the media server at {url} answers again");
            }
            _ => {}
        }
        match outcome {
            Err(Failure::Unreachable(_) | Failure::Status(500..)) => RETRY.min(self.interval),
            _ => self.interval,
        }
    }

    /// Returns why some users' titles are missing, if they are.
    fn suggest(&mut self) -> Result<Option<Failure>> {
        if !self.is_answering {
            let (before, kind) = (self.server.0.kind, self.server.identify()?);
            if before != Some(kind) {
                tracing::info!("the media server at {} is {kind:?}", self.server.0.url);
            }
        }
        self.libraries = Some(self.server.libraries()?);
        let expected = self.server.expected();
        self.find_roots(expected.as_ref().map_or(&[], |it| &it.titles))?;
        let (expected, mut seen) = (expected?, HashSet::new());
        let titles = expected.titles.iter();
        let titles = titles.filter_map(|it| Some((self.map.ours(&it.path)?, it.played)));
        let titles = titles.filter(|(path, _)| path != Path::new("") && seen.insert(path.clone()));
        let mut titles = Vec::from_iter(titles.take(MOST_SUGGESTIONS));
        self.presence.sift(&mut titles, &self.browser);
        self.browser.0.suggest(&titles);
        Ok(expected.failure)
    }

    fn find_roots(&mut self, expected: &[Title]) -> Result<()> {
        let Self { server, browser, map, libraries, .. } = self;
        for library in libraries.iter().flatten() {
            if !library.roots.iter().any(|root| map.is_sought(root)) {
                continue;
            }
            // Nobody may be watching anything of it, and its changes still have to be told.
            let samples = match server.samples(library) {
                Err(Failure::Status(_) | Failure::Foreign) => Vec::new(),
                samples => samples?,
            };
            for root in &library.roots {
                let titles = expected.iter().chain(&samples).map(|title| &title.path);
                if map.learn((root, titles), browser, |path| browser.exists(path)).is_err() {
                    // The origin is away, which the engine has logged. The next poll goes on.
                    return Ok(());
                }
            }
        }
        Ok(())
    }

    fn gather(&mut self) {
        let (seen, now) = (self.browser.0.take_changed_folders(), Instant::now());
        for folder in seen.into_iter().chain(self.refreshed.try_iter()) {
            self.presence.changed(&folder);
            let is_lost = self.changes.as_mut().is_some_and(|it| !it.note(folder, now));
            if is_lost && !std::mem::replace(&mut self.has_logged_overflow, true) {
                tracing::warn!("too many folders have changed to tell of each; scan the library");
            }
        }
    }

    /// The server's paths for a folder of ours, each with a library that holds it.
    fn in_libraries(&self, folder: &Path) -> Vec<(&Library, ForeignPath)> {
        let (mut paths, libraries) = (self.map.theirs(folder), self.libraries.iter().flatten());
        // The engine names the top also when too many folders have changed to name each.
        if folder == Path::new("") {
            let roots = libraries.clone().flat_map(|library| &library.roots);
            paths.extend(roots.filter(|root| self.map.ours(root).is_some()).cloned());
        }
        let paths = &paths;
        let pairs = libraries.flat_map(|library| paths.iter().map(move |it| (library, it.clone())));
        pairs.filter(|(library, path)| library.holds(path)).collect()
    }

    /// Lists each changed folder once, while its disk is still awake.
    fn settle(&mut self, changes: &mut Changes) -> browser::Result<()> {
        let Some(libraries) = &self.libraries else { return Ok(()) };
        for folder in changes.settled(Instant::now()) {
            if self.in_libraries(&folder).is_empty() {
                let mut roots = libraries.iter().flat_map(|library| &library.roots);
                if let Some(root) = roots.find(|root| self.map.is_sought(root))
                    && !std::mem::replace(&mut self.has_logged_untold, true)
                {
                    tracing::info!(
                        "the media server is not told that /{} has changed, as it is in none of its \
                         known folders; if it is in {root}, give --path-map '{root}=FOLDER'",
                        printable(&folder)
                    );
                }
                changes.settle(folder, None, Instant::now());
                continue;
            }
            let entries = self.browser.list(&folder)?;
            let sizes =
                entries.iter().map(|(name, it)| (&**name, if is_folder(it) { 0 } else { it.size }));
            changes.settle(folder, Some(fingerprint(sizes)), Instant::now());
        }
        Ok(())
    }

    /// False if some are left for a failure.
    fn tell(&mut self, changes: &mut Changes) -> bool {
        for folder in Vec::from_iter(changes.due(Instant::now()).take(MOST_TELLINGS).cloned()) {
            // Or the scan could be shown what the kernel remembers.
            self.invalidations.flush();
            let places = self.in_libraries(&folder);
            match places.iter().try_for_each(|(library, path)| self.server.tell(library, path)) {
                Ok(()) => self.telling.0.clear(),
                Err(failure) => {
                    if self.telling.is_news(&failure) {
                        let url = &self.server.0.url;
                        tracing::warn!(
                            "cannot tell the media server at {url} of changes: {failure}"
                        );
                    }
                    // A folder that it will never take must not hold up the rest.
                    if !matches!(failure, Failure::Status(400 | 404)) {
                        return false;
                    }
                }
            }
            changes.told(&folder, Instant::now());
        }
        true
    }
}
