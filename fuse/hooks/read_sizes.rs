//! Learns which commands read in large blocks. Their opens use direct I/O, which saves a copy, and is
//! slower than the kernel's cache for small reads.
//!
//! The kernel's read-ahead hides a reader's own sizes, so they are taken from its counts in `/proc`. A
//! command is known by its arguments, less the paths in the mount, since one program may read in any size.

use std::collections::HashMap;
use std::fs;
use std::num::NonZero;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use lru::LruCache;
use parking_lot::Mutex;
use reelfs::Handle;
use twox_hash::XxHash3_64;

/// From here on direct I/O is the faster.
const LARGE_BYTES: u64 = 96 << 10;
/// A reader's counts are taken when it has had so much, and again after so much more.
const SAMPLE_BYTES: [u64; 2] = [2 << 20, 10 << 20];
const LOOK_WAIT: Duration = Duration::from_millis(50);
const MOST_COMMANDS: NonZero<usize> = NonZero::new(256).unwrap();

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub struct Command(u64);

/// What a thread has read, from all files.
#[derive(Clone, Copy)]
struct Counts {
    thread: u32,
    bytes: u64,
    calls: u64,
}

impl Counts {
    fn of(thread: u32) -> Option<Self> {
        let text = fs::read_to_string(format!("/proc/{thread}/task/{thread}/io")).ok()?;
        let count = |label| text.lines().find_map(|line| line.strip_prefix(label)?.parse().ok());
        Some(Self { thread, bytes: count("rchar: ")?, calls: count("syscr: ")? })
    }

    /// Whether the reads since then were large. Those of a mapping are not counted, and so are not.
    fn are_large_since(self, before: Self) -> bool {
        let (bytes, calls) =
            (self.bytes.saturating_sub(before.bytes), self.calls.saturating_sub(before.calls));
        calls > 0 && bytes / calls >= LARGE_BYTES
    }
}

/// A handle whose reader has yet to be judged.
struct Watch {
    command: Command,
    bytes: u64,
    first: Option<Counts>,
}

struct State {
    large: LruCache<Command, ()>,
    watched: HashMap<Handle, Watch>,
}

#[derive(Clone)]
pub struct ReadSizes {
    mountpoint: Arc<Path>,
    state: Arc<Mutex<State>>,
    looking: Arc<Mutex<()>>,
}

impl ReadSizes {
    pub fn new(mountpoint: &Path) -> Self {
        let state = State { large: LruCache::new(MOST_COMMANDS), watched: HashMap::new() };
        Self {
            mountpoint: mountpoint.into(),
            state: Arc::new(Mutex::new(state)),
            looking: Arc::default(),
        }
    }

    /// That of a thread which is in an open. `None` if it cannot be seen.
    pub fn command_of(&self, thread: u32) -> Option<Command> {
        // This waits while the process changes its mappings, which may wait for the mount in turn.
        let _alone = self.looking.try_lock_for(LOOK_WAIT)?;
        let line = fs::read(format!("/proc/{thread}/cmdline")).ok().filter(|it| !it.is_empty())?;
        let point = self.mountpoint.as_os_str().as_bytes();
        let words = line.split(|&byte| byte == 0);
        let words = words.filter(|word| !word.windows(point.len()).any(|part| part == point));
        Some(Command(words.fold(0, XxHash3_64::oneshot_with_seed)))
    }

    /// Watches a new handle, and returns whether its command is known to read in large blocks.
    pub fn opened(&self, handle: Handle, command: Command) -> bool {
        let mut state = self.state.lock();
        state.watched.insert(handle, Watch { command, bytes: 0, first: None });
        state.large.get(&command).is_some()
    }

    /// `thread` has asked for so many bytes, itself or through the kernel's read-ahead.
    pub fn read(&self, handle: Handle, thread: u32, len: u32) {
        let mut state = self.state.lock();
        let Some(watch) = state.watched.get_mut(&handle) else { return };
        let before = watch.bytes;
        // A direct reader of small blocks is slow, so each request counts for much.
        watch.bytes += u64::from(len).max(LARGE_BYTES);
        let is_due = SAMPLE_BYTES.map(|due| (before..watch.bytes).contains(&due));
        let (command, first) = (watch.command, watch.first);
        drop(state);
        let counts = is_due.contains(&true).then(|| Counts::of(thread)).flatten();
        if is_due[0] {
            self.state.lock().watched.entry(handle).and_modify(|it| it.first = counts);
        } else if is_due[1] {
            let is_large = counts.zip(first).is_some_and(|(now, first)| {
                now.thread == first.thread && now.are_large_since(first)
            });
            let mut state = self.state.lock();
            state.watched.remove(&handle);
            match is_large {
                true => state.large.put(command, ()),
                false => state.large.pop(&command),
            };
        }
    }

    pub fn released(&self, handle: Handle) {
        self.state.lock().watched.remove(&handle);
    }
}
