//! Sonarr's and Radarr's webhooks. The changes are made behind the test origin, where inotify does
//! not see them.

use std::io::{Read, Write};
use std::net::{Shutdown, TcpStream};

use serde_json::{Value, json};

use super::*;
use crate::support::TestOrigin;

const FLAGS: &str = "--ttl never --http 0 --http-token correct-horse --webhooks";
/// The base64 is of "ann:" and the token.
const HEADERS: &str =
    "Authorization: Basic YW5uOmNvcnJlY3QtaG9yc2U=\nContent-Type: application/json";

/// The status code, and the body.
fn exchange(mount: &Mount, (method, headers): (&str, &str), body: &str) -> (u16, String) {
    let address = mount.status().http.unwrap();
    let mut server = TcpStream::connect(address["http://".len()..].trim_end_matches('/')).unwrap();
    let head = format!("{method} /webhook HTTP/1.1\nHost: localhost\n{headers}\n\n");
    server.write_all((head.replace('\n', "\r\n") + body).as_bytes()).unwrap();
    server.shutdown(Shutdown::Write).unwrap();
    let mut response = String::new();
    server.read_to_string(&mut response).unwrap();
    (response[9..12].parse().unwrap(), response.split_once("\r\n\r\n").unwrap().1.into())
}

fn post(mount: &Mount, body: &str) -> (u16, String) {
    exchange(mount, ("POST", &format!("{HEADERS}\nContent-Length: {}", body.len())), body)
}

fn send(mount: &Mount, event: Value) {
    assert_eq!(post(mount, &event.to_string()).0, 202);
}

fn import(series: &str, file: &str) -> Value {
    json!({"eventType": "Download", "series": {"id": 1, "path": series}, "isUpgrade": false,
        "episodeFile": {"relativePath": file, "path": format!("{series}/{file}")}})
}

/// The mount has seen all of these files.
fn start(sandbox: &Sandbox, files: &[&str], flags: &str) -> (TestOrigin, Mount) {
    files.iter().for_each(|name| drop(add(sandbox, name)));
    let origin = sandbox.slow_origin("--ttl 0s");
    let mount = mount(sandbox, origin.point(), &format!("{FLAGS} {flags}"));
    names(mount.point());
    (origin, mount)
}

/// Waits until a folder lists what it does in the origin.
#[track_caller]
fn await_same(sandbox: &Sandbox, mount: &Mount, folder: &str) {
    let listed = |top: &Path| {
        let found = Command::new("find").arg(".").current_dir(top.join(folder)).output().unwrap();
        let lines = String::from_utf8(found.stdout).unwrap();
        std::collections::BTreeSet::from_iter(lines.lines().map(String::from))
    };
    eventually(folder, || listed(mount.point()) == listed(&sandbox.origin));
}

#[test]
fn sonarrs_imports_renames_and_deletes_show_and_nothing_else_is_refreshed() {
    let sandbox = Sandbox::new();
    let (_origin, mount) = start(&sandbox, &["Series/A/S1/e1.mkv", "Films/F/f.mkv"], "");
    let at = |name: &str| sandbox.origin.join("Series").join(name);
    add(&sandbox, "Films/F/unannounced.mkv");

    // The first event is of a series that the mount knows to be absent.
    assert!(!mount.path("Series/B").exists());
    let film = add(&sandbox, "Series/B/S1/e1.mkv");
    assert!(!mount.path("Series/B").exists());
    send(&mount, import("/tv/B", "S1/e1.mkv"));
    await_same(&sandbox, &mount, "Series");
    film.check_in(mount.point());

    add(&sandbox, "Series/A/S2/e1.mkv");
    add(&sandbox, "Series/A/S2/e1.srt");
    let series = json!({"path": "/tv/A"});
    let files = json!([{"relativePath": "S2/e1.mkv"}]);
    send(&mount, json!({"eventType": "Download", "series": series, "episodeFiles": files}));
    await_same(&sandbox, &mount, "Series");

    fs::rename(at("A/S1/e1.mkv"), at("A/S2/e0.mkv")).unwrap();
    fs::remove_dir(at("A/S1")).unwrap();
    let files = json!([{"relativePath": "S2/e0.mkv", "previousRelativePath": "S1/e1.mkv"}]);
    send(&mount, json!({"eventType": "Rename", "series": series, "renamedEpisodeFiles": files}));
    await_same(&sandbox, &mount, "Series");

    fs::remove_file(at("A/S2/e0.mkv")).unwrap();
    let file = json!({"relativePath": "S2/e0.mkv"});
    send(&mount, json!({"eventType": "EpisodeFileDelete", "series": series, "episodeFile": file}));
    await_same(&sandbox, &mount, "Series");

    // The files may go after the webhook. Events are taken in order, so the import shows that its
    // first refresh is over.
    send(&mount, json!({"eventType": "SeriesDelete", "series": series, "deletedFiles": true}));
    add(&sandbox, "Series/B/S1/e2.mkv");
    send(&mount, import("/tv/B", "S1/e2.mkv"));
    await_same(&sandbox, &mount, "Series");
    fs::remove_dir_all(at("A")).unwrap();
    await_same(&sandbox, &mount, "Series");
    assert_eq!(names(&mount.path("Films")), ["F", "F/f.mkv"]);
}

#[test]
fn radarrs_upgrade_gives_the_new_bytes_and_the_media_server_is_told() {
    let sandbox = Sandbox::new();
    let server = StandIn::start(Catalog::new(Kind::Plex, &[("/data", &["/data/G/g.mkv"])]));
    let (_origin, mount) =
        start(&sandbox, &["Films/F/f.mkv", "Films/G/g.mkv"], &asking(&server, ""));
    fs::read(mount.path("Films/F/f.mkv")).unwrap();

    // Nothing has shown yet where Radarr's folder is.
    fs::remove_dir_all(sandbox.origin.join("Films/G")).unwrap();
    server.state().catalog.libraries[0].1.push("/data/F/f.mkv".into());
    let movie = json!({"folderPath": r"M:\Movies\G"});
    send(&mount, json!({"eventType": "MovieDelete", "movie": movie, "deletedFiles": true}));
    await_same(&sandbox, &mount, "Films");

    fs::remove_file(sandbox.origin.join("Films/F/f.mkv")).unwrap();
    let film = sandbox.film("Films/F/f.mkv", 2 * SIZE);
    let (movie, file) = (json!({"folderPath": r"M:\Movies\F"}), json!({"relativePath": "f.mkv"}));
    let upgrade = json!({"eventType": "Download", "isUpgrade": true, "movie": movie,
        "movieFile": file, "deletedFiles": [file]});
    send(&mount, upgrade);
    let size = || fs::metadata(mount.path(&film.name)).map(|it| it.len()).ok();
    eventually("the new file", || size() == Some(film.size));
    film.check_in(mount.point());
    eventually("a scan", || server.state().catalog.scans.contains(&"/data/F".into()));

    // The mount has never listed this folder, and nobody lists the one above it.
    add(&sandbox, "Films/H/f.mkv");
    let movie = json!({"folderPath": r"M:\Movies\H"});
    send(&mount, json!({"eventType": "Download", "movie": movie, "movieFile": file}));
    eventually("its scan", || server.state().catalog.scans.contains(&"/data/H".into()));
}

#[test]
fn a_folder_outside_the_mount_soon_costs_no_call() {
    let sandbox = Sandbox::new();
    let (origin, mount) = start(&sandbox, &["tv/A/e1.mkv"], "--path-map /shows=tv");
    // Events are taken in order, so this also waits for those before it.
    let calls_to_import = |number: u8| {
        let before = origin.calls();
        (0..20).for_each(|n| send(&mount, import("/other/B", &format!("{number}-{n}.mkv"))));
        add(&sandbox, &format!("tv/{number}/e.mkv"));
        send(&mount, import(&format!("/shows/{number}"), "e.mkv"));
        await_same(&sandbox, &mount, "tv");
        origin.calls() - before
    };
    let [searching, after] = [1, 2].map(calls_to_import);
    assert!(after < searching / 2, "{searching} and {after}");
    assert_eq!(logged(&sandbox, "/other seems to be outside the mount").len(), 1);
}

#[test]
fn it_is_answered_while_the_origin_hangs_and_done_when_that_is_back() {
    let sandbox = Sandbox::new();
    let (origin, mount) = start(&sandbox, &["tv/A/e1.mkv"], "--origin-timeout 500ms");
    add(&sandbox, "tv/B/e1.mkv");
    origin.set("--hang all");
    send(&mount, import("/tv/B", "e1.mkv"));
    await_log(&sandbox, "cannot refresh /tv/B yet");
    origin.set("--latency 0s");
    await_same(&sandbox, &mount, "tv");
}

#[test]
fn bad_requests_are_told_what_is_wrong() {
    let sandbox = Sandbox::new();
    let mount = sandbox.mount(FLAGS);
    let test = json!({"eventType": "Test", "series": {"path": r"C:\testpath"}}).to_string();
    for (body, code, words) in [
        (&*test, 200, "no file"),
        (&format!("{}{test}", " ".repeat(100_000)), 200, "no file"),
        (r#"{"eventType": "Grab"}"#, 200, "no file"),
        ("", 400, "not JSON"),
        (r#"{"eventType": "Down"#, 400, "not JSON"),
        ("[1]", 400, "no eventType"),
        (r#"{"eventType": "Download", "series": 1}"#, 400, "no series.path"),
        (&import("tv/A", "e.mkv").to_string(), 400, "absolute"),
        (&import("/tv/..", "e.mkv").to_string(), 400, "absolute"),
        (&import("/tv/A", "../../e.mkv").to_string(), 400, "relativePath"),
    ] {
        let answer = post(&mount, body);
        assert!(answer.0 == code && answer.1.contains(words), "{body:.80}: {answer:?}");
    }
    let (length, bearer) = (format!("Content-Length: {}", test.len()), "Authorization: Bearer");
    let json = "Content-Type: application/json; charset=utf-8";
    for (method, headers, code) in [
        ("PUT", format!("{bearer} correct-horse\n{json}\n{length}"), 200),
        ("POST", format!("{json}\n{length}"), 401),
        ("POST", format!("{bearer} wrong-horse\n{json}\n{length}"), 401),
        ("GET", format!("{HEADERS}\n{length}"), 405),
        ("POST", format!("{bearer} correct-horse\nContent-Type: text/plain\n{length}"), 415),
        ("POST", format!("{HEADERS}\nTransfer-Encoding: chunked"), 411),
        ("POST", format!("{HEADERS}\nContent-Length: 5000000"), 413),
        ("POST", format!("{HEADERS}\nContent-Length: 5000"), 400),
    ] {
        assert_eq!(exchange(&mount, (method, &headers), &test).0, code, "{method} {headers}");
    }
    mount.unmount();
    let without = sandbox.mount(&FLAGS.replace("--webhooks", ""));
    assert_eq!(post(&without, &test), (404, "to use this, mount with --webhooks\n".into()));
}
