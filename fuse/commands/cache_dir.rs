//! Where the SSD cache goes, and starting the engine on it.

use std::env;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use anyhow::Result;
use nix::unistd::{Uid, User};
use reelfs::{Engine, Hint, StartErrorKind};
use twox_hash::XxHash3_64;

use super::checks;
use crate::cache_flags::CacheDir;
use crate::flags::MountArgs;
use crate::kernel::mount_table;

/// Mounts of one origin that can each have a default directory at once.
const MOST_DEFAULTS: u32 = 4;

pub enum Candidates {
    Chosen(Vec<CacheDir>),
    /// To try in order.
    Defaults(Vec<CacheDir>),
}

impl Candidates {
    /// The user's choice, or else a folder for this origin in the user's cache directory.
    pub fn of(args: &MountArgs, origin: &Path, mountpoint: &Path) -> Result<Self> {
        let check = |it: &CacheDir| {
            checks::outside(
                &it.path,
                ("cache directory", "--cache-dir a folder"),
                origin,
                mountpoint,
            )
        };
        let mut chosen = args.cache.cache_dirs()?;
        if args.cache.no_ssd || !chosen.is_empty() {
            for directory in &mut chosen {
                directory.path = std::path::absolute(&directory.path)?;
                check(directory)?;
            }
            return Ok(Self::Chosen(chosen));
        }
        let name = default_name(origin);
        let names =
            (1..=MOST_DEFAULTS).map(|n| if n == 1 { name.clone() } else { format!("{name}-{n}") });
        let paths = names.filter_map(|name| Some(user_cache()?.join("reelfs").join(name)));
        let defaults = Vec::from_iter(paths.map(CacheDir::at));
        defaults.first().map(check).transpose()?;
        Ok(Self::Defaults(defaults))
    }

    pub fn paths(&self) -> impl Iterator<Item = &Path> {
        let (Self::Chosen(directories) | Self::Defaults(directories)) = self;
        directories.iter().map(|directory| &*directory.path)
    }

    /// A default directory that cannot be had is no reason not to mount.
    pub fn start(
        &self,
        args: &MountArgs,
        origin: &Path,
        hints: impl Fn(Hint) + Clone + Send + Sync + 'static,
    ) -> Result<Engine> {
        let start = |directories: &[CacheDir]| {
            Engine::new(origin, &args.config(directories), hints.clone())
        };
        let defaults = match self {
            Self::Chosen(directories) => return Ok(start(directories)?),
            Self::Defaults(defaults) => defaults,
        };
        let mut cause = "this user has no cache directory; give --cache-dir".to_owned();
        for directory in defaults.chunks(1) {
            match start(directory) {
                Err(error) if error.kind() != StartErrorKind::Refused => {
                    cause = error.to_string();
                    if error.kind() != StartErrorKind::CacheBusy {
                        break;
                    }
                }
                started => return Ok(started?),
            }
        }
        let engine = start(&[])?;
        crate::say(format_args!("caching in RAM alone: {cause}"));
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
        origin.parent().is_some_and(mount_table::is_served) && !is_there(&name(origin));
    let resolved = may_differ.then(|| origin.canonicalize().ok()).flatten();
    resolved.map(|path| name(&path)).filter(is_there).unwrap_or_else(|| name(origin))
}

pub fn user_cache() -> Option<PathBuf> {
    let variable = |name| env::var_os(name).map(PathBuf::from).filter(|path| path.is_absolute());
    let home = || variable("HOME").or_else(|| Some(User::from_uid(Uid::effective()).ok()??.dir));
    variable("XDG_CACHE_HOME").or_else(|| Some(home()?.join(".cache")))
}
