//! A handle from `name_to_handle_at` opens its own file for as long as that exists, and no other.

use std::fs;
use std::os::fd::AsRawFd;

use anyhow::{Context, Result, bail, ensure};

use crate::film::Film;
use crate::scenario::{Scenario, Way};
use crate::stage::{Stage, expect_names, long_ago};
use crate::support::KIB;
use crate::syscalls::FileHandle;
use crate::viewer::Viewer;

pub static SCENARIOS: &[Scenario] = &[
    Scenario::new("handle_after_forgetting", forgotten),
    Scenario::new("handle_after_rename", renamed).ways(Way::LOCAL),
    Scenario::new("handle_after_deletion", deleted).ways(Way::LOCAL),
    Scenario::new("handle_after_restart", restarted).mount_only().only_on(|it| !it.is_share()),
];

const SIZE: u64 = 256 * KIB;

fn handle(stage: &Stage, name: &str) -> Result<FileHandle> {
    FileHandle::of(&stage.in_tree(name)).context("name_to_handle_at")
}

fn play(stage: &Stage, handle: &FileHandle, film: &Film) -> Result<()> {
    Viewer::of(handle.open(stage.root()).context("open_by_handle_at")?, film).play_to_end()
}

fn forgotten(stage: &Stage) -> Result<()> {
    let film = stage.film("show/season/film", SIZE);
    let (of_film, of_folder) = (handle(stage, "show/season/film")?, handle(stage, "show/season")?);
    stage.forget();
    play(stage, &of_film, &film)?;
    stage.forget();
    // The kernel has to find the folder's place in the tree again, by way of "..".
    let folder = of_folder.open(stage.root()).context("open_by_handle_at of a folder")?;
    let path = format!("/proc/thread-self/fd/{}", folder.as_raw_fd());
    expect_names(&path, &["film"])?;
    expect_names(format!("{path}/.."), &["season"])
}

fn renamed(stage: &Stage) -> Result<()> {
    let film = stage.film("show/film", SIZE);
    let handle = handle(stage, "show/film")?;
    stage.rename("show/film", "show/renamed")?;
    stage.write_film("show/film", SIZE)?;
    stage.rename("show", "moved")?;
    stage.settle();
    stage.scan();
    stage.forget();
    play(stage, &handle, &film)
}

/// Makes files that take the old one's name, and whatever numbers have come free.
fn make_successors(stage: &Stage) -> Result<()> {
    for name in ["film", "a", "b", "c"] {
        stage.write_film(name, SIZE)?;
        stage.set_mtime(name, long_ago())?;
    }
    Ok(())
}

fn deleted(stage: &Stage) -> Result<()> {
    let film = stage.film("film", SIZE);
    let handle = handle(stage, "film")?;
    stage.remove("film")?;
    stage.forget();
    make_successors(stage)?;
    stage.settle();
    stage.scan();
    // Once while the kernel knows the successors, and once when it has to ask.
    for _ in 0..2 {
        match handle.open(stage.root()) {
            Ok(file) => {
                Viewer::of(file, &film).play_to_end()?;
                bail!("the handle of a deleted file still opens");
            }
            Err(error) => {
                ensure!(error.raw_os_error() == Some(libc::ESTALE), "{error}, not ESTALE")
            }
        }
        crate::origin::forget(stage.root());
    }
    Ok(())
}

/// NFS clients keep their handles while the server restarts. One may go stale, but a new daemon
/// that numbers its files in another order must not take it for another file's.
fn restarted(stage: &Stage) -> Result<()> {
    let names = ["a", "b", "c", "d"];
    let films = names.map(|name| stage.film(name, SIZE));
    let handles = names.iter().map(|name| handle(stage, name)).collect::<Result<Vec<_>>>()?;
    stage.cache().unmount()?;
    stage.origin.mount_anew();
    stage.cache().mount()?;
    for name in names.iter().rev() {
        fs::metadata(stage.in_tree(name)).context("examining a film")?;
    }
    for (handle, film) in handles.iter().zip(&films) {
        match handle.open(stage.root()) {
            Ok(file) => Viewer::of(file, film).play_to_end()?,
            Err(error) => {
                ensure!(error.raw_os_error() == Some(libc::ESTALE), "{error}, not ESTALE")
            }
        }
    }
    Ok(())
}
