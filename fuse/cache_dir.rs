//! Where the SSD cache goes, and starting the engine on it.

use std::env;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use anyhow::Result;
use nix::unistd::{Uid, User};
use reelfs::{Config, Engine, Hint, StartErrorKind};
use twox_hash::XxHash3_64;

use crate::checks;
use crate::cli::MountArgs;

/// Mounts of one origin that can each have a default directory at once.
const MOST_DEFAULTS: u32 = 4;

/// The directories to try, in order.
pub struct Candidates {
    paths: Vec<PathBuf>,
    is_chosen: bool,
}

impl Candidates {
    /// The user's choice, or else a folder for this origin in the user's cache directory.
    pub fn of(args: &MountArgs, origin: &Path, mountpoint: &Path) -> Result<Self> {
        let (paths, is_chosen) = match args.cache.cache_dir()? {
            _ if args.cache.no_ssd => (Vec::new(), true),
            Some(chosen) => (vec![std::path::absolute(chosen)?], true),
            None => {
                let name = default_name(origin);
                let names = (1..=MOST_DEFAULTS)
                    .map(|n| if n == 1 { name.clone() } else { format!("{name}-{n}") });
                (
                    names
                        .filter_map(|name| Some(user_cache()?.join("reelfs").join(name)))
                        .collect(),
                    false,
                )
            }
        };
        let named = ("cache directory", "--cache-dir a folder");
        paths.first().map(|path| checks::outside(path, named, origin, mountpoint)).transpose()?;
        Ok(Self { paths, is_chosen })
    }

    /// A default directory that cannot be had is no reason not to mount.
    pub fn start(
        &self,
        args: &MountArgs,
        origin: &Path,
        hints: impl Fn(Hint) + Clone + Send + Sync + 'static,
    ) -> Result<Engine> {
        let start = |config: Config| Engine::new(origin, &config, hints.clone());
        let mut cause = (!self.is_chosen)
            .then(|| "this user has no cache directory; give --cache-dir".to_owned());
        for path in &self.paths {
            match start(args.config(Some(path))) {
                Err(error) if !self.is_chosen && error.kind() != StartErrorKind::Refused => {
                    cause = Some(error.to_string());
                    if error.kind() != StartErrorKind::CacheBusy {
                        break;
                    }
                }
                started => return Ok(started?),
            }
        }
        let engine = start(args.config(None))?;
        cause.inspect(|cause| crate::say(format_args!("caching in RAM alone: {cause}")));
        Ok(engine)
    }
}

/// A hash of the origin's path. The path is not resolved within a share, unless a directory may
/// have been made under the name that this gives.
fn default_name(origin: &Path) -> String {
    let name = |path: &Path| format!("{:016x}", XxHash3_64::oneshot(path.as_os_str().as_bytes()));
    let is_there =
        |name: &String| user_cache().is_some_and(|it| it.join("reelfs").join(name).exists());
    let may_differ =
        origin.parent().is_some_and(crate::mount_table::is_served) && !is_there(&name(origin));
    let resolved = may_differ.then(|| origin.canonicalize().ok()).flatten();
    resolved.map(|path| name(&path)).filter(is_there).unwrap_or_else(|| name(origin))
}

pub fn user_cache() -> Option<PathBuf> {
    let variable = |name| env::var_os(name).map(PathBuf::from).filter(|path| path.is_absolute());
    let home = || variable("HOME").or_else(|| Some(User::from_uid(Uid::effective()).ok()??.dir));
    variable("XDG_CACHE_HOME").or_else(|| Some(home()?.join(".cache")))
}
