//! A path as another program has it, which may run in a container or on Windows.

use std::fmt;
use std::path::{Path, PathBuf};

const MOST_BYTES: usize = 4096;

/// It is absolute, and none of its names can lead out of a folder.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct ForeignPath {
    /// What comes before the first name: `/`, `\\` for a share, or nothing before a drive.
    start: &'static str,
    names: Vec<String>,
}

impl ForeignPath {
    /// `None` also for the URL of a stream.
    pub fn parse(text: &str) -> Option<Self> {
        let start = match text.as_bytes() {
            [b'/', ..] => "/",
            [b'\\', b'\\', ..] => r"\\",
            [drive, b':'] | [drive, b':', b'\\' | b'/', ..] if drive.is_ascii_alphabetic() => "",
            _ => return None,
        };
        Self { start, names: Vec::new() }.join(text)
    }

    pub fn join(&self, relative: &str) -> Option<Self> {
        let separators: &[char] = if self.start == "/" { &['/'] } else { &['/', '\\'] };
        let added = relative.split(separators).filter(|name| !name.is_empty());
        let is_plain = |name: &str| !matches!(name, "." | "..") && !name.contains('\0');
        (relative.len() <= MOST_BYTES && added.clone().all(is_plain)).then(|| {
            let names = self.names.iter().cloned().chain(added.map(String::from));
            Self { start: self.start, names: names.collect() }
        })
    }

    pub fn parent(&self) -> Option<Self> {
        Some(Self { start: self.start, names: self.names.split_last()?.1.to_vec() })
    }

    pub fn depth(&self) -> usize {
        self.names.len()
    }

    /// The rest of it, if it is at or under `folder`.
    pub fn beneath(&self, folder: &Self) -> Option<PathBuf> {
        let rest = self.names.strip_prefix(&folder.names[..])?;
        (self.start == folder.start).then(|| rest.iter().collect())
    }

    /// Its last name, its last two, and so on.
    pub fn endings(&self) -> impl Iterator<Item = PathBuf> {
        (0..self.depth()).rev().map(|first| self.names[first..].iter().collect())
    }
}

/// `Path::join` would leave a slash at the end, if `rest` is empty.
pub fn joined(folder: &Path, rest: &Path) -> PathBuf {
    folder.iter().chain(rest).collect()
}

impl fmt::Display for ForeignPath {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        let separator = if self.start == "/" { "/" } else { r"\" };
        let after_drive = if self.start.is_empty() && self.depth() == 1 { r"\" } else { "" };
        write!(out, "{}{}{after_drive}", self.start, self.names.join(separator))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_system_keeps_its_own_separators() {
        for (text, depth) in
            [("/", 0), (r"/tv/AC\DC", 2), (r"D:\", 1), (r"D:\TV\a", 3), (r"\\nas\tv", 2)]
        {
            let path = ForeignPath::parse(text).unwrap();
            assert_eq!((&*path.to_string(), path.depth()), (text, depth));
        }
        for text in ["", "tv/a", "/tv/../etc", r"D:\..", "http://host/a.mkv", "/a\0"] {
            assert_eq!(ForeignPath::parse(text), None, "{text}");
        }
    }

    #[test]
    fn a_prefix_ends_at_a_whole_name() {
        let [folder, inside, beside] =
            ["/tv/", "/tv//a/b", "/tv2/a"].map(|it| ForeignPath::parse(it).unwrap());
        assert_eq!(inside.beneath(&folder), Some("a/b".into()));
        assert_eq!(beside.beneath(&folder), None);
    }
}
