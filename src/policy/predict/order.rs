//! The titles that follow one, in the order of playing and across season folders.

use std::ffi::OsStr;
use std::path::{Path, PathBuf};

use serde::{Deserialize, Serialize};

use super::library::{Item, Library, Reach, folder_of, is_audio, is_video};
use super::naming::{self, Numbering, Place, Position};
use super::words::words;

/// A number in a film's name is part of its title.
const FILM_FOLDERS: [&str; 4] = ["film", "films", "movie", "movies"];
/// The most folders that one search goes on to.
const MOST_FOLDERS: usize = 16;

/// What kind of sequence a title is in. Viewers go on differently in each.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(super) enum Sequence {
    Episodes,
    /// Videos whose numbers may mean something else.
    Numbers,
    Tracks,
}

impl Sequence {
    pub fn of(path: &Path) -> Option<Self> {
        let stem = path.file_stem()?.as_encoded_bytes();
        if is_audio(path) {
            return stem.iter().any(u8::is_ascii_digit).then_some(Self::Tracks);
        }
        let place = naming::of_video(path.file_name().filter(|_| is_video(path))?)?;
        let is_for_films =
            |it: &OsStr| FILM_FOLDERS.iter().any(|name| it.eq_ignore_ascii_case(name));
        let is_clip =
            folder_of(path).file_name().is_some_and(|it| it.eq_ignore_ascii_case("stream"));
        match place.numbering {
            Numbering::Marked => Some(Self::Episodes),
            Numbering::Bare if season_of(path).is_some() => Some(Self::Episodes),
            Numbering::Bare => (is_clip || !path.iter().any(is_for_films)).then_some(Self::Numbers),
        }
    }
}

fn season_of(file: &Path) -> Option<Place> {
    naming::of_folder(folder_of(file).file_name()?)
}

/// The folder under which whatever follows a title is, or will be.
pub(super) fn show_of(file: &Path) -> &Path {
    if season_of(file).is_some() { folder_of(folder_of(file)) } else { folder_of(file) }
}

/// At most so many, and fewer where a folder cannot be listed.
pub(super) fn following(
    (library, reach): (&dyn Library, Reach),
    title: &Path,
    most: usize,
) -> Vec<PathBuf> {
    let (mut found, mut folder) = (Vec::new(), Some(folder_of(title).to_owned()));
    let name = title.file_name().unwrap_or_default();
    for step in 0..MOST_FOLDERS {
        let Some(at) = folder.take() else { break };
        let Some(items) = library.list(&at, reach) else { break };
        let files = Vec::from_iter(items.iter().filter(|it| !it.is_folder).map(|it| &*it.name));
        let names = if is_audio(title) {
            tracks(&files, name, step == 0)
        } else {
            episodes(&files, name, step == 0, season_of(title).is_some())
        };
        found.extend(names.into_iter().map(|name| at.join(name)));
        if found.len() < most {
            folder = next_folder((library, reach), &at);
        }
    }
    found.truncate(most);
    found
}

/// Those of the same format, in the order that puts 2 before 10.
fn tracks<'a>(files: &[&'a OsStr], playing: &OsStr, is_own_folder: bool) -> Vec<&'a OsStr> {
    let order = |a: &OsStr, b: &OsStr| {
        natord::compare_ignore_case(&a.to_string_lossy(), &b.to_string_lossy())
    };
    let mut later = Vec::from_iter(files.iter().copied().filter(|it| {
        Path::new(it).extension() == Path::new(playing).extension()
            && Sequence::of(it.as_ref()).is_some()
            && (!is_own_folder || order(it, playing).is_gt())
    }));
    later.sort_by(|a, b| order(a, b));
    later
}

/// One version of each. All that is `in_season` is of one series, however it is named.
fn episodes<'a>(
    files: &[&'a OsStr],
    playing: &OsStr,
    is_own_folder: bool,
    in_season: bool,
) -> Vec<&'a OsStr> {
    let Some(own) = naming::of_video(playing) else { return Vec::new() };
    let own_words = words(playing);
    let placed =
        files.iter().filter(|it| is_video(it.as_ref()) && !it.as_encoded_bytes().starts_with(b"."));
    let placed = placed.filter_map(|&name| Some((naming::of_video(name)?, name)));
    let has_season = |place: &Place| place.first.season > 0;
    let is_of_series = |place: &Place| {
        has_season(place) == has_season(&own) && (in_season || place.series == own.series)
    };
    let mut placed = Vec::from_iter(placed.filter(|(place, _)| is_of_series(place)));
    // The version whose name is most like the one that plays is likely of the same quality.
    placed.sort_by_cached_key(|(place, name)| {
        let theirs = words(name);
        let shared =
            own_words.iter().filter(|own| theirs.iter().any(|it| it.text == own.text)).count();
        (place.first, std::cmp::Reverse(shared), theirs.len())
    });
    let mut last = is_own_folder.then_some(own.last);
    // A version in one piece is no further part of a version in several, nor the other way round.
    let follows = |last: Position, next: Position| {
        next > last && (last.part > 0 || (next.season, next.episode) > (last.season, last.episode))
    };
    placed.retain(|(place, _)| {
        let is_next = last.is_none_or(|last| follows(last, place.first));
        last = if is_next { Some(place.last) } else { last };
        is_next
    });
    placed.into_iter().map(|(_, name)| name).collect()
}

fn next_folder((library, reach): (&dyn Library, Reach), folder: &Path) -> Option<PathBuf> {
    let own = naming::of_folder(folder.file_name()?)?;
    let items = library.list(folder_of(folder), reach)?;
    let placed = |item: &Item| naming::of_folder(&item.name).filter(|_| item.is_folder);
    let later = items.iter().filter_map(|item| {
        let place = placed(item).filter(|it| it.series == own.series && it.first > own.last)?;
        Some((place.first, &item.name))
    });
    Some(folder.with_file_name(later.min()?.1))
}

#[cfg(test)]
mod tests {
    use super::super::library::Paths;
    use super::*;

    /// The first path plays. Those with a number before them follow it, in that order.
    #[test]
    fn what_follows_is_found_and_nothing_else() {
        for library in [
            &[
                "S/Season 1/S S01E09 1080p.mkv",
                "S/Season 1/S S01E08 1080p.mkv",
                "S/Season 1/S S01E09 720p.mkv",
                "S/Season 1/S S01E10 720p.mkv",
                "1 S/Season 1/S S01E10 1080p.mkv",
                "S/Season 1/S S01E10 1080p.srt",
                "S/Season 1/S S01E11-sample.mkv",
                "S/Season 1/._S S01E12.mkv",
                "S/Season 1/Extras/S S01E12.mkv",
                "S/Specials/S S00E01.mkv",
                "4 S/Season 10/S S10E01.mkv",
                "2 S/Season 2/the.s.2x01-02.mkv",
                "S/Season 2/the.s.2x02.mkv",
                "3 S/Season 2/the.s.2x03.mkv",
            ][..],
            &["A S01E02.mkv", "B S01E03.mkv", "2 A S02E01.mkv", "1 A S01E04.mkv"],
            &["A.S01E01.WEB/a.s01e01.mkv", "1 A.S01E02.WEB/a.s01e02.mkv", "B.S01E03/b.s01e03.mkv"],
            &["S/S01/09.mkv", "1 S/S01/10.mkv", "2 S/S02/01.mkv"],
            &["News 2024-12-31.ts", "1 News 2025-01-02.ts", "News 2024-02-01.ts"],
            &["[G] A - 99.mkv", "1 [G] A - 100.mkv", "[G] A - OVA 101.mkv"],
            &["Films/F cd1.avi", "1 Films/F cd2.avi", "Films/G cd2.avi", "Films/F.mkv"],
            &["Films/F/BDMV/STREAM/00001.m2ts", "1 Films/F/BDMV/STREAM/00002.m2ts"],
            &["Films/Rocky 2.mkv", "Films/Rocky 3.mkv"],
            &["Specials/S S00E01.mkv", "Specials/S S00E02.mkv"],
            &[
                "A/CD1/9 x.flac",
                "1 A/CD1/10 y.flac",
                "A/CD1/10 y.mp3",
                "2 A/CD2/1 z.flac",
                "B/1.flac",
            ],
        ] {
            let split = |line: &'static str| match line.split_once(' ') {
                Some((rank, path)) if rank.parse::<u8>().is_ok() => (rank.parse().ok(), path),
                _ => (None::<u8>, line),
            };
            let mut lines = Vec::from_iter(library.iter().map(|line| split(line)));
            let (paths, playing) =
                (Vec::from_iter(lines.iter().map(|it| it.1)), Path::new(library[0]));
            lines.retain(|it| it.0.is_some());
            lines.sort();
            let found = Sequence::of(playing)
                .map(|_| following((&Paths(&paths), Reach::Origin), playing, 9));
            assert_eq!(
                found.unwrap_or_default(),
                Vec::from_iter(lines.iter().map(|it| Path::new(it.1)))
            );
        }
    }
}
