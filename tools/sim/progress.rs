//! Shows how far a long job has come: a bar on a terminal, and a line now and then elsewhere.

use std::time::{Duration, Instant};

use indicatif::{ProgressBar, ProgressStyle};
use parking_lot::Mutex;

use crate::output::say;

const FIRST_LINE: Duration = Duration::from_secs(2);
const LINE_INTERVAL: Duration = Duration::from_secs(10);

pub struct Progress {
    bar: ProgressBar,
    next_line: Mutex<Instant>,
}

impl Progress {
    /// With no `total`, it counts bytes.
    pub fn new(job: &str, total: Option<u64>) -> Self {
        let (bar, template) = match total {
            Some(total) => (ProgressBar::new(total), "{msg} {wide_bar} {percent}%  {eta}"),
            None => (ProgressBar::no_length(), "{msg} {spinner} {bytes}"),
        };
        let style = ProgressStyle::with_template(template).expect("a valid template");
        let bar = bar.with_style(style).with_message(job.to_owned());
        Self { bar, next_line: Mutex::new(Instant::now() + FIRST_LINE) }
    }

    pub fn advance(&self, by: u64) {
        self.bar.inc(by);
        let mut next_line = self.next_line.lock();
        if self.bar.is_hidden() && Instant::now() >= *next_line {
            *next_line = Instant::now() + LINE_INTERVAL;
            let (job, done) = (self.bar.message(), self.bar.position());
            match self.bar.length() {
                Some(total) => say(format_args!("{job}: {}%", 100 * done / total.max(done).max(1))),
                None => say(format_args!("{job}: {}", reelfs::Bytes(done))),
            }
        }
    }
}

impl Drop for Progress {
    fn drop(&mut self) {
        self.bar.finish_and_clear();
    }
}
