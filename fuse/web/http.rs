//! As much of HTTP as a browser and Prometheus need: one GET for each connection. Connections,
//! their time and their size are all bounded, so no client can cost the mount anything.

use std::io::{self, Read, Write};
use std::net::{Shutdown, TcpListener, TcpStream};
use std::sync::Arc;
use std::thread;
use std::time::{Duration, Instant};

use parking_lot::Mutex;

const MOST_CONNECTIONS: usize = 32;
const MOST_HEAD_BYTES: usize = 16 << 10;
const MOST_HEADERS: usize = 100;
/// For a whole request, and again for its response.
const PATIENCE: Duration = Duration::from_secs(5);

pub struct Request<'a> {
    /// Without its query.
    pub path: &'a str,
    headers: &'a [httparse::Header<'a>],
}

impl Request<'_> {
    /// `None` also if it comes twice.
    pub fn header(&self, name: &str) -> Option<&str> {
        let mut named = self.headers.iter().filter(|header| header.name.eq_ignore_ascii_case(name));
        str::from_utf8(named.next().filter(|_| named.next().is_none())?.value).ok()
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
        Self { status, ..Self::ok("text/plain; charset=utf-8", format!("{why}\n")) }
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

type Answer = dyn Fn(&Request) -> Response + Send + Sync;

/// Goes on until the listener is shut down.
pub fn serve(
    listener: Arc<TcpListener>,
    answer: impl Fn(&Request) -> Response + Send + Sync + 'static,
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

/// The response to what has come of a request, or `None` if more has to come.
pub(super) fn respond(head: &[u8], answer: impl Fn(&Request) -> Response) -> Option<Vec<u8>> {
    let mut headers = [httparse::EMPTY_HEADER; MOST_HEADERS];
    let mut parsed = httparse::Request::new(&mut headers);
    let response = match parsed.parse(head) {
        Ok(status) if status.is_partial() && head.len() < MOST_HEAD_BYTES => return None,
        Ok(status) if status.is_partial() => {
            Response::refusal("431 Request Header Fields Too Large", "send at most 16 KiB")
        }
        Err(error) => Response::refusal("400 Bad Request", &format!("this is not HTTP/1: {error}")),
        Ok(_) if !matches!(parsed.method, Some("GET" | "HEAD")) => Response {
            header: Some("Allow: GET, HEAD".into()),
            ..Response::refusal("405 Method Not Allowed", "this is read-only; use GET")
        },
        Ok(_) => {
            let path = parsed.path.and_then(|path| path.split('?').next()).unwrap_or_default();
            answer(&Request { path, headers: parsed.headers })
        }
    };
    Some(response.bytes(parsed.method != Some("HEAD")))
}

fn converse(mut client: &TcpStream, answer: &Answer) -> io::Result<()> {
    let (mut head, mut len, deadline) = (vec![0; MOST_HEAD_BYTES], 0, Instant::now() + PATIENCE);
    let response = loop {
        client.set_read_timeout(left(deadline)?)?;
        match client.read(&mut head[len..])? {
            0 => return Ok(()),
            read => len += read,
        }
        if let Some(response) = respond(&head[..len], answer) {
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
    while client.set_read_timeout(left(deadline)?).and_then(|()| client.read(&mut head))? > 0 {}
    Ok(())
}
