//! An HTTP server on loopback that stands in for a media server. `routes` has its answers.

use std::collections::HashMap;
use std::io::{self, BufRead, BufReader, Read, Write};
use std::net::{SocketAddr, TcpListener};
use std::sync::Arc;
use std::thread;

use parking_lot::{Mutex, MutexGuard};
use rustls::pki_types::PrivatePkcs8KeyDer;
use rustls::{ServerConfig, ServerConnection, StreamOwned};

use super::routes::Catalog;
use crate::support::eventually;

/// The names of headers and parameters are in lower case.
#[derive(Clone, Debug)]
pub struct Request {
    pub method: String,
    /// As it was sent.
    pub target: String,
    pub query: HashMap<String, String>,
    pub headers: HashMap<String, String>,
    pub body: Vec<u8>,
}

impl Request {
    pub fn path(&self) -> &str {
        self.target.split('?').next().unwrap()
    }
}

/// What it does to every request that has a token.
#[derive(Clone)]
pub enum Trouble {
    Hangs,
    /// With this code and this header, and the request's headers as the body.
    Answers(u16, String),
    Floods,
}

pub struct State {
    pub catalog: Catalog,
    pub trouble: Option<Trouble>,
    pub requests: Vec<Request>,
}

pub struct StandIn {
    pub url: String,
    state: Arc<Mutex<State>>,
    listener: Arc<TcpListener>,
}

impl StandIn {
    pub fn start(catalog: Catalog) -> Self {
        Self::serve(catalog, None)
    }

    /// Also returns its certificate, in PEM.
    pub fn with_tls(catalog: Catalog) -> (Self, String) {
        let made = rcgen::generate_simple_self_signed(["127.0.0.1".into()]).unwrap();
        let key = PrivatePkcs8KeyDer::from(made.signing_key.serialize_der());
        #[allow(deprecated, reason = "it is what the daemon uses")]
        let cryptography = Arc::new(rustls::crypto::ring::default_provider());
        let config = ServerConfig::builder_with_provider(cryptography)
            .with_protocol_versions(&[&rustls::version::TLS13])
            .unwrap()
            .with_no_client_auth()
            .with_single_cert(vec![made.cert.der().clone()], key.into());
        (Self::serve(catalog, Some(config.unwrap().into())), made.cert.pem())
    }

    fn serve(catalog: Catalog, tls: Option<Arc<ServerConfig>>) -> Self {
        let listener = Arc::new(TcpListener::bind(SocketAddr::from(([127, 0, 0, 1], 0))).unwrap());
        let scheme = if tls.is_some() { "https" } else { "http" };
        let url = format!("{scheme}://{}", listener.local_addr().unwrap());
        let state = Arc::new(Mutex::new(State { catalog, trouble: None, requests: Vec::new() }));
        let (clients, shared) = (Arc::clone(&listener), Arc::clone(&state));
        thread::spawn(move || {
            for client in clients.incoming().map_while(Result::ok) {
                let (state, tls) = (Arc::clone(&shared), tls.clone());
                thread::spawn(move || match tls.map(|it| ServerConnection::new(it).unwrap()) {
                    Some(tls) => converse(StreamOwned::new(tls, client), &state),
                    None => converse(client, &state),
                });
            }
        });
        Self { url, state, listener }
    }

    pub fn state(&self) -> MutexGuard<'_, State> {
        self.state.lock()
    }

    /// Waits until the daemon has begun so many more polls.
    pub fn await_polls(&self, count: usize) {
        let begins = |it: &&Request| {
            it.path().starts_with("/Library/VirtualFolders") || it.path() == "/library/sections"
        };
        let polls = || self.state().requests.iter().filter(begins).count();
        let before = polls();
        eventually("more polls", || polls() >= before + count);
    }

    /// Refuses connections from now on.
    pub fn stop(&self) {
        let _ = rustix::net::shutdown(&self.listener, rustix::net::Shutdown::Both);
    }
}

impl Drop for StandIn {
    fn drop(&mut self) {
        self.stop();
    }
}

fn decode(text: &str) -> String {
    let text = text.replace('+', " ");
    let mut parts = text.split('%');
    let mut bytes = Vec::from(parts.next().unwrap());
    for part in parts {
        bytes.push(u8::from_str_radix(&part[..2], 16).unwrap());
        bytes.extend(part[2..].bytes());
    }
    String::from_utf8(bytes).unwrap()
}

fn read(client: &mut impl BufRead) -> Option<Request> {
    let mut lines = client.lines().map_while(Result::ok).take_while(|line| !line.is_empty());
    let first = lines.next()?;
    let (method, target) = first.strip_suffix(" HTTP/1.1")?.split_once(' ')?;
    let header = |line: String| line.split_once(": ").map(|it| (it.0.to_lowercase(), it.1.into()));
    let headers: HashMap<_, String> = lines.filter_map(header).collect();
    let pairs = target.split(['?', '&']).skip(1).filter_map(|pair| pair.split_once('='));
    let query = pairs.map(|(name, value)| (name.to_lowercase(), decode(value))).collect();
    let mut body = vec![0; headers.get("content-length").map_or(0, |it| it.parse().unwrap())];
    client.read_exact(&mut body).ok()?;
    Some(Request { method: method.into(), target: target.into(), query, headers, body })
}

fn converse(client: impl Read + Write, state: &Mutex<State>) -> io::Result<()> {
    let mut client = BufReader::new(client);
    let Some(request) = read(&mut client) else { return Ok(()) };
    let mut state = state.lock();
    state.requests.push(request.clone());
    let has_token = state.catalog.token_in(&request).is_some();
    let (code, header, body) = match state.trouble.clone().filter(|_| has_token) {
        None => {
            let (code, body) = state.catalog.answer(&request);
            (code, "Content-Type: application/json".into(), body)
        }
        Some(Trouble::Answers(code, header)) => (code, header, format!("{:?}", request.headers)),
        Some(Trouble::Floods) => (200, "Server: flood".into(), " ".repeat(5 << 20)),
        Some(Trouble::Hangs) => {
            drop(state);
            return client.read(&mut [0]).map(drop);
        }
    };
    drop(state);
    let head = format!("HTTP/1.1 {code} -\r\n{header}\r\nConnection: close\r\n");
    let reply = format!("{head}Content-Length: {}\r\n\r\n{body}", body.len());
    client.get_mut().write_all(reply.as_bytes())?;
    client.get_mut().flush()
}
