//! A change is made as its caller.

use std::fs::{self, Permissions};
use std::os::unix::fs::{MetadataExt, PermissionsExt, chown};
use std::path::Path;
use std::process::Command;

use crate::namespace::NOBODY;
use crate::support::{Mount, REELFS, Sandbox, run};

const MEDIA: u32 = 4242;

/// Runs a script in a folder as a user who is also in the group `MEDIA`.
fn succeeds(folder: &Path, script: &str) -> bool {
    let mut command = Command::new("setpriv");
    command.args([
        format!("--reuid={NOBODY}"),
        format!("--regid={NOBODY}"),
        format!("--groups={MEDIA}"),
    ]);
    command.args(["sh", "-ec", script]).current_dir(folder).output().unwrap().status.success()
}

fn set_mode(path: &Path, mode: u32) {
    fs::set_permissions(path, Permissions::from_mode(mode)).unwrap();
}

#[test]
fn new_files_get_the_owner_group_and_mode_that_the_origin_would_give() {
    let sandbox = Sandbox::new();
    for (name, mode) in [("plain", 0o775), ("shared", 0o2775), ("acl", 0o775)] {
        let folder = sandbox.folder(&format!("origin/{name}"));
        chown(&folder, None, Some(MEDIA)).unwrap();
        set_mode(&folder, mode);
    }
    run(Command::new("setfacl").args(["-d", "-m", "g::rwx,o::rx"]).arg(sandbox.origin.join("acl")));
    let mount = sandbox.mount("--allow-other");
    for name in ["plain", "shared", "acl"] {
        let script = |prefix: &str| {
            format!(
                "umask 077; echo a > {prefix}f; mkdir {prefix}d; ln -s f {prefix}l; mkfifo {prefix}p"
            )
        };
        assert!(
            succeeds(&mount.path(name), &script("ours"))
                && succeeds(&sandbox.origin.join(name), &script("theirs"))
        );
        for kind in ["f", "d", "l", "p"] {
            let [ours, theirs] = ["ours", "theirs"].map(|prefix| {
                let made =
                    fs::symlink_metadata(sandbox.origin.join(format!("{name}/{prefix}{kind}")))
                        .unwrap();
                (made.uid(), made.gid(), made.mode())
            });
            assert_eq!((ours, ours.0), (theirs, NOBODY), "{name} {kind}");
        }
    }
}

#[test]
fn a_caller_gains_no_right_even_where_the_kernel_has_old_modes() {
    let sandbox = Sandbox::new();
    let film = sandbox.origin.join(sandbox.film("film", 9).name);
    let script = sandbox.origin.join(sandbox.film("script", 9).name);
    [(&film, 0o666), (&script, 0o6777), (&sandbox.origin, 0o777)]
        .into_iter()
        .for_each(|(path, mode)| set_mode(path, mode));
    let mount = sandbox.mount("--allow-other --ttl never");
    assert!(succeeds(mount.point(), "cat film; echo a >> script"));
    assert_eq!(
        [&script, &mount.path("script")].map(|it| fs::metadata(it).unwrap().mode() & 0o7777),
        [0o777; 2]
    );
    // The daemon's inotify knows the folder by another name, and so hears nothing of this.
    fs::hard_link(&film, sandbox.path("link")).unwrap();
    assert!(succeeds(mount.point(), "cat film"));
    set_mode(&sandbox.path("link"), 0o644);
    set_mode(&sandbox.origin, 0o755);
    for script in [
        "echo a >> film",
        "truncate -s 0 film",
        "touch film",
        "chmod 777 film",
        "setfattr -n user.a -v b film",
        "rm -f film",
        "mv film new",
        "mkdir new",
    ] {
        assert!(!succeeds(mount.point(), script), "{script}");
    }
    assert_eq!(fs::metadata(film).unwrap().len(), 9);
}

#[test]
fn a_callers_groups_count_though_the_daemon_cannot_see_its_process() {
    let sandbox = Sandbox::new();
    for (name, group) in [("ours", MEDIA), ("theirs", MEDIA + 1)] {
        let folder = sandbox.folder(&format!("origin/{name}"));
        fs::write(folder.join("film"), "").unwrap();
        for (path, mode) in [(folder.join("film"), 0o660), (folder, 0o770)] {
            chown(&path, None, Some(group)).unwrap();
            set_mode(&path, mode);
        }
    }
    let mut container = Command::new("unshare");
    container.args(["--pid", "--fork", "--kill-child", REELFS]);
    let (point, flags) = (sandbox.folder("mnt"), "--no-ssd --allow-other");
    let mount = Mount::start_with(container, &sandbox.origin, &point, flags);
    for script in ["cat @/film", "echo a >> @/film", "mkdir @/new", "mv @/film @/new", "rm -r @/*"]
    {
        assert!(succeeds(mount.point(), &script.replace('@', "ours")), "{script}");
        assert!(!succeeds(mount.point(), &script.replace('@', "theirs")), "{script}");
    }
}
