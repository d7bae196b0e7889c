//! The FUSE session: its mount options, and the parts that stand between the kernel and the engine.

use std::os::fd::AsFd;
use std::path::Path;
use std::{io, thread};

use anyhow::{Result, anyhow};
use fuser::{MountOption, Session, SessionACL};
use reelfs::{Engine, Hint, printable};

use super::dispatch::Reelfs;
use super::entries::Entries;
use super::interrupts::Interrupts;
use super::open::Opener;
use super::permissions::Checker;
use super::read::Reader;
use super::read_sizes::ReadSizes;
use super::write::{Durability, Writer};
use crate::flags::MountArgs;
use crate::kernel::device;
use crate::kernel::file_sizes::FileSizes;
use crate::kernel::invalidations::Invalidations;

/// Hits keep one thread a core busy. Misses need none, as they are parked.
const FUSE_THREADS: std::ops::RangeInclusive<usize> = 2..=8;

/// What a session needs before there is an engine.
pub struct Plan {
    sizes: FileSizes,
}

impl Plan {
    /// Also returns the engine's callback for hints.
    pub fn new(
        invalidations: &Invalidations,
        leave_behind: impl Fn(Hint) + Clone + Send + Sync + 'static,
    ) -> (Self, impl Fn(Hint) + Clone + Send + Sync + 'static) {
        let sizes = FileSizes::default();
        let (invalidations, coherence) = (invalidations.clone(), sizes.coherence.clone());
        let hints = move |hint| match hint {
            Hint::DropBehind(..) => leave_behind(hint),
            Hint::Content(inode) => coherence.changed(inode),
            _ => invalidations.give(hint),
        };
        (Self { sizes }, hints)
    }

    pub fn mount(
        self,
        engine: &Engine,
        origin: &Path,
        mountpoint: &Path,
        args: &MountArgs,
    ) -> Result<Session<Reelfs>> {
        let mut config = fuser::Config::default();
        config.mount_options = vec![
            MountOption::FSName(printable(origin)),
            // fuser passes its own `Subtype` to fusermount3 alone, and not to mount(2).
            MountOption::CUSTOM("subtype=reelfs".into()),
            if args.read_only { MountOption::RO } else { MountOption::RW },
        ];
        config.mount_options.extend(args.kernel_options.iter().cloned());
        let checker = Checker::choose(origin, args.allow_other);
        if args.allow_other {
            config.acl = SessionACL::All;
        }
        config
            .mount_options
            .extend((checker == Checker::Kernel).then_some(MountOption::DefaultPermissions));
        let cores = thread::available_parallelism().map_or(1, usize::from);
        config.n_threads = Some(cores.clamp(*FUSE_THREADS.start(), *FUSE_THREADS.end()));

        let has = |option| args.kernel_options.contains(&option);
        let of_attributes = has(MountOption::Sync);
        let durability =
            Durability { of_attributes, of_names: of_attributes || has(MountOption::DirSync) };
        let (engine, sizes) = (|| engine.clone(), || self.sizes.clone());
        let passthrough = args.passthrough.then(Default::default);
        let filesystem = Reelfs {
            engine: engine(),
            checker,
            interrupts: Interrupts::start()?,
            entries: Entries { engine: engine(), sizes: sizes() },
            opener: Opener {
                engine: engine(),
                sizes: sizes(),
                read_sizes: ReadSizes::new(mountpoint),
                maps_direct: false,
                passthrough,
            },
            reader: Reader { engine: engine(), sizes: sizes() },
            writer: Writer {
                engine: engine(),
                sizes: sizes(),
                appends: Default::default(),
                durability,
            },
        };
        let session = Session::new(filesystem, mountpoint, &config).map_err(|error| {
            let cause = error.to_string();
            let remedy = match error.kind() {
                _ if cause.contains("user_allow_other") => {
                    "as root, add the line user_allow_other to /etc/fuse.conf"
                }
                io::ErrorKind::NotFound => "install the fuse3 package",
                _ => "mount on a folder that you own, or as root",
            };
            anyhow!(
                "cannot mount on {}: {}; {remedy}",
                printable(mountpoint),
                printable(cause.trim())
            )
        })?;
        device::attach(session.as_fd())?;
        Ok(session)
    }
}
