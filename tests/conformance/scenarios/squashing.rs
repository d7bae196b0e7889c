//! On an export that maps its users to others, the server decides what a caller may do.

use std::fs::{self, DirBuilder, File, Permissions};
use std::io::{ErrorKind, Write};
use std::os::unix::fs::{DirBuilderExt, MetadataExt, OpenOptionsExt, PermissionsExt, chown};
use std::process::Command;

use anyhow::{Context, Result, ensure};
use rustix::fs::{Mode, OFlags, openat};

use crate::origin::Kind;
use crate::scenario::{Scenario, Script};
use crate::stage::{Stage, as_user, expect_names, long_ago};
use crate::support::run;

pub static SCENARIOS: &[Scenario] = &[
    export(ALL_SQUASH, "all_squash_user_writes", |it| as_user(USER, &[], opened(it, writes))),
    export(ALL_SQUASH, "all_squash_user_private", |it| as_user(USER, &[], opened(it, private))),
    export(ALL_SQUASH, "all_squash_root_writes", |it| opened(it, writes)()),
    export(ROOT_SQUASH, "root_squash_user_writes", |it| as_user(USER, &[], opened(it, writes))),
    export(ROOT_SQUASH, "root_squash_user_private", |it| as_user(USER, &[], opened(it, private))),
    export(ROOT_SQUASH, "root_squash_root_writes", |it| opened(it, writes)()),
    export(ROOT_SQUASH, "root_squash_home", home),
    export(ROOT_SQUASH, "root_squash_group", group),
    export(ROOT_SQUASH, "root_squash_acl", acl),
    export(ROOT_SQUASH, "root_squash_closed_later", closed_later),
];

const ALL_SQUASH: &str = "all_squash,anonuid=1024,anongid=100";
const ROOT_SQUASH: &str = "root_squash";
const USER: u32 = 1000;
const STRANGER: u32 = 1001;
const MEDIA_GROUP: u32 = 2000;

const fn export(options: &'static str, name: &'static str, script: Script) -> Scenario {
    Scenario::new(name, script).only_on(Kind::is_nfs).exported_with(options)
}

fn set_rights(stage: &Stage, name: &str, owner: u32, group: u32, mode: u32) {
    chown(stage.on_server(name), Some(owner), Some(group)).unwrap();
    fs::set_permissions(stage.on_server(name), Permissions::from_mode(mode)).unwrap();
}

/// Opens the run's folder to everyone, and returns the script for some user to run in it.
fn opened(stage: &Stage, script: Script) -> impl FnOnce() -> Result<()> + Send {
    set_rights(stage, "", 0, 0, 0o777);
    move || script(stage)
}

/// What it makes may belong to another user, and its modes then seem to forbid the next step.
fn writes(stage: &Stage) -> Result<()> {
    fs::create_dir(stage.in_tree("show")).context("mkdir")?;
    stage.write("show/episode", b"one")?;
    let file = File::options().append(true).open(stage.in_tree("show/episode"));
    file.and_then(|mut file| file.write_all(b" two")).context("appending")?;
    stage.set_mtime("show/episode", long_ago())?;
    let mode = Permissions::from_mode(0o664);
    fs::set_permissions(stage.in_tree("show/episode"), mode).context("chmod")?;
    stage.rename("show/episode", "show/renamed")?;
    stage.arrives("show/renamed", b"one two")?;
    let owners = [stage.in_tree("show/renamed"), stage.on_server("show/renamed")]
        .map(|path| fs::metadata(path).map(|it| it.uid()).ok());
    ensure!(owners[0] == owners[1], "its owner here and on the server: {owners:?}");
    fs::remove_dir_all(stage.in_tree("show")).context("rm -r")
}

fn private(stage: &Stage) -> Result<()> {
    DirBuilder::new().mode(0o700).create(stage.in_tree("own")).context("mkdir -m 700")?;
    let file =
        File::options().write(true).create_new(true).mode(0o600).open(stage.in_tree("own/file"));
    file.and_then(|mut file| file.write_all(b"mine")).context("writing a file of mode 600")?;
    stage.settle();
    expect_names(stage.in_tree("own"), &["file"])?;
    expect_text(stage, "own/file", "mine")
}

fn expect_text(stage: &Stage, name: &str, text: &str) -> Result<()> {
    let found =
        fs::read_to_string(stage.in_tree(name)).with_context(|| format!("reading {name}"))?;
    ensure!(found == text, "{name} has {found:?}");
    Ok(())
}

/// What one user has brought into the cache is still not for another.
fn expect_refused(stage: &Stage, name: &str) -> Result<()> {
    let read = as_user(STRANGER, &[], || fs::read(stage.in_tree(name)).map_err(|it| it.kind()));
    ensure!(read == Err(ErrorKind::PermissionDenied), "a stranger's read gave {read:?}");
    Ok(())
}

/// Its owner may enter it and root, as whom reelfs runs, may not.
fn home(stage: &Stage) -> Result<()> {
    stage.file("home/file", "mine");
    set_rights(stage, "home/file", USER, USER, 0o640);
    set_rights(stage, "home", USER, USER, 0o750);
    as_user(USER, &[], || {
        expect_names(stage.in_tree("home"), &["file"])?;
        expect_text(stage, "home/file", "mine")
    })?;
    expect_refused(stage, "home/file")
}

fn group(stage: &Stage) -> Result<()> {
    stage.file("media/file", "ours");
    set_rights(stage, "media/file", 0, MEDIA_GROUP, 0o660);
    set_rights(stage, "media", 0, MEDIA_GROUP, 0o2770);
    as_user(USER, &[MEDIA_GROUP], || {
        expect_text(stage, "media/file", "ours")?;
        stage.write("media/new", b"new")
    })?;
    expect_refused(stage, "media/file")
}

/// The mode lets everyone read, and NFSv4 does not show the ACL that says otherwise.
fn acl(stage: &Stage) -> Result<()> {
    stage.file("file", "not for all");
    let denial = format!("u:{STRANGER}:-");
    run(Command::new("setfacl").args(["-m", &denial]).arg(stage.on_server("file")));
    as_user(USER, &[], || expect_text(stage, "file", "not for all"))?;
    expect_refused(stage, "file")
}

/// Nothing looks up a folder again for one who is in it already.
fn closed_later(stage: &Stage) -> Result<()> {
    stage.file("folder/file", "ours");
    let folder = File::open(stage.in_tree("folder")).context("opening the folder")?;
    let open = || as_user(STRANGER, &[], || openat(&folder, "file", OFlags::RDONLY, Mode::empty()));
    open().context("while it is open to all")?;
    set_rights(stage, "folder", USER, USER, 0o700);
    stage.settle();
    ensure!(open().is_err(), "a stranger still gets in");
    Ok(())
}
