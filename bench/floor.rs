//! The floor: the least that a fuser filesystem can do. It has two threads and no policy,
//! and replies from a copy of one file in an anonymous mapping.

use std::ffi::{OsStr, OsString};
use std::fs::File;
use std::io::Read;
use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Context, Result};
use clap::Parser;
use fuser::{
    Errno, FileAttr, FileHandle, FileType, Filesystem, FopenFlags, Generation, INodeNo, LockOwner,
    OpenFlags, ReplyAttr, ReplyData, ReplyEntry, ReplyOpen, Request,
};
use memmap2::{Advice, MmapMut};

const TTL: Duration = Duration::from_secs(3600);

/// Serves one file from memory until it is unmounted.
#[derive(Parser)]
struct Cli {
    file: PathBuf,
    mountpoint: PathBuf,
    /// Bypass the kernel's page cache
    #[arg(long)]
    direct: bool,
}

struct Floor {
    name: OsString,
    attr: FileAttr,
    content: MmapMut,
    mode: FopenFlags,
}

impl Filesystem for Floor {
    fn lookup(&self, _: &Request, _: INodeNo, name: &OsStr, reply: ReplyEntry) {
        if name == self.name {
            reply.entry(&TTL, &self.attr, Generation(0));
        } else {
            reply.error(Errno::ENOENT);
        }
    }

    fn getattr(&self, _: &Request, ino: INodeNo, _: Option<FileHandle>, reply: ReplyAttr) {
        let kind = if ino == INodeNo::ROOT { FileType::Directory } else { self.attr.kind };
        reply.attr(&TTL, &FileAttr { ino, kind, ..self.attr });
    }

    fn open(&self, _: &Request, _: INodeNo, _: OpenFlags, _: bool, reply: ReplyOpen) {
        reply.opened(FileHandle(0), self.mode);
    }

    fn read(
        &self,
        _: &Request,
        _: INodeNo,
        _: FileHandle,
        offset: u64,
        size: u32,
        _: OpenFlags,
        _: Option<LockOwner>,
        reply: ReplyData,
    ) {
        let rest = self.content.get(offset as usize..).unwrap_or_default();
        reply.data(&rest[..rest.len().min(size as usize)]);
    }
}

fn main() -> Result<()> {
    let cli = Cli::parse();
    let mut file = File::open(&cli.file)?;
    let attr = FileAttr { ino: INodeNo(2), ..FileAttr::try_from(&file.metadata()?)? };
    let mut content = MmapMut::map_anon(attr.size as usize)?;
    let _ = content.advise(Advice::HugePage);
    file.read_exact(&mut content)?;
    let name = cli.file.file_name().context("give a file")?.to_owned();
    // Without KEEP_CACHE, each of eight streams would drop the others' read-ahead at its open.
    let mode = if cli.direct { FopenFlags::FOPEN_DIRECT_IO } else { FopenFlags::FOPEN_KEEP_CACHE };
    let mut config = fuser::Config::default();
    config.n_threads = Some(2);
    Ok(fuser::mount(Floor { name, attr, content, mode }, &cli.mountpoint, &config)?)
}
