//! Exports and mounts of the NFS server that `tools/guest/with_servers.sh` starts.

use std::fs;
use std::path::Path;
use std::process::Command;

use twox_hash::XxHash3_128;

use crate::guest;
use crate::support::run;

/// The root of what NFSv4 clients see.
pub const ROOT: &str = "/srv";

/// exportfs reads its table, changes it and writes it back, so two at once would lose a change.
fn exportfs() -> Command {
    assert!(guest::is_inside(), "the exports of a real machine are not ours to change");
    let mut command = Command::new("flock");
    command.args(["/run/exportfs.lock", "exportfs"]);
    command
}

fn address(path: &Path) -> String {
    format!("127.0.0.1:{}", path.display())
}

/// It is named by its path. The server would otherwise go by the UUID of its loop device, and for two
/// seconds take that to be the last disk's.
pub fn export(path: &Path, options: &str) {
    let uuid = XxHash3_128::oneshot(path.as_os_str().as_encoded_bytes());
    // The disks that are mounted in it would get the same name.
    let name =
        if options.contains("crossmnt") { String::new() } else { format!("fsid={uuid:032x},") };
    let options = format!("rw,no_subtree_check,{name}{options}");
    run(exportfs().args(["-i", "-o", &options, &address(path)]));
}

/// It may have been withdrawn already.
pub fn unexport(path: &Path) {
    exportfs().args(["-u", &address(path)]).output().unwrap();
}

/// Makes the server let go of the files that it keeps open between calls.
pub fn flush_server() {
    run(exportfs().arg("-f"));
}

pub fn mount(version: &str, path: &Path, point: &Path) {
    let (path, locks) = match version {
        "3" => (path.to_owned(), ",nolock"),
        _ => (Path::new("/").join(path.strip_prefix(ROOT).unwrap()), ""),
    };
    let options = format!("vers={version},actimeo=1,nosharecache,retry=0{locks}");
    fs::create_dir_all(point).unwrap();
    run(Command::new("mount.nfs").arg(address(&path)).arg(point).args(["-n", "-o", &options]));
}
