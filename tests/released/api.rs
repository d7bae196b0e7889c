//! The released API of the library, as code that compiles only while all of it is there.
//! `tools/pin_api.py` writes this file.
//!
//! A type that is not `non_exhaustive` is built or matched in full, as a user may do. A new field
//! or variant in one breaks that user, and so breaks this.

#![allow(dead_code, clippy::all, reason = "it is only compiled, and repeats the signatures")]

mod attributes {
    fn fields(it: &reelfs::Attributes) {
        let _: *const u32 = &raw const it.mode;
        let _: *const u32 = &raw const it.links;
        let _: *const u32 = &raw const it.uid;
        let _: *const u32 = &raw const it.gid;
        let _: *const u32 = &raw const it.rdev;
        let _: *const u64 = &raw const it.size;
        let _: *const u64 = &raw const it.blocks;
        let _: *const std::time::SystemTime = &raw const it.atime;
        let _: *const std::time::SystemTime = &raw const it.mtime;
        let _: *const std::time::SystemTime = &raw const it.ctime;
    }
    fn traits() {
        fn has<
            T: Clone
                + Copy
                + Eq
                + PartialEq
                + Send
                + Sync
                + Unpin
                + std::fmt::Debug
                + std::panic::RefUnwindSafe
                + std::panic::UnwindSafe,
        >() {
        }
        has::<reelfs::Attributes>()
    }
}

mod backing {
    fn traits() {
        fn has<T: Send + Sync + Unpin + std::os::fd::AsFd>() {}
        has::<reelfs::Backing>()
    }
}

mod budget_status {
    fn fields(it: &reelfs::BudgetStatus) {
        let _: *const Option<u64> = &raw const it.daily_bytes;
        let _: *const u64 = &raw const it.spent_bytes;
        let _: *const Option<u64> = &raw const it.remaining_bytes;
        let _: *const u64 = &raw const it.first_fill_bytes;
    }
    fn traits() {
        fn has<
            T: Clone
                + Default
                + Send
                + Sync
                + Unpin
                + serde::Serialize
                + serde::de::DeserializeOwned
                + std::fmt::Debug
                + std::panic::RefUnwindSafe
                + std::panic::UnwindSafe,
        >() {
        }
        has::<reelfs::BudgetStatus>()
    }
}

mod bytes {
    fn built(_0: u64) -> reelfs::Bytes {
        reelfs::Bytes { 0: _0 }
    }
    fn traits() {
        fn has<
            T: Clone
                + Copy
                + Default
                + Eq
                + Ord
                + PartialEq
                + PartialOrd
                + Send
                + Sync
                + Unpin
                + std::fmt::Debug
                + std::fmt::Display
                + std::hash::Hash
                + std::panic::RefUnwindSafe
                + std::panic::UnwindSafe
                + std::str::FromStr<Err = reelfs::SizeError>,
        >() {
        }
        has::<reelfs::Bytes>()
    }
}

mod caching {
    fn is_fresh() -> reelfs::Caching {
        reelfs::Caching::Fresh {}
    }
    fn is_keep() -> reelfs::Caching {
        reelfs::Caching::Keep {}
    }
    fn is_bypass() -> reelfs::Caching {
        reelfs::Caching::Bypass {}
    }
    fn traits() {
        fn has<
            T: Clone
                + Copy
                + Eq
                + PartialEq
                + Send
                + Sync
                + Unpin
                + std::fmt::Debug
                + std::panic::RefUnwindSafe
                + std::panic::UnwindSafe,
        >() {
        }
        has::<reelfs::Caching>()
    }
}

mod caller {
    fn new(uid: u32, gid: u32, pid: u32) -> reelfs::Caller {
        reelfs::Caller::new(uid, gid, pid)
    }
    fn traits() {
        fn has<
            T: Clone
                + Send
                + Sync
                + Unpin
                + std::fmt::Debug
                + std::panic::RefUnwindSafe
                + std::panic::UnwindSafe,
        >() {
        }
        has::<reelfs::Caller>()
    }
}

mod capacity {
    fn fields(it: &reelfs::Capacity) {
        let _: *const u32 = &raw const it.block_size;
        let _: *const u64 = &raw const it.blocks;
        let _: *const u64 = &raw const it.free_blocks;
        let _: *const u64 = &raw const it.available_blocks;
        let _: *const u64 = &raw const it.files;
        let _: *const u64 = &raw const it.free_files;
        let _: *const u32 = &raw const it.longest_name;
    }
    fn traits() {
        fn has<
            T: Clone
                + Copy
                + Eq
                + PartialEq
                + Send
                + Sync
                + Unpin
                + std::fmt::Debug
                + std::panic::RefUnwindSafe
                + std::panic::UnwindSafe,
        >() {
        }
        has::<reelfs::Capacity>()
    }
}

mod cluster_config {
    fn fields(it: &reelfs::ClusterConfig) {
        let _: *const String = &raw const it.etcd;
        let _: *const std::path::PathBuf = &raw const it.secret_file;
        let _: *const Option<std::net::SocketAddr> = &raw const it.listen;
        let _: *const Option<String> = &raw const it.address;
        let _: *const reelfs::Bytes = &raw const it.bandwidth;
        let _: *const Option<std::path::PathBuf> = &raw const it.etcd_ca_file;
        let _: *const Option<(std::path::PathBuf, std::path::PathBuf)> =
            &raw const it.etcd_identity;
        let _: *const Option<(String, std::path::PathBuf)> = &raw const it.etcd_user;
    }
    fn new(etcd: String, secret_file: std::path::PathBuf) -> reelfs::ClusterConfig {
        reelfs::ClusterConfig::new(etcd, secret_file)
    }
    fn traits() {
        fn has<
            T: Clone
                + Send
                + Sync
                + Unpin
                + std::fmt::Debug
                + std::panic::RefUnwindSafe
                + std::panic::UnwindSafe,
        >() {
        }
        has::<reelfs::ClusterConfig>()
    }
}

mod cluster_status {
    fn fields(it: &reelfs::ClusterStatus) {
        let _: *const String = &raw const it.address;
        let _: *const String = &raw const it.state;
        let _: *const Option<String> = &raw const it.error;
        let _: *const Option<String> = &raw const it.coordinator;
        let _: *const u64 = &raw const it.sent_bytes;
        let _: *const u64 = &raw const it.placed_bytes;
        let _: *const u64 = &raw const it.hedged_pages;
        let _: *const Vec<reelfs::PeerStatus> = &raw const it.peers;
    }
    fn traits() {
        fn has<
            T: Clone
                + Default
                + Send
                + Sync
                + Unpin
                + serde::Serialize
                + serde::de::DeserializeOwned
                + std::fmt::Debug
                + std::panic::RefUnwindSafe
                + std::panic::UnwindSafe,
        >() {
        }
        has::<reelfs::ClusterStatus>()
    }
}

mod config {
    fn fields(it: &reelfs::Config) {
        let _: *const reelfs::Bytes = &raw const it.ram;
        let _: *const reelfs::Bytes = &raw const it.page_size;
        let _: *const reelfs::Bytes = &raw const it.read_ahead;
        let _: *const String = &raw const it.ram_policy;
        let _: *const Option<std::time::Duration> = &raw const it.ttl;
        let _: *const std::time::Duration = &raw const it.origin_timeout;
        let _: *const Option<reelfs::SsdConfig> = &raw const it.ssd;
        let _: *const Vec<reelfs::SsdConfig> = &raw const it.more_ssds;
        let _: *const Option<std::time::Duration> = &raw const it.placement_epoch;
        let _: *const Option<reelfs::ClusterConfig> = &raw const it.cluster;
        let _: *const bool = &raw const it.fetches_next_episode;
        let _: *const Option<reelfs::Recording> = &raw const it.recording;
    }
    fn ram_policies() -> impl Iterator<Item = &'static str> {
        reelfs::Config::ram_policies()
    }
    fn traits() {
        fn has<
            T: Clone
                + Default
                + Send
                + Sync
                + Unpin
                + std::fmt::Debug
                + std::panic::RefUnwindSafe
                + std::panic::UnwindSafe,
        >() {
        }
        has::<reelfs::Config>()
    }
}

mod coverage {
    fn fields(it: &reelfs::Coverage) {
        let _: *const String = &raw const it.path;
        let _: *const u64 = &raw const it.files;
        let _: *const u64 = &raw const it.size_bytes;
        let _: *const u64 = &raw const it.cached_bytes;
        let _: *const u64 = &raw const it.ram_bytes;
        let _: *const u64 = &raw const it.ssd_bytes;
        let _: *const u64 = &raw const it.pinned_bytes;
        let _: *const Vec<[u64; 2]> = &raw const it.ram_ranges;
        let _: *const Vec<[u64; 2]> = &raw const it.ssd_ranges;
        let _: *const std::collections::BTreeMap<String, u64> = &raw const it.missing_bytes;
        let _: *const Option<String> = &raw const it.incomplete;
    }
    fn traits() {
        fn has<
            T: Clone
                + Default
                + Send
                + Sync
                + Unpin
                + serde::Serialize
                + serde::de::DeserializeOwned
                + std::fmt::Debug
                + std::panic::RefUnwindSafe
                + std::panic::UnwindSafe,
        >() {
        }
        has::<reelfs::Coverage>()
    }
}

mod engine {
    fn look_up(
        it: &reelfs::Engine,
        folder: reelfs::Inode,
        name: &std::ffi::OsStr,
        done: impl FnOnce(Result<reelfs::Lookup, reelfs::Error>) + Send + 'static,
    ) {
        reelfs::Engine::look_up(it, folder, name, done)
    }
    fn forget(it: &reelfs::Engine, inode: reelfs::Inode, lookups: u64) {
        reelfs::Engine::forget(it, inode, lookups)
    }
    fn attributes(
        it: &reelfs::Engine,
        inode: reelfs::Inode,
        handle: Option<reelfs::Handle>,
        done: impl FnOnce(Result<reelfs::Entry, reelfs::Error>) + Send + 'static,
    ) {
        reelfs::Engine::attributes(it, inode, handle, done)
    }
    fn answer(
        it: &reelfs::Engine,
        inode: reelfs::Inode,
        question: reelfs::Question,
        done: impl FnOnce(Result<&[u8], reelfs::Error>) + Send + 'static,
    ) {
        reelfs::Engine::answer(it, inode, question, done)
    }
    fn capacity(
        it: &reelfs::Engine,
        done: impl FnOnce(Result<reelfs::Capacity, reelfs::Error>) + Send + 'static,
    ) {
        reelfs::Engine::capacity(it, done)
    }
    fn coverage(it: &reelfs::Engine, path: &std::path::Path) -> reelfs::Coverage {
        reelfs::Engine::coverage(it, path)
    }
    fn titles(it: &reelfs::Engine) -> Vec<reelfs::Coverage> {
        reelfs::Engine::titles(it)
    }
    fn make(
        it: &reelfs::Engine,
        (folder, name): (reelfs::Inode, &std::ffi::OsStr),
        caller: reelfs::Caller,
        new: reelfs::New,
        done: impl FnOnce(Result<reelfs::Entry, reelfs::Error>) + Send + 'static,
    ) {
        reelfs::Engine::make(it, (folder, name), caller, new, done)
    }
    fn create(
        it: &reelfs::Engine,
        (folder, name): (reelfs::Inode, &std::ffi::OsStr),
        caller: reelfs::Caller,
        (mode, umask, flags): (u32, u32, i32),
        done: impl FnOnce(Result<(reelfs::Entry, reelfs::Opened), reelfs::Error>) + Send + 'static,
    ) {
        reelfs::Engine::create(it, (folder, name), caller, (mode, umask, flags), done)
    }
    fn link(
        it: &reelfs::Engine,
        inode: reelfs::Inode,
        (folder, name): (reelfs::Inode, &std::ffi::OsStr),
        caller: reelfs::Caller,
        done: impl FnOnce(Result<reelfs::Entry, reelfs::Error>) + Send + 'static,
    ) {
        reelfs::Engine::link(it, inode, (folder, name), caller, done)
    }
    fn remove(
        it: &reelfs::Engine,
        (folder, name): (reelfs::Inode, &std::ffi::OsStr),
        caller: reelfs::Caller,
        is_folder: bool,
        done: impl FnOnce(Result<(), reelfs::Error>) + Send + 'static,
    ) {
        reelfs::Engine::remove(it, (folder, name), caller, is_folder, done)
    }
    fn rename(
        it: &reelfs::Engine,
        (folder, name): (reelfs::Inode, &std::ffi::OsStr),
        (new_folder, new_name): (reelfs::Inode, &std::ffi::OsStr),
        (caller, flags): (reelfs::Caller, u32),
        done: impl FnOnce(Result<(), reelfs::Error>) + Send + 'static,
    ) {
        reelfs::Engine::rename(it, (folder, name), (new_folder, new_name), (caller, flags), done)
    }
    fn set_attributes(
        it: &reelfs::Engine,
        (inode, handle): (reelfs::Inode, Option<reelfs::Handle>),
        caller: reelfs::Caller,
        settings: reelfs::Settings,
        done: impl FnOnce(Result<reelfs::Entry, reelfs::Error>) + Send + 'static,
    ) {
        reelfs::Engine::set_attributes(it, (inode, handle), caller, settings, done)
    }
    fn set_xattr(
        it: &reelfs::Engine,
        inode: reelfs::Inode,
        caller: reelfs::Caller,
        (name, value, flags): (std::ffi::OsString, Option<Vec<u8>>, u32),
        done: impl FnOnce(Result<(), reelfs::Error>) + Send + 'static,
    ) {
        reelfs::Engine::set_xattr(it, inode, caller, (name, value, flags), done)
    }
    fn open_folder(
        it: &reelfs::Engine,
        inode: reelfs::Inode,
        done: impl FnOnce(Result<reelfs::Handle, reelfs::Error>) + Send + 'static,
    ) {
        reelfs::Engine::open_folder(it, inode, done)
    }
    fn read_folder(
        it: &reelfs::Engine,
        handle: reelfs::Handle,
        offset: u64,
        done: impl FnOnce(Result<reelfs::Folder<'_>, reelfs::Error>) + Send + 'static,
    ) {
        reelfs::Engine::read_folder(it, handle, offset, done)
    }
    fn close_folder(it: &reelfs::Engine, handle: reelfs::Handle) {
        reelfs::Engine::close_folder(it, handle)
    }
    fn open(
        it: &reelfs::Engine,
        inode: reelfs::Inode,
        done: impl FnOnce(Result<reelfs::Opened, reelfs::Error>) + Send + 'static,
    ) {
        reelfs::Engine::open(it, inode, done)
    }
    fn backing(
        it: &reelfs::Engine,
        handle: reelfs::Handle,
        done: impl FnOnce(Option<reelfs::Backing>) + Send + 'static,
    ) {
        reelfs::Engine::backing(it, handle, done)
    }
    fn close(it: &reelfs::Engine, handle: reelfs::Handle) {
        reelfs::Engine::close(it, handle)
    }
    fn pin(
        it: &reelfs::Engine,
        paths: &[std::path::PathBuf],
        heads: Option<reelfs::Bytes>,
        report: impl FnMut(&reelfs::Progress) -> bool,
    ) -> Result<reelfs::Progress, reelfs::UpkeepError> {
        reelfs::Engine::pin(it, paths, heads, report)
    }
    fn unpin(
        it: &reelfs::Engine,
        paths: &[std::path::PathBuf],
    ) -> Result<reelfs::Progress, reelfs::UpkeepError> {
        reelfs::Engine::unpin(it, paths)
    }
    fn read(
        it: &reelfs::Engine,
        handle: reelfs::Handle,
        offset: u64,
        len: u32,
        reply: impl FnOnce(Result<&[&[u8]], reelfs::Error>) + Send + 'static,
    ) {
        reelfs::Engine::read(it, handle, offset, len, reply)
    }
    fn introduce(it: &reelfs::Engine, handle: reelfs::Handle, opener: reelfs::Caller) {
        reelfs::Engine::introduce(it, handle, opener)
    }
    fn status(it: &reelfs::Engine) -> reelfs::Status {
        reelfs::Engine::status(it)
    }
    fn new(
        origin: &std::path::Path,
        config: &reelfs::Config,
        hints: impl Fn(reelfs::Hint) + Send + Sync + 'static,
    ) -> Result<reelfs::Engine, reelfs::StartError> {
        reelfs::Engine::new(origin, config, hints)
    }
    fn warm(
        it: &reelfs::Engine,
        paths: &[std::path::PathBuf],
        report: impl FnMut(&reelfs::Progress) -> bool,
    ) -> Result<reelfs::Progress, reelfs::UpkeepError> {
        reelfs::Engine::warm(it, paths, report)
    }
    fn evict(
        it: &reelfs::Engine,
        paths: &[std::path::PathBuf],
        report: impl FnMut(&reelfs::Progress) -> bool,
    ) -> Result<reelfs::Progress, reelfs::UpkeepError> {
        reelfs::Engine::evict(it, paths, report)
    }
    fn refresh(
        it: &reelfs::Engine,
        paths: &[std::path::PathBuf],
        report: impl FnMut(&reelfs::Progress) -> bool,
    ) -> Result<reelfs::Progress, reelfs::UpkeepError> {
        reelfs::Engine::refresh(it, paths, report)
    }
    fn is_timely(it: &reelfs::Engine, hint: &reelfs::Hint) -> bool {
        reelfs::Engine::is_timely(it, hint)
    }
    fn open_to_write(
        it: &reelfs::Engine,
        inode: reelfs::Inode,
        caller: reelfs::Caller,
        flags: i32,
        done: impl FnOnce(Result<reelfs::Opened, reelfs::Error>) + Send + 'static,
    ) {
        reelfs::Engine::open_to_write(it, inode, caller, flags, done)
    }
    fn write(
        it: &reelfs::Engine,
        handle: reelfs::Handle,
        write: reelfs::Write,
        done: impl FnOnce(Result<u32, reelfs::Error>) + Send + 'static,
    ) {
        reelfs::Engine::write(it, handle, write, done)
    }
    fn sync(
        it: &reelfs::Engine,
        inode: reelfs::Inode,
        handle: Option<reelfs::Handle>,
        is_data_enough: bool,
        done: impl FnOnce(Result<(), reelfs::Error>) + Send + 'static,
    ) {
        reelfs::Engine::sync(it, inode, handle, is_data_enough, done)
    }
    fn stop(it: &reelfs::Engine) {
        reelfs::Engine::stop(it)
    }
    fn largest_read(it: &reelfs::Engine) -> reelfs::Bytes {
        reelfs::Engine::largest_read(it)
    }
    fn traits() {
        fn has<T: Clone + Send + Sync + Unpin>() {}
        has::<reelfs::Engine>()
    }
}

mod entry {
    fn fields(it: &reelfs::Entry) {
        let _: *const reelfs::Inode = &raw const it.inode;
        let _: *const u64 = &raw const it.generation;
        let _: *const reelfs::Attributes = &raw const it.attributes;
        let _: *const std::time::Duration = &raw const it.ttl;
    }
    fn traits() {
        fn has<
            T: Clone
                + Copy
                + Send
                + Sync
                + Unpin
                + std::fmt::Debug
                + std::panic::RefUnwindSafe
                + std::panic::UnwindSafe,
        >() {
        }
        has::<reelfs::Entry>()
    }
}

mod error {
    fn is_origin(_0: i32) -> reelfs::Error {
        reelfs::Error::Origin { 0: _0 }
    }
    fn is_stale() -> reelfs::Error {
        reelfs::Error::Stale {}
    }
    fn is_timed_out() -> reelfs::Error {
        reelfs::Error::TimedOut {}
    }
    fn is_away() -> reelfs::Error {
        reelfs::Error::Away {}
    }
    fn is_truncated() -> reelfs::Error {
        reelfs::Error::Truncated {}
    }
    fn is_invalid() -> reelfs::Error {
        reelfs::Error::Invalid {}
    }
    fn traits() {
        fn has<
            T: Clone
                + Copy
                + Eq
                + PartialEq
                + Send
                + Sync
                + Unpin
                + std::error::Error
                + std::fmt::Debug
                + std::fmt::Display
                + std::panic::RefUnwindSafe
                + std::panic::UnwindSafe,
        >() {
        }
        has::<reelfs::Error>()
    }
}

mod file_status {
    fn fields(it: &reelfs::FileStatus) {
        let _: *const String = &raw const it.path;
        let _: *const u64 = &raw const it.size_bytes;
        let _: *const u64 = &raw const it.ram_bytes;
        let _: *const u64 = &raw const it.ssd_bytes;
        let _: *const String = &raw const it.policy;
        let _: *const f64 = &raw const it.delta;
        let _: *const u32 = &raw const it.streams;
        let _: *const u32 = &raw const it.handles;
    }
    fn traits() {
        fn has<
            T: Clone
                + Default
                + Send
                + Sync
                + Unpin
                + serde::Serialize
                + serde::de::DeserializeOwned
                + std::fmt::Debug
                + std::panic::RefUnwindSafe
                + std::panic::UnwindSafe,
        >() {
        }
        has::<reelfs::FileStatus>()
    }
}

mod folder {
    fn list(it: reelfs::Folder, take: impl FnMut(&std::ffi::OsStr, &reelfs::Entry, u64) -> bool) {
        reelfs::Folder::list(it, take)
    }
    fn traits<'a>() {
        fn has<T: Send + Sync + Unpin>() {}
        has::<reelfs::Folder<'a>>()
    }
}

mod handle {
    fn built(_0: u64) -> reelfs::Handle {
        reelfs::Handle { 0: _0 }
    }
    fn traits() {
        fn has<
            T: Clone
                + Copy
                + Eq
                + PartialEq
                + Send
                + Sync
                + Unpin
                + std::fmt::Debug
                + std::hash::Hash
                + std::panic::RefUnwindSafe
                + std::panic::UnwindSafe,
        >() {
        }
        has::<reelfs::Handle>()
    }
}

mod hint {
    fn is_drop_behind(_0: reelfs::Inode, _1: std::ops::Range<u64>) -> reelfs::Hint {
        reelfs::Hint::DropBehind { 0: _0, 1: _1 }
    }
    fn is_name(_0: reelfs::Inode, _1: std::ffi::OsString) -> reelfs::Hint {
        reelfs::Hint::Name { 0: _0, 1: _1 }
    }
    fn is_attributes(_0: reelfs::Inode) -> reelfs::Hint {
        reelfs::Hint::Attributes { 0: _0 }
    }
    fn is_size(_0: reelfs::Inode, _1: u64) -> reelfs::Hint {
        reelfs::Hint::Size { 0: _0, 1: _1 }
    }
    fn is_content(_0: reelfs::Inode) -> reelfs::Hint {
        reelfs::Hint::Content { 0: _0 }
    }
    fn is_surplus(_0: reelfs::Inode, _1: std::ffi::OsString) -> reelfs::Hint {
        reelfs::Hint::Surplus { 0: _0, 1: _1 }
    }
    fn traits() {
        fn has<
            T: Clone
                + Eq
                + PartialEq
                + Send
                + Sync
                + Unpin
                + std::fmt::Debug
                + std::panic::RefUnwindSafe
                + std::panic::UnwindSafe,
        >() {
        }
        has::<reelfs::Hint>()
    }
}

mod inode {
    fn built(_0: u64) -> reelfs::Inode {
        reelfs::Inode { 0: _0 }
    }
    const ROOT: reelfs::Inode = reelfs::Inode::ROOT;
    fn traits() {
        fn has<
            T: Clone
                + Copy
                + Eq
                + PartialEq
                + Send
                + Sync
                + Unpin
                + std::fmt::Debug
                + std::hash::Hash
                + std::panic::RefUnwindSafe
                + std::panic::UnwindSafe,
        >() {
        }
        has::<reelfs::Inode>()
    }
}

mod lookup {
    fn is_found(_0: reelfs::Entry) -> reelfs::Lookup {
        reelfs::Lookup::Found { 0: _0 }
    }
    fn is_absent(_0: std::time::Duration) -> reelfs::Lookup {
        reelfs::Lookup::Absent { 0: _0 }
    }
    fn matched(it: reelfs::Lookup) {
        match it {
            reelfs::Lookup::Found { .. } | reelfs::Lookup::Absent { .. } => {}
        }
    }
    fn entry(it: reelfs::Lookup) -> Option<reelfs::Entry> {
        reelfs::Lookup::entry(it)
    }
    fn traits() {
        fn has<
            T: Clone
                + Copy
                + Send
                + Sync
                + Unpin
                + std::fmt::Debug
                + std::panic::RefUnwindSafe
                + std::panic::UnwindSafe,
        >() {
        }
        has::<reelfs::Lookup>()
    }
}

mod new {
    fn is_node(_mode: u32, _umask: u32, _rdev: u32) -> reelfs::New {
        reelfs::New::Node { mode: _mode, umask: _umask, rdev: _rdev }
    }
    fn is_symlink(_0: std::ffi::OsString) -> reelfs::New {
        reelfs::New::Symlink { 0: _0 }
    }
    fn traits() {
        fn has<
            T: Clone
                + Send
                + Sync
                + Unpin
                + std::fmt::Debug
                + std::panic::RefUnwindSafe
                + std::panic::UnwindSafe,
        >() {
        }
        has::<reelfs::New>()
    }
}

mod opened {
    fn fields(it: &reelfs::Opened) {
        let _: *const reelfs::Handle = &raw const it.handle;
        let _: *const reelfs::Caching = &raw const it.caching;
        let _: *const u64 = &raw const it.generation;
        let _: *const u64 = &raw const it.size;
        let _: *const bool = &raw const it.may_grow;
    }
    fn traits() {
        fn has<
            T: Clone
                + Copy
                + Send
                + Sync
                + Unpin
                + std::fmt::Debug
                + std::panic::RefUnwindSafe
                + std::panic::UnwindSafe,
        >() {
        }
        has::<reelfs::Opened>()
    }
}

mod origin_status {
    fn fields(it: &reelfs::OriginStatus) {
        let _: *const String = &raw const it.path;
        let _: *const String = &raw const it.state;
        let _: *const Option<String> = &raw const it.away_cause;
        let _: *const f64 = &raw const it.away_seconds;
        let _: *const String = &raw const it.engine;
        let _: *const f64 = &raw const it.latency_seconds;
        let _: *const u64 = &raw const it.in_flight;
        let _: *const u64 = &raw const it.failed_reads;
        let _: *const Option<String> = &raw const it.last_error;
    }
    fn traits() {
        fn has<
            T: Clone
                + Default
                + Send
                + Sync
                + Unpin
                + serde::Serialize
                + serde::de::DeserializeOwned
                + std::fmt::Debug
                + std::panic::RefUnwindSafe
                + std::panic::UnwindSafe,
        >() {
        }
        has::<reelfs::OriginStatus>()
    }
}

mod partition_status {
    fn fields(it: &reelfs::PartitionStatus) {
        let _: *const u64 = &raw const it.size_bytes;
        let _: *const u64 = &raw const it.used_bytes;
    }
    fn traits() {
        fn has<
            T: Clone
                + Default
                + Send
                + Sync
                + Unpin
                + serde::Serialize
                + serde::de::DeserializeOwned
                + std::fmt::Debug
                + std::panic::RefUnwindSafe
                + std::panic::UnwindSafe,
        >() {
        }
        has::<reelfs::PartitionStatus>()
    }
}

mod peer_status {
    fn fields(it: &reelfs::PeerStatus) {
        let _: *const String = &raw const it.address;
        let _: *const String = &raw const it.state;
        let _: *const Option<String> = &raw const it.error;
        let _: *const u64 = &raw const it.titles;
        let _: *const u64 = &raw const it.held_bytes;
        let _: *const u64 = &raw const it.received_bytes;
        let _: *const Option<f64> = &raw const it.latency_seconds;
    }
    fn traits() {
        fn has<
            T: Clone
                + Default
                + Send
                + Sync
                + Unpin
                + serde::Serialize
                + serde::de::DeserializeOwned
                + std::fmt::Debug
                + std::panic::RefUnwindSafe
                + std::panic::UnwindSafe,
        >() {
        }
        has::<reelfs::PeerStatus>()
    }
}

mod progress {
    fn fields(it: &reelfs::Progress) {
        let _: *const u64 = &raw const it.files;
        let _: *const u64 = &raw const it.files_done;
        let _: *const u64 = &raw const it.bytes;
        let _: *const u64 = &raw const it.bytes_done;
    }
    fn traits() {
        fn has<
            T: Clone
                + Copy
                + Default
                + Eq
                + PartialEq
                + Send
                + Sync
                + Unpin
                + serde::Serialize
                + serde::de::DeserializeOwned
                + std::fmt::Debug
                + std::panic::RefUnwindSafe
                + std::panic::UnwindSafe,
        >() {
        }
        has::<reelfs::Progress>()
    }
}

mod question {
    fn is_link() -> reelfs::Question {
        reelfs::Question::Link {}
    }
    fn is_xattr(_0: std::ffi::OsString) -> reelfs::Question {
        reelfs::Question::Xattr { 0: _0 }
    }
    fn is_xattr_names() -> reelfs::Question {
        reelfs::Question::XattrNames {}
    }
    fn is_access(_0: u32) -> reelfs::Question {
        reelfs::Question::Access { 0: _0 }
    }
    fn traits() {
        fn has<
            T: Clone
                + Eq
                + PartialEq
                + Send
                + Sync
                + Unpin
                + std::fmt::Debug
                + std::hash::Hash
                + std::panic::RefUnwindSafe
                + std::panic::UnwindSafe,
        >() {
        }
        has::<reelfs::Question>()
    }
}

mod ram_status {
    fn fields(it: &reelfs::RamStatus) {
        let _: *const String = &raw const it.policy;
        let _: *const u64 = &raw const it.size_bytes;
        let _: *const u64 = &raw const it.used_bytes;
        let _: *const u64 = &raw const it.page_bytes;
        let _: *const u64 = &raw const it.busy_pages;
        let _: *const u64 = &raw const it.waiting_reads;
    }
    fn traits() {
        fn has<
            T: Clone
                + Default
                + Send
                + Sync
                + Unpin
                + serde::Serialize
                + serde::de::DeserializeOwned
                + std::fmt::Debug
                + std::panic::RefUnwindSafe
                + std::panic::UnwindSafe,
        >() {
        }
        has::<reelfs::RamStatus>()
    }
}

mod recording {
    fn fields(it: &reelfs::Recording) {
        let _: *const std::path::PathBuf = &raw const it.path;
        let _: *const reelfs::Bytes = &raw const it.limit;
    }
    fn new(path: std::path::PathBuf) -> reelfs::Recording {
        reelfs::Recording::new(path)
    }
    fn traits() {
        fn has<
            T: Clone
                + Send
                + Sync
                + Unpin
                + std::fmt::Debug
                + std::panic::RefUnwindSafe
                + std::panic::UnwindSafe,
        >() {
        }
        has::<reelfs::Recording>()
    }
}

mod settings {
    fn fields(it: &reelfs::Settings) {
        let _: *const Option<u32> = &raw const it.mode;
        let _: *const Option<u32> = &raw const it.uid;
        let _: *const Option<u32> = &raw const it.gid;
        let _: *const Option<u64> = &raw const it.size;
        let _: *const reelfs::When = &raw const it.atime;
        let _: *const reelfs::When = &raw const it.mtime;
    }
    fn traits() {
        fn has<
            T: Clone
                + Copy
                + Default
                + Send
                + Sync
                + Unpin
                + std::fmt::Debug
                + std::panic::RefUnwindSafe
                + std::panic::UnwindSafe,
        >() {
        }
        has::<reelfs::Settings>()
    }
}

mod size_error {
    fn traits() {
        fn has<
            T: Eq
                + PartialEq
                + Send
                + Sync
                + Unpin
                + std::error::Error
                + std::fmt::Debug
                + std::fmt::Display
                + std::panic::RefUnwindSafe
                + std::panic::UnwindSafe,
        >() {
        }
        has::<reelfs::SizeError>()
    }
}

mod ssd_config {
    fn fields(it: &reelfs::SsdConfig) {
        let _: *const std::path::PathBuf = &raw const it.directory;
        let _: *const Option<reelfs::Bytes> = &raw const it.size;
        let _: *const Option<reelfs::Bytes> = &raw const it.segment_size;
        let _: *const String = &raw const it.policy;
        let _: *const reelfs::WriteBudget = &raw const it.write_budget;
        let _: *const Option<reelfs::Bytes> = &raw const it.bandwidth;
    }
    const LEAST_SIZE: reelfs::Bytes = reelfs::SsdConfig::LEAST_SIZE;
    fn new(directory: std::path::PathBuf) -> reelfs::SsdConfig {
        reelfs::SsdConfig::new(directory)
    }
    fn policies() -> impl Iterator<Item = &'static str> {
        reelfs::SsdConfig::policies()
    }
    fn traits() {
        fn has<
            T: Clone
                + Send
                + Sync
                + Unpin
                + std::fmt::Debug
                + std::panic::RefUnwindSafe
                + std::panic::UnwindSafe,
        >() {
        }
        has::<reelfs::SsdConfig>()
    }
}

mod ssd_status {
    fn fields(it: &reelfs::SsdStatus) {
        let _: *const String = &raw const it.directory;
        let _: *const String = &raw const it.policy;
        let _: *const u64 = &raw const it.size_bytes;
        let _: *const u64 = &raw const it.used_bytes;
        let _: *const u64 = &raw const it.segment_bytes;
        let _: *const u64 = &raw const it.segments;
        let _: *const u64 = &raw const it.filling_pages;
        let _: *const bool = &raw const it.unsaved;
        let _: *const reelfs::PartitionStatus = &raw const it.primary;
        let _: *const reelfs::PartitionStatus = &raw const it.secondary;
        let _: *const u64 = &raw const it.pinned_bytes;
        let _: *const std::collections::BTreeMap<String, Option<u64>> = &raw const it.pins;
        let _: *const Option<String> = &raw const it.pin_error;
        let _: *const reelfs::BudgetStatus = &raw const it.budget;
        let _: *const std::collections::BTreeMap<String, u64> = &raw const it.rejected_bytes;
        let _: *const f64 = &raw const it.half_life_seconds;
        let _: *const Option<u64> = &raw const it.bandwidth;
        let _: *const u64 = &raw const it.read_bytes;
        let _: *const u64 = &raw const it.copied_bytes;
        let _: *const bool = &raw const it.healthy;
        let _: *const u64 = &raw const it.damaged;
        let _: *const Option<String> = &raw const it.last_error;
    }
    fn traits() {
        fn has<
            T: Clone
                + Default
                + Send
                + Sync
                + Unpin
                + serde::Serialize
                + serde::de::DeserializeOwned
                + std::fmt::Debug
                + std::panic::RefUnwindSafe
                + std::panic::UnwindSafe,
        >() {
        }
        has::<reelfs::SsdStatus>()
    }
}

mod start_error {
    fn kind(it: &reelfs::StartError) -> reelfs::StartErrorKind {
        reelfs::StartError::kind(it)
    }
    fn traits() {
        fn has<
            T: Send
                + Sync
                + Unpin
                + std::error::Error
                + std::fmt::Debug
                + std::fmt::Display
                + std::panic::RefUnwindSafe
                + std::panic::UnwindSafe,
        >() {
        }
        has::<reelfs::StartError>()
    }
}

mod start_error_kind {
    fn is_cache_busy() -> reelfs::StartErrorKind {
        reelfs::StartErrorKind::CacheBusy {}
    }
    fn is_cache_unavailable() -> reelfs::StartErrorKind {
        reelfs::StartErrorKind::CacheUnavailable {}
    }
    fn is_refused() -> reelfs::StartErrorKind {
        reelfs::StartErrorKind::Refused {}
    }
    fn traits() {
        fn has<
            T: Clone
                + Copy
                + Eq
                + PartialEq
                + Send
                + Sync
                + Unpin
                + std::fmt::Debug
                + std::panic::RefUnwindSafe
                + std::panic::UnwindSafe,
        >() {
        }
        has::<reelfs::StartErrorKind>()
    }
}

mod status {
    fn fields(it: &reelfs::Status) {
        let _: *const u64 = &raw const it.requested_bytes;
        let _: *const u64 = &raw const it.ram_hit_bytes;
        let _: *const u64 = &raw const it.ssd_hit_bytes;
        let _: *const u64 = &raw const it.peer_hit_bytes;
        let _: *const u64 = &raw const it.peer_bytes;
        let _: *const u64 = &raw const it.origin_bytes;
        let _: *const u64 = &raw const it.ssd_written_bytes;
        let _: *const reelfs::RamStatus = &raw const it.ram;
        let _: *const Option<reelfs::SsdStatus> = &raw const it.ssd;
        let _: *const Vec<reelfs::SsdStatus> = &raw const it.disks;
        let _: *const Option<reelfs::ClusterStatus> = &raw const it.cluster;
        let _: *const reelfs::OriginStatus = &raw const it.origin;
        let _: *const Option<reelfs::TraceStatus> = &raw const it.trace;
        let _: *const u64 = &raw const it.inodes;
        let _: *const Vec<reelfs::FileStatus> = &raw const it.files;
        let _: *const Vec<reelfs::Viewer> = &raw const it.viewers;
        let _: *const Option<reelfs::Coverage> = &raw const it.coverage;
        let _: *const Option<String> = &raw const it.http;
    }
    fn traits() {
        fn has<
            T: Clone
                + Default
                + Send
                + Sync
                + Unpin
                + serde::Serialize
                + serde::de::DeserializeOwned
                + std::fmt::Debug
                + std::panic::RefUnwindSafe
                + std::panic::UnwindSafe,
        >() {
        }
        has::<reelfs::Status>()
    }
}

mod trace_status {
    fn fields(it: &reelfs::TraceStatus) {
        let _: *const String = &raw const it.path;
        let _: *const u64 = &raw const it.size_bytes;
        let _: *const u64 = &raw const it.limit_bytes;
        let _: *const Option<String> = &raw const it.stopped;
    }
    fn traits() {
        fn has<
            T: Clone
                + Default
                + Send
                + Sync
                + Unpin
                + serde::Serialize
                + serde::de::DeserializeOwned
                + std::fmt::Debug
                + std::panic::RefUnwindSafe
                + std::panic::UnwindSafe,
        >() {
        }
        has::<reelfs::TraceStatus>()
    }
}

mod upkeep_error {
    fn traits() {
        fn has<T: Send + Sync + Unpin + std::error::Error + std::fmt::Debug + std::fmt::Display>() {
        }
        has::<reelfs::UpkeepError>()
    }
}

mod viewer {
    fn fields(it: &reelfs::Viewer) {
        let _: *const String = &raw const it.path;
        let _: *const u64 = &raw const it.size_bytes;
        let _: *const String = &raw const it.user;
        let _: *const String = &raw const it.program;
        let _: *const u64 = &raw const it.offset;
        let _: *const u64 = &raw const it.bytes_a_second;
        let _: *const String = &raw const it.source;
    }
    fn traits() {
        fn has<
            T: Clone
                + Default
                + Send
                + Sync
                + Unpin
                + serde::Serialize
                + serde::de::DeserializeOwned
                + std::fmt::Debug
                + std::panic::RefUnwindSafe
                + std::panic::UnwindSafe,
        >() {
        }
        has::<reelfs::Viewer>()
    }
}

mod when {
    fn is_unchanged() -> reelfs::When {
        reelfs::When::Unchanged {}
    }
    fn is_now() -> reelfs::When {
        reelfs::When::Now {}
    }
    fn is_at(_0: std::time::SystemTime) -> reelfs::When {
        reelfs::When::At { 0: _0 }
    }
    fn matched(it: reelfs::When) {
        match it {
            reelfs::When::Unchanged { .. } | reelfs::When::Now { .. } | reelfs::When::At { .. } => {
            }
        }
    }
    fn traits() {
        fn has<
            T: Clone
                + Copy
                + Default
                + Send
                + Sync
                + Unpin
                + std::fmt::Debug
                + std::panic::RefUnwindSafe
                + std::panic::UnwindSafe,
        >() {
        }
        has::<reelfs::When>()
    }
}

mod write {
    fn is_at(_0: u64, _1: Vec<u8>) -> reelfs::Write {
        reelfs::Write::At { 0: _0, 1: _1 }
    }
    fn is_append(_0: u64, _1: Vec<u8>) -> reelfs::Write {
        reelfs::Write::Append { 0: _0, 1: _1 }
    }
    fn is_allocate(_0: u32, _1: std::ops::Range<u64>) -> reelfs::Write {
        reelfs::Write::Allocate { 0: _0, 1: _1 }
    }
    fn is_flush() -> reelfs::Write {
        reelfs::Write::Flush {}
    }
    fn traits() {
        fn has<
            T: Clone
                + Send
                + Sync
                + Unpin
                + std::fmt::Debug
                + std::panic::RefUnwindSafe
                + std::panic::UnwindSafe,
        >() {
        }
        has::<reelfs::Write>()
    }
}

mod write_budget {
    fn is_size(_0: reelfs::Bytes) -> reelfs::WriteBudget {
        reelfs::WriteBudget::Size { 0: _0 }
    }
    fn is_percent(_0: f64) -> reelfs::WriteBudget {
        reelfs::WriteBudget::Percent { 0: _0 }
    }
    fn is_unlimited() -> reelfs::WriteBudget {
        reelfs::WriteBudget::Unlimited {}
    }
    fn traits() {
        fn has<
            T: Clone
                + Copy
                + PartialEq
                + Send
                + Sync
                + Unpin
                + std::fmt::Debug
                + std::panic::RefUnwindSafe
                + std::panic::UnwindSafe
                + std::str::FromStr<Err = String>,
        >() {
        }
        has::<reelfs::WriteBudget>()
    }
}

fn check_io_uring() -> Result<(), std::io::Error> {
    reelfs::check_io_uring()
}

fn printable(name: impl AsRef<std::ffi::OsStr>) -> String {
    reelfs::printable(name)
}
