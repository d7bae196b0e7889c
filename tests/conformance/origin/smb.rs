//! Shares and mounts of the Samba server that `tools/guest/with_servers.sh` starts.

use std::fs;
use std::path::Path;
use std::process::Command;

use crate::support::run;

/// Samba reads a file here when a client asks for the share, so there is nothing to reload.
const USERSHARES: &str = "/run/samba/usershares";

fn name(path: &Path) -> String {
    path.file_name().unwrap().to_str().unwrap().to_lowercase()
}

pub fn share(path: &Path) {
    let (name, path) = (name(path), path.display());
    let definition = format!(
        "#VERSION 2\npath={path}\ncomment=\nusershare_acl=S-1-1-0:F\nguest_ok=y\nsharename={name}\n"
    );
    fs::write(Path::new(USERSHARES).join(name), definition).unwrap();
}

pub fn unshare(path: &Path) {
    fs::remove_file(Path::new(USERSHARES).join(name(path))).unwrap();
    run(Command::new("smbcontrol").args(["smbd", "close-share", &name(path)]));
}

/// Each mount has a connection of its own, so the server takes it for another client.
pub fn mount(serverino: bool, path: &Path, point: &Path) {
    let numbers = if serverino { "serverino" } else { "noserverino" };
    fs::create_dir_all(point).unwrap();
    run(Command::new("mount.cifs")
        .arg(format!("//127.0.0.1/{}", name(path)))
        .arg(point)
        .args(["-o", &format!("guest,vers=3,nosharesock,{numbers}")]));
}
