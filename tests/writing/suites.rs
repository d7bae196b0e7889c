//! Other people's checks of a file system. `tools/setup.sh test` installs them.

use std::fs;
use std::process::Command;

use crate::support::{Sandbox, peer, run};

#[test]
fn pjdfstest_passes() {
    const SETTINGS: &str = r#"
        [features]
        posix_fallocate = {}
        rename_ctime = {}
        utime_now = {}
        utimensat = {}
        [settings]
        naptime = 0.02
        [dummy_auth]
        entries = [["nobody", "nogroup"], ["daemon", "daemon"]]"#;
    let sandbox = Sandbox::new();
    fs::write(sandbox.path("settings.toml"), SETTINGS).unwrap();
    let mount = sandbox.cached("--allow-other --ttl never");
    let mut pjdfstest = peer("pjdfstest");
    pjdfstest
        .arg("-c")
        .arg(sandbox.path("settings.toml"))
        .arg("-p")
        .arg(mount.point())
        .current_dir("/");
    let report = String::from_utf8(pjdfstest.output().unwrap().stdout).unwrap();
    let faults = Vec::from_iter(report.lines().filter(|line| !line.ends_with("ok")));
    let passed = report.lines().count() - faults.len();
    assert!(report.contains(" 0 failed") && passed > 300, "{}", faults.join("\n"));
}

#[test]
fn fsx_finds_no_wrong_byte() {
    const SETTINGS: &str = "flen = 1500000
        [weights]
        close_open = 3
        read = 10
        write = 5
        mapread = 5
        mapwrite = 3
        invalidate = 2
        truncate = 2
        fsync = 0.2
        posix_fallocate = 1
        punch_hole = 1
        sendfile = 2
        posix_fadvise = 2
        copy_file_range = 1";
    let sandbox = Sandbox::new();
    fs::write(sandbox.path("settings.toml"), SETTINGS).unwrap();
    let mount = sandbox.cached("--ttl never --page-size 64KiB");
    let mut fsx = peer("fsx");
    fsx.args(["-N", "6000", "-S", "7", "-f"])
        .arg(sandbox.path("settings.toml"))
        .arg("-P")
        .arg(sandbox.path(""));
    assert!(run(fsx.arg(mount.path("film"))).contains("A-OK"));
}

#[test]
fn fio_verifies_concurrent_writers() {
    let sandbox = Sandbox::new();
    let mount = sandbox.cached("--ram 8MiB");
    let job = "--name=mixed --rw=randrw --bsrange=4k-300k --size=12m --numjobs=3 --loops=2 --verify=crc32c --verify_fatal=1";
    for direct in ["--direct=0", "--direct=1"] {
        let mut fio = Command::new("fio");
        fio.args(job.split(' '))
            .args([direct, "--verify_state_save=0", "--directory"])
            .arg(mount.point());
        assert_eq!(run(&mut fio).matches("err= 0").count(), 3);
    }
}
