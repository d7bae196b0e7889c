//! Several machines that share their caches. etcd holds who they are, what each has cached, and
//! who coordinates. Pages go straight from one to another. See docs/cluster.md.
//!
//! `view` is the only lock that a read takes here. No other module's is taken under it.

mod agent;
mod client;
mod coordinator;
mod etcd;
mod keys;
mod post;
#[cfg(test)]
mod released;
mod secret;
mod server;
mod session;
mod settings;
mod status;
#[cfg(test)]
mod tests;
mod transfer;
mod view;

use std::io;
use std::ops::Range;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, OnceLock};
use std::time::{Duration, Instant};

use crossbeam::channel::{Receiver, RecvTimeoutError, Sender, TryRecvError, bounded};
use parking_lot::Mutex;

pub(crate) use keys::Wishes;
pub use settings::ClusterConfig;
pub use status::{ClusterStatus, PeerStatus};

use crate::policy::network::{Holding, Tag};
use crate::policy::ssd::{FetchCosts, Name};
use crate::text::printable;
use crate::threads::{Timer, Workers, spawn};
use post::Post;
use settings::SettingsError;

/// Changes to the directory are sent this often, together.
const TICK: Duration = Duration::from_secs(1);
/// Carbunar et al. (2013, section 9) place titles four times a day.
const EPOCH: Duration = Duration::from_secs(6 * 3600);
const MOST_TRANSFERS: usize = 64;
const MOST_GREETINGS: usize = 8;
/// A shorter secret could be guessed.
const SAFE_SECRET_BYTES: usize = 16;

/// The cache that a node shares.
pub(crate) trait Host: Send + Sync {
    /// Those bytes if they are cached, and the title's size. It never asks the origin or a peer.
    fn read(&self, tag: Tag, bytes: &Range<u64>) -> Option<(Vec<u8>, u64)>;
    /// What it has of each path that may have changed since it was last asked, or of `all`.
    fn holdings(&self, all: bool) -> Vec<(Name, Option<Holding>)>;
    fn origin_latency(&self) -> Duration;
    fn set_coordinated(&self, has_coordinator: bool);
    /// The space that it leaves to the coordinator, and the paths that its viewers will want.
    fn wishes(&self) -> (u64, Wishes);
    /// Stores these paths in turn, for as long as it `goes_on`. Returns whether it left any out
    /// because the origin was away.
    fn carry_out(&self, paths: &[Vec<u8>], goes_on: &dyn Fn() -> bool) -> bool;
}

/// This machine's part in a cluster.
pub(crate) struct Node {
    config: ClusterConfig,
    /// It may have to wait for the network.
    post: OnceLock<Post>,
    epoch: Duration,
    started: Instant,
    secret: secret::Secret,
    keys: keys::Keys,
    etcd: etcd::Etcd,
    lease: Mutex<Option<etcd::Lease>>,
    view: Mutex<view::View>,
    transfers: Workers,
    greetings: Workers,
    timer: Timer,
    /// Nothing is ever sent. Dropping the sender stops the threads.
    stop: (Mutex<Option<Sender<()>>>, Receiver<()>),
    /// Tells the session that a change should not wait for the next tick.
    hurry: (Sender<()>, Receiver<()>),
    /// It is disconnected once the lease has been given up.
    left: Mutex<Option<Receiver<()>>>,
}

impl FetchCosts for Node {
    fn of(&self, tag: Tag, bytes: &Range<u64>) -> f64 {
        self.view.lock().relative_cost(tag, bytes)
    }
}

impl Node {
    /// Checks the settings and takes the port. It asks nothing of etcd, which may be away.
    pub fn new(
        config: &ClusterConfig,
        epoch: Option<Duration>,
    ) -> Result<Arc<Self>, SettingsError> {
        let endpoints = config.endpoints()?;
        let text = settings::read(&config.secret_file, "--cluster-secret-file")?;
        if text.len() < SAFE_SECRET_BYTES {
            tracing::warn!(
                "the cluster's secret is short enough to be guessed; make one with `openssl rand -hex 32`"
            );
        }
        let secret = secret::Secret::new(&text);
        let post = Post::open(config, &endpoints.urls, &secret)?;
        let timer = Timer::start().map_err(no_thread)?;
        let (stop, stopped) = bounded(0);
        Ok(Arc::new(Self {
            config: config.clone(),
            post: post.map_or_else(OnceLock::new, OnceLock::from),
            epoch: epoch.unwrap_or(EPOCH),
            started: Instant::now(),
            keys: keys::Keys::new(endpoints.prefix, &secret),
            secret,
            etcd: etcd::Etcd::new(config, endpoints.urls)?,
            lease: Mutex::default(),
            view: Mutex::default(),
            transfers: Workers::new("peer-fetch", MOST_TRANSFERS),
            greetings: Workers::new("peer-greet", MOST_GREETINGS),
            timer,
            stop: (Mutex::new(Some(stop)), stopped),
            hurry: bounded(1),
            left: Mutex::default(),
        }))
    }

    fn post(&self) -> &Post {
        self.post.get().expect("no duty starts without it, and so no peer is known")
    }

    pub fn start(self: &Arc<Self>, host: Arc<dyn Host>) -> Result<(), SettingsError> {
        if self.post.get().is_some() {
            return self.take_up_duties(&host);
        }
        let node = Arc::clone(self);
        spawn("etcd-route", move || {
            while node.post.get().is_none() && node.pause(TICK) {
                let post = Post::open(&node.config, &node.etcd.urls, &node.secret);
                let post = post.and_then(|it| it.ok_or(SettingsError(post::NO_ROUTE.into())));
                let started = post.and_then(|post| {
                    node.post.get_or_init(|| post);
                    if node.is_stopped() { Ok(()) } else { node.take_up_duties(&host) }
                });
                started.err().into_iter().for_each(|error| node.note_error(0, Some(error)));
            }
        })
        .map_err(no_thread)
    }

    fn take_up_duties(self: &Arc<Self>, host: &Arc<dyn Host>) -> Result<(), SettingsError> {
        type Duty = Box<dyn FnOnce(&Arc<Node>, Arc<dyn Host>) + Send>;
        let (leaving, left) = bounded::<()>(0);
        *self.left.lock() = Some(left);
        let duties: [(&str, Duty); 7] = [
            (
                "peer-accept",
                Box::new(|node, host| {
                    node.post().server.run(Arc::new(move |tag, bytes| host.read(tag, bytes)))
                }),
            ),
            ("peer-watch", Box::new(|node, host| node.watch_peers(&*host))),
            (
                "etcd-session",
                Box::new(|node, host| {
                    node.keep_session(&*host);
                    drop(leaving);
                }),
            ),
            ("etcd-follow", Box::new(|node, _| node.follow())),
            ("spa-coordinate", Box::new(|node, _| node.coordinate())),
            ("spa-report", Box::new(|node, host| node.report(&*host))),
            ("spa-obey", Box::new(|node, host| node.obey(&*host))),
        ];
        duties.into_iter().try_for_each(|(name, duty)| {
            let (node, host) = (Arc::clone(self), Arc::clone(host));
            spawn(name, move || duty(&node, host)).map_err(no_thread)
        })
    }

    /// Leaves the cluster. It gives etcd a moment to hear of that.
    pub fn stop(&self) {
        self.stop.0.lock().take();
        self.hurry();
        self.post.get().inspect(|post| post.server.stop());
        self.left.lock().take().map(|left| left.recv_timeout(TICK));
    }

    /// A title has been played or stored, and another node may want it next.
    pub fn hurry(&self) {
        let _ = self.hurry.0.try_send(());
    }

    fn is_stopped(&self) -> bool {
        self.stop.1.try_recv() == Err(TryRecvError::Disconnected)
    }

    /// Returns false if the node has stopped.
    fn pause(&self, time: Duration) -> bool {
        self.stop.1.recv_timeout(time) == Err(RecvTimeoutError::Timeout)
    }

    fn now(&self) -> f64 {
        self.started.elapsed().as_secs_f64()
    }

    /// Whether a peer that can be asked now lists these bytes.
    pub fn has_holder(&self, tag: Tag, bytes: &Range<u64>) -> bool {
        self.view.lock().cheapest(tag, bytes, &[]).is_some()
    }

    pub fn status(&self) -> ClusterStatus {
        let (view, post) = (self.view.lock(), self.post.get());
        let error = view.errors.iter().flatten().next().cloned();
        let state = match error {
            Some(_) => "no_etcd",
            None if view.is_joined => "ok",
            None => "joining",
        };
        ClusterStatus {
            address: post.map(|it| it.address.clone()).unwrap_or_default(),
            state: state.into(),
            error,
            coordinator: view.facts.coordinator.as_ref().map(printable),
            sent_bytes: post.map_or(0, |it| it.server.sent_bytes.load(Relaxed)),
            hedged_pages: view.hedged_pages,
            peers: post.map(|it| view.report(it.site)).unwrap_or_default(),
            ..ClusterStatus::default()
        }
    }
}

fn no_thread(error: io::Error) -> SettingsError {
    SettingsError(format!("cannot start a thread: {error}; raise the limit on processes"))
}
