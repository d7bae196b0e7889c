//! As much of HTTP as a browser, Prometheus and a webhook need: one request for each connection.
//! Connections, their time and their size are all bounded, so no client can cost the mount anything.

use std::io::{self, Read, Write};
use std::net::{Shutdown, TcpListener, TcpStream};
use std::sync::Arc;
use std::thread;
use std::time::{Duration, Instant};

use httparse::Status::{Complete, Partial};
use parking_lot::Mutex;

const MOST_CONNECTIONS: usize = 32;
const MOST_HEAD_BYTES: usize = 16 << 10;
const MOST_HEADERS: usize = 100;
/// Renaming a long series names every episode.
const MOST_BODY_BYTES: u64 = 4 << 20;
/// For a whole request, and again for its response.
const PATIENCE: Duration = Duration::from_secs(5);

pub const TEXT: &str = "text/plain; charset=utf-8";

pub struct Request<'a> {
    pub method: &'a str,
    /// Without its query.
    pub path: &'a str,
    headers: &'a [httparse::Header<'a>],
    /// What follows the head.
    rest: &'a mut dyn Read,
}

impl Request<'_> {
    /// `None` also if it comes twice.
    pub fn header(&self, name: &str) -> Option<&str> {
        let mut named = self.headers.iter().filter(|header| header.name.eq_ignore_ascii_case(name));
        str::from_utf8(named.next().filter(|_| named.next().is_none())?.value).ok()
    }

    /// It is read only now, so a client without the token cannot make the daemon hold one.
    pub fn body(&mut self) -> Result<Vec<u8>, Response> {
        let len = self.header("content-length").and_then(|it| it.trim().parse::<u64>().ok());
        let len = match len.filter(|_| self.header("transfer-encoding").is_none()) {
            Some(len @ ..=MOST_BODY_BYTES) => len,
            Some(_) => {
                return Err(Response::refusal("413 Content Too Large", "send at most 4 MiB"));
            }
            None => {
                return Err(Response::refusal("411 Length Required", "send one Content-Length"));
            }
        };
        let mut body = Vec::new();
        match (&mut self.rest).take(len).read_to_end(&mut body) {
            Ok(read) if read as u64 == len => Ok(body),
            _ => Err(Response::refusal("400 Bad Request", "the body is shorter than its length")),
        }
    }
}

pub struct Response {
    status: &'static str,
    kind: &'static str,
    body: String,
    /// One more, as `Name: value`.
    pub header: Option<String>,
}

impl Response {
    pub fn ok(kind: &'static str, body: String) -> Self {
        Self { status: "200 OK", kind, body, header: None }
    }

    pub fn refusal(status: &'static str, why: &str) -> Self {
        Self { status, ..Self::ok(TEXT, format!("{why}\n")) }
    }

    pub fn accepted(body: String) -> Self {
        Self { status: "202 Accepted", ..Self::ok(TEXT, body) }
    }

    pub fn wrong_method(allowed: &str, why: &str) -> Self {
        let header = Some(format!("Allow: {allowed}"));
        Self { header, ..Self::refusal("405 Method Not Allowed", why) }
    }

    fn bytes(self, has_body: bool) -> Vec<u8> {
        let Self { status, kind, body, header } = self;
        let (len, header) = (body.len(), header.map_or(String::new(), |header| header + "\r\n"));
        let head = format!(
            "HTTP/1.1 {status}\r\nContent-Type: {kind}\r\nContent-Length: {len}\r\nConnection: close\r\n\
             Cache-Control: no-store\r\nX-Content-Type-Options: nosniff\r\n{header}\r\n"
        );
        (head + if has_body { &body } else { "" }).into()
    }
}

type Answer = dyn Fn(&mut Request) -> Response + Send + Sync;

/// Goes on until the listener is shut down.
pub fn serve(
    listener: Arc<TcpListener>,
    answer: impl Fn(&mut Request) -> Response + Send + Sync + 'static,
) -> io::Result<()> {
    let (answer, open) = (Arc::new(answer), Arc::new(Mutex::new(Vec::<Arc<TcpStream>>::new())));
    let accept = move || {
        let is_shut_down = |error: &io::Error| error.kind() == io::ErrorKind::InvalidInput;
        for client in listener.incoming().take_while(|it| !it.as_ref().is_err_and(is_shut_down)) {
            let Ok(client) = client.map(Arc::new) else {
                // Out of descriptors, most likely. Trying again at once would spin.
                thread::sleep(Duration::from_millis(100));
                continue;
            };
            // The oldest gives way, so that idle connections cannot shut others out.
            while let Some(oldest) =
                { open.lock().get(..MOST_CONNECTIONS).map(|all| Arc::clone(&all[0])) }
            {
                let _ = oldest.shutdown(Shutdown::Both);
                thread::sleep(Duration::from_millis(1));
            }
            let mut all = open.lock();
            let (answer, open, own) = (Arc::clone(&answer), Arc::clone(&open), Arc::clone(&client));
            let converse = move || {
                let _ = converse(&own, &*answer);
                open.lock().retain(|other| !Arc::ptr_eq(other, &own));
            };
            all.extend(
                thread::Builder::new().name("http".into()).spawn(converse).ok().map(|_| client),
            );
        }
    };
    thread::Builder::new().name("http".into()).spawn(accept).map(drop)
}

fn left(deadline: Instant) -> io::Result<Option<Duration>> {
    deadline.checked_duration_since(Instant::now()).map(Some).ok_or(io::ErrorKind::TimedOut.into())
}

/// A connection that can be read until a deadline.
struct Timed<'a>(&'a TcpStream, Instant);

impl Read for Timed<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.0.set_read_timeout(left(self.1)?)?;
        self.0.read(buffer)
    }
}

/// The response to what has come of a request, or `None` if more of its head has to come. A body
/// goes on in `more`.
pub(super) fn respond(
    head: &[u8],
    more: &mut dyn Read,
    answer: impl Fn(&mut Request) -> Response,
) -> Option<Vec<u8>> {
    let mut headers = [httparse::EMPTY_HEADER; MOST_HEADERS];
    let mut parsed = httparse::Request::new(&mut headers);
    let response = match parsed.parse(head) {
        Ok(Partial) if head.len() < MOST_HEAD_BYTES => return None,
        Ok(Partial) => {
            Response::refusal("431 Request Header Fields Too Large", "send at most 16 KiB")
        }
        Err(error) => Response::refusal("400 Bad Request", &format!("this is not HTTP/1: {error}")),
        Ok(Complete(len)) => {
            let path = parsed.path.and_then(|path| path.split('?').next()).unwrap_or_default();
            let (method, mut rest) = (parsed.method.unwrap_or_default(), head[len..].chain(more));
            answer(&mut Request { method, path, headers: parsed.headers, rest: &mut rest })
        }
    };
    Some(response.bytes(parsed.method != Some("HEAD")))
}

fn converse(mut client: &TcpStream, answer: &Answer) -> io::Result<()> {
    let (mut head, mut len) = (vec![0; MOST_HEAD_BYTES], 0);
    let mut request = Timed(client, Instant::now() + PATIENCE);
    let response = loop {
        match request.read(&mut head[len..])? {
            0 => return Ok(()),
            read => len += read,
        }
        if let Some(response) = respond(&head[..len], &mut request, answer) {
            break response;
        }
    };
    let (mut rest, deadline) = (&response[..], Instant::now() + PATIENCE);
    while !rest.is_empty() {
        client.set_write_timeout(left(deadline)?)?;
        rest = &rest[client.write(rest)?..];
    }
    // Closing with some of the request unread would reset the connection, and lose the response.
    client.shutdown(Shutdown::Write)?;
    while Timed(client, deadline).read(&mut head)? > 0 {}
    Ok(())
}
