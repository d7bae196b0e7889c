//! What a server expects to be played is stored.

use super::*;

fn stores_what_is_begun_and_what_is_next(kind: Kind) {
    let sandbox = Sandbox::new();
    let wanted = ["Films/Heat/Heat.mkv", "tv/Columbo/S1/e2.mkv", "tv/Kojak/S1/e1.mkv"];
    let films = wanted.map(|name| add(&sandbox, name));
    add(&sandbox, "Films/Alien/Alien.mkv");
    let roots: [(&str, &[&str]); 3] = [("/movies", &[]), ("/data/tv", &[]), ("/other", &[])];
    let mut catalog = Catalog::new(kind, &roots);
    // What is ours comes on the third page.
    let mut next = Vec::from_iter((0..40).map(|n| format!("/other/Show/e{n}.mkv")));
    next.extend(
        ["http://stream.example/a", "/data/tv/../a", "/data/tv/Gone/e1.mkv"].map(Into::into),
    );
    next.push("/data/tv/Columbo/S1/e2.mkv".into());
    catalog.users[0] =
        User { begun: vec!["/movies/Heat/Heat.mkv".into()], next, ..User::default() };
    let alien = vec!["/movies/Alien/Alien.mkv".into()];
    catalog.users.push(User { next: alien, is_disabled: true, ..User::default() });
    catalog.users.extend((0..17).map(|_| User::default()));
    let last = if kind == Kind::Plex { 0 } else { catalog.users.len() - 1 };
    catalog.users[last].next.push("/data/tv/Kojak/S1/e1.mkv".into());

    let server = StandIn::start(catalog);
    let mount = mount(&sandbox, &sandbox.origin, &asking(&server, ""));
    wanted.iter().for_each(|name| await_stored(&mount, name));
    server.await_polls(2);
    assert_eq!(stored_bytes(&mount, "Films/Alien"), 0);
    films.iter().for_each(|film| film.check_in(mount.point()));
    assert_eq!(logged(&sandbox, "WARN"), [""; 0]);
    assert_eq!(logged(&sandbox, "/other seems to be outside the mount").len(), 1);
    assert_eq!(logged(&sandbox, "taking /movies to be the folder Films").len(), 1);
    assert!(!run(reelfs("status", mount.point()).arg("--json")).contains(TOKEN));
    let requests = &server.state().requests;
    assert!(!format!("{:?}", requests[0]).contains(TOKEN));
    assert!(requests.iter().all(|request| !request.target.contains(TOKEN)));
}

#[test]
fn jellyfin() {
    stores_what_is_begun_and_what_is_next(Kind::Jellyfin);
}

#[test]
fn an_older_jellyfin() {
    stores_what_is_begun_and_what_is_next(Kind::OldJellyfin);
}

#[test]
fn emby() {
    stores_what_is_begun_and_what_is_next(Kind::Emby);
}

#[test]
fn plex() {
    stores_what_is_begun_and_what_is_next(Kind::Plex);
}

#[test]
fn empty_replies_are_no_failure_and_a_later_title_is_stored() {
    for kind in [Kind::Jellyfin, Kind::Emby, Kind::Plex] {
        let sandbox = Sandbox::new();
        add(&sandbox, "Heat.mkv");
        let server = StandIn::start(Catalog::new(kind, &[]));
        let mount = mount(&sandbox, &sandbox.origin, &asking(&server, ""));
        server.await_polls(2);
        assert_eq!(mount.status().origin_bytes, 0);
        server.state().catalog.libraries.push((r"\\nas\films".into(), Vec::new()));
        server.state().catalog.users[0].next.push(r"\\nas\films\Heat.mkv".into());
        await_stored(&mount, "Heat.mkv");
        assert_eq!(logged(&sandbox, "WARN"), [""; 0]);
    }
}

#[test]
fn an_origin_that_is_still_empty_settles_nothing() {
    let sandbox = Sandbox::new();
    let server = StandIn::start(Catalog::new(Kind::Jellyfin, &[("/tv", &[])]));
    server.state().catalog.users[0].next.push("/tv/A/e1.mkv".into());
    let mount = mount(&sandbox, &sandbox.origin, &asking(&server, "--ttl 0s"));
    server.await_polls(3);
    add(&sandbox, "../arriving/A/e1.mkv");
    fs::rename(sandbox.path("arriving"), sandbox.origin.join("Series")).unwrap();
    await_stored(&mount, "Series/A/e1.mkv");
}

#[test]
fn polling_leaves_the_origin_alone() {
    let sandbox = Sandbox::new();
    for name in ["tv/A/e1.mkv", "one/B/b.mkv", "two/B/b.mkv"] {
        add(&sandbox, name);
    }
    let roots: [(&str, &[&str]); 3] = [("/tv", &[]), ("/other", &[]), ("/either", &[])];
    let server = StandIn::start(Catalog::new(Kind::Jellyfin, &roots));
    let titles = ["/tv/A/e1.mkv", "/tv/A/gone.mkv", "/other/C/c.mkv", "/either/B/b.mkv"];
    server.state().catalog.users[0].next = titles.map(Into::into).into();
    let origin = sandbox.slow_origin("--ttl 0s");
    let mount = mount(&sandbox, origin.point(), &asking(&server, "--ttl 0s"));
    eventually("the episode", || mount.ssd().used_bytes > 0);
    eventually("ten polls with no call", || {
        let calls = origin.calls();
        server.await_polls(10);
        origin.calls() == calls
    });
    // A title that was absent is looked for again once its folder is seen to change.
    names(mount.point());
    add(&sandbox, "tv/A/gone.mkv");
    names(mount.point());
    await_stored(&mount, "tv/A/gone.mkv");
}

#[test]
fn an_ambiguous_folder_is_not_guessed_and_the_flag_or_another_title_settles_it() {
    let sandbox = Sandbox::new();
    for name in ["Backup/A/e1.mkv", "Series/A/e1.mkv", "Series/B/e1.mkv"] {
        add(&sandbox, name);
    }
    let server = StandIn::start(Catalog::new(Kind::Emby, &[("/tv", &[])]));
    server.state().catalog.users[0].next.push("/tv/A/e1.mkv".into());
    let first = mount(&sandbox, &sandbox.origin, &asking(&server, ""));
    server.await_polls(3);
    let lines = logged(&sandbox, "cannot tell whether /tv is the folder Backup or Series");
    assert!(lines.len() == 1 && lines[0].contains("--path-map '/tv="), "{lines:?}");
    assert_eq!(first.status().origin_bytes, 0);
    server.state().catalog.libraries[0].1.push("/tv/B/e1.mkv".into());
    await_stored(&first, "Series/A/e1.mkv");
    assert_eq!(stored_bytes(&first, "Backup"), 0);
    first.unmount();

    let rule = format!("--path-map /films=.,/tv={}", sandbox.path("mnt/Backup").display());
    let second = mount(&sandbox, &sandbox.origin, &asking(&server, &rule));
    await_stored(&second, "Backup/A/e1.mkv");
}

#[test]
fn tls_needs_a_certificate_that_is_trusted() {
    let sandbox = Sandbox::new();
    add(&sandbox, "Heat.mkv");
    let point = sandbox.path("mnt").display().to_string();
    let (server, certificate) = StandIn::with_tls(Catalog::new(Kind::Plex, &[(&point, &[])]));
    server.state().catalog.users[0].next.push(format!("{point}/Heat.mkv"));
    let distrustful = mount(&sandbox, &sandbox.origin, &asking(&server, ""));
    await_log(&sandbox, "--media-ca-file");
    assert!(server.state().requests.is_empty());
    distrustful.unmount();

    let [authority, token] = ["ca.pem", "token"].map(|name| sandbox.path(name));
    fs::write(&authority, certificate).unwrap();
    fs::write(&token, format!("{TOKEN}\r\n")).unwrap();
    let files =
        format!("--media-ca-file {} --media-token-file {}", authority.display(), token.display());
    await_stored(&sandbox.cached(&asking(&server, &files)), "Heat.mkv");
}

#[test]
fn it_works_from_an_fstab_line_and_in_the_background() {
    let sandbox = Sandbox::new();
    add(&sandbox, "Video/Films/Heat.mkv");
    let server = StandIn::start(Catalog::new(Kind::Jellyfin, &[("/movies", &[])]));
    server.state().catalog.users[0].begun.push("/movies/Heat.mkv".into());
    fs::write(sandbox.path("token"), TOKEN).unwrap();
    let point = Unmounts(sandbox.folder("mnt"));
    let options = "cache-dir=cache=1GiB,media-token-file=token,path-map=/movies=Video/Films";
    let mut helper = Command::new("timeout");
    helper.args(["60", REELFS, "origin", "mnt", "-o"]).current_dir(sandbox.path(""));
    run(helper.arg(format!("media-server={},{options}", server.url)));
    eventually("the film", || {
        let status = run(reelfs("status", &point.0).arg("--json"));
        serde_json::from_str::<reelfs::Status>(&status).unwrap().ssd.unwrap().used_bytes > 0
    });
    run(&mut reelfs("unmount", &point.0));
}
