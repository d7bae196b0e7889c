//! Requests to the media server, each bounded in time and size.
//!
//! The token goes in a header, to the given URL alone. No type that holds it is `Debug`, and no
//! failure quotes a reply, which might repeat it.

use std::sync::Arc;
use std::time::Duration;

use serde::de::DeserializeOwned;
use ureq::config::Config;
use ureq::http::Response;
use ureq::tls::{Certificate, RootCerts, TlsConfig};
use ureq::{Agent, Body, RequestBuilder};

const MOST_REPLY_BYTES: u64 = 4 << 20;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    Jellyfin,
    Emby,
    Plex,
}

/// Each message is a cause and a remedy.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Failure {
    #[error("{0}; check that it runs, and --media-server")]
    Unreachable(String),
    #[error("it did not answer in time; check that it is not overloaded, and --media-server")]
    TimedOut,
    #[error("{0}; use the name that its certificate has, and name the issuer in --media-ca-file")]
    Certificate(String),
    #[error("it answered {0}{remedy}", remedy = remedy(*.0))]
    Status(u16),
    #[error("its reply is longer than 4 MiB; check --media-server")]
    TooLong,
    #[error("its reply is not that of Jellyfin, Emby or Plex; check --media-server")]
    Foreign,
}

fn remedy(status: u16) -> &'static str {
    match status {
        300..=399 => ", a redirect, which is not followed; give --media-server the final URL",
        401 | 403 => {
            " and refuses the token; mount again with an API key, or for Plex its owner's token"
        }
        500.. => "; wait until it has started, or see its log",
        _ => "; check --media-server, which needs the server's base URL if it has one",
    }
}

pub type Result<T> = std::result::Result<T, Failure>;
pub type Query<'a> = &'a [(&'a str, &'a str)];

pub struct Client {
    agent: Agent,
    /// With no slash at its end.
    pub url: String,
    token: String,
    /// For one request.
    pub patience: Duration,
    /// The token is not sent until this is known.
    pub kind: Option<Kind>,
}

impl Client {
    pub fn new(
        url: String,
        token: String,
        roots: &[Certificate<'static>],
        patience: Duration,
    ) -> Self {
        #[allow(
            deprecated,
            reason = "ring has no post-quantum key exchange, but builds in seconds"
        )]
        let cryptography = Arc::new(rustls::crypto::ring::default_provider());
        let tls = TlsConfig::builder()
            .unversioned_rustls_crypto_provider(cryptography)
            .root_certs(RootCerts::new_with_certs(roots));
        let config = Config::builder()
            .tls_config(tls.build())
            // A proxy or a redirect would take the token elsewhere.
            .proxy(None)
            .max_redirects(0)
            .http_status_as_error(false)
            .user_agent(concat!("reelfs/", env!("CARGO_PKG_VERSION")))
            .timeout_global(Some(patience));
        Self { agent: config.build().into(), url, token, patience, kind: None }
    }

    pub fn get<T: DeserializeOwned>(&self, path: &str, query: Query) -> Result<T> {
        serde_json::from_slice(&self.fetch(path, query)?).map_err(|_| Failure::Foreign)
    }

    pub fn fetch(&self, path: &str, query: Query) -> Result<Vec<u8>> {
        let request = self.agent.get(format!("{}{path}", self.url));
        read(self.prepare(request).query_pairs(query.iter().copied()).call())
    }

    pub fn post(&self, path: &str, body: &serde_json::Value) -> Result<()> {
        let request = self.prepare(self.agent.post(format!("{}{path}", self.url)));
        read(request.content_type("application/json").send(body.to_string())).map(drop)
    }

    fn prepare<B>(&self, request: RequestBuilder<B>) -> RequestBuilder<B> {
        let (request, token) = (request.header("Accept", "application/json"), &self.token);
        match self.kind {
            None => request,
            Some(Kind::Jellyfin) => {
                request.header("Authorization", format!("MediaBrowser Token=\"{token}\""))
            }
            Some(Kind::Emby) => request.header("X-Emby-Token", token),
            Some(Kind::Plex) => request.header("X-Plex-Token", token),
        }
    }
}

fn read(sent: std::result::Result<Response<Body>, ureq::Error>) -> Result<Vec<u8>> {
    let response = sent.map_err(failure)?;
    if !response.status().is_success() {
        return Err(Failure::Status(response.status().as_u16()));
    }
    let body = response.into_body().into_with_config();
    body.limit(MOST_REPLY_BYTES).read_to_vec().map_err(failure)
}

fn failure(error: ureq::Error) -> Failure {
    use ureq::Error::*;
    let cause = match error {
        Timeout(_) => return Failure::TimedOut,
        BodyExceedsLimit(_) => return Failure::TooLong,
        Io(error) => error.to_string(),
        Rustls(_) | Tls(_) | HostNotFound | ConnectionFailed => error.to_string(),
        _ => return Failure::Foreign,
    };
    match cause.contains("certificate") {
        // What follows may hold the time, and would make each failure a new one.
        true => Failure::Certificate(cause.splitn(3, ": ").take(2).collect::<Vec<_>>().join(": ")),
        false => Failure::Unreachable(cause),
    }
}
