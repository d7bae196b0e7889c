//! Plex. It leaves out of a reply whatever is empty.

use serde::Deserialize;

use super::api::{Expected, Library, MOST_ITEMS, SAMPLES, Title, paged};
use super::client::{Client, Failure, Kind, Query, Result};
use super::foreign_path::ForeignPath;

#[derive(Deserialize)]
struct Reply {
    #[serde(rename = "MediaContainer")]
    container: Container,
}

#[derive(Default, Deserialize)]
#[serde(default, rename_all = "camelCase")]
struct Container {
    machine_identifier: Option<String>,
    total_size: Option<usize>,
    #[serde(rename = "Metadata")]
    items: Vec<Item>,
    #[serde(rename = "Directory")]
    sections: Vec<Section>,
}

#[derive(Default, Deserialize)]
#[serde(default)]
struct Section {
    key: String,
    #[serde(rename = "type")]
    content: String,
    #[serde(rename = "Location")]
    locations: Vec<Location>,
}

#[derive(Default, Deserialize)]
#[serde(default)]
struct Location {
    path: String,
}

#[derive(Default, Deserialize)]
#[serde(default, rename_all = "camelCase")]
struct Item {
    view_offset: f64,
    duration: f64,
    #[serde(rename = "Media")]
    versions: Vec<Version>,
}

#[derive(Default, Deserialize)]
#[serde(default)]
struct Version {
    #[serde(rename = "Part")]
    parts: Vec<Part>,
}

#[derive(Default, Deserialize)]
#[serde(default)]
struct Part {
    file: String,
    duration: Option<f64>,
}

impl Item {
    /// The files of its first version that are still to be played. A film may come in several.
    fn titles(self) -> Vec<Title> {
        let (mut titles, mut position) = (Vec::new(), self.view_offset);
        for part in self.versions.into_iter().take(1).flat_map(|version| version.parts) {
            let length = part.duration.unwrap_or(self.duration);
            titles.extend(Title::new(&part.file, position, length).filter(|it| it.played < 1.0));
            position -= length;
        }
        titles
    }
}

fn get(client: &Client, path: &str, query: Query) -> Result<Container> {
    client.get::<Reply>(path, query).map(|reply| reply.container)
}

pub fn identify(client: &Client) -> Result<Kind> {
    get(client, "/identity", &[])?.machine_identifier.map(|_| Kind::Plex).ok_or(Failure::Foreign)
}

fn titles(client: &Client, path: &str, query: Query, most: usize) -> Result<Vec<Title>> {
    let items = paged(most, |start, count| {
        let range = [("X-Plex-Container-Start", start), ("X-Plex-Container-Size", count)];
        let page = get(client, path, &[query, &range].concat())?;
        Ok((page.items, page.total_size))
    });
    Ok(items?.into_iter().flat_map(Item::titles).collect())
}

pub fn libraries(client: &Client) -> Result<Vec<Library>> {
    let library = |Section { key, content, locations }| {
        Library::new(key, locations.into_iter().map(|it| it.path), content)
    };
    Ok(get(client, "/library/sections", &[])?.sections.into_iter().filter_map(library).collect())
}

pub fn samples(client: &Client, library: &Library) -> Result<Vec<Title>> {
    // Plex's numbers for the items that have files: episodes, tracks, photos and films.
    let number = match &*library.content {
        "show" => "4",
        "artist" => "10",
        "photo" => "13",
        _ => "1",
    };
    titles(client, &format!("/library/sections/{}/all", library.id), &[("type", number)], SAMPLES)
}

pub fn expected(client: &Client) -> Result<Expected> {
    Ok(Expected { titles: titles(client, "/library/onDeck", &[], MOST_ITEMS)?, failure: None })
}

pub fn tell(client: &Client, library: &Library, folder: &ForeignPath) -> Result<()> {
    let route = format!("/library/sections/{}/refresh", library.id);
    client.fetch(&route, &[("path", &folder.to_string())]).map(drop)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_film_in_parts_is_resumed_in_the_right_one() {
        let item = r#"{"viewOffset": 125, "duration": 300, "Media": [
            {"Part": [{"file": "/1", "duration": 100}, {"file": "/2", "duration": 100},
                      {"file": "/3", "duration": 100}]},
            {"Part": [{"file": "/small"}]}]}"#;
        let titles = serde_json::from_str::<Item>(item).unwrap().titles();
        let titles = Vec::from_iter(titles.iter().map(|it| (it.path.to_string(), it.played)));
        assert_eq!(titles, [("/2".into(), 0.25), ("/3".into(), 0.0)]);
    }
}
