//! What `mount` says once it serves.

use std::path::Path;

use reelfs::{Bytes, Status, printable};

pub fn of(status: &Status, mountpoint: &Path, is_read_only: bool) -> Vec<String> {
    let (from, on, ram) =
        (&status.origin.path, printable(mountpoint), Bytes(status.ram.size_bytes));
    let how = if is_read_only { ", read-only," } else { "" };
    let mut lines = vec![format!("serving {from} on {on}{how} through {ram} of RAM")];
    if let Some(cause) = &status.origin.away_cause {
        lines.push(format!("the origin is away ({cause}), and will be picked up when it is back"));
    }
    for ssd in &status.disks {
        if let (0, Some(error)) = (ssd.size_bytes, &ssd.last_error) {
            lines.push(format!("going on without the cache directory {}: {error}", ssd.directory));
            continue;
        }
        let limit =
            ssd.budget.daily_bytes.map(|bytes| format!("{} of overwrites a day", Bytes(bytes)));
        let (size, budget) = (Bytes(ssd.size_bytes), limit.unwrap_or("no limit on writes".into()));
        lines.push(format!("SSD cache of {size} in {}, with {budget}", ssd.directory));
    }
    lines.extend(status.cluster.iter().map(|it| format!("serving peers on {}", it.address)));
    lines
}
