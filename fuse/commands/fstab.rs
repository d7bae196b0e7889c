//! The mount helper. mount(8) runs `mount.fuse.reelfs ORIGIN MOUNTPOINT -o OPTIONS`, and where that
//! is not installed, fuse3's own helper runs `reelfs` with the same words.

use std::ffi::{OsStr, OsString};
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, anyhow, bail};
use clap::{CommandFactory, Parser};
use fuser::MountOption;
use nix::mount::MsFlags;
use reelfs::printable;

use crate::flags::environment;
use crate::flags::{Cli, Command};

/// Options that mean something to mount(8) or systemd alone, or that hold anyway. A mount never
/// honours devices or set-id bits, though fuse3's helper asks for both.
const IGNORED: [&str; 29] = [
    "defaults",
    "auto",
    "noauto",
    "nofail",
    "_netdev",
    "user",
    "users",
    "nouser",
    "owner",
    "group",
    "comment",
    "dev",
    "nodev",
    "suid",
    "nosuid",
    "exec",
    "async",
    "atime",
    "relatime",
    "norelatime",
    "strictatime",
    "diratime",
    "nodiratime",
    "lazytime",
    "nolazytime",
    "silent",
    "loud",
    "default_permissions",
    "subtype",
];

/// Mounts reelfs for mount(8).
#[derive(Parser)]
#[command(name = "mount.fuse.reelfs", version)]
struct Call {
    origin: OsString,
    mountpoint: PathBuf,
    /// The flags of `reelfs mount` without their dashes, and the usual ones, between commas
    #[arg(short)]
    options: Vec<OsString>,
    /// Ignore unknown options
    #[arg(short)]
    sloppy: bool,
    /// Check the options, and mount nothing
    #[arg(short)]
    fake: bool,
    #[arg(short, hide = true)]
    no_mtab: bool,
    #[arg(short, hide = true)]
    verbose: bool,
    #[arg(short, hide = true)]
    type_name: Option<String>,
}

pub fn is_called(words: &[OsString]) -> bool {
    let name = words.first().and_then(|program| Path::new(program).file_name());
    name.is_some_and(|name| name.as_bytes().starts_with(b"mount."))
        || words.get(3).is_some_and(|word| word == "-o")
            && Cli::command().find_subcommand(&words[1]).is_none()
}

/// Splits at the commas that are not within double quotes, and drops the quotes.
fn split(options: &OsStr) -> Vec<OsString> {
    let (mut split, mut is_quoted) = (vec![Vec::new()], false);
    for &byte in options.as_bytes() {
        match byte {
            b'"' => is_quoted = !is_quoted,
            b',' if !is_quoted => split.push(Vec::new()),
            _ => split.last_mut().into_iter().for_each(|option| option.push(byte)),
        }
    }
    split.into_iter().filter(|option| !option.is_empty()).map(OsString::from_vec).collect()
}

/// What a mount's options ask for.
struct Options {
    /// Of `reelfs mount`.
    flags: Vec<OsString>,
    /// Switches that are off, whatever the environment says.
    turned_off: Vec<OsString>,
    kernel_options: Vec<MountOption>,
    is_remount: bool,
}

fn parse(command: &clap::Command, options: &[OsString], is_sloppy: bool) -> Result<Options> {
    let (mut flags, mut kernel_options) = (Vec::new(), Vec::new());
    let mut turned_off = Vec::<OsString>::new();
    let (mut is_read_only, mut is_remount) = (false, false);
    for option in options.iter().flat_map(|options| split(options)) {
        let mut parts = option.as_bytes().splitn(2, |&byte| byte == b'=').map(OsStr::from_bytes);
        let (name, value) = (printable(parts.next().unwrap_or_default()), parts.next());
        match (
            &*name,
            environment::flags(command).find(|(flag, _)| *flag == name.replace('_', "-")),
        ) {
            (_, Some(("http-token", _))) => bail!(
                "every user can read the option {name}; put the token in a file, and name that \
                 in http-token-file"
            ),
            ("media-token" | "media_token", _) => bail!(
                "every user can read the option {name}; put the token in a file, and name that \
                 in media-token-file"
            ),
            (_, Some((flag, arg))) => match environment::word(flag, arg, value)
                .map_err(|cause| anyhow!("cannot use the option {name}: {cause}"))?
            {
                Some(word) => {
                    turned_off.retain(|off| *off != word);
                    flags.push(word);
                }
                None => turned_off.push(format!("--{flag}").into()),
            },
            ("ro" | "rw", _) => is_read_only = name == "ro",
            ("remount", _) => is_remount = true,
            ("noexec", _) => kernel_options.push(MountOption::NoExec),
            ("noatime", _) => kernel_options.push(MountOption::NoAtime),
            ("sync", _) => kernel_options.push(MountOption::Sync),
            ("dirsync", _) => kernel_options.push(MountOption::DirSync),
            // A remount repeats what the kernel shows.
            ("user_id" | "group_id", _) => {}
            _ if is_sloppy
                || IGNORED.contains(&&*name)
                || name.to_lowercase().starts_with("x-") => {}
            _ => bail!("there is no option {name}; `reelfs mount --help` lists them, as flags"),
        }
    }
    flags.extend(is_read_only.then(|| "--read-only".into()));
    Ok(Options { flags, turned_off, kernel_options, is_remount })
}

pub fn run(words: &[OsString]) -> Result<()> {
    let call = Call::parse_from(words);
    let Options { flags, turned_off, kernel_options, is_remount } =
        parse(&environment::mount_command(), &call.options, call.sloppy)?;
    let words = [
        vec!["reelfs".into(), "mount".into()],
        flags,
        vec!["--".into(), call.origin, call.mountpoint.into()],
    ];
    let mut words = environment::add_flags(words.concat())?;
    words.retain(|word| !turned_off.contains(word));
    let Command::Mount(mut args) = Cli::parse_from(words).command else {
        unreachable!("the second word is mount");
    };
    args.kernel_options = kernel_options;
    if call.fake {
        Ok(())
    } else if is_remount {
        let mut flags = MsFlags::MS_REMOUNT | MsFlags::MS_NOSUID | MsFlags::MS_NODEV;
        flags.set(MsFlags::MS_RDONLY, args.read_only);
        flags.set(MsFlags::MS_NOEXEC, args.kernel_options.contains(&MountOption::NoExec));
        flags.set(MsFlags::MS_SYNCHRONOUS, args.kernel_options.contains(&MountOption::Sync));
        nix::mount::mount(None::<&str>, &args.mountpoint, None::<&str>, flags, None::<&str>)
            .with_context(|| {
                format!(
                    "cannot remount {}; unmount it, and mount it again",
                    printable(&args.mountpoint)
                )
            })
    } else {
        super::mount::run(&args)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn fuzz_fstab() {
        let command = environment::mount_command();
        let samples: [&[u8]; 2] = [
            br#"ro,cache-dir="/a,b=1G",,x-a=b"#,
            b"allow_other=off,no-ssd,noexec,remount,user_id=0",
        ];
        crate::fuzz::fuzz(&samples, |input| {
            let options = split(OsStr::from_bytes(input));
            let kept = |bytes: &[u8]| bytes.iter().filter(|it| !b",\"".contains(it)).count();
            assert_eq!(options.iter().map(|it| kept(it.as_bytes())).sum::<usize>(), kept(input));
            match parse(&command, &[OsStr::from_bytes(input).into()], false) {
                // No option can become the origin or the mount point, or show the token.
                Ok(Options { flags, .. }) => assert!(flags.iter().all(|flag| {
                    let flag = flag.as_bytes();
                    flag.starts_with(b"--") && flag != b"--" && !flag.starts_with(b"--http-token=")
                })),
                Err(error) => assert!(!error.to_string().contains(char::is_control), "{error:?}"),
            }
        });
    }
}
