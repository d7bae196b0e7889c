//! Takes the flags of `mount` from `REELFS_*` variables. A flag that is given wins over its own
//! variable, and over any that it conflicts with.

use std::env;
use std::ffi::{OsStr, OsString};
use std::os::unix::ffi::OsStrExt;

use anyhow::{Error, Result, bail};
use clap::error::ErrorKind;
use clap::{Arg, CommandFactory};
use reelfs::printable;

use super::Cli;
use crate::cache_flags::{CacheDir, split_options};

const PREFIX: &str = "REELFS_";
/// These have no flag. The systemd unit passes the first two as arguments.
const OTHERS: [&str; 3] = ["REELFS_ORIGIN", "REELFS_MOUNTPOINT", crate::media::TOKEN_VARIABLE];

pub fn mount_command() -> clap::Command {
    let mut command = Cli::command();
    command.build();
    command.find_subcommand("mount").expect("a mount command").clone()
}

pub fn flags(command: &clap::Command) -> impl Iterator<Item = (&str, &Arg)> {
    command
        .get_arguments()
        .filter_map(|arg| Some((arg.get_long().filter(|it| *it != "help")?, arg)))
}

/// The word that sets a flag to a value, or `None` for a switch that is off. The error is a cause
/// and a remedy.
pub fn word(name: &str, flag: &Arg, value: Option<&OsStr>) -> Result<Option<OsString>, String> {
    let mut word = OsString::from(format!("--{name}"));
    if !flag.get_action().takes_values() {
        return match value.map(OsStr::to_ascii_lowercase).as_deref().map(OsStr::as_bytes) {
            None | Some(b"1" | b"true" | b"yes" | b"on") => Ok(Some(word)),
            Some(b"0" | b"false" | b"no" | b"off") => Ok(None),
            Some(_) => Err("it is a switch; set it to 1 or 0".into()),
        };
    }
    word.push("=");
    word.push(value.ok_or_else(|| format!("it needs a value; write {name}=VALUE"))?);
    match mount_command().try_get_matches_from([
        "mount".into(),
        "a".into(),
        "b".into(),
        word.clone(),
    ]) {
        Err(error)
            if matches!(
                error.kind(),
                ErrorKind::ValueValidation | ErrorKind::InvalidValue | ErrorKind::InvalidUtf8
            ) =>
        {
            let text = error.render().to_string();
            let cause = text.split("\n\n").next().unwrap_or_default().trim_start_matches("error: ");
            Err(printable(cause.split_whitespace().collect::<Vec<_>>().join(" ")))
        }
        _ => Ok(Some(word)),
    }
}

pub fn add_flags(mut words: Vec<OsString>) -> Result<Vec<OsString>> {
    if words.get(1).is_none_or(|command| command != "mount") {
        return Ok(words);
    }
    let command = mount_command();
    let is_given = |name: &str| {
        let names = words
            .iter()
            .take_while(|word| *word != "--")
            .filter_map(|it| it.as_bytes().strip_prefix(b"--"));
        names
            .into_iter()
            .any(|word| word.split(|&byte| byte == b'=').next() == Some(name.as_bytes()))
    };
    let given =
        Vec::from_iter(flags(&command).filter(|(name, _)| is_given(name)).map(|(_, flag)| flag));
    let excludes = |a: &Arg, b: &Arg| a == b || command.get_arg_conflicts_with(a).contains(&b);
    let mut added = Vec::new();
    for (variable, value) in env::vars_os()
        .filter(|(name, value)| name.as_bytes().starts_with(PREFIX.as_bytes()) && !value.is_empty())
    {
        let is_it = |(name, _): &(&str, _)| {
            *variable == *format!("{PREFIX}{}", name.to_uppercase().replace('-', "_"))
        };
        match flags(&command).find(is_it) {
            Some((_, flag))
                if given.iter().any(|other| excludes(flag, other) || excludes(other, flag)) => {}
            // The flag wins over a size in the variable too.
            Some((name @ "cache-dir", flag)) if is_given("cache-size") => {
                let mut folder = CacheDir::parse(&value)?.path.join("").into_os_string();
                folder.push(split_options(&value).1);
                added.extend(word(name, flag, Some(&folder)).map_err(Error::msg)?);
            }
            Some((name, flag)) => match word(name, flag, Some(&value)) {
                Ok(word) => added.extend(word),
                Err(cause) => bail!("cannot use {}: {cause}", printable(&variable)),
            },
            None if OTHERS.iter().any(|other| variable == *other) => {}
            None => crate::say(format_args!(
                "{} is no setting, and is ignored; see `reelfs mount --help`",
                printable(&variable)
            )),
        }
    }
    words.splice(2..2, added);
    Ok(words)
}
