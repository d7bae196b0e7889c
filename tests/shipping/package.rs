//! The Debian package, unpacked over /usr where only the test can see it.

use super::*;

#[test]
fn the_installed_package_mounts_from_fstab_and_has_its_manual_and_its_unit() {
    let sandbox = Sandbox::new();
    let film = sandbox.film("film", MIB);
    let script = concat!(env!("CARGO_MANIFEST_DIR"), "/tools/package/deb.sh");
    let package =
        run(Command::new(script).arg(Path::new(REELFS).parent().unwrap()).arg(sandbox.path("")));
    assert!(
        run(Command::new("dpkg-deb").args(["--field", package.trim(), "Depends"]))
            .contains("fuse3")
    );
    run(Command::new("dpkg-deb").args(["--extract", package.trim()]).arg(sandbox.path("root")));
    with_private_mounts(|| {
        overlay(&sandbox.path("root/usr"), "/usr");
        let shell = |script: &str| {
            run(within_a_minute("bash")
                .args(["-eo", "pipefail", "-c", script])
                .current_dir(sandbox.path("")))
        };
        let point = Unmounts(sandbox.folder("mnt"));
        let options = "defaults,ro,nofail,_netdev,x-systemd.automount,x-systemd.after=/mnt/nas,no-ssd,ram=8MiB";
        fs::write(
            sandbox.path("fstab"),
            format!(
                "{} {} fuse.reelfs {options} 0 0\n",
                sandbox.origin.display(),
                point.0.display()
            ),
        )
        .unwrap();
        // The second finds it mounted.
        shell("mount --all --fstab fstab; mount --all --fstab fstab");
        film.check_in(&point.0);
        assert!(shell("/usr/bin/reelfs status mnt").contains("of 8 MiB"));
        assert_eq!(errno(fs::write(point.0.join("new"), "")), libc::EROFS);
        shell("umount mnt");
        assert!(!is_mounted(&point.0));

        assert!(
            shell("reelfs-sim generate ldt1 --duration 5m | /usr/bin/reelfs-sim replay -")
                .contains("from RAM")
        );
        for (page, word) in [
            ("reelfs", "doctor"),
            ("reelfs-mount", "--write-budget"),
            ("reelfs-sim-replay", "belady"),
            ("mount.fuse.reelfs", "nofail"),
        ] {
            assert!(shell(&format!("LC_ALL=C MANWIDTH=200 man {page}")).contains(word), "{page}");
        }
        let complete = ". /usr/share/bash-completion/completions/reelfs; COMP_WORDS=(reelfs mount --wr); COMP_CWORD=2
            _reelfs reelfs --wr mount; echo $COMPREPLY";
        assert_eq!(shell(complete), "--write-budget\n");
        assert_eq!(
            shell("systemd-analyze verify reelfs@media.service 2>&1 | { grep reelfs || true; }"),
            ""
        );
        shell(
            "test -s /usr/share/zsh/vendor-completions/_reelfs-sim -a -s /usr/share/fish/vendor_completions.d/reelfs.fish",
        );
    });
}

#[test]
fn the_crate_has_every_file_that_the_programs_are_built_from() {
    let in_checkout = |command: &mut Command| run(command.current_dir(env!("CARGO_MANIFEST_DIR")));
    let listed = in_checkout(Command::new(env!("CARGO")).args([
        "package",
        "--list",
        "--allow-dirty",
        "--offline",
    ]));
    for file in in_checkout(Command::new("find").args([
        "src",
        "fuse",
        "tools/sim",
        "Cargo.lock",
        "-type",
        "f",
    ]))
    .lines()
    {
        assert!(listed.lines().any(|it| it == file), "{file}");
    }
}
