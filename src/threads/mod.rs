//! The two kinds of helper thread. Neither wakes while there is nothing to do.

mod race;
mod signal;
mod spawn;
mod timer;
mod workers;

pub(crate) use race::{TakeOnce, wait};
pub(crate) use signal::Signal;
pub(crate) use spawn::{AbortOnPanic, spawn};
pub(crate) use timer::{Alarm, Timer};
pub(crate) use workers::Workers;

type Job = Box<dyn FnOnce() + Send>;
