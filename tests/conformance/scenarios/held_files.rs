//! A change that is made through a descriptor reaches its file, whatever has taken its name.

use std::fs::{self, File};
use std::os::unix::fs::FileExt;
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};

use crate::outcome::Harm;
use crate::scenario::{Scenario, Way};
use crate::stage::{Stage, long_ago, until};

pub static SCENARIOS: &[Scenario] = &[
    Scenario::new("held_file_written", written).ways(Way::THREE),
    Scenario::new("held_file_touched", touched).ways(Way::THREE),
];

fn give_name_away(stage: &Stage) -> Result<()> {
    stage.rename("file", "moved")?;
    stage.write("file", b"the new file")?;
    stage.settle();
    stage.scan();
    Ok(())
}

fn written(stage: &Stage) -> Result<()> {
    stage.file("file", "the old file");
    let file = File::options().read(true).write(true).open(stage.in_tree("file"));
    let file = file.context("opening to write")?;
    give_name_away(stage)?;
    let changed = file.write_all_at(b"THE", 0).and_then(|()| file.set_len(7));
    drop(file);
    stage.settle();
    if fs::read(stage.on_server("file"))? != b"the new file" {
        bail!(Harm::Misdirected("the new file was written to".into()));
    }
    changed.context("writing and truncating")?;
    stage.arrives("moved", b"THE old")
}

/// A handle that only reads may have no descriptor of the origin behind it.
fn touched(stage: &Stage) -> Result<()> {
    stage.file("file", "the old file");
    fs::read(stage.in_tree("file")).context("reading")?;
    let file = File::open(stage.in_tree("file")).context("opening")?;
    give_name_away(stage)?;
    let time = long_ago() - Duration::from_secs(1000);
    let changed = file.set_modified(time);
    let mtime = |name| fs::metadata(stage.on_server(name))?.modified();
    if mtime("file")? == time {
        bail!(Harm::Misdirected("the new file was touched".into()));
    }
    changed.context("touching")?;
    until(|| {
        ensure!(mtime("moved")? == time, "the held file was not touched");
        Ok(())
    })
}
