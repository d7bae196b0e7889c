//! Files and folders that have the same inode number are kept apart.

use std::fs;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, Result, bail, ensure};
use nix::mount::umount;

use crate::film::Film;
use crate::origin::Kind;
use crate::outcome::Harm;
use crate::scenario::Scenario;
use crate::stage::{Stage, expect_names, put_file, put_film, until};
use crate::support::{Disk, MIB, is_mounted, run};
use crate::viewer::OPENING;

const CROSSMNT: &str = "no_root_squash,crossmnt";

pub static SCENARIOS: &[Scenario] = &[
    Scenario::new("same_number_in_pool", pool).only_on(Kind::is_pool),
    Scenario::new("same_number_on_inner_disks", inner_disks).exported_with(CROSSMNT),
    Scenario::new("same_number_in_subvolumes", subvolumes)
        .only_on(|kind| kind == Kind::Local || kind.is_share())
        .on_btrfs(),
    Scenario::new("submounts_expire", submounts_expire)
        .only_on(Kind::is_nfs)
        .exported_with(CROSSMNT),
];

const TWINS: [&str; 2] = ["one", "two"];

/// Fills `one` in the first folder and `two` in the second alike, down to the inode numbers.
fn make_twins(parents: [PathBuf; 2]) -> [Film; 2] {
    let films = [0, 1].map(|n| {
        put_file(&parents[n].join(TWINS[n]).join("extras").join(TWINS[n]), b"");
        put_film(&parents[n], &format!("{}/film", TWINS[n]), MIB)
    });
    for name in ["", "extras", "film"] {
        let number = |n: usize| fs::metadata(parents[n].join(TWINS[n]).join(name)).unwrap().ino();
        assert_eq!(number(0), number(1), "the numbers of {name:?} were to be equal");
    }
    films
}

fn read_twins(stage: &Stage, films: &[Film; 2]) -> Result<()> {
    let mut viewers = [stage.open(&films[0])?, stage.open(&films[1])?];
    for end in [OPENING, MIB] {
        viewers.iter_mut().try_for_each(|viewer| viewer.play_to(end))?;
        for twin in TWINS {
            expect_names(stage.in_tree(twin).join("extras"), &[twin])?;
        }
    }
    Ok(())
}

/// Changes the first twin from within it, just after a look at the second.
fn change_one(stage: &Stage, second: &Path) -> Result<()> {
    std::env::set_current_dir(stage.in_tree("one")).context("entering one")?;
    stage.scan();
    let changed = fs::remove_file("film").and_then(|()| fs::create_dir("made"));
    std::env::set_current_dir("/")?;
    if !second.join("film").exists() || second.join("made").exists() {
        bail!(Harm::Misdirected("a change in one was made in two".into()));
    }
    changed.context("changing one")?;
    until(|| {
        ensure!(!stage.on_server("one/film").exists(), "the film was not removed");
        ensure!(stage.on_server("one/made").exists(), "the folder was not made");
        Ok(())
    })
}

fn keep_apart(stage: &Stage, parents: [PathBuf; 2]) -> Result<()> {
    let second = parents[1].join("two");
    let films = make_twins(parents);
    read_twins(stage, &films)?;
    stage.settle();
    read_twins(stage, &films).context("after the ttl")?;
    change_one(stage, &second)
}

fn pool(stage: &Stage) -> Result<()> {
    let parents = [0, 1].map(|n| stage.within(stage.origin.disks()[n], ""));
    let kept_apart = keep_apart(stage, parents.clone());
    // The run through the mount needs both disks to have the same free numbers again.
    for (parent, twin) in parents.iter().zip(TWINS) {
        fs::remove_dir_all(parent.join(twin)).unwrap();
    }
    stage.settle();
    kept_apart
}

/// The local origin is a bind mount, which does not show what is mounted below its source later.
pub fn add_inner_disk(stage: &Stage, name: &str, size: u64) -> Disk {
    let disk = stage.origin.add_disk(&stage.on_server(name), size);
    if stage.origin.kind == Kind::Local {
        crate::origin::bind(&disk.point, &stage.in_origin(name));
    }
    disk
}

fn inner_disks(stage: &Stage) -> Result<()> {
    let _disks = TWINS.map(|twin| add_inner_disk(stage, twin, 16 * MIB));
    keep_apart(stage, [stage.on_server(""), stage.on_server("")])
}

fn subvolumes(stage: &Stage) -> Result<()> {
    for twin in TWINS {
        run(Command::new("btrfs").args(["subvolume", "create"]).arg(stage.on_server(twin)));
    }
    keep_apart(stage, [stage.on_server(""), stage.on_server("")])
}

/// The client unmounts an idle submount after 500 s, and mounts it again when it is entered.
fn submounts_expire(stage: &Stage) -> Result<()> {
    let _disks = TWINS.map(|twin| add_inner_disk(stage, twin, 16 * MIB));
    let films = make_twins([stage.on_server(""), stage.on_server("")]);
    let unread = stage.film("two/unread", MIB);
    read_twins(stage, &films)?;
    for point in TWINS.map(|twin| stage.in_origin(twin)) {
        ensure!(is_mounted(&point), "the files were read, and there is no submount");
        until(|| umount(&point).context("an idle submount cannot expire"))?;
    }
    stage.settle();
    stage.expect("two/unread", &unread, &[])?;
    read_twins(stage, &films).context("after the expiry")?;
    change_one(stage, &stage.on_server("two"))
}
