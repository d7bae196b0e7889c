//! The server is told of changes in the origin.

use super::*;

const SEASON: &str = "Series/Law & Order + 100% é/S1";

/// With a library whose folder is `root`, in which nobody watches anything.
fn start(kind: Kind, root: &str, flags: &str) -> (Sandbox, StandIn, Mount) {
    let sandbox = Sandbox::new();
    add(&sandbox, &format!("{SEASON}/e1.mkv"));
    add(&sandbox, "Series/Kojak/e1.mkv");
    add(&sandbox, "private/a.mkv");
    let server = StandIn::start(Catalog::new(kind, &[(root, &[&format!("{root}/Kojak/e1.mkv")])]));
    let mount = mount(&sandbox, &sandbox.origin, &asking(&server, flags));
    names(mount.point());
    server.await_polls(2);
    (sandbox, server, mount)
}

/// The mount sees a change when it next lists the folder.
fn arrives(sandbox: &Sandbox, mount: &Mount, name: &str) {
    add(sandbox, name);
    eventually(name, || names(mount.point()).iter().any(|it| it == name));
}

fn scans_of(server: &StandIn, folder: &str) -> usize {
    server.state().catalog.scans.iter().filter(|it| *it == folder).count()
}

#[test]
fn each_kind_is_told_of_the_folder_by_its_own_path() {
    for (kind, root, theirs) in [
        (Kind::Jellyfin, "/tv", "/tv/Law & Order + 100% é/S1"),
        (Kind::Emby, r"D:\TV", r"D:\TV\Law & Order + 100% é\S1"),
        (Kind::Plex, "/tv", "/tv/Law & Order + 100% é/S1"),
    ] {
        let (sandbox, server, mount) = start(kind, root, "");
        arrives(&sandbox, &mount, "private/b.mkv");
        arrives(&sandbox, &mount, &format!("{SEASON}/e2.mkv"));
        eventually(theirs, || scans_of(&server, theirs) > 0);
        server.await_polls(3);
        let scans = &server.state().catalog.scans;
        assert!(scans.iter().all(|it| it == theirs), "{scans:?}");
    }
}

#[test]
fn what_a_scan_writes_starts_no_other_but_a_new_episode_does() {
    let (sandbox, server, mount) = start(Kind::Jellyfin, "/tv", "--ttl 0s");
    let folder = sandbox.origin.join("Series/Kojak");
    fs::remove_file(folder.join("e1.mkv")).unwrap();
    names(mount.point());
    eventually("a scan", || scans_of(&server, "/tv/Kojak") == 1);
    for round in 1..4 {
        fs::write(folder.join("tvshow.nfo"), "a".repeat(round)).unwrap();
        fs::write(mount.path(format!("Series/Kojak/poster{round}.jpg")), "a").unwrap();
        names(mount.point());
        server.await_polls(4);
    }
    assert_eq!(scans_of(&server, "/tv/Kojak"), 1);
    arrives(&sandbox, &mount, "Series/Kojak/e2.mkv");
    eventually("another scan", || scans_of(&server, "/tv/Kojak") > 1);
}

#[test]
fn a_server_that_was_down_is_told_later() {
    let (sandbox, server, mount) = start(Kind::Plex, "/tv", "");
    server.state().trouble = Some(Trouble::Answers(503, "Retry-After: 1".into()));
    arrives(&sandbox, &mount, "Series/Kojak/e2.mkv");
    await_log(&sandbox, "cannot tell the media server");
    server.await_polls(4);
    server.state().trouble = None;
    eventually("a scan", || scans_of(&server, "/tv/Kojak") > 0);
    assert_eq!(logged(&sandbox, "cannot tell the media server").len(), 1);
}

#[test]
fn a_change_at_the_top_is_told_to_every_library() {
    let (sandbox, server, mount) = start(Kind::Plex, "/tv", "");
    arrives(&sandbox, &mount, "new/a.mkv");
    eventually("a scan", || scans_of(&server, "/tv") > 0);
}

#[test]
fn it_can_be_turned_off() {
    let (sandbox, server, mount) = start(Kind::Jellyfin, "/tv", "--no-media-scans");
    arrives(&sandbox, &mount, "Series/Kojak/e2.mkv");
    server.await_polls(8);
    assert_eq!(server.state().catalog.scans, [""; 0]);
}
