//! What scripts and dashboards read: JSON keys, HTTP routes, and metrics.

use std::io::{Read, Write};
use std::net::TcpStream;

use super::*;
use crate::support::{Etcd, free_port, open_direct};

/// Adds the path of every key.
fn add_keys(path: &str, json: &Value, found: &mut BTreeSet<String>) {
    match json {
        Value::Array(items) => {
            items.iter().for_each(|it| add_keys(&format!("{path}[]"), it, found))
        }
        // These keys are a user's paths, and the causes that happen to apply.
        Value::Object(_) if path.ends_with(".pins") || path.ends_with(".missing_bytes") => {}
        Value::Object(fields) => {
            for (key, value) in fields {
                found.insert(format!("{path}.{key}"));
                add_keys(&format!("{path}.{key}"), value, found);
            }
        }
        _ => {}
    }
}

fn json(text: &str) -> Value {
    serde_json::from_str(text).expect(text)
}

/// Adds each metric with its type, its labels, and those of their values that are fixed.
fn add_metrics(text: &str, found: &mut BTreeSet<String>) {
    found.extend(text.lines().filter_map(|line| Some(line.strip_prefix("# TYPE ")?.to_owned())));
    for line in text.lines().filter(|line| !line.starts_with('#')) {
        let Some((name, labels)) = line.split_once('{') else {
            found.extend(line.split(' ').next().map(str::to_owned));
            continue;
        };
        for label in labels.rsplit_once('}').unwrap().0.split(',') {
            let key = label.split('=').next().unwrap();
            let kept = if ["source", "cause"].contains(&key) { label } else { key };
            found.insert(format!("{name}{{{kept}}}"));
        }
    }
}

fn get(port: u16, route: &str) -> String {
    let (mut server, mut response) =
        (TcpStream::connect(("127.0.0.1", port)).unwrap(), String::new());
    write!(server, "GET {route} HTTP/1.1\r\nHost: localhost\r\n\r\n").unwrap();
    server.read_to_string(&mut response).unwrap();
    assert!(response.starts_with("HTTP/1.1 200"), "the route {route} has gone: {response}");
    response.split_once("\r\n\r\n").unwrap().1.into()
}

/// The mount has a peer, two disks, a trace and a viewer, so that no part is left empty.
#[test]
fn no_route_status_key_or_metric_has_gone() {
    let sandbox = Sandbox::new();
    let (film, folder, etcd) = (sandbox.film("film", MIB), sandbox.path(""), free_port());
    let (_etcd, folder) = (Etcd::start(&sandbox, "etcd", etcd, ""), folder.display());
    fs::write(sandbox.path("secret"), "a secret that is long enough").unwrap();
    let node = |point, flags: &str| {
        let flags = format!(
            "--cluster http://127.0.0.1:{etcd} --cluster-secret-file {folder}/secret {flags}"
        );
        let mut command = program("reelfs");
        command.stderr(std::process::Stdio::null());
        Mount::start_with(command, &sandbox.origin, &sandbox.folder(point), &flags)
    };
    let disks = format!("--cache-dir {folder}/a=16MiB --cache-dir {folder}/b=16MiB");
    let mount = node("mnt", &format!("{disks} --record-trace {folder}/trace --http 0"));
    let _peer = node("peer", "--no-ssd");
    eventually("the peer", || mount.status().cluster.is_some_and(|it| !it.peers.is_empty()));
    let open = open_direct(&mount.path("film"));
    film.play(&open, 0..MIB, MIB);
    let address = mount.status().http.unwrap();
    let port = address.trim_end_matches('/').rsplit(':').next().unwrap().parse().unwrap();

    let mut keys = BTreeSet::new();
    let status = run(program("reelfs").args(["status", "--json"]).arg(mount.path("film")));
    add_keys("status ", &json(&status), &mut keys);
    eventually("a sample", || json(&get(port, "/status.json"))["history"][0].is_object());
    for route in ["/health", "/healthz", "/status.json"] {
        add_keys(&format!("{route} "), &json(&get(port, route)), &mut keys);
    }
    assert!(get(port, "/").contains("<script"));
    assert_kept("json-reelfs.txt", &keys);

    let mut metrics = BTreeSet::new();
    add_metrics(&get(port, "/metrics"), &mut metrics);
    assert_kept("metrics.txt", &metrics);
}

fn simulate(folder: &Path, words: &str) -> String {
    run(program("reelfs-sim").current_dir(folder).args(words.split(' ')))
}

#[test]
fn no_key_of_the_simulator_has_gone() {
    let (folder, mut keys) = (tempfile::tempdir().unwrap(), BTreeSet::new());
    fs::copy(fixture("trace-format-1.csv"), folder.path().join("trace")).unwrap();
    simulate(folder.path(), "generate snm --titles-a-day 20 --length 10s --output weeks");
    for (command, input) in [("replay", "trace"), ("advise", "trace"), ("fit", "weeks")] {
        let printed = simulate(folder.path(), &format!("{command} {input} --json"));
        add_keys(&format!("{command} "), &json(&printed), &mut keys);
    }
    assert_kept("json-reelfs-sim.txt", &keys);
}

#[test]
fn a_trace_that_format_1_recorded_replays() {
    let outcome = json(&simulate(&fixture(""), "replay trace-format-1.csv --ram 16MiB --json"));
    // It has three viewings of one film and twelve of another, and both fit in RAM.
    let [short, long] = [516 << 10, 1300 << 10];
    assert_eq!(outcome["requested_bytes"], 3 * short + 12 * long);
    assert_eq!(outcome["origin_bytes"], short + long);
}
