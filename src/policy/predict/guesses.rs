//! The titles that are expected, and why. Each disk's policy is told of every change.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use indexmap::IndexMap;
use serde::{Deserialize, Serialize};

use crate::policy::disks::{Disks, SsdAccess};
use crate::policy::ssd::{CacheKey, Expectation, Name};

pub(super) const MOST_GUESSES: usize = 1024;

/// Why a title is expected.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) enum Reason {
    Started,
    Follows,
    Sidecar,
    Arrived,
    Suggested,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Guess {
    path: Vec<u8>,
    pub cache_key: CacheKey,
    pub reason: Reason,
    pub expectation: Expectation,
}

impl Guess {
    pub(super) fn new(
        (path, &cache_key): (&Path, &CacheKey),
        reason: Reason,
        expectation: Expectation,
    ) -> Self {
        Self { path: path.as_os_str().as_bytes().into(), cache_key, reason, expectation }
    }

    pub fn path(&self) -> &Path {
        OsStr::from_bytes(&self.path).as_ref()
    }
}

#[derive(Default)]
pub(super) struct Guesses(IndexMap<Name, Guess>);

impl Guesses {
    pub fn get(&self, name: Name) -> Option<&Guess> {
        self.0.get(&name)
    }

    pub fn iter(&self) -> impl Iterator<Item = &Guess> {
        self.0.values()
    }

    /// Replaces any earlier guess at that title.
    pub fn set<S: SsdAccess>(&mut self, (disks, now): (&Disks<S>, f64), guess: Guess) {
        let (name, expectation) = (guess.cache_key.name, guess.expectation);
        disks.tell(|policy, own| {
            let at = own.seconds() - (now - expectation.at);
            policy.expect(own, name, Some(Expectation { at, ..expectation }));
        });
        self.0.insert(name, guess);
        if self.0.len() > MOST_GUESSES {
            let chance = |it: &Guess| it.expectation.chance(now);
            let weakest = self.iter().min_by(|a, b| chance(a).total_cmp(&chance(b)));
            weakest
                .map(|it| it.cache_key.name)
                .into_iter()
                .for_each(|name| self.forget(disks, name));
        }
    }

    pub fn forget<S: SsdAccess>(&mut self, disks: &Disks<S>, name: Name) {
        if self.0.swap_remove(&name).is_some() {
            disks.tell(|policy, now| policy.expect(now, name, None));
        }
    }

    pub fn forget_before<S: SsdAccess>(&mut self, disks: &Disks<S>, time: f64) {
        let old = self.iter().filter(|it| it.expectation.at < time).map(|it| it.cache_key.name);
        Vec::from_iter(old).into_iter().for_each(|name| self.forget(disks, name));
    }
}
