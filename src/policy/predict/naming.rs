//! What a name says of a video's or a folder's place in a series.

use std::ffi::OsStr;
use std::path::Path;

use super::words::{Word, words};

const SEASON: &str =
    "s season series staffel saison temporada stagione seizoen sezon säsong vol volume";
const EPISODE: &str = "e ep episode folge episodio épisode aflevering";
const PART: &str = "cd disc disk dvd part pt";
/// As the last word, joined by a hyphen, the way that Jellyfin, Plex and Kodi know extras.
const EXTRA_SUFFIXES: &str = "sample trailer featurette extra behindthescenes deleted deletedscene \
    interview scene short clip other";
/// These may also be in a title, so they count only where a name gives no episode's number.
const EXTRA_WORDS: &str =
    "sample trailer special specials extra extras bonus sp ova oad ncop nced op ed";
/// A number beside one of these describes the encoding.
const BEFORE_FORMAT: &str = "x h v ac aac dd ddp dts eac mp av hi hdr";
const AFTER_FORMAT: &str = "p i k bit fps ch hz d";

/// How sure the numbering is.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Numbering {
    /// S01E02, 1x02, a date, "Episode 2", "Show - 02" or "part 2".
    Marked,
    /// Any other number, which may belong to a film's title.
    Bare,
}

/// They sort in the order of playing.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Position {
    pub season: u32,
    pub episode: u32,
    pub part: u32,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) struct Place {
    /// The words before the number.
    pub series: String,
    pub first: Position,
    /// Another than `first` in a double episode.
    pub last: Position,
    pub numbering: Numbering,
}

/// A number that was found: where it starts, its season, and its first and last episode.
type Mark = (usize, Option<u32>, [u32; 2]);

fn numbered(words: &[Word], at: usize, list: &str) -> Option<u32> {
    words.get(at + 1)?.digits(1..=4).filter(|_| words[at].is_in(list))
}

/// The end of `E01E02`, `E01-02`, `E01-S01E02`, `1x01x02` or `1x01-1x02`, after its first number.
fn last_episode(mut rest: &[Word], season: Option<u32>, mut last: u32) -> u32 {
    let is_joined = |word: &Word| ["", "-", "+", "&", ".", "_"].contains(&&*word.gap);
    while rest.first().is_some_and(is_joined) {
        let is_season = |word: &Word| word.number().is_some() && word.number() == season;
        let skipped = match rest {
            [s, number, e, ..] if s.text == "s" && is_season(number) && e.text == "e" => 3,
            [number, x, ..] if is_season(number) && x.text == "x" => 2,
            [letter, ..] if letter.is_in("e ep x") => 1,
            [number, ..] if number.gap != "." && number.gap != "_" => 0,
            _ => break,
        };
        match rest.get(skipped).and_then(Word::number) {
            Some(next) if (last + 1..=last + 3).contains(&next) => last = next,
            _ => break,
        }
        rest = &rest[skipped + 1..];
    }
    last
}

fn mark(words: &[Word], (start, end): (usize, usize), season: Option<u32>, episode: u32) -> Mark {
    (start, season, [episode, last_episode(&words[end..], season, episode)])
}

fn season_and_episode(words: &[Word], at: usize) -> Option<Mark> {
    if let Some(season) = numbered(words, at, SEASON) {
        return Some(mark(words, (at, at + 4), Some(season), numbered(words, at + 2, EPISODE)?));
    }
    let [season, x, episode, ..] = &words[at..] else { return None };
    (x.text == "x" && x.gap.is_empty() && episode.gap.is_empty()).then_some(())?;
    Some(mark(words, (at, at + 3), Some(season.digits(1..=2)?), episode.digits(2..=3)?))
}

fn date(words: &[Word], at: usize) -> Option<Mark> {
    let two = |word: &Word| word.digits(2..=2);
    let (year, month, day) = match &words[at..] {
        [all, ..] if all.text.len() == 8 => {
            all.number().map(|it| (it / 10_000, it / 100 % 100, it % 100))?
        }
        [year, month, day, ..] if year.year().is_some() => (year.year()?, two(month)?, two(day)?),
        [day, month, year, ..] if day.gap != "." || month.gap == year.gap => {
            (year.year()?, two(month)?, two(day)?)
        }
        _ => return None,
    };
    let is_date =
        (1900..2100).contains(&year) && (1..=12).contains(&month) && (1..=31).contains(&day);
    is_date.then_some((at, Some(year), [100 * month + day; 2]))
}

fn episode(words: &[Word], at: usize) -> Option<Mark> {
    // A checksum in brackets may have an E in it.
    let episode = numbered(words, at, EPISODE).filter(|_| !words[at].is_bracketed)?;
    Some(mark(words, (at, at + 2), None, episode))
}

fn bare_number(words: &[Word], at: usize) -> Option<Mark> {
    let (word, before, after) =
        (&words[at], at.checked_sub(1).map(|it| &words[it]), words.get(at + 1));
    let is_channels =
        |next: &Word| next.gap == "." && next.text.len() == 1 && next.number().is_some();
    let is_format = before.is_some_and(|it| it.is_in(BEFORE_FORMAT) || it.is_in(PART))
        || word.text.len() == 1
            && (word.gap == "." && before.is_some_and(|it| it.text.len() == 1)
                || after.is_some_and(is_channels))
        || after.is_some_and(|it| it.gap.is_empty() && it.is_in(AFTER_FORMAT));
    let is_plain = !is_format && !word.is_bracketed && word.year().is_none();
    Some(mark(words, (at, at + 1), None, word.digits(1..=5).filter(|_| is_plain)?))
}

/// `Show - 02`, as anime is named.
fn after_dash(words: &[Word], at: usize) -> Option<Mark> {
    let stands_alone = words.get(at + 1).is_none_or(|it| it.gap != " " || it.is_in("end"));
    bare_number(words, at).filter(|_| words[at].gap.ends_with(" - ") && stands_alone)
}

fn padded_number(words: &[Word], at: usize) -> Option<Mark> {
    bare_number(words, at)
        .filter(|_| words[at].text.len() > 1 && (at == 0 || words[at].text.starts_with('0')))
}

/// A DVD's `VTS_01_2` is the second part of its first title. Part 0 is that title's menu.
fn dvd(words: &[Word]) -> Option<Place> {
    let [vts, title, part] = words else { return None };
    let position = Position { part: part.number().filter(|&it| it > 0)?, ..Position::default() };
    let (series, numbering) = (format!("vts {}", title.text), Numbering::Marked);
    (vts.text == "vts").then_some(Place { series, first: position, last: position, numbering })
}

fn series(words: &[Word]) -> String {
    let plain = words.iter().filter(|it| !it.is_bracketed && it.year().is_none());
    Vec::from_iter(plain.map(|it| &*it.text)).join(" ")
}

/// `None` for a film in one piece, a special, an extra or a sample.
pub(super) fn of_video(name: &OsStr) -> Option<Place> {
    let words = &words(Path::new(name).file_stem()?);
    let (first, last) = (words.first()?, words.last()?);
    if last.is_in(EXTRA_SUFFIXES) && (last.gap == "-" || last.is_in("sample trailer"))
        || first.text == "sample" && words.get(1).is_some_and(|it| it.gap == "-")
    {
        return None;
    } else if first.text == "vts" {
        return dvd(words);
    }
    let find =
        |rule: fn(&[Word], usize) -> Option<Mark>| (0..words.len()).find_map(|at| rule(words, at));
    let part = (0..words.len()).rev().find_map(|at| Some((at, numbered(words, at, PART)?)));
    let marked = find(season_and_episode).or_else(|| find(date)).or_else(|| find(episode));
    if marked.is_none() && words[1..].iter().any(|it| it.is_in(EXTRA_WORDS)) {
        return None;
    }
    let marked = marked.or_else(|| find(after_dash)).or(part.map(|(at, _)| (at, None, [0; 2])));
    let bare = || {
        let is_film = words[1..].iter().any(|it| it.year().is_some());
        let last = || (0..words.len()).rev().find_map(|at| bare_number(words, at));
        find(padded_number).or_else(last).filter(|_| !is_film)
    };
    let (start, season, episodes) = marked.or_else(bare).filter(|it| it.1 != Some(0))?;
    let [first, last] = episodes.map(|episode| Position {
        season: season.unwrap_or(0),
        episode,
        part: part.filter(|it| it.0 >= start).map_or(0, |it| it.1),
    });
    let numbering = if marked.is_some() { Numbering::Marked } else { Numbering::Bare };
    Some(Place { series: series(&words[..start]), first, last, numbering })
}

/// Of a folder that holds one season, one disc or one episode. Specials have none.
pub(super) fn of_folder(name: &OsStr) -> Option<Place> {
    let words = &words(name);
    let find = |rule: &dyn Fn(usize) -> Option<Mark>| (0..words.len()).find_map(rule);
    let whole = |at, number| (at, Some(number), [0; 2]);
    let (start, season, episodes) = find(&|at| season_and_episode(words, at))
        .or_else(|| find(&|at| Some(whole(at, numbered(words, at, SEASON)?))))
        .or_else(|| find(&|at| Some(whole(at, numbered(words, at, PART)?))))
        .or_else(|| Some(whole(0, words.first()?.digits(1..=2).filter(|_| words.len() == 1)?)))?;
    let season = season.filter(|&it| it > 0)?;
    let [first, last] = episodes.map(|episode| Position { season, episode, part: 0 });
    Some(Place { series: series(&words[..start]), first, last, numbering: Numbering::Marked })
}

#[cfg(test)]
mod tests {
    use std::os::unix::ffi::OsStrExt;

    use super::*;

    #[test]
    fn the_usual_namings_are_known() {
        for (name, series, season, episodes, part) in [
            ("The.Show.2019.S01E02.1080p.x264-GRP.mkv", "the show", 1, [2, 2], 0),
            ("Show - s2024e101 - The Interview.mkv", "show", 2024, [101, 101], 0),
            ("Show.S01E05.The.Interview.mkv", "show", 1, [5, 5], 0),
            ("Show S01E01E02.mkv", "show", 1, [1, 2], 0),
            ("Show S01E01-02 720p.mkv", "show", 1, [1, 2], 0),
            ("Show S01E01-S01E03.mkv", "show", 1, [1, 3], 0),
            ("Show S01E01 - 2 Fast.mkv", "show", 1, [1, 1], 0),
            ("Show S01E04.5.1.mkv", "show", 1, [4, 4], 0),
            ("Show S01E05 - pt2.mkv", "show", 1, [5, 5], 2),
            ("Trailer Park Boys 3x02-3x03.avi", "trailer park boys", 3, [2, 3], 0),
            ("Season 2 Episode 10.mp4", "", 2, [10, 10], 0),
            ("News 2024-12-31.ts", "news", 2024, [1231, 1231], 0),
            ("News.31.12.2024.ts", "news", 2024, [1231, 1231], 0),
            ("news_20250102_2000.ts", "news", 2025, [102, 102], 0),
            ("[Group] Mob Psycho 100 - 07v2 [1080p][0E12AB34].mkv", "mob psycho 100", 0, [7, 7], 0),
            ("One Piece 1071 1080p AAC2.0.mkv", "one piece", 0, [1071, 1071], 0),
            ("03 - 12 Angry Men.mkv", "", 0, [3, 3], 0),
            ("Film (1999) cd2.avi", "film", 0, [0, 0], 2),
            ("00012.m2ts", "", 0, [12, 12], 0),
            ("VTS_01_2.VOB", "vts 01", 0, [0, 0], 2),
        ] {
            let place = of_video(name.as_ref()).expect(name);
            let [first, last] = episodes.map(|episode| Position { season, episode, part });
            assert_eq!((&*place.series, place.first, place.last), (series, first, last), "{name}");
        }
    }

    #[test]
    fn films_and_extras_have_no_place() {
        for name in [
            "Heat.mkv",
            "Apollo 13 (1995).mkv",
            "2012.mkv",
            "Heat 1920x1080 h264.mkv",
            "Show S00E03.mkv",
            "Show.S01E03.sample.mkv",
            "sample-show.s01e03.mkv",
            "Show S01E03-trailer.mkv",
            "Show - OVA 2.mkv",
            "Show - NCOP1.mkv",
            "VTS_01_0.VOB",
        ] {
            assert_eq!(of_video(name.as_ref()), None, "{name}");
        }
    }

    #[test]
    fn fuzz_names() {
        let samples: [&[u8]; 3] =
            [b"a.S01E02-E03.pt2.mkv", b"[a] b - 9999 2024.01.02.ts", b"1x02-1x03"];
        crate::fuzz::fuzz(&samples, |input| {
            let name = OsStr::from_bytes(input);
            [of_video(name), of_folder(name)]
                .iter()
                .flatten()
                .for_each(|it| assert!(it.first <= it.last));
        });
    }
}
