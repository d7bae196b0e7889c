//! What Jellyfin, Emby and Plex answer. Each takes only its own routes and its own header.

use serde_json::{Value, json};

use super::TOKEN;
use super::stand_in::Request;

/// A server may give fewer items than were asked for, and this makes short lists take pages.
const MOST_IN_A_PAGE: usize = 16;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Kind {
    Jellyfin,
    /// With no `/UserItems`.
    OldJellyfin,
    Emby,
    Plex,
}

#[derive(Default)]
pub struct User {
    /// Each is a quarter played.
    pub begun: Vec<String>,
    pub next: Vec<String>,
    pub is_disabled: bool,
    /// Asking about it is an error.
    pub is_broken: bool,
}

pub struct Catalog {
    kind: Kind,
    /// The folder of each, and its files.
    pub libraries: Vec<(String, Vec<String>)>,
    /// Plex shows the first alone.
    pub users: Vec<User>,
    /// The folders that it was told to scan.
    pub scans: Vec<String>,
}

impl Catalog {
    /// With one user, who watches nothing.
    pub fn new(kind: Kind, libraries: &[(&str, &[&str])]) -> Self {
        let library = |(root, files): &(&str, &[&str])| {
            (root.to_string(), files.iter().map(|it| it.to_string()).collect())
        };
        let libraries = libraries.iter().map(library).collect();
        Self { kind, libraries, users: vec![User::default()], scans: Vec::new() }
    }

    pub fn token_in<'a>(&self, request: &'a Request) -> Option<&'a str> {
        let header = |name: &str| request.headers.get(name).map(String::as_str);
        match self.kind {
            Kind::Emby => header("x-emby-token"),
            Kind::Plex => header("x-plex-token"),
            _ => header("authorization")?.strip_prefix("MediaBrowser Token=\"")?.strip_suffix('"'),
        }
    }

    pub fn answer(&mut self, request: &Request) -> (u16, String) {
        let answer = match (self.kind, request.path()) {
            (Kind::Plex, "/identity") => Ok(json!({"MediaContainer": {"machineIdentifier": "a1"}})),
            (Kind::Emby, "/System/Info/Public") => Ok(json!({"Id": "a1", "Version": "4.8.0.0"})),
            (Kind::Jellyfin | Kind::OldJellyfin, "/System/Info/Public") => {
                Ok(json!({"Id": "a1", "Version": "10.9.0", "ProductName": "Jellyfin Server"}))
            }
            _ if self.token_in(request) != Some(TOKEN) => Err(401),
            (Kind::Plex, _) => self.plex(request),
            _ => self.jellyfin(request),
        };
        match answer {
            Ok(Value::Null) => (if self.kind == Kind::Plex { 200 } else { 204 }, String::new()),
            Ok(_) if self.kind == Kind::Plex && request.headers["accept"] != "application/json" => {
                (200, "<MediaContainer/>".into())
            }
            Ok(body) => (200, body.to_string()),
            Err(code) => (code, String::new()),
        }
    }

    fn jellyfin(&mut self, request: &Request) -> Result<Value, u16> {
        let given = |name: &str| request.query.get(name).map_or("", String::as_str);
        let list = |all: Vec<Value>| {
            let items = page(&all, given("startindex"), given("limit"));
            json!({"Items": items, "TotalRecordCount": all.len()})
        };
        let titles = |paths: &[String], position: u64| {
            let item = |path| {
                let mut item = json!({"Name": "A", "RunTimeTicks": 40_000_000_000_u64,
                    "UserData": {"PlaybackPositionTicks": position}});
                if given("fields").contains("Path") {
                    item["Path"] = json!(path);
                }
                item
            };
            list(paths.iter().map(item).collect())
        };
        let user = |id: &str| match id.parse().ok().and_then(|id: usize| self.users.get(id)) {
            Some(user) if user.is_broken => Err(500_u16),
            user => user.ok_or(404),
        };
        let users = Vec::from_iter(self.users.iter().enumerate().map(
            |(id, user)| json!({"Id": id.to_string(), "Policy": {"IsDisabled": user.is_disabled}}),
        ));
        let libraries = Vec::from_iter(self.libraries.iter().enumerate().map(
            |(id, (root, _))| json!({"Name": "A", "ItemId": id.to_string(), "Locations": [root]}),
        ));
        let (is_emby, names) = (self.kind == Kind::Emby, Vec::from_iter(request.path().split('/')));
        Ok(match (&*request.method, &names[1..]) {
            ("GET", ["Users"]) if !is_emby => users.into(),
            ("GET", ["Users", "Query"]) if is_emby => list(users),
            ("GET", ["Library", "VirtualFolders"]) if !is_emby => libraries.into(),
            ("GET", ["Library", "VirtualFolders", "Query"]) if is_emby => list(libraries),
            ("GET", ["Items"]) => {
                titles(&self.libraries[given("parentid").parse::<usize>().unwrap()].1, 0)
            }
            ("GET", ["UserItems", "Resume"]) if self.kind == Kind::Jellyfin => {
                titles(&user(given("userid"))?.begun, 10_000_000_000)
            }
            ("GET", ["Users", id, "Items", "Resume"]) if self.kind != Kind::Jellyfin => {
                titles(&user(id)?.begun, 10_000_000_000)
            }
            ("GET", ["Shows", "NextUp"]) if is_emby && given("legacynextup") != "true" => {
                titles(&[], 0)
            }
            ("GET", ["Shows", "NextUp"]) => titles(&user(given("userid"))?.next, 0),
            ("POST", ["Library", "Media", "Updated"]) => {
                if request.headers["content-type"] != "application/json" {
                    return Err(415);
                }
                let body: Value = serde_json::from_slice(&request.body).unwrap();
                let updates = body["Updates"].as_array().unwrap().iter();
                self.scans.extend(updates.map(|it| it["Path"].as_str().unwrap().into()));
                Value::Null
            }
            _ => return Err(404),
        })
    }

    fn plex(&mut self, request: &Request) -> Result<Value, u16> {
        let given = |name: &str| request.query.get(name).map_or("", String::as_str);
        let item = |path: &String| json!({"duration": 4000, "Media": [{"Part": [{"file": path, "duration": 4000}]}]});
        let list = |all: Vec<Value>| {
            let items = page(&all, given("x-plex-container-start"), given("x-plex-container-size"));
            match items.len() {
                0 => json!({"size": 0}),
                size => json!({"size": size, "totalSize": all.len(), "Metadata": items}),
            }
        };
        let section = |key: &str| &self.libraries[key.parse::<usize>().unwrap()];
        let container = match Vec::from_iter(request.path().split('/'))[1..] {
            ["library", "sections"] => {
                let sections = self.libraries.iter().enumerate().map(|(key, (root, _))| {
                    json!({"key": key.to_string(), "type": "show", "Location": [{"path": root}]})
                });
                json!({"Directory": Vec::from_iter(sections)})
            }
            ["library", "sections", key, "all"] if given("type") == "4" => {
                list(section(key).1.iter().map(item).collect())
            }
            ["library", "sections", key, "refresh"]
                if given("path").starts_with(&section(key).0) =>
            {
                self.scans.push(given("path").into());
                return Ok(Value::Null);
            }
            ["library", "onDeck"] => {
                let User { begun, next, .. } = &self.users[0];
                let mut items = Vec::from_iter(begun.iter().chain(next).map(item));
                items[..begun.len()].iter_mut().for_each(|it| it["viewOffset"] = json!(1000));
                list(items)
            }
            _ => return Err(404),
        };
        Ok(json!({"MediaContainer": container}))
    }
}

fn page(all: &[Value], start: &str, count: &str) -> Vec<Value> {
    let count = count.parse().unwrap_or(usize::MAX).min(MOST_IN_A_PAGE);
    all.iter().skip(start.parse().unwrap_or(0)).take(count).cloned().collect()
}
