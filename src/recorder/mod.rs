//! Records a mount's reads as a trace. A reader only notes its read in memory, and a thread
//! writes the rows. If that thread cannot, recording stops and the mount goes on.

mod file;
mod rows;
mod status;

use std::ops::Range;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::{Duration, Instant, SystemTime};

use crossbeam::channel::{Receiver, RecvTimeoutError, Sender, bounded};
use parking_lot::Mutex;

pub use file::{COLUMNS, write_row};
pub use status::TraceStatus;

use crate::text::printable;
use crate::units::{Bytes, KIB, MIB};
use file::TraceFile;
use rows::Rows;

/// Rows are written this long after the first of them.
const BATCH_TIME: Duration = Duration::from_secs(4);
/// The thread is hurried at so many rows, and given up on at [`MOST_ROWS`].
const BATCH_ROWS: usize = 8192;
const MOST_ROWS: usize = 16 * BATCH_ROWS;
const LONGEST_ROW: u64 = 4 * MIB;
const LEAST_LIMIT: Bytes = Bytes(KIB);
/// How long an unmount waits for the last rows.
const CLOSE_WAIT: Duration = Duration::from_secs(5);

/// Settings for recording a trace.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Recording {
    /// A new file, or a trace to add to.
    pub path: PathBuf,
    /// Recording stops before the file passes this size: 1 KiB or more. The default, 256 MiB,
    /// holds about 10 TB of playback.
    pub limit: Bytes,
}

impl Recording {
    /// The defaults, in this file.
    pub fn new(path: PathBuf) -> Self {
        Self { path, limit: Bytes(256 * MIB) }
    }
}

struct State {
    rows: Rows,
    status: TraceStatus,
    is_closed: bool,
}

impl State {
    fn stop(&mut self, why: String) {
        tracing::warn!("recording to {} has stopped: {why}", self.status.path);
        self.status.stopped = Some(why);
    }
}

pub(crate) struct Recorder {
    state: Arc<Mutex<State>>,
    /// The trace's time is the wall clock's at the start, and then never steps.
    started: (Instant, Duration),
    /// Tells the thread to look at the state.
    nudges: Sender<()>,
    /// Disconnected once the thread has ended.
    ended: Receiver<()>,
}

impl Recorder {
    /// The error names the cause and the remedy.
    pub fn start(settings: &Recording, ram: Bytes) -> Result<Self, String> {
        let (path, limit) = (printable(&settings.path), settings.limit);
        if limit < LEAST_LIMIT {
            return Err(format!(
                "a trace of {limit} holds nothing; raise --trace-size to {LEAST_LIMIT}"
            ));
        }
        let refusal =
            |error| format!("cannot record to {path}: {error}; give --record-trace another file");
        let file = TraceFile::open(&settings.path).map_err(refusal)?;
        let time = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default().max(file.last_time);
        let status = TraceStatus {
            path: path.clone(),
            size_bytes: file.len,
            limit_bytes: limit.0,
            stopped: None,
        };
        let rows = Rows::new(LONGEST_ROW.min(ram.0 / 16));
        let state = Arc::new(Mutex::new(State { rows, status, is_closed: false }));
        let ((nudges, nudged), (alive, ended)) = (bounded(1), bounded::<()>(0));
        let shared = Arc::clone(&state);
        let write = move || {
            write_batches(&shared, file, &nudged);
            drop(alive);
        };
        crate::threads::spawn("trace", write).map_err(refusal)?;
        Ok(Self { state, started: (Instant::now(), time), nudges, ended })
    }

    /// Notes a read, or with no bytes a close.
    pub fn note(&self, handle: u64, path: &Path, size: Bytes, bytes: Range<u64>) {
        let mut state = self.state.lock();
        let before = state.rows.len();
        if state.status.stopped.is_some() || state.is_closed {
            return;
        } else if before >= MOST_ROWS {
            return state.stop("its disk does not keep up; record to a faster one".into());
        }
        state.rows.add(self.started.1 + self.started.0.elapsed(), handle, path, size.0, bytes);
        if state.rows.len() > before && before.is_multiple_of(BATCH_ROWS) {
            let _ = self.nudges.try_send(());
        }
    }

    pub fn status(&self) -> TraceStatus {
        self.state.lock().status.clone()
    }

    /// Writes the last rows.
    pub fn close(&self) {
        self.state.lock().is_closed = true;
        let _ = self.nudges.try_send(());
        let _ = self.ended.recv_timeout(CLOSE_WAIT);
    }
}

/// Returns when a batch is due, and says whether the recorder is gone.
fn await_batch(state: &Mutex<State>, nudged: &Receiver<()>) -> bool {
    let mut deadline = None;
    loop {
        let held = state.lock();
        if held.rows.len() > BATCH_ROWS || held.is_closed || held.status.stopped.is_some() {
            return false;
        } else if held.rows.len() > 0 {
            deadline.get_or_insert(Instant::now() + BATCH_TIME);
        }
        drop(held);
        let nudge = match deadline {
            Some(deadline) => nudged.recv_deadline(deadline),
            None => nudged.recv().map_err(Into::into),
        };
        if let Err(why) = nudge {
            return why == RecvTimeoutError::Disconnected;
        }
    }
}

fn write_batches(state: &Mutex<State>, mut file: TraceFile, nudged: &Receiver<()>) {
    loop {
        let is_dropped = await_batch(state, nudged);
        let mut held = state.lock();
        let (rows, limit) = (held.rows.take(), held.status.limit_bytes);
        let is_last = is_dropped || held.is_closed || held.status.stopped.is_some();
        drop(held);

        let mut csv = csv::Writer::from_writer(Vec::new());
        for row in rows {
            write_row(&mut csv, (row.time, row.handle, &row.file), &row.bytes, row.file_size)
                .expect("memory takes any row");
        }
        let text = csv.into_inner().unwrap_or_default();
        // Names hold no line break, so each line is a row.
        let room = &text[..limit.saturating_sub(file.len).min(text.len() as u64) as usize];
        let whole = room.iter().rposition(|&byte| byte == b'\n').map_or(0, |end| end + 1);
        let written = file.append(&text[..whole]);

        let mut held = state.lock();
        held.status.size_bytes = file.len;
        match written {
            Err(error) => return held.stop(format!("{error}; free some space and mount again")),
            Ok(()) if whole < text.len() => {
                return held.stop("it is full; move it away or raise --trace-size".into());
            }
            Ok(()) if is_last => return,
            Ok(()) => {}
        }
    }
}
