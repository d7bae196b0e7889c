//! The catalog's facts as the cache directory stores them. See docs/formats.md.

use std::ffi::{OsStr, OsString};
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use super::{Answer, Listing};
use crate::error::Error;
use crate::origin::{
    Attributes, Capacity, Credentials, Identity, Listed, PackedAttributes, Question,
};
use crate::policy::costs::Profile;
use crate::policy::predict::Memory;
use crate::ssd::MetadataKey;

/// What an entry of the saved metadata is about.
#[derive(Clone, Copy)]
pub(crate) enum About<'a> {
    Origin,
    Capacity,
    Moves,
    Devices,
    Guesses,
    Listing(&'a Path),
    /// When the folder's entries were last invalidated.
    Invalidation(&'a Path),
    Name(&'a Path, &'a OsStr),
    Answer(&'a Path, &'a Question),
    Alias(u64),
}

/// No path begins with a zero byte.
pub(crate) const ALIASES: &[u8] = b"\0aliases";

impl About<'_> {
    pub fn key(&self) -> MetadataKey {
        fn bytes(path: &Path) -> &[u8] {
            path.as_os_str().as_bytes()
        }
        // A listing is of no use without those above it, and an invalidation must outlast the
        // entries that it covers.
        let depth = |path: &Path| path.iter().count().min(100) as u8;
        match *self {
            Self::Origin => MetadataKey::new(b"\0", b"origin", 0),
            Self::Capacity => MetadataKey::new(b"\0", b"capacity", 0),
            Self::Moves => MetadataKey::new(b"\0", b"moves", 1),
            Self::Devices => MetadataKey::new(b"\0", b"devices", 1),
            Self::Guesses => MetadataKey::new(b"\0", b"guesses 1", 1),
            Self::Listing(folder) => {
                MetadataKey::new(bytes(folder), b"/listing", 1 + depth(folder))
            }
            Self::Invalidation(folder) => MetadataKey::new(bytes(folder), b"/doubt", 0),
            Self::Name(folder, name) => {
                MetadataKey::new(bytes(folder), name.as_bytes(), 2 + depth(folder))
            }
            Self::Answer(path, question) => {
                let question = match question {
                    Question::Link => b"link".to_vec(),
                    Question::XattrNames => b"xattrs".to_vec(),
                    Question::Xattr(name) => [b"xattr ", name.as_bytes()].concat(),
                    Question::Access(mask) => format!("access {mask}").into(),
                    Question::AccessAs(Credentials { uid, gid, groups }, mask) => {
                        format!("access {mask} {uid} {gid} {groups:?}").into()
                    }
                };
                let name = path.file_name().unwrap_or_default().as_bytes();
                MetadataKey::new(
                    bytes(path.parent().unwrap_or(path)),
                    &[name, b"/", &question].concat(),
                    1 + depth(path),
                )
            }
            Self::Alias(name) => MetadataKey::new(ALIASES, &name.to_le_bytes(), 2),
        }
    }
}

/// A value that can be saved as an entry.
pub(crate) trait Fact: Sized {
    type Packed: Serialize + DeserializeOwned;

    fn pack(&self) -> Self::Packed;
    fn unpack(packed: Self::Packed) -> Self;

    fn encode(&self) -> Vec<u8> {
        postcard::to_stdvec(&self.pack()).expect("memory takes any value")
    }

    fn decode(bytes: &[u8]) -> Option<Self> {
        postcard::from_bytes(bytes).ok().map(Self::unpack)
    }
}

impl Fact for Option<Attributes> {
    type Packed = Option<PackedAttributes>;

    fn pack(&self) -> Self::Packed {
        self.map(Into::into)
    }

    fn unpack(packed: Self::Packed) -> Self {
        packed.map(Into::into)
    }
}

impl Fact for Arc<Listing> {
    type Packed = Vec<(Vec<u8>, PackedAttributes, bool)>;

    fn pack(&self) -> Self::Packed {
        self.entries
            .iter()
            .map(|it| (it.name.as_bytes().into(), it.attributes.into(), it.examined))
            .collect()
    }

    fn unpack(packed: Self::Packed) -> Self {
        let entry = |(name, attributes, examined): (_, PackedAttributes, _)| Listed {
            name: OsString::from_vec(name),
            attributes: attributes.into(),
            examined,
        };
        Arc::new(Listing::new(packed.into_iter().map(entry).collect()))
    }
}

impl Fact for Answer {
    type Packed = Result<Vec<u8>, i32>;

    fn pack(&self) -> Self::Packed {
        let errno = |error| if let Error::Origin(errno) = error { errno } else { libc::EIO };
        self.clone().map(|bytes| bytes.to_vec()).map_err(errno)
    }

    fn unpack(answer: Self::Packed) -> Self {
        answer.map(Arc::from).map_err(Error::Origin)
    }
}

/// With the hash of the stamp that its file or folder had.
impl<T: Fact> Fact for (u64, T) {
    type Packed = (u64, T::Packed);

    fn pack(&self) -> Self::Packed {
        (self.0, self.1.pack())
    }

    fn unpack((stamp, packed): Self::Packed) -> Self {
        (stamp, T::unpack(packed))
    }
}

impl Fact for Capacity {
    type Packed = ([u32; 2], [u64; 5]);

    fn pack(&self) -> Self::Packed {
        let counts =
            [self.blocks, self.free_blocks, self.available_blocks, self.files, self.free_files];
        ([self.block_size, self.longest_name], counts)
    }

    fn unpack(([block_size, longest_name], counts): Self::Packed) -> Self {
        let [blocks, free_blocks, available_blocks, files, free_files] = counts;
        Self { block_size, blocks, free_blocks, available_blocks, files, free_files, longest_name }
    }
}

impl Fact for Vec<(PathBuf, PathBuf)> {
    type Packed = Vec<[Vec<u8>; 2]>;

    fn pack(&self) -> Self::Packed {
        self.iter()
            .map(|(from, to)| [from, to].map(|it| it.as_os_str().as_bytes().into()))
            .collect()
    }

    fn unpack(packed: Self::Packed) -> Self {
        packed.into_iter().map(|pair| pair.map(|it| OsString::from_vec(it).into()).into()).collect()
    }
}

/// The origin that the saved metadata is of.
#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct OriginEntry {
    pub path: Vec<u8>,
    pub identity: Identity,
    pub root: PackedAttributes,
    /// Entries from before this time, in nanoseconds since 1970, may have missed a change.
    pub invalid_until: i64,
}

macro_rules! plain_facts {
    ($($fact:ty),*) => {$(
        impl Fact for $fact {
            type Packed = Self;

            fn pack(&self) -> Self {
                self.clone()
            }

            fn unpack(packed: Self) -> Self {
                packed
            }
        }
    )*};
}

plain_facts!(OriginEntry, super::Alias, Vec<(String, Profile)>, Memory);

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn fuzz_metadata() {
        let attributes =
            crate::origin::Held::of(&std::fs::File::open("/").unwrap()).attributes().unwrap();
        let listed = |name: &str| Listed { name: name.into(), attributes, examined: true };
        let samples = [
            Arc::new(Listing::new(vec![listed("a"), listed("b")])).encode(),
            (7, Some(attributes)).encode(),
            (7, Answer::Ok(b"target"[..].into())).encode(),
            vec![(PathBuf::from("a/b"), PathBuf::from("c"))].encode(),
        ];
        crate::fuzz::fuzz(&samples.each_ref().map(Vec::as_slice), |input| {
            survives_saving::<Arc<Listing>>(input);
            survives_saving::<(u64, Option<Attributes>)>(input);
            survives_saving::<(u64, Answer)>(input);
            survives_saving::<Capacity>(input);
            survives_saving::<Vec<(PathBuf, PathBuf)>>(input);
            survives_saving::<Vec<(String, Profile)>>(input);
            survives_saving::<Memory>(input);
            survives_saving::<OriginEntry>(input);
            survives_saving::<crate::catalog::Alias>(input);
        });
    }

    fn survives_saving<T: Fact>(input: &[u8]) {
        if let Some(saved) = T::decode(input).map(|it| it.encode()) {
            assert_eq!(T::decode(&saved).map(|it| it.encode()), Some(saved));
        }
    }
}
