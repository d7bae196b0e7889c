//! The ring's inbox. Its protocol is apart, so that a model can run it on other locks.

#[cfg(test)]
mod model;
mod protocol;

use std::sync::Mutex;

pub(super) use protocol::{Inbox, Port};
