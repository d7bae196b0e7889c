//! What each command does. `mount` becomes the daemon, and most others ask it over the control socket.

mod cache_dir;
mod checks;
pub mod doctor;
pub mod fstab;
pub mod manage_cache;
pub mod mount;
mod mount_summary;
pub mod status;
pub mod unmount;
