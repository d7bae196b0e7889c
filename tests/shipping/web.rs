//! `--http`.

use std::ffi::OsStr;
use std::io::{Read, Write};
use std::net::TcpStream;
use std::os::unix::ffi::OsStrExt;

use nix::sched::{CloneFlags, unshare};

use super::*;
use crate::namespace::on_own_thread;
use crate::support::{open_direct, peer};

const TOKEN: &str = "correct-horse";

fn port(mount: &Mount) -> u16 {
    mount.status().http.unwrap().trim_end_matches('/').rsplit(':').next().unwrap().parse().unwrap()
}

/// The status code, and all of the response.
fn exchange(port: u16, request: &str) -> (u16, String) {
    let (mut server, mut response) =
        (TcpStream::connect(("127.0.0.1", port)).unwrap(), String::new());
    server
        .write_all(request.as_bytes())
        .and_then(|()| server.read_to_string(&mut response))
        .unwrap();
    (response[9..12].parse().unwrap(), response)
}

fn get(port: u16, path: &str, headers: &str) -> (u16, String) {
    let (code, response) = exchange(
        port,
        &format!("GET {path} HTTP/1.1\r\n{}\r\n\r\n", headers.replace('\n', "\r\n")),
    );
    (code, response.split_once("\r\n\r\n").unwrap().1.into())
}

/// Where an address that is not loopback leads nowhere.
fn in_own_network(test: impl FnOnce() + Send) {
    on_own_thread(|| {
        unshare(CloneFlags::CLONE_NEWNET).unwrap();
        run(Command::new("ip").args(["link", "set", "lo", "up"]));
        test();
    });
}

#[test]
fn metrics_pass_promtool_and_health_tells_of_an_outage() {
    let sandbox = Sandbox::new();
    let odd = sandbox.path("").join(OsStr::from_bytes(b"a\"b\\\n\xff"));
    fs::create_dir(&odd).unwrap();
    let film = crate::support::Film::write(&odd, "film", MIB);
    let mount = Mount::beside(&odd, true, "--http 0 --ttl 0s");
    assert!(mount.status().http.unwrap().starts_with("http://127.0.0.1:"));
    film.check_in(mount.point());
    let fetch = |path| get(port(&mount), path, "Host: localhost:1");
    let (_, metrics) = fetch("/metrics");
    fs::write(sandbox.path("metrics"), &metrics).unwrap();
    run(peer("promtool")
        .args(["check", "metrics"])
        .stdin(File::open(sandbox.path("metrics")).unwrap()));
    for line in [
        "reelfs_served_bytes_total{source=\"origin\"} 1048576\n",
        "reelfs_origin_up 1\n",
        r#"a\"b\\\\\\x0a\\xff""#,
    ] {
        assert!(metrics.contains(line), "{metrics}");
    }
    assert_eq!(
        fetch("/health"),
        (200, "{\"origin\":\"ok\",\"ssd\":\"ok\",\"status\":\"ok\"}\n".into())
    );
    fs::rename(&odd, sandbox.path("away")).unwrap();
    film.check_in(mount.point());
    assert!(
        fetch("/health").1.contains("degraded")
            && fetch("/metrics").1.contains("reelfs_origin_up 0\n")
    );
}

#[test]
fn it_is_off_by_default_read_only_and_answers_to_its_own_names_alone() {
    let sandbox = Sandbox::new();
    assert_eq!(sandbox.mount("").status().http, None);
    let mount = sandbox.mount("--http :0 --http-host films.example");
    let port = port(&mount);
    for (host, code) in [
        ("127.0.0.1:80", 200),
        ("[::1]", 200),
        ("Films.Example.:443", 200),
        ("other.example", 403),
        ("localhost.example", 403),
        ("192.0.2.1", 403),
        ("localhost\nHost: b", 400),
    ] {
        assert_eq!(get(port, "/status.json?a=b", &format!("Host: {host}")).0, code, "{host}");
    }
    let long = format!("GET / HTTP/1.1\r\nCookie: {}\r\n\r\n", "a".repeat(20_000));
    for (request, code) in [
        ("GET / HTTP/1.0\r\n\r\n", 400),
        ("POST / HTTP/1.1\r\nHost: localhost\r\n\r\n", 405),
        ("GET /film HTTP/1.1\r\nHost: localhost\r\n\r\n", 404),
        ("\x16\x03\x01", 400),
        (&long, 431),
    ] {
        assert_eq!(exchange(port, request).0, code, "{request:.40}");
    }
    let _idle = Vec::from_iter((0..100).map(|_| TcpStream::connect(("127.0.0.1", port)).unwrap()));
    assert!(
        exchange(port, "HEAD / HTTP/1.1\r\nHost: localhost\r\n\r\n").1.ends_with("'none'\r\n\r\n")
    );
}

#[test]
fn beyond_loopback_everything_needs_the_token() {
    let sandbox = Sandbox::new();
    let token_file = sandbox.path("token");
    fs::write(&token_file, format!("{TOKEN}\r\n")).unwrap();
    in_own_network(|| {
        let mount = sandbox
            .mount(&format!("--http 0.0.0.0:8600 --http-token-file {}", token_file.display()));
        for path in ["/", "/metrics", "/health", "/status.json"] {
            // The base64 is of "ann:" and the token.
            for (authorization, code) in [
                ("", 401),
                ("Bearer correct", 401),
                ("Basic", 401),
                ("Bearer correct-horse", 200),
                ("Basic YW5uOmNvcnJlY3QtaG9yc2U=", 200),
            ] {
                assert_eq!(
                    get(8600, path, &format!("Host: 192.0.2.1\nAuthorization: {authorization}")).0,
                    code,
                    "{authorization}"
                );
            }
        }
        assert_eq!(
            get(8600, "/", &format!("Host: other.example\nAuthorization: Bearer {TOKEN}")).0,
            403
        );
        assert!(!run(&mut reelfs("status", mount.point())).contains(TOKEN));
        for (flags, words) in [
            ("0.0.0.0:8601", ["your titles", "--http-token-file"]),
            ("[::]:8601 --http-token abc", ["8 to 1,024", "make one"]),
            ("8601 --http-token-file absent", ["cannot read the token", "make one"]),
            ("8600", ["in use", "another address"]),
            ("99999", ["no address", "8600"]),
        ] {
            let mut second = within_a_minute(REELFS);
            second
                .args(["mount", "--foreground", "--no-ssd"])
                .args([&sandbox.origin, &sandbox.folder("second")]);
            refused(second.arg("--http").args(flags.split(' ')), &words);
        }
    });
}

#[test]
fn chromium_shows_viewers_and_ranges_and_takes_a_name_like_html_for_text() {
    const NAME: &str = "<img src=x onerror=\"document.title='lost'\"><b>&amp;.mkv";
    let sandbox = Sandbox::new();
    let film = sandbox.film(NAME, 8 * MIB);
    in_own_network(|| {
        let mount = sandbox.cached(&format!("--http 8600 --http-token {TOKEN} --read-ahead 0"));
        let file = open_direct(&mount.path(NAME));
        film.play(&file, 2 * MIB..6 * MIB, MIB);
        let headers = format!("Host: localhost\nAuthorization: Bearer {TOKEN}");
        eventually("a sample", || {
            get(8600, "/status.json", &headers).1.matches("\"requested_bytes\":4194304").count() > 1
        });
        mount.settled();
        let mut chromium = within_a_minute("chromium");
        chromium.args([
            "--headless",
            "--disable-gpu",
            "--disable-quic",
            "--no-first-run",
            "--disable-background-networking",
        ]);
        chromium.args([
            "--disable-component-update",
            "--disable-sync",
            "--virtual-time-budget=1500",
            "--dump-dom",
        ]);
        // It does not start as root with its sandbox.
        chromium.args(nix::unistd::geteuid().is_root().then_some("--no-sandbox"));
        chromium.arg(format!("--user-data-dir={}", sandbox.path("chromium").display()));
        let page = run(chromium.arg(format!("http://ann:{TOKEN}@localhost:8600/")));
        let (head, body) = page.split("<script").next().unwrap().split_once("<body>").unwrap();
        assert!(
            head.contains("<title>reelfs</title>")
                && !body.contains("<img")
                && !body.contains("<b>"),
            "{body}"
        );
        assert_eq!(
            body.matches(
                "&lt;img src=x onerror=\"document.title='lost'\"&gt;&lt;b&gt;&amp;amp;.mkv"
            )
            .count(),
            2,
            "{body}"
        );
        let bars =
            ["ram", "ssd"].map(|tier| format!("class=\"{tier}\" style=\"left: 25%; width: 50%;\""));
        for part in [
            &bars[0],
            &bars[1],
            "Origin ok",
            "(root)",
            "Daily budget",
            "class=\"origin\" style=\"height: 100%;\"",
        ] {
            assert!(body.contains(part), "{part}: {body}");
        }
    });
}
