//! Whether an open file is still the same: what a difference between two looks at it means, and how
//! its handles go on.

use std::time::{Duration, SystemTime};

use super::ids::Moment;

/// A file that has changed within this time may still be being written.
pub(crate) const LIVELY: Duration = Duration::from_secs(60);
/// A file that has not been rewritten for this long is at rest.
const REST: Duration = Duration::from_secs(2);

/// What one look at a file shows.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Sighting {
    pub size: u64,
    pub mtime: SystemTime,
    pub ctime: SystemTime,
    /// Its mode, owner and group.
    pub rights: [u32; 3],
    pub links: u32,
    pub has_holes: bool,
}

/// What happened to a file between two looks at it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Change {
    None,
    /// Only the ctime moved, and a rename, a link, an unlink or a new mode or owner
    /// accounts for that.
    Metadata,
    /// It may only have been appended to.
    Longer,
    /// Any of its bytes may differ.
    Content,
}

impl Change {
    /// `moved` says that the file is under another name than before. With several links
    /// that proves no rename.
    pub fn between(old: Sighting, new: Sighting, moved: bool) -> Self {
        if new.size > old.size && !old.has_holes {
            Self::Longer
        } else if (old.size, old.mtime) != (new.size, new.mtime) {
            Self::Content
        } else if old.ctime == new.ctime {
            Self::None
        } else if (moved && new.links <= 1) || (old.rights, old.links) != (new.rights, new.links) {
            Self::Metadata
        } else {
            // This is how an overwrite looks when its mtime was put back.
            Self::Content
        }
    }

    pub fn is_harmless(self) -> bool {
        matches!(self, Self::None | Self::Metadata)
    }
}

/// How one version of an open file is read.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Phase {
    Steady,
    /// It has been appended to. The title is its start, and the rest is read past the cache.
    Grown,
    /// It is being written through the mount, and all of it is read past the cache.
    Written,
    /// It keeps changing behind the mount, and all of it is read past the cache.
    Changing,
    /// It has changed while the kernel was reading the SSD's copy, which cannot follow.
    Gone,
    /// Its handles have moved on to a later version.
    Superseded,
}

impl Phase {
    /// Whether its title is read through the cache.
    pub fn is_cached(self) -> bool {
        matches!(self, Self::Steady | Self::Grown)
    }

    pub fn is_direct(self) -> bool {
        matches!(self, Self::Written | Self::Changing)
    }

    /// Whether a read that was under way when this began has to be made again.
    pub fn restarts_reads(self) -> bool {
        self.is_direct() || self == Self::Superseded
    }

    /// Whether another phase may follow.
    pub fn may_end(self) -> bool {
        self.is_cached() || self == Self::Changing
    }
}

/// What is known of an open file after a new look at it.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Evidence {
    pub change: Change,
    pub phase: Phase,
    /// inotify or the file's bytes tell of a write, which the stamp may not show.
    pub has_sign_of_write: bool,
    /// The kernel reads the SSD's copy by itself.
    pub is_lent: bool,
}

impl Evidence {
    /// A recording's writes are heard of after its growth has been seen.
    pub fn was_written(self) -> bool {
        self.has_sign_of_write && self.phase != Phase::Grown
    }

    /// Whether the verdict depends on the file's still having the bytes that were read of it.
    pub fn needs_samples(self) -> bool {
        self.change == Change::Longer && self.phase.is_cached() && !self.is_lent
    }
}

/// How the handles go on.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Verdict {
    Same,
    Appended,
    /// With a new version, which is kept from the SSD and from peers until it has been at rest: a
    /// long write moves the stamp before its bytes.
    NewVersion,
    /// Past the cache, since no version would last for one fetch.
    Uncached,
    /// With the old bytes, which the kernel has.
    LeftBehind,
}

/// When an open file last changed.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) enum Stability {
    #[default]
    AtRest,
    Appended(Moment),
    Rewritten(Moment),
}

impl Stability {
    /// `has_samples` counts only if the evidence [needs](Evidence::needs_samples) it.
    pub fn judge(&mut self, now: Moment, evidence: Evidence, has_samples: bool) -> Verdict {
        let Evidence { change, phase, is_lent, .. } = evidence;
        if phase == Phase::Written || change.is_harmless() && !evidence.was_written() {
            return Verdict::Same;
        } else if is_lent {
            return Verdict::LeftBehind;
        } else if evidence.needs_samples() && has_samples {
            *self = Self::Appended(now);
            return Verdict::Appended;
        }
        let is_busy = matches!(*self, Self::Rewritten(at) if now.since(at) < REST);
        *self = Self::Rewritten(now);
        if is_busy || !phase.is_cached() { Verdict::Uncached } else { Verdict::NewVersion }
    }

    /// Whether the changes have ended, so that the handles are due to move on to the final version.
    /// A recording may pause for long, and moving on costs what is cached of its start.
    pub fn has_settled(self, now: Moment) -> bool {
        match self {
            Self::AtRest => false,
            Self::Appended(at) => now.since(at) >= LIVELY,
            Self::Rewritten(at) => now.since(at) >= REST,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn at(seconds: u64) -> Moment {
        Moment(Duration::from_secs(seconds))
    }

    fn steady(change: Change) -> Evidence {
        Evidence { change, phase: Phase::Steady, has_sign_of_write: false, is_lent: false }
    }

    #[test]
    fn only_a_visible_cause_excuses_a_new_ctime() {
        let (mtime, ctime) = (SystemTime::UNIX_EPOCH, SystemTime::UNIX_EPOCH);
        let old = Sighting { size: 4096, mtime, ctime, rights: [0; 3], links: 1, has_holes: false };
        let touched = Sighting { ctime: ctime + REST, ..old };
        for (old, new, moved, change) in [
            (old, old, false, Change::None),
            (old, touched, false, Change::Content),
            (old, touched, true, Change::Metadata),
            (old, Sighting { links: 2, ..touched }, false, Change::Metadata),
            (old, Sighting { rights: [0, 7, 0], ..touched }, false, Change::Metadata),
            (old, Sighting { size: 1, ..touched }, true, Change::Content),
            (old, Sighting { size: 9000, ..touched }, false, Change::Longer),
            (
                Sighting { has_holes: true, ..old },
                Sighting { size: 9000, ..old },
                false,
                Change::Content,
            ),
        ] {
            assert_eq!(Change::between(old, new, moved), change, "{new:?}");
        }
    }

    #[test]
    fn the_verdict_on_a_file_that_was_at_rest() {
        let [same, longer, other] = [Change::Metadata, Change::Longer, Change::Content].map(steady);
        let heard = Evidence { has_sign_of_write: true, ..same };
        for (evidence, has_samples, verdict) in [
            (same, false, Verdict::Same),
            (heard, true, Verdict::NewVersion),
            (Evidence { phase: Phase::Grown, ..heard }, true, Verdict::Same),
            (longer, true, Verdict::Appended),
            (longer, false, Verdict::NewVersion),
            (Evidence { phase: Phase::Changing, ..longer }, true, Verdict::Uncached),
            (Evidence { is_lent: true, ..longer }, true, Verdict::LeftBehind),
            (Evidence { is_lent: true, ..same }, true, Verdict::Same),
            (other, true, Verdict::NewVersion),
            (Evidence { phase: Phase::Written, ..other }, false, Verdict::Same),
        ] {
            let found = Stability::AtRest.judge(at(5), evidence, has_samples);
            assert_eq!(found, verdict, "{evidence:?}");
        }
    }

    #[test]
    fn a_busy_file_is_read_past_the_cache_until_it_rests() {
        use Verdict::{NewVersion, Uncached};
        let mut stability = Stability::default();
        let verdicts = [10, 11, 12, 20]
            .map(|seconds| stability.judge(at(seconds), steady(Change::Content), false));
        assert_eq!(verdicts, [NewVersion, Uncached, Uncached, NewVersion]);
        assert_eq!([21, 22].map(|seconds| stability.has_settled(at(seconds))), [false, true]);
        stability.judge(at(30), steady(Change::Longer), true);
        assert_eq!([40, 90].map(|seconds| stability.has_settled(at(seconds))), [false, true]);
    }
}
