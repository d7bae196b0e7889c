//! The small files that a player or a media server reads with a title.

use std::path::{Path, PathBuf};

use super::library::{Item, Library, Reach, folder_of, is_audio, is_sidecar, is_video};

/// These belong to all that is in their folder.
const FOLDER_WIDE: &str = "poster folder cover front fanart backdrop banner logo clearlogo landscape \
    thumb movie season tvshow album";
const SUBTITLE_FOLDERS: &str = "subs subtitles";
const MOST_SIDECARS: usize = 64;

fn is_in(name: &Path, list: &str) -> bool {
    name.file_stem().is_some_and(|stem| list.split(' ').any(|it| stem.eq_ignore_ascii_case(it)))
}

pub(super) fn of((library, reach): (&dyn Library, Reach), title: &Path) -> Vec<PathBuf> {
    let (folder, stem) = (folder_of(title), title.file_stem().unwrap_or_default());
    let list = |folder: &Path| library.list(folder, reach).unwrap_or_default();
    let is_named_after = |item: &Item| {
        let rest = item.name.as_encoded_bytes().strip_prefix(stem.as_encoded_bytes());
        rest.is_some_and(|rest| rest.first().is_none_or(|it| b".-_".contains(it)))
    };
    let (items, mut found) = (list(folder), Vec::new());
    let is_alone = items.iter().filter(|it| is_video(it.name.as_ref())).count() == 1;
    let is_fit = |item: &Item| {
        let name = Path::new(&item.name);
        !item.is_folder && (is_sidecar(name) || is_video(title) && is_audio(name))
    };
    for item in items.iter() {
        let path = folder.join(&item.name);
        if is_fit(item) && (is_named_after(item) || is_in(&path, FOLDER_WIDE)) {
            found.push(path);
        } else if item.is_folder && is_in(&path, SUBTITLE_FOLDERS) {
            for inner in list(&path).iter().filter(|it| is_alone || is_named_after(it)) {
                let path = path.join(&inner.name);
                if inner.is_folder {
                    found.extend(
                        list(&path).iter().filter(|it| is_fit(it)).map(|it| path.join(&it.name)),
                    );
                } else if is_fit(inner) {
                    found.push(path);
                }
            }
        }
    }
    found.truncate(MOST_SIDECARS);
    found
}

#[cfg(test)]
mod tests {
    use super::super::library::Paths;
    use super::*;

    #[test]
    fn a_title_gets_its_own_and_its_folders() {
        let own = [
            "E1-thumb.jpg",
            "E1.de.mka",
            "E1.en.srt",
            "E1.nfo",
            "Subs/E1/2_English.srt",
            "poster.jpg",
        ];
        let others = ["E1.mkv", "E1.720p.mkv", "E10.mkv", "E10.srt", "Subs/E10/a.srt", "notes.nfo"];
        let library = Paths(&[own, others].concat());
        assert_eq!(of((&library, Reach::Origin), "E1.mkv".as_ref()), own.map(Path::new));
    }
}
