//! Random calls, made on the mount and on a folder of the bare origin.
//!
//! An origin has answers of its own, such as modes that it makes up, and the mount may give those
//! or the right ones. So where the two differ, a plain directory shows which of them did worse.

use std::fs;
use std::os::unix::fs::MetadataExt;
use std::path::Path;

use anyhow::{Context, Result, bail};
use rand::SeedableRng;
use rand::rngs::StdRng;

use crate::origin::Kind;
use crate::scenario::Scenario;
use crate::selection;
use crate::stage::Stage;
use crate::support::model::{Step, Tree};

pub static SCENARIOS: &[Scenario] = &[
    Scenario::new("model_ttl_never", |stage| compare(stage, 1)).mount_only().ttl("never"),
    Scenario::new("model_ttl_0", |stage| compare(stage, 2)).mount_only().ttl("0s"),
];

const STEPS: usize = 1000;

type Answer = Result<String, String>;

fn answer(tree: &mut Tree, step: &Step) -> Answer {
    tree.take(step).map_err(|error| error.to_string())
}

/// Whether the bare origin has something right that the mount has wrong.
fn is_worse(mount: &Answer, bare: &Answer, plain: &Answer) -> bool {
    match (mount, bare, plain) {
        (Err(_), Ok(_), Ok(_)) => true,
        (Ok(mount), Ok(bare), Ok(plain)) => {
            let [mount, bare, plain] =
                [mount, bare, plain].map(|text| Vec::from_iter(text.split_whitespace()));
            let has_wrong_word =
                || (0..bare.len()).any(|n| bare[n] == plain[n] && mount[n] != bare[n]);
            bare.len() == plain.len() && (mount.len() != bare.len() || has_wrong_word())
        }
        _ => bare == plain,
    }
}

/// The lines of an answer that the other lacks.
fn difference(answer: &Answer, other: &Answer) -> String {
    let is_shared = |line| other.as_ref().is_ok_and(|other| other.lines().any(|it| it == line));
    let lines =
        answer.as_ref().map(|text| Vec::from_iter(text.lines().filter(|&it| !is_shared(it))));
    format!("{lines:?}")
}

/// Three empty trees, and the steps that have had an effect on them.
struct Round {
    mount: Tree,
    /// The mount's tree, as the origin shows it.
    below: Tree,
    bare: Tree,
    plain: Tree,
    history: Vec<String>,
}

impl Round {
    fn new(stage: &Stage, name: &str) -> Result<Self> {
        let roots = [
            stage.in_tree(format!("mount-{name}")),
            stage.in_origin(format!("bare-{name}")),
            stage.origin.scratch(&format!("plain-{name}")),
        ];
        roots.iter().try_for_each(fs::create_dir).context("making a folder")?;
        let [mount, bare, plain] = roots.map(Tree::new);
        let below = Tree::new(stage.in_origin(format!("mount-{name}")));
        Ok(Self { mount, below, bare, plain, history: Vec::new() })
    }

    /// Returns whether the trees are still alike, so that the round can go on.
    fn take(&mut self, step: &Step) -> Result<bool> {
        let (bare, mount) = (answer(&mut self.bare, step), answer(&mut self.mount, step));
        if mount == bare && bare.is_err() {
            // The SMB client deletes the target of a rename that it is refused.
            let has_struck = step.moves().is_some() && bare.is_err_and(|it| it.contains("denied"));
            // The plain directory must not do what the origin cannot.
            return Ok(!has_struck);
        }
        let plain = answer(&mut self.plain, step);
        self.history.push(format!("{step}: {}", if bare.is_ok() { "done" } else { "refused" }));
        if mount != bare && is_worse(&mount, &bare, &plain) {
            // An origin's own caches and bugs may strike one of its trees and not the other.
            if step.is_a_look() && answer(&mut self.below, step) == mount {
                return Ok(false);
            }
            eprintln!("{}", self.history.join("\n"));
            let last = self.history[self.history.len().saturating_sub(8)..].join("\n");
            let (ours, theirs) = (difference(&mount, &bare), difference(&bare, &mount));
            bail!("the mount gave {ours}\nand the bare origin {theirs}\nat the last of\n{last}");
        }
        Ok(mount.is_ok() == bare.is_ok() && bare.is_ok() == plain.is_ok())
    }
}

/// Leaves out what an origin does not do the same way twice.
fn suited(step: Step, origin: Kind, plain: &Tree) -> Option<Step> {
    let look = |path: Option<&Path>| fs::symlink_metadata(plain.root.join(path?)).ok();
    let is_unsuited = match origin {
        Kind::Local => false,
        _ if !origin.shows_hard_links() && step.is_a_link() => true,
        // Samba replaces an mtime that was set between two writes when a timer of its own runs out.
        Kind::Smb { .. } if step.sets_mtime() => true,
        // It keeps the old paths of what is in a renamed folder, and sets mtimes as it uploads. Its
        // cache fails on a file that has the name of an earlier folder, or is deleted while open.
        Kind::Rclone { vfs_cache_mode } => {
            let caches = matches!(vfs_cache_mode, "writes" | "full");
            let is_folders = |path: &Path| path.ends_with("a") || path.ends_with("b");
            look(step.moves()).is_some_and(|it| it.is_dir())
                || step.sets_mtime()
                || caches && look(step.removes()).is_some_and(|it| plain.has_open(&it))
                || step.makes().is_some_and(|(path, is_folder)| is_folders(path) != is_folder)
        }
        // A file that has just been open keeps a hidden name for a moment, which counts as a link.
        _ => look(step.removes()).is_some_and(|it| it.is_file() && it.nlink() > 1),
    };
    // What two writers make of a file on rclone depends on when its upload starts.
    (!is_unsuited).then(|| if origin.is_rclone() { step.without_writers() } else { step })
}

fn compare(stage: &Stage, first_seed: u64) -> Result<()> {
    for seed in (0..selection::model_seeds()).map(|n| first_seed + 2 * n) {
        let random = &mut StdRng::seed_from_u64(seed);
        let (mut round, mut effective) = (Round::new(stage, &seed.to_string())?, 0);
        for n in 0..STEPS {
            let Some(step) = suited(Step::draw(random), stage.origin.kind, &round.plain) else {
                continue;
            };
            if !round.take(&step).with_context(|| format!("seed {seed}, step {n}"))? {
                effective += round.history.len();
                round = Round::new(stage, &format!("{seed}-{n}"))?;
            }
        }
        effective += round.history.len();
        assert!(effective > STEPS / 10, "only {effective} steps did anything");
    }
    Ok(())
}
