//! The two kinds of helper thread. Neither wakes while there is nothing to do.

mod timer;
mod workers;

pub(crate) use timer::{Alarm, Timer};
pub(crate) use workers::Workers;

type Job = Box<dyn FnOnce() + Send>;
