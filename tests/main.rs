//! Tests through real mounts. They need root, /dev/fuse, io_uring, ffmpeg, mpv and fio, and
//! fail without them.

mod browsing;
mod changes;
mod clients;
mod engines;
mod lifecycle;
mod namespace;
mod permissions;
mod reading;
mod recording;
mod refusals;
mod ssd;
#[allow(dead_code, reason = "the benchmarks use the rest")]
mod support;
mod viewers;
