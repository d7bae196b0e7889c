//! Tests through real mounts. They need root, /dev/fuse, io_uring and the programs that
//! `tools/setup.sh test` installs, and fail without them. `layers` needs only the sources.

mod browsing;
mod changes;
mod clients;
mod cluster;
mod devices;
mod engines;
mod following;
mod interrupts;
mod layers;
mod lifecycle;
mod media;
mod mixing;
mod namespace;
mod outages;
mod permissions;
mod reading;
mod recording;
mod refusals;
mod released;
mod restarting;
mod scans;
mod shipping;
mod size;
mod sleeping;
mod soak;
mod ssd;
#[allow(dead_code, reason = "the benchmarks use the rest")]
mod support;
mod viewers;
mod writing;
