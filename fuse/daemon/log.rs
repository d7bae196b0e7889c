//! The daemon's log: standard error until it detaches, and then syslog, which the journal also
//! listens to. Each kind of message is limited, so a failing origin cannot flood either.

use std::collections::HashMap;
use std::fmt;
use std::io::{self, Write};
use std::os::unix::net::UnixDatagram;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant, SystemTime};

use parking_lot::Mutex;
use tracing::callsite::Identifier;
use tracing::field::Field;
use tracing::{Event, Level, Subscriber};
use tracing_subscriber::Layer;
use tracing_subscriber::filter::Targets;
use tracing_subscriber::layer::Context;
use tracing_subscriber::prelude::*;

const SYSLOG_SOCKETS: [&str; 2] = ["/dev/log", "/run/systemd/journal/dev-log"];
/// syslog's facility `daemon`.
const FACILITY: u8 = 3 << 3;
/// So many of one kind are written in each period.
const BURST: u64 = 10;
const PERIOD: Duration = Duration::from_secs(60);

static IS_DETACHED: AtomicBool = AtomicBool::new(false);

/// The messages of one kind in the present period.
struct RateLimit {
    since: Instant,
    count: u64,
}

impl RateLimit {
    /// What to add to the message, or `None` if it is left out.
    fn take(&mut self, now: Instant) -> Option<String> {
        let mut note = String::new();
        if now - self.since >= PERIOD {
            if self.count > BURST {
                note = format!(" ({} more like this were left out)", self.count - BURST);
            }
            *self = Self { since: now, count: 0 };
        }
        self.count += 1;
        if self.count == BURST {
            note = " (more like this are left out for up to a minute)".into();
        }
        (self.count <= BURST).then_some(note)
    }
}

struct Log {
    limits: Mutex<HashMap<Identifier, RateLimit>>,
    /// systemd has standard error, stamps each line, and reads a priority at its start.
    is_journal: bool,
}

impl<S: Subscriber> Layer<S> for Log {
    fn on_event(&self, event: &Event<'_>, _: Context<'_, S>) {
        let (now, level, mut limits) =
            (Instant::now(), *event.metadata().level(), self.limits.lock());
        let note = limits
            .entry(event.metadata().callsite())
            .or_insert(RateLimit { since: now, count: 0 })
            .take(now);
        drop(limits);
        let Some(note) = note else { return };
        let mut text = String::new();
        event.record(&mut |field: &Field, value: &dyn fmt::Debug| {
            if field.name() == "message" {
                text = format!("{value:?}{note}").replace(char::is_control, " ");
            }
        });
        let line = match priority(level) {
            priority if IS_DETACHED.load(Ordering::Relaxed) => return syslog(priority, &text),
            priority if self.is_journal => format!("<{priority}>{text}\n"),
            _ => format!(
                "{} {level:>5} {text}\n",
                humantime::format_rfc3339_millis(SystemTime::now())
            ),
        };
        let _ = io::stderr().write_all(line.as_bytes());
    }
}

fn priority(level: Level) -> u8 {
    match level {
        Level::ERROR => 3,
        Level::WARN => 4,
        _ => 6,
    }
}

/// It never waits, as syslog(3) would for a logger that is stuck, perhaps on this very mount.
fn syslog(priority: u8, text: &str) {
    let line = format!("<{}>reelfs[{}]: {text}", FACILITY | priority, std::process::id());
    if let Ok(socket) = UnixDatagram::unbound().and_then(|it| it.set_nonblocking(true).map(|()| it))
    {
        let _ = SYSLOG_SOCKETS.iter().any(|path| socket.send_to(line.as_bytes(), path).is_ok());
    }
}

pub fn start() {
    let stderr = rustix::fs::fstat(io::stderr()).map(|it| format!("{}:{}", it.st_dev, it.st_ino));
    let is_journal = stderr.is_ok_and(|stderr| std::env::var("JOURNAL_STREAM") == Ok(stderr));
    let levels = Targets::new().with_default(Level::INFO).with_target("fuser", Level::ERROR);
    tracing_subscriber::registry()
        .with(Log { limits: Mutex::default(), is_journal })
        .with(levels)
        .init();
}

pub fn detach() {
    IS_DETACHED.store(true, Ordering::Relaxed);
}

/// Logs what a user in the foreground is told in some other way.
pub fn in_background(text: &str) {
    if IS_DETACHED.load(Ordering::Relaxed) {
        syslog(priority(Level::INFO), text);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn what_is_left_out_is_counted_in_the_next_period() {
        let start = Instant::now();
        let mut limit = RateLimit { since: start, count: 0 };
        assert_eq!((0..110).filter_map(|_| limit.take(start)).count(), 10);
        assert_eq!(limit.take(start + PERIOD).unwrap(), " (100 more like this were left out)");
        assert_eq!(limit.take(start + PERIOD).unwrap(), "");
    }
}
