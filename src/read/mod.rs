//! One pipeline for every byte: RAM, the SSD, a peer, the origin.
//!
//! | file | job |
//! |---|---|
//! | `pipeline` | takes a read from its arrival to its answer, and starts what can start |
//! | `run` | the same pipeline for preloads and peers, who block |
//! | `load` | moves one request's bytes into its frame |
//! | `answer` | gives a reader its bytes, and the SSD its pages |
//! | `cache`, `readers` | what the layers above may ask of cached titles and open handles |
//! | `state`, `waiting` | what lies behind the one lock |
//!
//! That lock comes after those of `fs` and before the SSD tier's. No origin call is made under it, and
//! no reader's callback runs under it.

mod answer;
mod arrival;
mod cache;
mod first_byte;
mod handle;
mod load;
mod meter;
mod peers;
mod pipeline;
mod readers;
mod request;
mod run;
mod samples;
mod source;
mod state;
mod waiting;

pub(crate) use arrival::{is_racy, may_be_arriving};
pub(crate) use cache::{Cache, Counters};

pub(crate) use peers::{Known, Peers};
pub(crate) use pipeline::Pipeline;
pub(crate) use readers::{Anticipation, Readers};
pub(crate) use run::{Run, read_cached};
pub(crate) use samples::Samples;
pub use source::Handle;
pub(crate) use source::{Obstacle, Owner, Reply, Source, Standing};
