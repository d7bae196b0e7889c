//! Servers that fail, and settings that cannot work.

use std::os::unix::process::CommandExt;

use super::*;

#[test]
fn each_failure_is_logged_once_with_its_remedy_and_never_with_the_token() {
    let sandbox = Sandbox::new();
    add(&sandbox, "Heat.mkv");
    let [server, elsewhere] =
        [(); 2].map(|()| StandIn::start(Catalog::new(Kind::Plex, &[("/films", &[])])));
    let mount = mount(&sandbox, &sandbox.origin, &asking(&server, ""));
    let answers = |code| Trouble::Answers(code, format!("Location: {}/?a={TOKEN}", elsewhere.url));
    for (trouble, words) in [
        (answers(401), "401 and refuses the token; mount again with an API key"),
        (answers(302), "302, a redirect, which is not followed"),
        (answers(503), "503; wait until it has started"),
        (answers(200), "is not that of Jellyfin, Emby or Plex"),
        (Trouble::Floods, "longer than 4 MiB"),
    ] {
        server.state().trouble = Some(trouble);
        server.await_polls(4);
        assert_eq!(logged(&sandbox, words).len(), 1, "{:#?}", logged(&sandbox, ""));
    }
    assert!(elsewhere.state().requests.is_empty());
    server.state().catalog.users[0].next.push("/films/Heat.mkv".into());
    server.state().trouble = None;
    await_stored(&mount, "Heat.mkv");
    await_log(&sandbox, "answers again");
    server.stop();
    await_log(&sandbox, "check that it runs");
    mount.unmount();
}

#[test]
fn a_server_that_hangs_times_out() {
    let sandbox = Sandbox::new();
    let server = StandIn::start(Catalog::new(Kind::Jellyfin, &[]));
    server.state().trouble = Some(Trouble::Hangs);
    let _mount = mount(&sandbox, &sandbox.origin, &asking(&server, ""));
    await_log(&sandbox, "did not answer in time");
}

#[test]
fn a_whole_mount_comes_and_goes_during_one_request() {
    let sandbox = Sandbox::new();
    let film = add(&sandbox, "Heat.mkv");
    let server = StandIn::start(Catalog::new(Kind::Jellyfin, &[]));
    server.state().trouble = Some(Trouble::Hangs);
    let mount = mount(&sandbox, &sandbox.origin, &format!("--media-server {}", server.url));
    eventually("a request that hangs", || server.state().requests.len() == 2);
    film.check_in(mount.point());
    mount.unmount();
    assert_eq!(logged(&sandbox, "in time"), [""; 0]);
}

#[test]
fn one_users_failure_costs_the_others_nothing() {
    let sandbox = Sandbox::new();
    add(&sandbox, "Heat.mkv");
    let mut catalog = Catalog::new(Kind::Jellyfin, &[("/films", &[])]);
    catalog.users[0].is_broken = true;
    catalog.users.push(User { next: vec!["/films/Heat.mkv".into()], ..User::default() });
    let server = StandIn::start(catalog);
    let mount = mount(&sandbox, &sandbox.origin, &asking(&server, ""));
    await_stored(&mount, "Heat.mkv");
    server.await_polls(3);
    assert_eq!(logged(&sandbox, "about every user: it answered 500").len(), 1);
}

#[test]
fn what_is_no_media_server_is_not_given_the_token() {
    let sandbox = Sandbox::new();
    let server = StandIn::start(Catalog::new(Kind::Jellyfin, &[]));
    let _mount = mount(&sandbox, &sandbox.origin, &format!("--media-server {}/wiki/", server.url));
    await_log(&sandbox, "is not that of Jellyfin, Emby or Plex");
    let requests = &server.state().requests;
    assert_eq!(requests[0].target, "/wiki/System/Info/Public");
    assert!(!format!("{requests:?}").contains(TOKEN));
}

#[test]
fn bad_settings_are_refused_without_repeating_a_token() {
    let sandbox = Sandbox::new();
    let server = StandIn::start(Catalog::new(Kind::Plex, &[]));
    fs::write(sandbox.path("token"), TOKEN).unwrap();
    fs::write(sandbox.path("words"), format!("{TOKEN} and more")).unwrap();
    for (flags, words) in [
        ("--media-server http://HOST", "set REELFS_MEDIA_TOKEN"),
        ("--media-server http://HOST --media-token=TOKEN", "--media-token-file"),
        ("--media-server http://HOST --media-token-file TOKEN", "a file that holds the token"),
        ("--media-server http://HOST --media-token-file words", "not one word"),
        ("--media-server http://HOST/?X-Plex-Token=TOKEN", "takes no user, query"),
        ("--media-server http://ann:TOKEN@HOST", "takes no user, query"),
        ("--media-server HOST", "is no URL"),
        ("--media-server https://HOST --media-ca-file token", "holds no certificate"),
        ("--media-server http://HOST --media-ca-file token", "https://"),
        ("--media-server http://HOST --media-interval 0s", "like 5m"),
        ("--media-token-file token", "--media-server"),
        ("--path-map /tv", "like /tv=Series"),
        ("--path-map tv=tv", "must be absolute"),
        ("--path-map /tv=../tv", "no .."),
        ("--path-map /tv=/elsewhere", "not in the mount"),
        ("--webhooks", "--http"),
        ("--webhooks --http 0", "needs a token"),
    ] {
        let flags = flags.replace("HOST", &server.url["http://".len()..]).replace("TOKEN", TOKEN);
        let mut command = Command::new("timeout");
        command.args(["20", REELFS, "mount", "--foreground", "--no-ssd"]).args(flags.split(' '));
        command.args([&sandbox.origin, &sandbox.folder("mnt")]).current_dir(sandbox.path(""));
        refused(&mut command, &[words]);
        assert!(!String::from_utf8(command.output().unwrap().stderr).unwrap().contains(TOKEN));
    }
    let helper = |options: &str| {
        let mut helper = Command::new(REELFS);
        helper.arg0("mount.fuse.reelfs").args(["origin", "point", "-f", "-o", options]);
        helper
    };
    refused(&mut helper("media-token=abc"), &["every user", "media-token-file"]);
    let options = "media-token-file=token,path-map=/a=b,path_map=/c=.,http=0,webhooks";
    run(&mut helper(&format!("media-server={},{options}", server.url)));
    assert!(server.state().requests.is_empty());
}
