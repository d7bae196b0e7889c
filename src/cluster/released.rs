//! What nodes of format 1 really wrote, which a node must understand for as long as it shares their
//! keys. `tools/make_fixtures.sh` had the first of two nodes store and play one film.

use std::collections::BTreeMap;
use std::net::TcpListener;
use std::path::Path;

use base64::prelude::{BASE64_STANDARD, Engine};
use rustls::client::WebPkiServerVerifier;
use rustls::client::danger::ServerCertVerifier;
use rustls::pki_types::UnixTime;
use serde::de::DeserializeOwned;
use ureq::tls::RootCerts;

use super::keys::{Key, Keys, Order, Plan, Report, site_of};
use super::secret::Secret;
use super::server::{Request, Server, parse};
use super::*;

const ADDRESS: &str = "127.0.0.1:7601";
const FILM: &str = "films/warmed.mkv";
const SIZE: u64 = 1300 << 10;

fn fixture(name: &str) -> Vec<u8> {
    let folder = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/fixtures/released/cluster-format-1");
    std::fs::read(Path::new(folder).join(name)).unwrap()
}

fn request() -> (Tag, Range<u64>) {
    let Ok(Request::Range(tag, bytes)) = parse(&fixture("request")) else { panic!("no range") };
    (tag, bytes)
}

struct Store(Secret, BTreeMap<String, Vec<u8>>);

impl Store {
    #[track_caller]
    fn open<T: DeserializeOwned>(&self, key: &str) -> T {
        self.0.open(key, self.1.get(key).expect(key)).expect(key)
    }
}

#[test]
fn keys_and_sealed_values_mean_what_they_did() {
    let pairs: Vec<BTreeMap<String, String>> =
        serde_json::from_slice(&fixture("etcd.json")).unwrap();
    let decode = |text: &String| BASE64_STANDARD.decode(text).unwrap();
    let pairs = pairs
        .iter()
        .map(|it| (String::from_utf8(decode(&it["key"])).unwrap(), decode(&it["value"])));
    let store = Store(Secret::new(&fixture("secret")), pairs.collect());
    let config = ClusterConfig::new("http://127.0.0.1:2379".into(), "secret".into());
    let keys = Keys::new(config.endpoints().unwrap().prefix, &store.0);
    let (site, (tag, _)) = (site_of(ADDRESS), request());

    assert_eq!(store.1[&keys.of(&Key::Member(ADDRESS.into()))], keys.fingerprint.as_bytes());
    assert!(store.1[&keys.of(&Key::Coordinator)].starts_with(b"127.0.0.1:760"));
    let title = Key::Title(site, tag.name);
    let holding: Holding = store.open(&keys.of(&title));
    assert_eq!((holding.stamp, holding.bytes()), (tag.stamp, SIZE));
    assert_eq!(keys.parse(&keys.of(&title)), Some(title));

    let report: Report = store.open(&keys.report(site));
    let [(path, wish)] = &report.wishes[..] else { panic!("{report:?}") };
    assert_eq!((&path[..], wish.tag, wish.size, wish.stored), (FILM.as_bytes(), tag, SIZE, SIZE));
    assert_eq!(report.bandwidth, 125_000_000);
    assert_eq!(store.open::<Order>(&keys.order(site)), [FILM.as_bytes()]);
    let call: u64 = store.open(&keys.of(&Key::Call));
    assert_eq!([report.call, store.open::<Plan>(&keys.of(&Key::Plan)).call], [call; 2]);
    store.open::<u64>(&keys.mark(site));
}

#[test]
fn a_transfer_is_asked_for_and_answered_as_it_was() {
    let (tag, bytes) = request();
    assert!(fixture("request").starts_with(format!("GET {} ", transfer::path_of(tag)).as_bytes()));
    let tls = Secret::new(&fixture("secret")).credentials("127.0.0.1").unwrap().server;
    let server = Server::new(TcpListener::bind("127.0.0.1:0").unwrap(), tls);
    let (data, mut response) = (format!("{:64}", format!("{FILM} 1")), Vec::new());
    server.send(&mut response, tag, &bytes, Some((data.into(), SIZE))).unwrap();
    assert_eq!(String::from_utf8(response), String::from_utf8(fixture("response")));
}

#[test]
fn the_same_secret_still_vouches_for_a_released_node() {
    let credentials = Secret::new(&fixture("secret")).credentials("127.0.0.1").unwrap();
    let RootCerts::Specific(authority) = credentials.authority else { panic!("no authority") };
    let mut roots = rustls::RootCertStore::empty();
    roots.add(authority[0].der().into()).unwrap();
    let verifier = WebPkiServerVerifier::builder_with_provider(roots.into(), agent::cryptography());
    let (shown, host) = (fixture("certificate.der").into(), "127.0.0.1".try_into().unwrap());
    verifier.build().unwrap().verify_server_cert(&shown, &[], &host, &[], UnixTime::now()).unwrap();
}
