//! Jellyfin, and Emby, from which it was forked.

use std::time::Instant;

use serde::Deserialize;
use serde::de::DeserializeOwned;
use serde_json::json;

use super::api::{Expected, Library, MOST_ITEMS, SAMPLES, Title, is_id, paged};
use super::client::{Client, Failure, Kind, Query, Result};
use super::foreign_path::ForeignPath;

/// No further user is asked about once a poll has taken the time of so many slow requests.
const POLL_PATIENCE: u32 = 4;

#[derive(Deserialize)]
#[serde(rename_all = "PascalCase")]
struct Info {
    product_name: Option<String>,
    version: String,
}

#[derive(Deserialize)]
#[serde(rename_all = "PascalCase")]
struct Page<T> {
    items: Option<Vec<T>>,
    total_record_count: Option<usize>,
}

#[derive(Deserialize)]
#[serde(rename_all = "PascalCase")]
struct User {
    id: String,
    last_activity_date: Option<String>,
    policy: Option<Policy>,
}

#[derive(Deserialize)]
#[serde(rename_all = "PascalCase")]
struct Policy {
    is_disabled: Option<bool>,
}

#[derive(Deserialize)]
#[serde(rename_all = "PascalCase")]
struct Item {
    path: Option<String>,
    run_time_ticks: Option<f64>,
    user_data: Option<UserData>,
}

#[derive(Deserialize)]
#[serde(rename_all = "PascalCase")]
struct UserData {
    playback_position_ticks: Option<f64>,
}

#[derive(Deserialize)]
#[serde(rename_all = "PascalCase")]
struct VirtualFolder {
    item_id: Option<String>,
    locations: Option<Vec<String>>,
}

pub fn identify(client: &Client) -> Result<Kind> {
    match client.get("/System/Info/Public", &[])? {
        Info { product_name: Some(name), .. } if name.contains("Jellyfin") => Ok(Kind::Jellyfin),
        // Emby may leave its name out.
        Info { version, .. } if !version.is_empty() => Ok(Kind::Emby),
        _ => Err(Failure::Foreign),
    }
}

fn list<T: DeserializeOwned>(
    client: &Client,
    path: &str,
    query: Query,
    most: usize,
) -> Result<Vec<T>> {
    paged(most, |start, count| {
        let query = [query, &[("StartIndex", start), ("Limit", count)]].concat();
        let page: Page<T> = client.get(path, &query)?;
        Ok((page.items.unwrap_or_default(), page.total_record_count))
    })
}

/// Jellyfin gives these lists whole, and Emby in pages.
fn directory<T: DeserializeOwned>(client: &Client, path: &str) -> Result<Vec<T>> {
    match client.kind {
        Some(Kind::Emby) => list(client, &format!("{path}/Query"), &[], MOST_ITEMS),
        _ => client.get(path, &[]),
    }
}

fn titles(client: &Client, path: &str, query: Query, most: usize) -> Result<Vec<Title>> {
    let query = [query, &[("Fields", "Path"), ("EnableImages", "false")]].concat();
    let title = |item: Item| {
        let position = item.user_data.and_then(|it| it.playback_position_ticks);
        Title::new(&item.path?, position.unwrap_or(0.0), item.run_time_ticks.unwrap_or(0.0))
    };
    Ok(list(client, path, &query, most)?.into_iter().filter_map(title).collect())
}

pub fn libraries(client: &Client) -> Result<Vec<Library>> {
    let folders = directory::<VirtualFolder>(client, "/Library/VirtualFolders")?.into_iter();
    Ok(folders.filter_map(|it| Library::new(it.item_id?, it.locations?, String::new())).collect())
}

pub fn samples(client: &Client, library: &Library) -> Result<Vec<Title>> {
    let query = [("ParentId", &*library.id), ("Recursive", "true"), ("Filters", "IsNotFolder")];
    titles(client, "/Items", &query, SAMPLES)
}

fn continue_watching(client: &Client, user: &str) -> Result<Vec<Title>> {
    let query = [("UserId", user), ("MediaTypes", "Video"), ("Recursive", "true")];
    if client.kind == Some(Kind::Jellyfin) {
        match titles(client, "/UserItems/Resume", &query, MOST_ITEMS) {
            // Older releases have only the route that Emby has.
            Err(Failure::Status(404)) => {}
            titles => return titles,
        }
    }
    titles(client, &format!("/Users/{user}/Items/Resume"), &query, MOST_ITEMS)
}

fn next_up(client: &Client, user: &str) -> Result<Vec<Title>> {
    let option = match client.kind {
        // Since 4.6 the list is empty without this.
        Some(Kind::Emby) => "LegacyNextUp",
        // Or older releases list the start of series that were never played.
        _ => "DisableFirstEpisode",
    };
    titles(client, "/Shows/NextUp", &[("UserId", user), (option, "true")], MOST_ITEMS)
}

pub fn expected(client: &Client) -> Result<Expected> {
    let deadline = Instant::now() + POLL_PATIENCE * client.patience;
    let mut users = directory::<User>(client, "/Users")?;
    let is_disabled = |it: &User| it.policy.as_ref().and_then(|it| it.is_disabled) == Some(true);
    users.retain(|user| is_id(&user.id) && !is_disabled(user));
    // The dates are in ISO 8601 and UTC, so they sort as text.
    users.sort_by(|a, b| b.last_activity_date.cmp(&a.last_activity_date));
    let (mut lists, mut failure) = (Vec::new(), None);
    for user in users.iter().take(MOST_ITEMS) {
        if Instant::now() > deadline {
            failure = Some(Failure::TimedOut);
            break;
        }
        for ask in [continue_watching, next_up] {
            match ask(client, &user.id) {
                Ok(titles) => lists.push(titles),
                // One user's trouble is no reason to drop the others.
                Err(cause @ Failure::Status(400 | 403..)) => failure = Some(cause),
                Err(cause) => return Err(cause),
            }
        }
    }
    if let Some(failure) = failure.take_if(|_| lists.is_empty()) {
        return Err(failure);
    }
    // Each list has the latest first, so everybody's first comes before anybody's second.
    let ranks = (0..MOST_ITEMS).flat_map(|rank| lists.iter().filter_map(move |it| it.get(rank)));
    Ok(Expected { titles: ranks.cloned().collect(), failure })
}

pub fn tell(client: &Client, folder: &ForeignPath) -> Result<()> {
    let update = json!({ "Path": folder.to_string(), "UpdateType": "Modified" });
    client.post("/Library/Media/Updated", &json!({ "Updates": [update] }))
}
