//! Transfers between a server and a client on loopback.

use std::net::TcpListener;
use std::thread;

use parking_lot::Mutex;
use ureq::Body;
use ureq::http::Response;
use ureq::middleware::MiddlewareNext;

use super::client::get;
use super::secret::Secret;
use super::server::{Request, Server, parse};
use super::transfer::{CHECKSUM, MOST_BYTES, checksum, path_of};
use super::*;
use crate::policy::network::SiteId;

const TAG: Tag = Tag { name: Name(1), stamp: 2 };
const SIZE: u64 = 3 * MOST_BYTES;

fn content(bytes: &Range<u64>) -> Vec<u8> {
    bytes.clone().map(|offset| (offset % 251) as u8).collect()
}

/// What a client gets that trusts one secret and shows another, from a server with `b"ours"`.
fn fetch(
    [trusted, shown]: [Option<&[u8]>; 2],
    tag: Tag,
    bytes: Range<u64>,
) -> Result<Option<Vec<u8>>, String> {
    let credentials = |secret: &[u8]| Secret::new(secret).credentials("127.0.0.1").unwrap();
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let address = listener.local_addr().unwrap().to_string();
    let server = Server::new(listener, credentials(b"ours").server);
    let agent = agent::agent(
        credentials(trusted.unwrap()).authority,
        shown.map(|it| credentials(it).identity),
    );
    thread::scope(|scope| {
        scope.spawn(|| {
            server.run(Arc::new(move |tag, bytes| {
                (tag == TAG && bytes.end <= SIZE).then(|| (content(bytes), SIZE))
            }))
        });
        let fetched = get(&agent, &address, tag, &bytes);
        server.stop();
        fetched
    })
}

#[test]
fn a_range_comes_whole_or_not_at_all() {
    let ours = [Some(&b"ours"[..]); 2];
    assert_eq!(fetch(ours, TAG, 5..SIZE), Ok(Some(content(&(5..SIZE)))));
    assert_eq!(fetch(ours, TAG, 5..SIZE + 1), Ok(None));
    assert_eq!(fetch(ours, Tag { stamp: 3, ..TAG }, 0..1), Ok(None));
}

#[test]
fn each_side_has_to_prove_the_secret() {
    let (ours, theirs) = (Some(&b"ours"[..]), Some(&b"theirs"[..]));
    assert!(
        fetch([theirs, ours], TAG, 0..1).unwrap_err().contains("did not prove the shared secret")
    );
    assert!(fetch([ours, theirs], TAG, 0..1).is_err() && fetch([ours, None], TAG, 0..1).is_err());
}

#[test]
fn only_one_bounded_range_of_one_title_is_a_request() {
    let ask = |path: &str, range: &str| {
        parse(format!("GET {path} HTTP/1.1\r\nRange: {range}\r\n\r\n").as_bytes())
    };
    assert_eq!(ask(&path_of(TAG), "bytes=4-9"), Ok(Request::Range(TAG, 4..10)));
    for range in [
        "bytes=9-4",
        "bytes=0-",
        "bytes=0-1048576",
        "bytes=0-1,4-5",
        "bytes=0-99999999999999999999",
        "",
    ] {
        assert!(ask(&path_of(TAG), range).unwrap_err().starts_with("416"), "{range}");
    }
    assert!(ask("/v1/../film.mkv", "bytes=0-1").unwrap_err().starts_with("404"));
}

#[test]
fn fuzz_peer_requests() {
    let request =
        format!("GET {} HTTP/1.1\r\nHost: a\r\nRange: bytes=4096-8191\r\n\r\n", path_of(TAG));
    crate::fuzz::fuzz(&[request.as_bytes()], |input| {
        if let Ok(Request::Range(_, bytes)) = parse(input) {
            assert!((1..=MOST_BYTES).contains(&(bytes.end - bytes.start)));
        }
    });
}

/// An agent that has no network. Its requests get these answers, last first, and then errors.
pub(super) fn scripted_agent() -> (ureq::Agent, Arc<Mutex<Vec<Response<Body>>>>) {
    let answers = Arc::new(Mutex::new(Vec::new()));
    let left = Arc::clone(&answers);
    let answer = move |_: ureq::http::Request<ureq::SendBody>, _: MiddlewareNext| {
        left.lock().pop().ok_or(ureq::Error::ConnectionFailed)
    };
    (ureq::Agent::config_builder().middleware(answer).build().into(), answers)
}

#[test]
fn fuzz_peer_responses() {
    let (bytes, (agent, answers)) = (4..20, scripted_agent());
    let (data, sum) = (content(&bytes), checksum(TAG, &bytes, &content(&bytes)));
    let sample = [format!("206\n16\n{sum}\n").as_bytes(), &data].concat();
    // A status, a length, a checksum and a body.
    let fetch = |input: &[u8]| {
        let mut parts = input.splitn(4, |&byte| byte == b'\n');
        let head = Response::builder().status(parts.next()?);
        let body = Body::builder().limit(str::from_utf8(parts.next()?).ok()?.parse().ok()?);
        let response = head.header(CHECKSUM, parts.next()?).body(body.data(parts.next()?));
        *answers.lock() = vec![response.ok()?];
        get(&agent, "127.0.0.1:1", TAG, &bytes).ok()?
    };
    assert_eq!(fetch(&sample).as_ref(), Some(&data));
    crate::fuzz::fuzz(&[&sample], |input| {
        if let Some(taken) = fetch(input) {
            assert_eq!(taken.len(), data.len());
            assert!(String::from_utf8_lossy(input).contains(&checksum(TAG, &bytes, &taken)));
        }
    });
}

/// What a member may have sealed, once it is opened.
#[test]
fn fuzz_holdings() {
    let sample = postcard::to_stdvec(&Holding::new(2, vec![0..9, 20..SIZE]).unwrap()).unwrap();
    crate::fuzz::fuzz(&[&sample], |input| {
        let Ok(holding) = postcard::from_bytes::<Holding>(input) else { return };
        let (mut view, site) = (view::View::default(), keys::site_of("a:1"));
        view.facts.learn(view::News::Member("a:1".into(), Some(true)));
        for (holding, bytes) in [(Some(holding.clone()), holding.bytes()), (None, 0)] {
            view.facts.learn(view::News::Title(site, TAG.name, holding));
            assert_eq!(view.report(SiteId(0))[0].held_bytes, bytes);
        }
    });
}

#[test]
fn fuzz_etcd_keys() {
    let keys = keys::Keys::new("reelfs/".into(), &Secret::new(b"ours"));
    let samples = [keys::Key::Title(SiteId(1), Name(2)), keys::Key::Member("a:1".into())]
        .map(|it| keys.of(&it));
    crate::fuzz::fuzz(&samples.each_ref().map(String::as_bytes), |input| {
        keys.parse(&String::from_utf8_lossy(input))
            .inspect(|key| assert_eq!(keys.parse(&keys.of(key)).as_ref(), Some(key)));
    });
}
