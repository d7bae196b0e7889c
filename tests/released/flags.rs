//! Commands and flags, and the same flags as variables and as fstab options.

use std::os::unix::process::CommandExt;

use super::*;

/// The options of a mount that are no flags of ours.
const COMMON_OPTIONS: &str = "ro rw remount noexec noatime sync dirsync user_id group_id x-any \
    defaults auto noauto nofail _netdev user users nouser owner group comment dev nodev suid nosuid \
    exec async atime relatime norelatime strictatime diratime nodiratime lazytime nolazytime \
    silent loud default_permissions subtype";

/// The entries of a help text, each with its heading and on one line.
fn entries(help: &str) -> Vec<(&str, String)> {
    let (mut entries, mut heading) = (Vec::<(&str, String)>::new(), "");
    for line in help.lines().filter(|line| !line.is_empty()) {
        match line.len() - line.trim_start().len() {
            0 => heading = line,
            1..=6 => entries.push((heading, line.trim().to_owned() + "  ")),
            _ => entries.last_mut().into_iter().for_each(|it| it.1 += &format!(" {}", line.trim())),
        }
    }
    entries
}

/// What a help text lists as `[LABEL: a, b]`.
fn listed<'a>(text: &'a str, label: &str) -> impl Iterator<Item = &'a str> {
    let list = text.split_once(&format!("[{label}")).and_then(|(_, rest)| rest.split_once(':'));
    list.and_then(|(_, rest)| rest.split(']').next())
        .into_iter()
        .flat_map(|it| it.split(',').map(str::trim))
}

/// Adds a command, what it takes, and the commands under it.
fn survey(command: &str, found: &mut BTreeSet<String>) {
    let mut words = command.split(' ');
    let help = run(program(words.next().unwrap()).args(words).arg("-h"));
    found.insert(command.into());
    let mut arguments = 0;
    for (heading, text) in entries(&help) {
        let usage = text.split("  ").next().unwrap();
        let mut names = Vec::from_iter(usage.split([' ', ',']).filter(|it| it.starts_with('-')));
        let position;
        match heading {
            "Commands:" if usage == "help" => continue,
            "Commands:" => {
                let names = listed(&text, "alias").chain([usage]);
                names.for_each(|name| survey(&format!("{command} {name}"), found));
                continue;
            }
            "Arguments:" => {
                arguments += 1;
                position = format!("argument {arguments}");
                names = vec![&position];
                found
                    .extend(usage.starts_with('[').then(|| format!("{command} {position} absent")));
            }
            _ => {}
        }
        let value = if usage.contains('<') && heading != "Arguments:" { " VALUE" } else { "" };
        for name in names {
            found.insert(format!("{command} {name}{value}"));
            found.extend(usage.ends_with("...").then(|| format!("{command} {name} repeated")));
            found.extend(usage.contains(" [<").then(|| format!("{command} {name}")));
            let values = listed(&text, "possible values");
            found.extend(values.map(|value| format!("{command} {name} {value}")));
        }
    }
}

fn complaint(command: &mut Command) -> String {
    String::from_utf8(command.output().unwrap().stderr).unwrap()
}

/// With `-f` it mounts nothing.
fn helper(words: &[&str]) -> Command {
    let mut helper = program("reelfs");
    helper.arg0("mount.fuse.reelfs").args(["origin", "point", "-f"]).args(words);
    helper
}

fn is_option(name: &str) -> bool {
    !complaint(&mut helper(&["-o", name])).contains("there is no option")
}

fn is_variable(name: &str) -> bool {
    !complaint(program("reelfs").args(["mount", "-h"]).env(name, "1")).contains("is no setting")
}

#[test]
fn no_command_flag_variable_or_fstab_option_has_gone() {
    let mut found = BTreeSet::new();
    // No help text lists `man`.
    for command in ["reelfs", "reelfs man", "reelfs-sim", "reelfs-sim man"] {
        survey(command, &mut found);
    }
    assert!(!is_option("unheard-of") && !is_variable("REELFS_UNHEARD_OF"), "all would pass");
    let flags = found.iter().filter_map(|it| it.strip_prefix("reelfs mount --")?.split(' ').next());
    let flags = BTreeSet::from_iter(flags.map(str::to_owned));

    let spellings = flags.iter().flat_map(|flag| [flag.clone(), flag.replace('-', "_")]);
    let options = spellings.chain(COMMON_OPTIONS.split(' ').map(str::to_owned));
    found.extend(options.filter(|it| is_option(it)).map(|it| format!("fstab {it}")));
    let names = flags.iter().map(String::as_str).chain(["origin", "mountpoint"]);
    let variables = names.map(|it| format!("REELFS_{}", it.to_uppercase().replace('-', "_")));
    found.extend(variables.filter(|it| is_variable(it)));
    for words in [&["-s"][..], &["-f"], &["-n"], &["-v"], &["-t", "fuse.reelfs"], &["-o", "ro"]] {
        // `-f` is always there, and may not come twice.
        let mut helper = helper(if words == ["-f"] { &[] } else { words });
        let is_taken = helper.output().unwrap().status.success();
        found.extend(is_taken.then(|| format!("mount.fuse.reelfs {}", words[0])));
    }
    assert_kept("flags.txt", &found);
}
