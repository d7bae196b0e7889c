//! The library as a guess sees it: folders, names, and the kinds of file.

use std::ffi::OsString;
use std::path::Path;
use std::sync::Arc;

use crate::policy::ssd::CacheKey;

const VIDEO: &str = "3gp asf avi divx flv iso m2ts m4v mk3d mkv mov mp4 mpeg mpg mts mxf ogv rmvb ts \
    vob webm wmv";
const AUDIO: &str = "aac aif aiff alac ape dff dsf flac m4a m4b mp3 mpc oga ogg opus wav wma wv";
const SIDECARS: &str = "srt ass ssa sub idx sup vtt smi lrc cue edl nfo jpg jpeg png webp tbn \
    mka ac3 eac3 dts thd";

/// A name in a folder.
#[derive(Clone, Debug)]
pub(crate) struct Item {
    pub name: OsString,
    pub is_folder: bool,
}

/// How far a question may go.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Reach {
    /// To what was last known, however old.
    Memory,
    Origin,
}

/// Paths start at the library's top.
pub(crate) trait Library {
    fn list(&self, folder: &Path, reach: Reach) -> Option<Arc<[Item]>>;
    /// Of a regular file.
    fn cache_key(&self, file: &Path, reach: Reach) -> Option<CacheKey>;
}

fn has_suffix(path: &Path, suffixes: &str) -> bool {
    path.extension()
        .is_some_and(|it| suffixes.split(' ').any(|known| it.eq_ignore_ascii_case(known)))
}

pub(crate) fn is_video(path: &Path) -> bool {
    has_suffix(path, VIDEO)
}

pub(crate) fn is_audio(path: &Path) -> bool {
    has_suffix(path, AUDIO)
}

/// Subtitles, descriptions, artwork and external sound.
pub(crate) fn is_sidecar(path: &Path) -> bool {
    has_suffix(path, SIDECARS)
}

pub(super) fn folder_of(path: &Path) -> &Path {
    path.parent().unwrap_or(Path::new(""))
}

/// A library of empty files at these paths.
#[cfg(test)]
pub(super) struct Paths<'a>(pub &'a [&'a str]);

#[cfg(test)]
impl Library for Paths<'_> {
    fn list(&self, folder: &Path, _: Reach) -> Option<Arc<[Item]>> {
        let within = self.0.iter().filter_map(|it| Path::new(it).strip_prefix(folder).ok());
        let names = within.filter_map(|it| Some((it.iter().next()?, it.iter().count() > 1)));
        let names = std::collections::BTreeSet::from_iter(names).into_iter();
        Some(names.map(|(name, is_folder)| Item { name: name.into(), is_folder }).collect())
    }

    fn cache_key(&self, _: &Path, _: Reach) -> Option<CacheKey> {
        None
    }
}
