//! etcd's TLS and authentication, and settings that cannot work.

use base64::prelude::{BASE64_STANDARD, Engine};
use rcgen::{
    BasicConstraints, CertificateParams, CertifiedIssuer, DistinguishedName, IsCa, KeyPair,
};
use serde_json::json;

use super::*;
use crate::support::{is_mounted, refused};

/// Writes `ca.pem`, and `own.pem` with `own.key` for both ends.
fn make_certificates(sandbox: &Sandbox) {
    let mut params = CertificateParams::default();
    params.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
    let authority = CertifiedIssuer::self_signed(params, KeyPair::generate().unwrap()).unwrap();
    let (mut params, key) =
        (CertificateParams::new(["127.0.0.1".into()]).unwrap(), KeyPair::generate().unwrap());
    params.distinguished_name = DistinguishedName::new();
    params.distinguished_name.push(rcgen::DnType::OrganizationName, "test");
    let own = params.signed_by(&key, &authority).unwrap();
    for (name, pem) in
        [("ca.pem", authority.pem()), ("own.pem", own.pem()), ("own.key", key.serialize_pem())]
    {
        fs::write(sandbox.path(name), pem).unwrap();
    }
}

#[test]
fn a_node_joins_an_etcd_that_wants_a_certificate_and_a_password_or_says_why_not() {
    let (sandbox, port) = (Sandbox::new(), free_port());
    let at = sandbox.path("").display().to_string();
    make_certificates(&sandbox);
    let etcd = Etcd::start(&sandbox, "etcd", port, "");
    let [key, end] = ["reelfs/", "reelfs0"].map(|it| BASE64_STANDARD.encode(it));
    for (call, request) in [
        ("user/add", json!({ "name": "root", "password": "root" })),
        ("user/grant", json!({ "user": "root", "role": "root" })),
        ("user/add", json!({ "name": "media", "password": "right" })),
        ("role/add", json!({ "name": "cache" })),
        (
            "role/grant",
            json!({ "name": "cache", "perm": { "permType": "READWRITE", "key": key, "range_end": end } }),
        ),
        ("user/grant", json!({ "user": "media", "role": "cache" })),
        ("enable", json!({})),
    ] {
        let post =
            ureq::post(format!("http://127.0.0.1:{port}/v3/auth/{call}")).config().proxy(None);
        post.build().send(request.to_string()).expect(call);
    }
    drop(etcd);
    let tls = format!(
        "--cert-file {at}own.pem --key-file {at}own.key --client-cert-auth --trusted-ca-file {at}ca.pem"
    );
    let _etcd = Etcd::start(&sandbox, "etcd", port, &tls);

    [("secret", SECRET), ("right", "right\n"), ("wrong", "wrong")]
        .iter()
        .for_each(|(name, text)| fs::write(sandbox.path(name), text).unwrap());
    let (trust, identity) = (
        format!("--etcd-ca-file {at}ca.pem"),
        format!("--etcd-cert-file {at}own.pem --etcd-key-file {at}own.key"),
    );
    let login = |password| {
        format!("{trust} {identity} --etcd-user media --etcd-password-file {at}{password}")
    };
    // The first member does not exist.
    let cluster =
        format!("--cluster https://127.0.0.1:{} --cluster https://127.0.0.1:{port}", free_port());
    let mount = |name, flags: &str| {
        let flags = format!("--no-ssd {cluster} --cluster-secret-file {at}secret {flags}");
        Mount::start(&sandbox.origin, &sandbox.folder(name), &flags)
    };
    let failing = [
        (mount("a", &identity), "--etcd-ca-file"),
        (mount("b", &format!("{trust} {identity}")), "--etcd-user"),
        (mount("c", &login("wrong")), "--etcd-password-file"),
    ];
    let nodes = [mount("d", &login("right")), mount("e", &login("right"))];
    for (mount, remedy) in &failing {
        eventually(remedy, || {
            mount.status().cluster.unwrap().error.is_some_and(|it| it.contains(remedy))
        });
    }
    let film = sandbox.film("film", 2 * MIB);
    film.check_in(nodes[0].point());
    eventually("the listing", || {
        nodes[1]
            .status()
            .cluster
            .unwrap()
            .peers
            .iter()
            .any(|it| it.held_bytes == film.size && it.state == "ok")
    });
    film.check_in(nodes[1].point());
    assert!(nodes[1].status().peer_bytes > 0);
}

#[test]
fn settings_that_cannot_work_are_refused_before_anything_is_made() {
    let (sandbox, taken) = (Sandbox::new(), std::net::TcpListener::bind("127.0.0.1:0").unwrap());
    fs::write(sandbox.path("secret"), SECRET).unwrap();
    fs::write(sandbox.path("empty"), "\n").unwrap();
    let etcd = format!("--cluster https://127.0.0.1:{}", free_port());
    let node = |flags: &str| format!("{etcd} --cluster-secret-file secret {flags}");
    for (flags, words) in [
        (etcd.clone(), ["--cluster-secret-file", "required"]),
        (node("--cluster-secret-file absent"), ["absent", "No such file"]),
        (node("--cluster-secret-file empty"), ["is empty", "--cluster-secret-file"]),
        (node("--cluster-secret-file /dev/zero"), ["over 1 MiB", "--cluster-secret-file"]),
        (node("--cluster 127.0.0.1:1"), ["no URL", "http://"]),
        (node("--cluster http://127.0.0.1:99999"), ["no URL", "http://"]),
        (node("--cluster http://ann:word@127.0.0.1:1"), ["every user", "--etcd-user"]),
        (node("--etcd-ca-file secret"), ["no certificate", "PEM"]),
        (node("--cluster http://127.0.0.1:1 --etcd-ca-file secret"), ["need TLS", "https://"]),
        (
            node(&format!("--peer-listen {}", taken.local_addr().unwrap())),
            ["in use", "--peer-listen"],
        ),
        (node("--peer-listen 127.0.0.1:0 --peer-address nas"), ["no address", "--peer-address"]),
        (node("--peer-listen 7600"), ["over loopback", "its address and a port"]),
        (node("--peer-bandwidth 0"), ["--peer-bandwidth", "500MB"]),
    ] {
        let mut mount = reelfs("mount", &sandbox.origin);
        mount
            .arg(sandbox.folder("mnt"))
            .args(["--cache-dir", "cache"])
            .args(flags.split_whitespace());
        let _unmounts = crate::support::Unmounts(sandbox.path("mnt"));
        refused(mount.current_dir(sandbox.path("")), &words);
        assert!(!sandbox.path("cache").exists() && !is_mounted(&sandbox.path("mnt")));
    }
}
