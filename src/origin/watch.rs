//! Hears of changes in the origin's folders by inotify. On NFS, SMB and FUSE that covers only
//! what is changed from this machine.

use std::ffi::{OsStr, OsString};
use std::io::{self, PipeReader, PipeWriter};
use std::mem::MaybeUninit;
use std::os::fd::OwnedFd;
use std::os::unix::ffi::OsStrExt;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use rustc_hash::FxHashMap;
use rustix::event::{PollFd, PollFlags, poll};
use rustix::fs::inotify::{self, CreateFlags, ReadFlags, WatchFlags};

use super::held::through_proc;
use super::{Held, Location};

/// Each keeps an inode in the kernel's memory. Folders past this are known by the ttl alone.
const MOST_WATCHES: usize = 32_768;
/// A busy writer's events are taken together.
const PAUSE: Duration = Duration::from_millis(10);

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(crate) enum How {
    /// The name was removed, or passed from or to a file.
    Moved,
    Written,
    Otherwise,
}

pub(crate) enum Event {
    /// This entry of the folder came, went or changed. No name is the folder itself.
    Changed { folder: Arc<Location>, name: Option<OsString>, how: How },
    /// The kernel's queue overflowed, so anything may have changed.
    Lost,
}

pub(crate) struct Watcher {
    fd: Arc<OwnedFd>,
    folders: Mutex<FxHashMap<i32, Arc<Location>>>,
    /// Held while events are acted on, so that nobody gets past one that is half done.
    draining: Mutex<()>,
    /// Its end tells the thread to go.
    _alive: PipeWriter,
}

impl Watcher {
    /// `ready` is called on a thread of its own whenever there is something to drain.
    pub fn start(ready: impl Fn() + Send + 'static) -> io::Result<Self> {
        let fd = Arc::new(inotify::init(CreateFlags::CLOEXEC | CreateFlags::NONBLOCK)?);
        let ((ended, alive), events): ((PipeReader, _), _) = (io::pipe()?, Arc::clone(&fd));
        crate::threads::spawn("origin-watch", move || {
            loop {
                let mut both =
                    [PollFd::new(&events, PollFlags::IN), PollFd::new(&ended, PollFlags::IN)];
                if poll(&mut both, None).is_ok() && !both[1].revents().is_empty() {
                    return;
                }
                ready();
                std::thread::sleep(PAUSE);
            }
        })?;
        Ok(Self { fd, folders: Mutex::default(), draining: Mutex::new(()), _alive: alive })
    }

    pub fn watch(&self, folder: &Held, location: &Location) {
        let changes =
            WatchFlags::CREATE | WatchFlags::DELETE | WatchFlags::MOVE | WatchFlags::MODIFY;
        let flags = changes | WatchFlags::ATTRIB | WatchFlags::CLOSE_WRITE | WatchFlags::ONLYDIR;
        let Ok(watch) = inotify::add_watch(&self.fd, through_proc(folder), flags) else { return };
        let mut folders = self.folders.lock();
        if folders.len() < MOST_WATCHES || folders.contains_key(&watch) {
            folders.insert(watch, Arc::new(location.clone()));
        } else {
            let _ = inotify::remove_watch(&self.fd, watch);
        }
    }

    /// Gives `take` the events so far, if there are any. It never waits for more.
    pub fn drain(&self, take: impl FnOnce(Vec<Event>)) {
        let _one_at_a_time = self.draining.lock();
        let mut buffer = [MaybeUninit::uninit(); 4096];
        let (mut reader, mut events) = (inotify::Reader::new(&self.fd, &mut buffer), Vec::new());
        while let Ok(event) = reader.next() {
            let mut folders = self.folders.lock();
            if event.events().contains(ReadFlags::QUEUE_OVERFLOW) {
                events.push(Event::Lost);
            } else if event.events().intersects(ReadFlags::IGNORED | ReadFlags::UNMOUNT) {
                folders.remove(&event.wd());
            } else if let Some(folder) = folders.get(&event.wd()) {
                let name =
                    event.file_name().map(|name| OsStr::from_bytes(name.to_bytes()).to_owned());
                let moves = ReadFlags::DELETE | ReadFlags::MOVED_FROM | ReadFlags::MOVED_TO;
                let how = match event.events() {
                    flags if flags.intersects(moves) => How::Moved,
                    flags if flags.contains(ReadFlags::MODIFY) => How::Written,
                    _ => How::Otherwise,
                };
                events.push(Event::Changed { folder: Arc::clone(folder), name, how });
            }
            if events.len() >= 1 << 14 && reader.is_buffer_empty() {
                break;
            }
        }
        if !events.is_empty() {
            take(events);
        }
    }
}
