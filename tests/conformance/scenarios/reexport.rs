//! The tree under test is itself exported, and an NFS client keeps its handles while the server's
//! kernel forgets the files.

use std::fs;
use std::path::PathBuf;

use anyhow::{Context, Result};
use nix::mount::{MntFlags, umount2};

use crate::origin::{Kind, bind, nfs};
use crate::scenario::{Scenario, Script};
use crate::stage::{FILM_SIZE, Stage, expect_names};
use crate::viewer::{OPENING, Viewer};

pub static SCENARIOS: &[Scenario] = &[
    on_ext4("reexport_nfs3_viewer", |stage| viewer(stage, "3")),
    on_ext4("reexport_nfs4_viewer", |stage| viewer(stage, "4.2")),
    on_ext4("reexport_nfs3_cwd", |stage| working_directory(stage, "3")),
    on_ext4("reexport_nfs4_cwd", |stage| working_directory(stage, "4.2")),
];

const fn on_ext4(name: &'static str, script: Script) -> Scenario {
    Scenario::new(name, script).only_on(|kind| kind == Kind::Local).in_guest()
}

struct Reexport {
    exported: PathBuf,
    client: PathBuf,
}

impl Reexport {
    fn new(stage: &Stage, version: &str) -> Self {
        let side = u32::from(stage.is_bare());
        let exported = stage.origin.served(&format!("reexport{side}"));
        let client = stage.origin.scratch(&format!("reexport-client{side}"));
        bind(stage.root(), &exported);
        nfs::export(&exported, "no_root_squash");
        nfs::mount(version, &exported, &client);
        Self { exported, client }
    }
}

impl Drop for Reexport {
    fn drop(&mut self) {
        let _ = std::env::set_current_dir("/");
        let _ = umount2(&self.client, MntFlags::MNT_DETACH);
        nfs::unexport(&self.exported);
        let _ = umount2(&self.exported, MntFlags::MNT_DETACH);
    }
}

fn forget(stage: &Stage) {
    nfs::flush_server();
    stage.settle();
    stage.forget();
}

fn viewer(stage: &Stage, version: &str) -> Result<()> {
    let film = stage.film("films/deep/film", FILM_SIZE);
    let reexport = Reexport::new(stage, version);
    let path = stage.within(&reexport.client, &film.name);
    // Past the client's own cache, so that every read takes the handle to the server.
    let mut viewer = Viewer::open_with(&path, &film, libc::O_DIRECT)?;
    viewer.play_to(OPENING)?;
    forget(stage);
    viewer.play_to(FILM_SIZE / 2).context("after the server forgot")?;
    stage.rename("films/deep", "films/moved")?;
    forget(stage);
    viewer.play_to_end().context("after a rename")
}

fn working_directory(stage: &Stage, version: &str) -> Result<()> {
    stage.file("films/deep/old", "old");
    let reexport = Reexport::new(stage, version);
    std::env::set_current_dir(stage.within(&reexport.client, "films/deep")).context("entering")?;
    expect_names(".", &["old"])?;
    forget(stage);
    fs::write("new.part", "new").context("writing after the server forgot")?;
    fs::rename("new.part", "new").context("renaming")?;
    fs::remove_file("old").context("removing")?;
    expect_names(".", &["new"])?;
    stage.arrives("films/deep/new", b"new")
}
