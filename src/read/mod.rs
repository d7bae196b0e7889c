//! One pipeline for every byte: RAM, the SSD, a peer, the origin.
//!
//! | file | job |
//! |---|---|
//! | `pipeline` | takes a read from its arrival to its answer, and starts what can start |
//! | `prefetch` | the same pipeline for preloads and peers, who block |
//! | `load`, `from_origin` | move the bytes of requests into their frames |
//! | `answer` | gives a reader its bytes, and the SSD its pages |
//! | `cache`, `readers` | what the layers above may ask of cached titles and open handles |
//! | `state`, `waiting` | what lies behind the one lock |
//!
//! That lock comes after those of `fs` and before the SSD tier's. No origin call is made under it, and
//! no reader's callback runs under it.

mod answer;
mod arrival;
mod cache;
mod context;
mod first_byte;
mod from_origin;
mod handle;
mod load;
mod meter;
mod peers;
mod pipeline;
mod prefetch;
mod readers;
mod request;
mod samples;
mod source;
mod state;
mod waiting;

pub(crate) use arrival::{is_racy, may_be_arriving};
pub(crate) use cache::{Cache, Counters};

pub(crate) use peers::{Known, Peers};
pub(crate) use pipeline::Pipeline;
pub(crate) use prefetch::{Prefetch, fetch_to_ram, read_cached};
pub(crate) use readers::{Anticipation, Readers};
pub(crate) use samples::Samples;
pub use source::Handle;
pub(crate) use source::{Obstacle, Owner, Reply, Source, Standing};
