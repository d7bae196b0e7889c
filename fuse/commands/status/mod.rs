//! The `status` command.

pub mod text;

use std::io::{self, IsTerminal, Write};
use std::path::Path;
use std::thread;
use std::time::Duration;

use anyhow::Result;
use reelfs::{Coverage, Status, printable};

use crate::control;
use crate::kernel::mount_table::Mounted;

const INTERVAL: Duration = Duration::from_secs(1);
/// A folder is counted in one round of so many, since that may ask the origin.
const FOLDER_ROUNDS: u64 = 10;

fn gather(mounted: &Mounted, within: &Path, coverage: Option<Coverage>) -> Result<Status> {
    let (mut status, path) = (control::status(mounted)?, printable(within));
    status.files.retain(|file| Path::new(&file.path).starts_with(&path));
    status.viewers.retain(|viewer| Path::new(&viewer.path).starts_with(&path));
    // For the whole mount the tiers' fill says it, with no walk that could wake a disk.
    let count = || (!path.is_empty()).then(|| control::coverage(mounted, within).ok())?;
    status.coverage = coverage.or_else(count);
    Ok(status)
}

/// Draws over the last screen. What does not fit is cut, so that nothing scrolls.
fn screen(text: &str) -> String {
    let size = rustix::termios::tcgetwinsize(io::stdout())
        .ok()
        .filter(|size| size.ws_row > 1 && size.ws_col > 1);
    let (rows, columns) =
        size.map_or((usize::MAX, usize::MAX), |it| (it.ws_row.into(), it.ws_col.into()));
    let line = |line: &str| String::from_iter(line.chars().take(columns - 1)) + "\x1b[K\n";
    format!("\x1b[H{}\x1b[J", String::from_iter(text.lines().take(rows - 1).map(line)))
}

pub fn run(given: &Path, is_json: bool, watches: bool) -> Result<()> {
    let (mounted, within) = Mounted::holding(given)?;
    let mut kept = None;
    for round in 1.. {
        let status = gather(&mounted, &within, kept)?;
        let shown = match (is_json, watches) {
            (true, false) => serde_json::to_string_pretty(&status)? + "\n",
            (true, true) => serde_json::to_string(&status)? + "\n",
            (false, false) => text::of(&status, &mounted.point),
            (false, true) if io::stdout().is_terminal() => {
                screen(&text::of(&status, &mounted.point))
            }
            (false, true) => text::of(&status, &mounted.point) + "\n",
        };
        match io::stdout().write_all(shown.as_bytes()).and_then(|()| io::stdout().flush()) {
            Err(error) if error.kind() != io::ErrorKind::BrokenPipe => return Err(error.into()),
            Ok(()) if watches => thread::sleep(INTERVAL),
            _ => break,
        }
        if !mounted.is_listed()? {
            crate::say(format_args!("{} has been unmounted", printable(&mounted.point)));
            break;
        }
        kept = status.coverage.filter(|it| it.files != 1 && round % FOLDER_ROUNDS != 0);
    }
    Ok(())
}
