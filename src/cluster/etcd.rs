//! As much of etcd as a cluster needs, through its JSON gateway. There, bytes are in base64, and
//! 64-bit numbers are strings.

use std::io::{BufRead, BufReader};
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::Duration;

use base64::prelude::{BASE64_STANDARD, Engine};
use parking_lot::Mutex;
use serde_json::{Value, json};
use ureq::http::Uri;
use ureq::tls::{Certificate, ClientCert, PemItem, PrivateKey, RootCerts, parse_pem};
use ureq::{Agent, Body};

use super::agent::{PATIENCE, agent};
use super::settings::{ClusterConfig, SettingsError, read};
use crate::text::printable;

/// etcd's default `--max-txn-ops`.
pub(super) const MOST_CHANGES: usize = 128;
const KEYS_A_PAGE: u32 = 2000;
/// A watch is made anew this often, since a dead connection is as silent as an idle one.
const WATCH_LIFE: Duration = Duration::from_secs(20);
/// A member that is silent this long is passed over, in time for a lease to be renewed by the next.
const MEMBER_WAIT: Duration = Duration::from_secs(3);
const LOG_IN: &str = "auth/authenticate";
const DOWN: &str = "check that it runs, and --cluster";
const FOREIGN: &str = "the answer is not etcd's";
const MOST_ANSWER_BYTES: u64 = 256 << 20;

/// What went wrong, in words for `status`.
#[derive(Clone, Debug, PartialEq, thiserror::Error)]
#[error("{0}")]
pub(super) struct EtcdError(String);

type Result<T> = std::result::Result<T, EtcdError>;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Lease(i64);

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Revision(i64);

/// A key and its value, or with `None` its deletion.
pub(super) type Change = (String, Option<Vec<u8>>);

/// What must hold for changes to be made.
pub(super) enum Guard<'a> {
    None,
    Absent(&'a str),
    Equal(&'a str, &'a [u8]),
}

fn text(bytes: impl AsRef<[u8]>) -> String {
    BASE64_STANDARD.encode(bytes)
}

fn bytes(value: &Value) -> Vec<u8> {
    value.as_str().and_then(|it| BASE64_STANDARD.decode(it).ok()).unwrap_or_default()
}

/// Zero is left out.
fn number(value: &Value) -> i64 {
    value.as_str().and_then(|it| it.parse().ok()).unwrap_or(0)
}

fn items(value: &Value) -> &[Value] {
    value.as_array().map_or(&[], Vec::as_slice)
}

fn key_of(pair: &Value) -> String {
    String::from_utf8_lossy(&bytes(&pair["key"])).into()
}

/// The end of the keys that start with a prefix, which ends in a slash.
fn end_of(prefix: &str) -> String {
    text(format!("{}0", prefix.trim_end_matches('/')))
}

fn certificates(
    path: &std::path::Path,
    flag: &str,
) -> std::result::Result<Vec<Certificate<'static>>, SettingsError> {
    let pem = read(path, flag)?;
    let found =
        Vec::from_iter(parse_pem(&pem).map_while(std::result::Result::ok).filter_map(|item| {
            match item {
                PemItem::Certificate(certificate) => Some(certificate),
                _ => None,
            }
        }));
    let none = || {
        SettingsError(format!("{} holds no certificate; give {flag} one in PEM", printable(path)))
    };
    Some(found).filter(|it| !it.is_empty()).ok_or_else(none)
}

pub(super) struct Etcd {
    agent: Agent,
    pub urls: Vec<Uri>,
    /// The member that last answered.
    current: AtomicUsize,
    login: Option<Value>,
    token: Mutex<Option<String>>,
}

impl Etcd {
    pub fn new(config: &ClusterConfig, urls: Vec<Uri>) -> std::result::Result<Self, SettingsError> {
        let roots = match &config.etcd_ca_file {
            Some(path) => certificates(path, "--etcd-ca-file")?,
            None if urls.iter().all(|url| url.scheme_str() == Some("http")) => Vec::new(),
            None => {
                let system = rustls_native_certs::load_native_certs().certs;
                system.iter().map(|der| Certificate::from_der(der).to_owned()).collect()
            }
        };
        let identity = config.etcd_identity.as_ref().map(|(certificate, path)| {
            let key = PrivateKey::from_pem(&read(path, "--etcd-key-file")?).map_err(|_| {
                SettingsError(format!(
                    "{} holds no key; give --etcd-key-file one in PEM",
                    printable(path)
                ))
            })?;
            Ok(ClientCert::new_with_certs(&certificates(certificate, "--etcd-cert-file")?, key))
        });
        let login = config.etcd_user.as_ref().map(|(name, path)| {
            let password = read(path, "--etcd-password-file")?;
            Ok(json!({ "name": name, "password": String::from_utf8_lossy(&password) }))
        });
        let agent = agent(RootCerts::new_with_certs(&roots), identity.transpose()?);
        Ok(Self {
            agent,
            urls,
            current: AtomicUsize::new(0),
            login: login.transpose()?,
            token: Mutex::default(),
        })
    }

    /// Asks each member in turn, from the one that last answered. Of their errors it returns one
    /// that says more than that a member is down.
    fn post(&self, path: &str, request: &Value, life: Duration) -> Result<Body> {
        let (first, mut errors) = (self.current.load(Relaxed), Vec::new());
        for member in (first..first + self.urls.len()).map(|it| it % self.urls.len()) {
            match self.post_to(member, path, request, life) {
                Ok(body) => {
                    self.current.store(member, Relaxed);
                    return Ok(body);
                }
                Err(error) => errors.push(error),
            }
        }
        Err(errors.into_iter().min_by_key(|error| error.0.ends_with(DOWN)).expect("a member"))
    }

    fn post_to(&self, member: usize, path: &str, request: &Value, life: Duration) -> Result<Body> {
        // A member that is cut off from the others would otherwise keep a watch open, and silent.
        let mut post = self
            .agent
            .post(format!("{}v3/{path}", self.urls[member]))
            .header("Grpc-Metadata-Hasleader", "true");
        if let Some(login) = self.login.as_ref().filter(|_| path != LOG_IN) {
            let known = self.token.lock().clone();
            let token = match known {
                Some(token) => token,
                None => self.read(self.post_to(member, LOG_IN, login, PATIENCE)?)?["token"]
                    .as_str()
                    .unwrap_or_default()
                    .into(),
            };
            post = post.header("Authorization", &*self.token.lock().insert(token));
        }
        let post = post.config().timeout_global(Some(life)).timeout_connect(Some(MEMBER_WAIT));
        let cause =
            match post.timeout_recv_response(Some(MEMBER_WAIT)).build().send(request.to_string()) {
                Ok(response) if response.status().is_success() => return Ok(response.into_body()),
                Ok(response) => {
                    let (status, text) = (
                        response.status(),
                        response.into_body().read_to_string().unwrap_or_default(),
                    );
                    let told = serde_json::from_str::<Value>(&text)
                        .ok()
                        .and_then(|it| Some(it["message"].as_str()?.into()));
                    told.unwrap_or_else(|| {
                        format!("{status} {}", String::from_iter(text.trim().chars().take(200)))
                    })
                }
                Err(error) => error.to_string(),
            };
        Err(self.failed(member, &cause))
    }

    /// The next request goes to the next member, and logs in afresh.
    fn failed(&self, member: usize, cause: &str) -> EtcdError {
        let _ =
            self.current.compare_exchange(member, (member + 1) % self.urls.len(), Relaxed, Relaxed);
        *self.token.lock() = None;
        let says = |words: &[&str]| words.iter().any(|word| cause.to_lowercase().contains(word));
        let remedy = if says(&["commonname"]) {
            "give --etcd-cert-file a certificate with no common name, and use --etcd-user"
        } else if says(&["user name", "password", "permission", "auth"]) {
            "check --etcd-user, --etcd-password-file and the user's role"
        } else if says(&["certificate", "alert"]) {
            "check --etcd-ca-file, --etcd-cert-file and --etcd-key-file"
        } else if says(&["space exceeded"]) {
            "run etcdctl's compact, defrag and alarm disarm, and give etcd --auto-compaction-retention"
        } else {
            DOWN
        };
        EtcdError(format!("etcd at {}: {}; {remedy}", self.urls[member], printable(cause)))
    }

    /// A streaming call puts its errors in the body.
    fn parse(&self, answer: &[u8]) -> Result<Value> {
        let failed = |cause: &str| self.failed(self.current.load(Relaxed), cause);
        let answer: Value = serde_json::from_slice(answer).map_err(|_| failed(FOREIGN))?;
        match answer["error"]["message"].as_str() {
            Some(cause) => Err(failed(cause)),
            None if answer["header"].is_null() && answer["result"].is_null() => {
                Err(failed(FOREIGN))
            }
            None => Ok(answer),
        }
    }

    fn call(&self, path: &str, request: &Value) -> Result<Value> {
        self.read(self.post(path, request, PATIENCE)?)
    }

    fn read(&self, body: Body) -> Result<Value> {
        let answer = body.into_with_config().limit(MOST_ANSWER_BYTES).read_to_vec();
        self.parse(
            &answer.map_err(|error| self.failed(self.current.load(Relaxed), &error.to_string()))?,
        )
    }

    pub fn grant(&self, life: Duration) -> Result<Lease> {
        match number(&self.call("lease/grant", &json!({ "TTL": life.as_secs() }))?["ID"]) {
            // That stands for no lease, and keys under it would outlive the node.
            0 => Err(self.failed(self.current.load(Relaxed), FOREIGN)),
            id => Ok(Lease(id)),
        }
    }

    /// Returns false if it has run out.
    pub fn renew(&self, Lease(id): Lease) -> Result<bool> {
        Ok(number(
            &self.call("lease/keepalive", &json!({ "ID": id.to_string() }))?["result"]["TTL"],
        ) > 0)
    }

    pub fn revoke(&self, Lease(id): Lease) -> Result<()> {
        self.call("lease/revoke", &json!({ "ID": id.to_string() })).map(drop)
    }

    /// Makes all or none, and says which. With a lease, the keys end when that does.
    pub fn commit(&self, guard: Guard, changes: &[Change], lease: Option<Lease>) -> Result<bool> {
        let lease = lease.map_or(0, |Lease(id)| id).to_string();
        let compare = match guard {
            Guard::None => json!([]),
            Guard::Absent(key) => {
                json!([{ "key": text(key), "target": "CREATE", "create_revision": "0" }])
            }
            Guard::Equal(key, value) => {
                json!([{ "key": text(key), "target": "VALUE", "value": text(value) }])
            }
        };
        let request = |(key, value): &Change| match value {
            Some(value) => {
                json!({ "request_put": { "key": text(key), "value": text(value), "lease": lease } })
            }
            None => json!({ "request_delete_range": { "key": text(key) } }),
        };
        let success = Vec::from_iter(changes.iter().map(request));
        Ok(self.call("kv/txn", &json!({ "compare": compare, "success": success }))?["succeeded"]
            == true)
    }

    pub fn get(&self, key: &str) -> Result<Option<Vec<u8>>> {
        let answer = self.call("kv/range", &json!({ "key": text(key) }))?;
        Ok(items(&answer["kvs"]).first().map(|pair| bytes(&pair["value"])))
    }

    /// Every key under a prefix, as they all were at the revision that it returns.
    pub fn list(&self, prefix: &str, mut visit: impl FnMut(Change)) -> Result<Revision> {
        let (mut from, mut revision) = (prefix.as_bytes().to_vec(), 0);
        loop {
            let range = json!({ "key": text(&from), "range_end": end_of(prefix), "limit": KEYS_A_PAGE, "revision": revision });
            let page = self.call("kv/range", &range)?;
            revision = if revision == 0 { number(&page["header"]["revision"]) } else { revision };
            for pair in items(&page["kvs"]) {
                let key = bytes(&pair["key"]);
                if key < from {
                    return Err(self.failed(self.current.load(Relaxed), FOREIGN));
                }
                visit((key_of(pair), Some(bytes(&pair["value"]))));
                from = [&key[..], b"\0"].concat();
            }
            if page["more"] != true || items(&page["kvs"]).is_empty() {
                return Ok(Revision(revision));
            }
        }
    }

    /// Reports the changes under a prefix after `seen`, for some seconds or until `visit` returns
    /// false. Returns how far it came, or `None` if etcd no longer has that history.
    pub fn watch(
        &self,
        prefix: &str,
        mut seen: Revision,
        mut visit: impl FnMut(Change) -> bool,
    ) -> Result<Option<Revision>> {
        let range = json!({ "key": text(prefix), "range_end": end_of(prefix), "start_revision": seen.0.saturating_add(1) });
        let body = self.post("watch", &json!({ "create_request": range }), WATCH_LIFE)?;
        let mut lines =
            BufReader::new(body.into_with_config().limit(MOST_ANSWER_BYTES).reader()).split(b'\n');
        while let Some(Ok(line)) = lines.next() {
            let answer = &self.parse(&line)?["result"];
            // It has been compacted, or restored from a backup.
            if answer["canceled"] == true || number(&answer["header"]["revision"]) < seen.0 {
                *self.token.lock() = None;
                return Ok(None);
            }
            for event in items(&answer["events"]) {
                let value = (event["type"] != "DELETE").then(|| bytes(&event["kv"]["value"]));
                if !visit((key_of(&event["kv"]), value)) {
                    return Ok(None);
                }
                seen = seen.max(Revision(number(&event["kv"]["mod_revision"])));
            }
        }
        Ok(Some(seen))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::cluster::tests::scripted_agent;

    /// The input is the bodies of successive answers, with a zero byte between them.
    #[test]
    fn fuzz_etcd_replies() {
        let header = r#""header":{"revision":"7"}"#;
        let pair = r#"{"key":"YS9i","value":"Yw==","mod_revision":"6"}"#;
        let samples = [
            format!(r#"{{{header},"ID":"12","succeeded":true}}"#),
            format!(r#"{{{header},"kvs":[{pair}],"more":true}}{}{{{header}}}"#, '\0'),
            format!(r#"{{"result":{{{header},"TTL":"5","events":[{{"kv":{pair}}}]}}}}"#),
            format!(r#"{{"result":{{{header},"events":[{{"type":"DELETE","kv":{pair}}}]}}}}"#),
            format!(r#"{{"result":{{{header},"canceled":true}}}}"#),
            r#"{"error":{"message":"permission denied"}}"#.into(),
        ];
        let (agent, answers) = scripted_agent();
        let (urls, (current, login, token)) =
            (vec![Uri::from_static("http://127.0.0.1:1/")], Default::default());
        let etcd = Etcd { agent, urls, current, login, token };
        crate::fuzz::fuzz(&samples.each_ref().map(String::as_bytes), |input| {
            let answering = || {
                let answer = |body| ureq::http::Response::new(Body::builder().data(body));
                *answers.lock() = input.rsplit(|&byte| byte == 0).map(answer).collect();
                &etcd
            };
            // Keys that are put under a lease of zero never expire.
            assert_ne!(answering().grant(PATIENCE), Ok(Lease(0)));
            if let Err(error) = answering().renew(Lease(1)) {
                assert!(!error.0.contains(char::is_control), "{error:?}");
            }
            let mut keys = Vec::new();
            let listed = answering().list("a/", |(key, _)| keys.push(key));
            keys.retain(|key| !key.contains(char::REPLACEMENT_CHARACTER));
            // A listing that does not move on would never end.
            assert!(keys.is_sorted_by(|a, b| a < b), "{keys:?}");
            // A watch that goes back would bring old values back.
            let seen = listed.unwrap_or(Revision(5));
            let watched = answering().watch("a/", seen, |_| true);
            assert!(watched.ok().flatten().is_none_or(|next| next >= seen));
        });
    }
}
