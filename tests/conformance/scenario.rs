//! What a scenario is, and what it asks of the origin and the mount that it runs on.

use crate::origin::Kind;
use crate::stage::Stage;

/// Where a scenario makes its change.
#[derive(Clone, Copy, PartialEq, Debug)]
pub enum Way {
    /// In the tree under test, which is the bare origin or the mount.
    Tree,
    /// In the origin's own mount, behind reelfs.
    Origin,
    /// On the disk behind the origin: a pool's branch, or the server's folder.
    Server,
    /// From a second client of an NFS or SMB server.
    Client,
}

impl Way {
    pub const LOCAL: &[Self] = &[Self::Tree, Self::Origin];
    pub const THREE: &[Self] = &[Self::Tree, Self::Origin, Self::Server];
    pub const ALL: &[Self] = &[Self::Tree, Self::Origin, Self::Server, Self::Client];

    pub fn name(self) -> String {
        format!("{self:?}").to_lowercase()
    }

    pub fn exists_on(self, origin: Kind) -> bool {
        match self {
            Self::Tree | Self::Origin => true,
            Self::Server => origin != Kind::Local,
            Self::Client => origin.is_share(),
        }
    }
}

/// An error is the outcome of the scenario. A panic means that the scenario or the rig is broken.
pub type Script = fn(&Stage) -> anyhow::Result<()>;

pub struct Scenario {
    pub name: &'static str,
    pub script: Script,
    /// These run side by side, each in its own folder of one origin and one mount.
    pub ways: &'static [Way],
    pub is_for: fn(Kind) -> bool,
    /// Where the mount may fail though the bare origin passes. docs/semantics.md has each of these.
    pub is_limit: fn(Kind, Way) -> bool,
    pub runs_bare: bool,
    pub must_pass_bare_everywhere: bool,
    pub needs_guest: bool,
    pub on_btrfs: bool,
    pub logs_calls: bool,
    pub export_options: &'static str,
    pub ttl: &'static str,
}

impl Scenario {
    /// For every origin, with any change made in the tree under test.
    pub const fn new(name: &'static str, script: Script) -> Self {
        Self {
            name,
            script,
            ways: &[Way::Tree],
            is_for: |_| true,
            is_limit: |_, _| false,
            runs_bare: true,
            must_pass_bare_everywhere: false,
            needs_guest: false,
            on_btrfs: false,
            logs_calls: false,
            export_options: "no_root_squash",
            ttl: "1s",
        }
    }

    pub const fn ways(self, ways: &'static [Way]) -> Self {
        Self { ways, ..self }
    }

    pub const fn only_on(self, is_for: fn(Kind) -> bool) -> Self {
        Self { is_for, ..self }
    }

    pub const fn with_limit(self, is_limit: fn(Kind, Way) -> bool) -> Self {
        Self { is_limit, ..self }
    }

    /// It is about the cache, so the mount must pass and the bare origin is not tried.
    pub const fn mount_only(self) -> Self {
        Self { runs_bare: false, ..self }
    }

    pub const fn must_pass_bare_everywhere(self) -> Self {
        Self { must_pass_bare_everywhere: true, ..self }
    }

    /// It needs the guest's kernel or servers on any origin.
    pub const fn in_guest(self) -> Self {
        Self { needs_guest: true, ..self }
    }

    /// The disk is btrfs, which the host's kernel may lack.
    pub const fn on_btrfs(self) -> Self {
        Self { on_btrfs: true, ..self.in_guest() }
    }

    /// A FUSE origin writes every call that it gets to `origin.log`.
    pub const fn logging_calls(self) -> Self {
        Self { logs_calls: true, ..self }
    }

    pub const fn exported_with(self, export_options: &'static str) -> Self {
        Self { export_options, ..self }
    }

    pub const fn ttl(self, ttl: &'static str) -> Self {
        Self { ttl, ..self }
    }

    /// A scenario that failed bare on every origin could never blame the mount, so some must pass.
    pub fn must_pass_bare_on(&self, origin: Kind) -> bool {
        self.must_pass_bare_everywhere || origin == Kind::Local || !(self.is_for)(Kind::Local)
    }
}
