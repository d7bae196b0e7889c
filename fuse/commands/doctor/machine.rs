//! What the kernel and the system's programs allow.

use std::os::unix::fs::MetadataExt;
use std::path::Path;
use std::sync::mpsc::{Sender, channel};
use std::{env, fs, io, process};

use fuser::{Filesystem, InitFlags, KernelConfig, Request, Session};
use nix::unistd::Uid;
use reelfs::printable;
use rustix::thread::{CapabilitySet, capabilities};

use super::Finding;
use crate::commands::checks;

fn may_mount() -> bool {
    capabilities(None).is_ok_and(|sets| sets.effective.contains(CapabilitySet::SYS_ADMIN))
}

pub fn device() -> Finding {
    match checks::kernel().map_err(|error| error.to_string()) {
        Ok(()) => Finding::ok("it opens"),
        Err(message) => {
            let (seen, remedy) = message.split_once("; ").unwrap_or((&message, ""));
            Finding::fault(seen, remedy)
        }
    }
}

pub fn helper() -> Finding {
    let folders = env::var_os("PATH").unwrap_or_default();
    let found =
        env::split_paths(&folders).map(|folder| folder.join("fusermount3")).find(|it| it.is_file());
    let grade = if may_mount() { Finding::warning } else { Finding::fault };
    match found.map(|path| (printable(&path), fs::metadata(path))) {
        Some((path, Ok(file))) if file.uid() == 0 && file.mode() & libc::S_ISUID != 0 => {
            Finding::ok(path)
        }
        Some((path, _)) => grade(
            format!("{path} is not set-uid root, so only root can mount"),
            format!("as root, run `chmod u+s {path}`"),
        ),
        None => grade(
            "it is not on the PATH, so only root can mount".into(),
            "install the fuse3 package".into(),
        ),
    }
}

pub fn allow_other() -> Finding {
    let settings = fs::read_to_string("/etc/fuse.conf").unwrap_or_default();
    if settings
        .lines()
        .any(|line| line.split('#').next().map(str::trim) == Some("user_allow_other"))
    {
        Finding::ok("it is set")
    } else if Uid::effective().is_root() {
        Finding::ok("it is not set, and root does not need it")
    } else {
        Finding::warning(
            "it is not set, so a media server that runs as another user cannot enter your mounts",
            "as root, add the line user_allow_other to /etc/fuse.conf, and mount with --allow-other",
        )
    }
}

pub fn io_uring() -> Finding {
    let Err(error) = reelfs::check_io_uring() else { return Finding::ok("it works") };
    let remedy = match fs::read_to_string("/proc/sys/kernel/io_uring_disabled") {
        Ok(setting) if setting.trim() != "0" => "as root, run `sysctl kernel.io_uring_disabled=0`",
        _ if error.kind() == io::ErrorKind::PermissionDenied => {
            "allow the io_uring calls in the container's seccomp profile"
        }
        _ => "use Linux 5.15 or later, built with io_uring",
    };
    Finding::warning(
        format!("{error}; a pool of threads will fetch instead"),
        format!("none is needed, or {remedy}"),
    )
}

/// A file system that only tells what the kernel offers.
struct Witness(Sender<InitFlags>);

impl Filesystem for Witness {
    fn init(&mut self, _: &Request, kernel: &mut KernelConfig) -> io::Result<()> {
        self.0.send(kernel.capabilities()).map_err(io::Error::other)
    }
}

/// Mounts on that folder for a moment, and removes it.
fn offered(point: &Path) -> io::Result<InitFlags> {
    let (tell, told) = channel();
    let mounted = Session::new(Witness(tell), point, &fuser::Config::default()).map(drop);
    fs::remove_dir(point)?;
    mounted.and_then(|()| told.try_recv().map_err(io::Error::other))
}

pub fn passthrough() -> Finding {
    const LOSS: &str = "--passthrough will open files normally";
    let point = env::temp_dir().join(format!("reelfs-doctor-{}", process::id()));
    if let Err(error) = fs::create_dir(&point) {
        return Finding::warning(
            format!("it cannot be tried without {}: {error}", printable(&point)),
            "set TMPDIR to a folder that this user can write to",
        );
    }
    match offered(&point) {
        Err(error) => Finding::fault(
            format!(
                "it cannot be tried, since a trial mount failed: {}",
                printable(error.to_string().trim())
            ),
            "see to the findings above; a container also needs `--cap-add SYS_ADMIN --security-opt apparmor=unconfined`",
        ),
        Ok(flags) if !flags.contains(InitFlags::FUSE_PASSTHROUGH) => Finding::warning(
            format!("this kernel has none, so {LOSS}"),
            "none is needed, or use Linux 6.9 or later with CONFIG_FUSE_PASSTHROUGH",
        ),
        Ok(_) if !may_mount() => Finding::warning(
            format!("it takes CAP_SYS_ADMIN, so {LOSS}"),
            "none is needed, or mount as root",
        ),
        Ok(_) => Finding::ok("the kernel offers it"),
    }
}
