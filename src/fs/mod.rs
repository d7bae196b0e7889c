//! What a file is now: the rules for files that change while they are open or cached. They make no
//! call and read no clock.

mod arrival;
mod change;

pub(crate) use arrival::{has_blanks, is_racy, may_be_arriving};
pub(crate) use change::{Change, Course, Stability};
