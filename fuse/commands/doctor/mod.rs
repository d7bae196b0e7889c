//! The `doctor` command. It changes nothing, and fails only for what would stop a mount.

mod cache;
mod device;
mod machine;
mod origin;

use std::fmt;

use anyhow::{Result, ensure};

use crate::flags::DoctorArgs;

#[derive(Clone, Copy, PartialEq, serde::Serialize, serde::Deserialize)]
enum Grade {
    Ok,
    /// Something is lost, and a mount works.
    Warning,
    Fault,
}

#[derive(serde::Serialize, serde::Deserialize)]
struct Finding {
    grade: Grade,
    seen: String,
    remedy: String,
}

impl Finding {
    fn ok(seen: impl Into<String>) -> Self {
        Self { grade: Grade::Ok, seen: seen.into(), remedy: String::new() }
    }

    fn warning(seen: impl Into<String>, remedy: impl Into<String>) -> Self {
        Self { grade: Grade::Warning, seen: seen.into(), remedy: remedy.into() }
    }

    fn fault(seen: impl Into<String>, remedy: impl Into<String>) -> Self {
        Self { grade: Grade::Fault, ..Self::warning(seen, remedy) }
    }
}

struct Row<'a>(&'a str, &'a Finding);

impl fmt::Display for Row<'_> {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self(subject, Finding { grade, seen, remedy }) = self;
        let grade = ["ok", "warn", "FAIL"][*grade as usize];
        writeln!(out, "{grade:<6}{subject:<18}{seen}")?;
        if remedy.is_empty() { Ok(()) } else { writeln!(out, "{:<24}remedy: {remedy}", "") }
    }
}

pub fn run(flags: &DoctorArgs) -> Result<()> {
    if let (true, Some(origin)) = (flags.time_origin, &flags.origin) {
        return Ok(crate::print(&serde_json::to_string(&origin::time(origin))?)?);
    }
    let mut faults = 0;
    let mut tell = |subject: &str, findings: &[Finding]| {
        faults += findings.iter().filter(|finding| finding.grade == Grade::Fault).count();
        findings.iter().try_for_each(|finding| crate::print(&Row(subject, finding).to_string()))
    };
    tell("/dev/fuse", &[machine::device()])?;
    tell("fusermount3", &[machine::helper()])?;
    tell("user_allow_other", &[machine::allow_other()])?;
    tell("io_uring", &[machine::io_uring()])?;
    tell("passthrough", &[machine::passthrough()])?;
    let variable = std::env::var_os("REELFS_CACHE_DIR").filter(|it| !it.is_empty());
    let chosen = flags
        .cache_dir
        .iter()
        .map(Some)
        .chain(flags.cache_dir.is_empty().then_some(variable.as_ref()));
    for directory in chosen {
        tell(
            "cache directory",
            &cache::check(directory.map(|it| &**it), flags.origin.as_deref())?,
        )?;
    }
    flags.origin.iter().try_for_each(|origin| tell("origin", &origin::time_apart(origin)))?;
    ensure!(faults == 0, "{faults} of these would stop a mount; each has its remedy above");
    Ok(())
}
