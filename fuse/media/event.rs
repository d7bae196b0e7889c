//! Reads the body of a webhook from Sonarr or Radarr.

use std::collections::BTreeSet;

use serde_json::Value;

use super::foreign_path::ForeignPath;

/// The keys under which files are named, one or a list.
const FILES: [&str; 5] =
    ["episodeFile", "episodeFiles", "movieFile", "renamedEpisodeFiles", "renamedMovieFiles"];
/// A few are enough to work out where a root folder is.
const MOST_ARRIVALS: usize = 2;
/// Past this the whole series is refreshed.
const MOST_FOLDERS: usize = 64;

/// A change to the files of one series or film.
#[derive(Debug, PartialEq)]
pub struct Event {
    /// The folder of the series or the film.
    pub(super) home: ForeignPath,
    /// Those at or under `home` in which something came or went.
    pub(super) folders: BTreeSet<ForeignPath>,
    /// Some of the files that came.
    pub(super) arrivals: Vec<ForeignPath>,
    /// Whether `home` itself is being deleted.
    pub(super) is_removal: bool,
}

fn each(value: &Value) -> &[Value] {
    match value {
        Value::Array(all) => all,
        Value::Object(_) => std::slice::from_ref(value),
        _ => &[],
    }
}

impl Event {
    /// `None` for one that changes no file, such as `Test` and `Grab`. The error is for the sender.
    pub fn parse(body: &[u8]) -> Result<Option<Self>, String> {
        let body: Value =
            serde_json::from_slice(body).map_err(|error| format!("this is not JSON: {error}"))?;
        let kind = body["eventType"].as_str();
        let kind = kind.ok_or("there is no eventType; send a webhook of Sonarr or Radarr")?;
        let (is_arrival, is_removal) = match kind {
            "Download" | "Rename" => (true, false),
            "EpisodeFileDelete" | "MovieFileDelete" => (false, false),
            "SeriesDelete" | "MovieDelete" if body["deletedFiles"] != false => (false, true),
            _ => return Ok(None),
        };
        let home = body["series"]["path"].as_str().or(body["movie"]["folderPath"].as_str());
        let home = home.ok_or("there is no series.path or movie.folderPath")?;
        let home = ForeignPath::parse(home).filter(|home| home.depth() > 0);
        let home = home.ok_or("the folder's path must be absolute, with no . or .. in it")?;
        let paths = |files: &[&Value], key: &str| {
            let named = files.iter().filter_map(|file| file[key].as_str());
            let paths = named.map(|path| home.join(path).filter(|it| *it != home));
            paths.collect::<Option<Vec<_>>>().ok_or(format!("a {key} names no file in the folder"))
        };
        let files = Vec::from_iter(FILES.iter().flat_map(|key| each(&body[key])));
        let mut named = paths(&files, "relativePath")?;
        let gone = [
            paths(&files, "previousRelativePath")?,
            paths(&Vec::from_iter(each(&body["deletedFiles"])), "relativePath")?,
        ];
        let changed = named.iter().chain(gone.iter().flatten());
        let mut folders = BTreeSet::from_iter(changed.filter_map(ForeignPath::parent));
        if folders.is_empty() || folders.len() > MOST_FOLDERS || folders.contains(&home) {
            folders = [home.clone()].into();
        }
        named.truncate(if is_arrival { MOST_ARRIVALS } else { 0 });
        Ok(Some(Self { home, folders, arrivals: named, is_removal }))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const SAMPLES: [&[u8]; 4] = [
        br#"{"eventType":"Download","series":{"path":"/tv/A"},"isUpgrade":true,
            "episodeFile":{"relativePath":"S2/e.mkv"},"deletedFiles":[{"relativePath":"S1/e.avi"}]}"#,
        br#"{"eventType":"Rename","movie":{"folderPath":"D:\\Films\\B"},
            "renamedMovieFiles":[{"relativePath":"b.mkv","previousRelativePath":"x\\c.mkv"}]}"#,
        br#"{"eventType":"SeriesDelete","series":{"path":"/tv/A"},"deletedFiles":true}"#,
        br#"{"eventType":"MovieDelete","movie":{"folderPath":"/films/B"},"deletedFiles":false}"#,
    ];

    #[test]
    fn the_folders_are_those_of_the_files_that_came_and_went() {
        let folders = SAMPLES.map(|body| {
            let folders = Event::parse(body).unwrap().into_iter().flat_map(|it| it.folders);
            Vec::from_iter(folders.map(|it| it.to_string())).join(" ")
        });
        assert_eq!(folders, ["/tv/A/S1 /tv/A/S2", r"D:\Films\B", "/tv/A", ""]);
    }

    #[test]
    fn fuzz_webhooks() {
        crate::fuzz::fuzz(&SAMPLES, |input| {
            let Ok(Some(event)) = Event::parse(input) else { return };
            for path in event.folders.iter().chain(&event.arrivals) {
                let rest = path.beneath(&event.home.parent().unwrap()).unwrap();
                assert!(rest.components().all(|it| matches!(it, std::path::Component::Normal(_))));
            }
        });
    }
}
