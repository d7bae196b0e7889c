//! mount(8), variables, the service manager and syslog.

use std::os::linux::net::SocketAddrExt;
use std::os::unix::fs::symlink;
use std::os::unix::net::{SocketAddr, UnixDatagram};
use std::time::Duration;

use rustix::process::{Pid, Signal, kill_process};

use super::*;
use crate::namespace::{bind, mount_tmpfs};
use crate::support::{Daemon, open_direct};

fn receive(socket: &UnixDatagram) -> String {
    let mut message = [0; 4096];
    socket.set_read_timeout(Some(Duration::from_secs(30))).unwrap();
    let len = socket.recv(&mut message).unwrap();
    String::from_utf8(message[..len].into()).unwrap()
}

#[test]
fn mount_8_takes_flags_as_options_with_our_helper_or_with_fuses() {
    let sandbox = Sandbox::new();
    sandbox.film("film", 9);
    for helper in ["sbin/mount.fuse.reelfs", "bin/reelfs"] {
        let (root, cache) = (sandbox.path(&helper[..3]), sandbox.path("a, b"));
        fs::create_dir_all(root.join(helper).parent().unwrap()).unwrap();
        symlink(REELFS, root.join(helper)).unwrap();
        with_private_mounts(|| {
            overlay(&root, "/usr");
            let point = Unmounts(sandbox.folder("mnt"));
            let mount = |options: &str| {
                let mut mount = within_a_minute("mount");
                mount.args(["-t", "fuse.reelfs", "-o", options]).args([&sandbox.origin, &point.0]);
                mount
            };
            refused(&mut mount("rams=1G"), &["no option rams", "--help"]);
            refused(&mut mount("ram=lots"), &["option ram", "512MiB"]);
            refused(&mut mount("ttl"), &["ttl=VALUE"]);
            refused(&mut mount("http-token=12345678"), &["every user", "http-token-file"]);
            refused(&mut mount("cache-dir==1GiB"), &["names no folder", "/var/cache"]);
            // fuse3's helper splits at every comma.
            let cache = if helper == "bin/reelfs" { sandbox.path("a") } else { cache.clone() };
            let options = format!(
                "allow_other,noexec,nofail,cache-dir=\"{}=64MiB\",ssd_policy=lfu,write-budget=5%,passthrough=0",
                cache.display()
            );
            run(&mut mount(&options));
            let ssd = status_of(&point.0).ssd.unwrap();
            assert_eq!(
                (Path::new(&ssd.directory), ssd.size_bytes, &*ssd.policy),
                (&*cache, 64 * MIB, "lfu")
            );
            let shown = run(Command::new("findmnt").args(["-no", "OPTIONS"]).arg(&point.0));
            assert!(
                ["rw,", "nosuid", "nodev", "noexec", "allow_other"]
                    .iter()
                    .all(|it| shown.contains(it)),
                "{shown}"
            );
            run(within_a_minute("mount").args(["-o", "remount,ro"]).arg(&point.0));
            assert_eq!(errno(fs::write(point.0.join("film"), "")), libc::EROFS);
            run(&mut reelfs("unmount", &point.0));
        });
    }
}

#[test]
fn variables_set_flags_and_flags_win() {
    let sandbox = Sandbox::new();
    let (point, cache) = (sandbox.folder("mnt"), sandbox.path("cache"));
    let with = |variables: &[(&str, &str)]| {
        let mut command = Command::new(REELFS);
        command.env("REELFS_CACHE_DIR", &cache).envs(variables.iter().copied());
        command
    };
    let variables = [
        ("REELFS_RAM", "8MiB"),
        ("REELFS_PAGE_SIZE", "4KiB"),
        ("REELFS_READ_ONLY", "Yes"),
        ("REELFS_NO_SSD", "0"),
        ("REELFS_TTL", ""),
    ];
    for (flags, ram, has_ssd) in [("", 8, true), ("--ram=4MiB --no-ssd", 4, false)] {
        let mount = Mount::start_with(with(&variables), &sandbox.origin, &point, flags);
        let status = mount.status();
        assert_eq!(
            (status.ram.size_bytes, status.ram.page_bytes, status.ssd.is_some()),
            (ram * MIB, 4096, has_ssd)
        );
        assert_eq!(errno(fs::write(mount.path("new"), "")), libc::EROFS);
        mount.unmount();
    }
    for (variable, words) in [
        (("REELFS_RAM", "lots"), ["REELFS_RAM", "512MiB"]),
        (("REELFS_ALLOW_OTHER", "maybe"), ["REELFS_ALLOW_OTHER", "1 or 0"]),
        (("REELFS_RAMM", "1G"), ["REELFS_RAMM is no setting", "mkdir"]),
    ] {
        refused(
            with(&[variable]).arg("mount").args([&sandbox.origin, &sandbox.path("absent")]),
            &words,
        );
    }
}

#[test]
fn the_units_command_says_that_it_is_ready_once_it_serves() {
    let sandbox = Sandbox::new();
    let (film, point) = (sandbox.film("film", MIB), sandbox.folder("my media"));
    let unit = include_str!("../../tools/package/reelfs@.service");
    let words = unit
        .lines()
        .find_map(|line| line.strip_prefix("ExecStart=/usr/bin/reelfs "))
        .unwrap()
        .split(' ');
    let words = words.map(|word| {
        word.replace("${REELFS_ORIGIN}", sandbox.origin.to_str().unwrap())
            .replace("${REELFS_MOUNTPOINT}", point.to_str().unwrap())
    });
    let name = format!("reelfs-test-{}", std::process::id());
    let sockets = [
        (format!("@{name}"), SocketAddr::from_abstract_name(&name)),
        (
            sandbox.path("notify").display().to_string(),
            SocketAddr::from_pathname(sandbox.path("notify")),
        ),
    ];
    for (variable, address) in sockets {
        let manager = UnixDatagram::bind_addr(&address.unwrap()).unwrap();
        let mut command = Command::new(REELFS);
        command
            .args(words.clone())
            .env("NOTIFY_SOCKET", variable)
            .env("XDG_CACHE_HOME", sandbox.path("var"));
        let mut daemon =
            Daemon::start(command.env("REELFS_ORIGIN", "known").stderr(Stdio::null()), &point);
        assert!(receive(&manager).starts_with("READY=1\n"));
        assert!(status_of(&point).ssd.unwrap().directory.contains("var/reelfs/"));
        film.check_in(&point);
        kill_process(Pid::from_child(&daemon.child), Signal::TERM).unwrap();
        assert_eq!(receive(&manager), "STOPPING=1");
        assert!(daemon.child.wait().unwrap().success() && !is_mounted(&point));
    }
}

#[test]
fn a_daemon_logs_to_syslog_and_a_flood_of_errors_is_cut_short() {
    let sandbox = Sandbox::new();
    let film = sandbox.film("fi\nlm", MIB);
    let origin = sandbox.slow_origin("--end-at 0");
    with_private_mounts(|| {
        let dev = sandbox.folder("dev");
        mount_tmpfs(&dev);
        for name in ["null", "fuse", "urandom"] {
            File::create(dev.join(name)).unwrap();
            bind(&Path::new("/dev").join(name), &dev.join(name));
        }
        let syslog = UnixDatagram::bind(dev.join("log")).unwrap();
        run(Command::new("mount").arg("--rbind").args([&dev, Path::new("/dev")]));
        let point = Unmounts(sandbox.folder("mnt"));
        run(reelfs("mount", origin.point()).arg(&point.0).arg("--no-ssd"));
        let first = receive(&syslog);
        assert!(first.starts_with("<30>reelfs[") && first.contains("]: serving "), "{first}");
        let file = open_direct(&point.0.join(&film.name));
        for number in 0..100 {
            assert_eq!(errno(film.try_check(&file, 0..4096)), libc::EIO);
            let line = (number < 10).then(|| receive(&syslog));
            assert!(line.is_none_or(|it| it.starts_with("<28>")
                && it.contains(r"a read failed: fi\x0alm: the origin's file ended")));
        }
        drop(file);
        eventually("the unmount", || {
            reelfs("unmount", &point.0).output().unwrap().status.success()
        });
        assert!(receive(&syslog).ends_with("mnt is unmounted"));
    });
}

#[test]
fn an_option_wins_over_a_variable_when_it_turns_a_switch_off_or_sets_the_size() {
    let sandbox = Sandbox::new();
    let point = Unmounts(sandbox.folder("mnt"));
    let cache = sandbox.path("cache");
    run(within_a_minute(REELFS)
        .args([&sandbox.origin, &point.0])
        .args(["-o", "allow-other=0,cache-size=16MiB"])
        .env("REELFS_ALLOW_OTHER", "1")
        .env("REELFS_CACHE_DIR", format!("{}=64MiB", cache.display())));
    let ssd = status_of(&point.0).ssd.unwrap();
    assert_eq!((Path::new(&ssd.directory), ssd.size_bytes), (&*cache, 16 * MIB));
    let shown = run(Command::new("findmnt").args(["-no", "OPTIONS"]).arg(&point.0));
    assert!(!shown.contains("allow_other"), "{shown}");
}
