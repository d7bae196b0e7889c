//! The origins that the suite knows.

#[derive(Clone, Copy, PartialEq, Debug)]
pub enum Kind {
    /// A disk of this machine.
    Local,
    /// A pool of two disks. It has `use_ino` if it has an `inodecalc`.
    Mergerfs {
        inodecalc: Option<&'static str>,
    },
    Rclone {
        vfs_cache_mode: &'static str,
    },
    Sshfs,
    Nfs {
        version: &'static str,
    },
    Smb {
        serverino: bool,
    },
}

impl Kind {
    pub fn is_pool(self) -> bool {
        matches!(self, Self::Mergerfs { .. })
    }

    pub fn is_rclone(self) -> bool {
        matches!(self, Self::Rclone { .. })
    }

    pub fn is_nfs(self) -> bool {
        matches!(self, Self::Nfs { .. })
    }

    pub fn is_smb(self) -> bool {
        matches!(self, Self::Smb { .. })
    }

    pub fn is_share(self) -> bool {
        self.is_nfs() || self.is_smb()
    }

    /// The others report the mtime in its place.
    pub fn has_ctime(self) -> bool {
        self == Self::Local || self.is_pool() || self.is_nfs()
    }

    /// Whether a file's links have one inode number. If not, a change through one of them is a change
    /// behind the others.
    pub fn shows_hard_links(self) -> bool {
        !self.renumbers()
            && !matches!(self, Self::Mergerfs { inodecalc: Some("path-hash" | "path-hash32") })
    }

    /// Whether a file gets another inode number once the kernel has forgotten it.
    pub fn renumbers(self) -> bool {
        matches!(
            self,
            Self::Mergerfs { inodecalc: None } | Self::Sshfs | Self::Smb { serverino: false }
        )
    }
}

pub struct OriginSpec {
    pub name: &'static str,
    pub kind: Kind,
}

const fn mergerfs(name: &'static str, inodecalc: &'static str) -> OriginSpec {
    OriginSpec { name, kind: Kind::Mergerfs { inodecalc: Some(inodecalc) } }
}

const fn rclone(name: &'static str, vfs_cache_mode: &'static str) -> OriginSpec {
    OriginSpec { name, kind: Kind::Rclone { vfs_cache_mode } }
}

pub static ORIGINS: &[OriginSpec] = &[
    OriginSpec { name: "ext4", kind: Kind::Local },
    OriginSpec { name: "mergerfs", kind: Kind::Mergerfs { inodecalc: None } },
    mergerfs("mergerfs-passthrough", "passthrough"),
    mergerfs("mergerfs-path-hash", "path-hash"),
    mergerfs("mergerfs-path-hash32", "path-hash32"),
    mergerfs("mergerfs-devino-hash", "devino-hash"),
    mergerfs("mergerfs-devino-hash32", "devino-hash32"),
    mergerfs("mergerfs-hybrid-hash", "hybrid-hash"),
    mergerfs("mergerfs-hybrid-hash32", "hybrid-hash32"),
    rclone("rclone-off", "off"),
    rclone("rclone-minimal", "minimal"),
    rclone("rclone-writes", "writes"),
    rclone("rclone-full", "full"),
    OriginSpec { name: "sshfs", kind: Kind::Sshfs },
    OriginSpec { name: "nfs3", kind: Kind::Nfs { version: "3" } },
    OriginSpec { name: "nfs4", kind: Kind::Nfs { version: "4.2" } },
    OriginSpec { name: "smb", kind: Kind::Smb { serverino: true } },
    OriginSpec { name: "smb-noserverino", kind: Kind::Smb { serverino: false } },
];
