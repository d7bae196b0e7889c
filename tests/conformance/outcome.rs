//! How a run of a scenario ended, and what two runs say about the mount.

use serde::{Deserialize, Serialize};

/// The errors that are worse than a refusal.
#[derive(Debug, thiserror::Error)]
pub enum Harm {
    #[error("a change reached the wrong object: {0}")]
    Misdirected(String),
    #[error("bytes that the file never had: {0}")]
    ForeignBytes(String),
}

/// From best to worst.
#[derive(Clone, Copy, PartialEq, PartialOrd, Debug, Serialize, Deserialize)]
pub enum Grade {
    Passed,
    Failed,
    Misdirected,
    ForeignBytes,
    /// The scenario could not be set up, or never ended.
    Broken,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Outcome {
    pub grade: Grade,
    pub reason: String,
}

impl Outcome {
    pub fn of(result: anyhow::Result<()>) -> Self {
        let Err(error) = result else {
            return Self { grade: Grade::Passed, reason: String::new() };
        };
        let grade = match error.downcast_ref() {
            Some(Harm::Misdirected(_)) => Grade::Misdirected,
            Some(Harm::ForeignBytes(_)) => Grade::ForeignBytes,
            None => Grade::Failed,
        };
        Self { grade, reason: format!("{error:#}") }
    }

    pub fn broken(reason: impl Into<String>) -> Self {
        Self { grade: Grade::Broken, reason: reason.into() }
    }
}

#[derive(Clone, Copy, PartialEq, Debug, Serialize, Deserialize)]
pub enum Side {
    Bare,
    Mount,
}

/// One line of a trial's output.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Report {
    pub trial: String,
    pub way: String,
    pub side: Side,
    pub outcome: Outcome,
}

#[derive(Clone, Copy, PartialEq)]
pub enum Verdict {
    Passed,
    OnlyBareFails,
    BothFail,
    KnownLimit,
    MountIsWorse,
    ForeignBytes,
    Broken,
}

impl Verdict {
    pub fn of(bare: Grade, mount: Grade, must_pass_bare: bool, is_limit: bool) -> Self {
        match (bare, mount) {
            (_, Grade::ForeignBytes) => Self::ForeignBytes,
            (Grade::Broken, _) | (_, Grade::Broken) => Self::Broken,
            _ if must_pass_bare && bare != Grade::Passed => Self::Broken,
            (Grade::Passed, Grade::Failed) if is_limit => Self::KnownLimit,
            _ if mount > bare => Self::MountIsWorse,
            (Grade::Passed, _) => Self::Passed,
            (_, Grade::Passed) => Self::OnlyBareFails,
            _ => Self::BothFail,
        }
    }

    pub fn fails_the_test(self) -> bool {
        matches!(self, Self::MountIsWorse | Self::ForeignBytes | Self::Broken)
    }

    pub fn mark(self) -> &'static str {
        match self {
            Self::Passed => "ok",
            Self::OnlyBareFails => "bare",
            Self::BothFail => "both",
            Self::KnownLimit => "limit",
            Self::MountIsWorse => "FAIL",
            Self::ForeignBytes => "BYTES",
            Self::Broken => "BROKE",
        }
    }
}
