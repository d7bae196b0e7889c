//! What a home will play next, so that it is on the SSD by then and the origin can sleep.
//!
//! | file | job |
//! |---|---|
//! | `playback` | tells a viewer from a probe, a scan, a backup and a seeder |
//! | `naming`, `order`, `sidecars` | what follows a title, and what belongs to it |
//! | `shows`, `habits` | how this library's viewers go on from one episode to the next |
//! | `crowd` | whether the library is too busy for guesses to pay |
//! | `predictor`, `plan`, `guesses` | what to store now, and with what chance of being played |
//!
//! The SSD's policy has the last word on each page, and ranks guesses with all else that it holds.

mod crowd;
mod guesses;
mod habits;
mod library;
mod naming;
mod order;
mod plan;
mod playback;
mod predictor;
mod shows;
mod sidecars;
mod words;

pub(crate) use guesses::{Guess, Reason};
pub(crate) use library::{Item, Library, Reach, is_audio, is_sidecar, is_video};
pub(crate) use plan::Wish;
pub(crate) use playback::{Playback, Playbacks, Trickle};
pub(crate) use predictor::{Memory, Predictor};
