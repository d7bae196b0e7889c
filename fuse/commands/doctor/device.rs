//! Finds out whether a file is on a disk, a cloud mount or a share, by letting an engine read some of it.

use std::path::Path;
use std::sync::mpsc::{Sender, channel};
use std::time::{Duration, Instant};

use reelfs::{Bytes, Config, DeviceStatus, Engine, Inode};

/// Each is a jump and a page in order.
const RUNS: u64 = 16;
const EFFORT: Duration = Duration::from_secs(3);

fn wait<T>(call: impl FnOnce(Sender<T>)) -> Option<T> {
    let (answer, answered) = channel();
    call(answer);
    answered.recv().ok()
}

/// `None` if the file cannot be read.
pub fn of(file: &Path, size: u64) -> Option<DeviceStatus> {
    let mut config = Config::default();
    (config.ram, config.read_ahead) = (Bytes(16 << 20), Bytes(0));
    let (engine, name) = (Engine::new(file.parent()?, &config, drop).ok()?, file.file_name()?);
    let found = wait(|it| engine.look_up(Inode::ROOT, name, move |found| _ = it.send(found)))?;
    let inode = found.ok()?.entry()?.inode;
    let handle = wait(|it| engine.open(inode, move |opened| _ = it.send(opened)))?.ok()?.handle;
    let (page, started) = (config.page_size.0, Instant::now());
    let stride = (size / page / RUNS).max(3) * page;
    // Backwards, so that no origin can read on from one run to the next.
    let starts = (0..RUNS).rev().map(|run| run * stride).filter(|start| start + 2 * page <= size);
    for offset in starts.take_while(|_| started.elapsed() < EFFORT).flat_map(|it| [it, it + page]) {
        wait(|it| engine.read(handle, offset, 1, move |read| _ = it.send(read.map(drop))))?.ok()?;
    }
    engine.close(handle);
    engine.status().origin.devices.pop()
}
