//! `--http`: metrics, a health check and the status page, which change nothing, and webhooks.

mod guard;
mod history;
mod http;
mod metrics;
mod webhook;

use std::net::{Ipv4Addr, SocketAddr, TcpListener, ToSocketAddrs};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use anyhow::{Result, anyhow};
use clap::Args;
use reelfs::{Engine, Status, printable};
use serde_json::json;

use crate::media::{self, Webhooks};
use guard::Guard;
use history::History;
use http::{Request, Response};

#[derive(Args)]
#[group(id = "web")]
pub struct Flags {
    /// Serve a status page, /metrics and /health here; a bare port is on loopback
    #[arg(long, value_name = "ADDR")]
    http: Option<String>,
    /// A file that holds the token, which any address but loopback needs
    #[arg(long, value_name = "FILE", conflicts_with = "http_token")]
    http_token_file: Option<PathBuf>,
    /// The token itself; other users can see a flag, so set REELFS_HTTP_TOKEN
    #[arg(long, value_name = "TOKEN")]
    http_token: Option<String>,
    /// Another name that browsers or a proxy reach it by (repeatable)
    #[arg(long, value_name = "NAME", value_delimiter = ',')]
    http_host: Vec<String>,
    /// Refresh the folders that Sonarr and Radarr name at /webhook; it needs the token
    #[arg(long, requires = "http")]
    webhooks: bool,
}

pub struct Server {
    listener: TcpListener,
    guard: Guard,
    takes_webhooks: bool,
}

/// A server that has started.
#[derive(Clone)]
pub struct Listening {
    address: String,
    listener: Arc<TcpListener>,
}

impl Listening {
    /// The page's address, until it is stopped.
    pub fn address(&self) -> Option<String> {
        let is_listening = rustix::net::sockopt::socket_acceptconn(&self.listener) == Ok(true);
        is_listening.then(|| self.address.clone())
    }

    /// Frees the port at once, though the descriptor stays open.
    pub fn stop(&self) {
        let _ = rustix::net::shutdown(&self.listener, rustix::net::Shutdown::Both);
    }
}

fn resolve(given: &str) -> Result<SocketAddr> {
    if let Ok(port) = given.strip_prefix(':').unwrap_or(given).parse() {
        return Ok((Ipv4Addr::LOCALHOST, port).into());
    }
    let addresses = given.to_socket_addrs().into_iter().flatten();
    addresses.min_by_key(SocketAddr::is_ipv6).ok_or_else(|| {
        anyhow!(
            "--http {} is no address; give a port like 8600, or one like 0.0.0.0:8600",
            printable(given)
        )
    })
}

impl Server {
    /// Takes the address before anything is mounted, so that a refusal leaves nothing behind.
    pub fn bind(flags: &Flags) -> Result<Option<Self>> {
        let Some(given) = &flags.http else { return Ok(None) };
        let address = resolve(given)?;
        let guard = Guard::new(flags, given, address)?;
        let listener = TcpListener::bind(address).map_err(|error| {
            anyhow!("cannot listen on {address}: {error}; give --http another address or port")
        })?;
        Ok(Some(Self { listener, guard, takes_webhooks: flags.webhooks }))
    }

    pub fn start(
        self,
        engine: Engine,
        mountpoint: &Path,
        media: &media::Settings,
    ) -> Result<Listening> {
        let address = format!("http://{}/", self.listener.local_addr()?);
        let site = Site {
            history: History::start(engine.clone())?,
            webhooks: self.takes_webhooks.then(|| Webhooks::start(media, &engine)).transpose()?,
            engine,
            mountpoint: printable(mountpoint),
        };
        let listener = Arc::new(self.listener);
        http::serve(Arc::clone(&listener), move |request| {
            self.guard.refusal(request).unwrap_or_else(|| site.answer(request))
        })?;
        Ok(Listening { address, listener })
    }
}

struct Site {
    engine: Engine,
    history: History,
    webhooks: Option<Webhooks>,
    mountpoint: String,
}

impl Site {
    fn answer(&self, request: &mut Request) -> Response {
        const JSON: &str = "application/json";
        match request.path {
            "/webhook" => webhook::answer(self.webhooks.as_ref(), request).unwrap_or_else(|it| it),
            _ if !matches!(request.method, "GET" | "HEAD") => Response::wrong_method(
                "GET, HEAD",
                "this is read-only; use GET, or /webhook for a webhook",
            ),
            "/" => page(),
            "/metrics" => Response::ok(
                "text/plain; version=0.0.4; charset=utf-8",
                metrics::of(&self.engine.status(), &self.mountpoint),
            ),
            "/health" | "/healthz" => Response::ok(JSON, health(&self.engine.status())),
            "/status.json" => {
                let (status, titles, history) =
                    (self.engine.status(), self.engine.titles(), self.history.samples());
                let all = json!({ "mountpoint": self.mountpoint, "status": status, "titles": titles, "history": history });
                Response::ok(JSON, all.to_string())
            }
            _ => Response::refusal(
                "404 Not Found",
                "there are /, /metrics, /health and /status.json",
            ),
        }
    }
}

/// A mount whose origin is away still serves, and a restart would not help it.
fn health(status: &Status) -> String {
    let ssd = status.ssd.as_ref().map(|ssd| if ssd.healthy { "ok" } else { "resting" });
    let cluster = status.cluster.as_ref().map(|cluster| &*cluster.state);
    let is_well =
        [Some(&*status.origin.state), ssd, cluster].into_iter().flatten().all(|it| it == "ok");
    let state = if is_well { "ok" } else { "degraded" };
    let mut health = json!({ "status": state, "origin": status.origin.state, "ssd": ssd });
    cluster.inspect(|&state| health["cluster"] = state.into());
    health.to_string() + "\n"
}

fn page() -> Response {
    let nonce = format!("{:032x}", rand::random::<u128>());
    let style = format!("<style nonce=\"{nonce}\">{}</style>", include_str!("page.css"));
    let script =
        format!("<script type=\"module\" nonce=\"{nonce}\">{}</script>", include_str!("page.js"));
    let html = include_str!("page.html")
        .replace("<!-- style -->", &style)
        .replace("<!-- script -->", &script);
    let mut response = Response::ok("text/html; charset=utf-8", html);
    response.header = Some(format!(
        "Content-Security-Policy: default-src 'none'; script-src 'nonce-{nonce}'; style-src 'nonce-{nonce}'; \
         connect-src 'self'; img-src data:; base-uri 'none'; frame-ancestors 'none'"
    ));
    response
}
