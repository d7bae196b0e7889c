//! Serves what is cached here to peers: ranges of HTTP/1.1, over TLS in which the client has
//! proved the secret. Connections, their time and their memory are bounded.

use std::collections::VecDeque;
use std::io::{self, BufRead, BufReader, Read, Write};
use std::net::{Shutdown, TcpListener, TcpStream};
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::thread;
use std::time::Duration;

use crossbeam::channel::{Receiver, Sender, bounded};
use parking_lot::Mutex;
use rustls::{ServerConfig, ServerConnection, StreamOwned};

use super::agent::{IDLE_LIFE, PATIENCE};
use super::transfer::{CHECKSUM, GREETING, MOST_BYTES, checksum, tag_in};
use crate::policy::network::Tag;

/// Of those that have not proved the secret yet, and of those that have. The oldest gives way.
const MOST_CONNECTIONS: [usize; 2] = [64, 256];
/// Answers that are in memory at once, and how long another waits for its turn.
const MOST_ANSWERS: usize = 32;
const TURN_WAIT: Duration = Duration::from_millis(200);
const MOST_HEAD_BYTES: u64 = 4 << 10;

/// Gives those bytes of the title if they are cached, and its size.
type Reader = dyn Fn(Tag, &Range<u64>) -> Option<(Vec<u8>, u64)> + Send + Sync;

pub(super) struct Server {
    pub sent_bytes: AtomicU64,
    listener: TcpListener,
    tls: Arc<ServerConfig>,
    /// As in [`MOST_CONNECTIONS`], the least lately used first.
    connections: Mutex<[VecDeque<Arc<TcpStream>>; 2]>,
    turns: (Sender<()>, Receiver<()>),
    is_stopped: AtomicBool,
}

#[derive(Debug, PartialEq)]
pub(super) enum Request {
    Greeting,
    Range(Tag, Range<u64>),
}

/// The error is a status.
pub(super) fn parse(head: &[u8]) -> Result<Request, &'static str> {
    const UNSATISFIABLE: &str = "416 Range Not Satisfiable";
    let mut headers = [httparse::EMPTY_HEADER; 16];
    let mut request = httparse::Request::new(&mut headers);
    match (request.parse(head), request.method, request.path) {
        (Ok(httparse::Status::Complete(_)), Some("GET"), Some(GREETING)) => Ok(Request::Greeting),
        (Ok(httparse::Status::Complete(_)), Some("GET"), Some(path)) => {
            let tag = tag_in(path).ok_or("404 Not Found")?;
            let range = request.headers.iter().find(|it| it.name.eq_ignore_ascii_case("range"));
            let range = range.and_then(|it| str::from_utf8(it.value).ok()).ok_or(UNSATISFIABLE)?;
            let ranges = http_range_header::parse_range_header(range).ok();
            match ranges.and_then(|it| it.validate(i64::MAX as u64).ok()).as_deref() {
                Some([one]) if one.end() - one.start() < MOST_BYTES => {
                    Ok(Request::Range(tag, *one.start()..one.end() + 1))
                }
                _ => Err(UNSATISFIABLE),
            }
        }
        _ => Err("400 Bad Request"),
    }
}

impl Server {
    pub fn new(listener: TcpListener, tls: Arc<ServerConfig>) -> Arc<Self> {
        let (sent_bytes, connections, is_stopped) = Default::default();
        Arc::new(Self {
            sent_bytes,
            listener,
            tls,
            connections,
            turns: bounded(MOST_ANSWERS),
            is_stopped,
        })
    }

    /// Returns once it is stopped.
    pub fn run(self: &Arc<Self>, reader: Arc<Reader>) {
        for client in self.listener.incoming().take_while(|_| !self.is_stopped.load(Relaxed)) {
            let Ok(client) = client.map(Arc::new) else {
                thread::sleep(TURN_WAIT);
                continue;
            };
            self.file(&client, Some(0));
            let (server, reader, own) =
                (Arc::clone(self), Arc::clone(&reader), Arc::clone(&client));
            let serve = move || {
                let _ = server.converse(&own, &*reader);
                server.file(&own, None);
            };
            if crate::threads::spawn("peer-serve", serve).is_err() {
                self.file(&client, None);
            }
        }
    }

    pub fn stop(&self) {
        self.is_stopped.store(true, Relaxed);
        let _ = rustix::net::shutdown(&self.listener, rustix::net::Shutdown::Both);
        self.connections.lock().iter().flatten().for_each(|it| _ = it.shutdown(Shutdown::Both));
    }

    /// Moves a connection to the end of one list, or out of both.
    fn file(&self, client: &Arc<TcpStream>, under: Option<usize>) {
        let mut lists = self.connections.lock();
        lists.iter_mut().for_each(|list| list.retain(|other| !Arc::ptr_eq(other, client)));
        if let Some(kind) = under {
            lists[kind].push_back(Arc::clone(client));
            let oldest =
                (lists[kind].len() > MOST_CONNECTIONS[kind]).then(|| lists[kind].pop_front());
            oldest.flatten().map(|it| it.shutdown(Shutdown::Both));
        }
    }

    fn converse(&self, client: &Arc<TcpStream>, reader: &Reader) -> io::Result<()> {
        client.set_nodelay(true)?;
        client.set_write_timeout(Some(PATIENCE))?;
        // The client gives up an idle connection first, so that no request meets its closing.
        client.set_read_timeout(Some(IDLE_LIFE + PATIENCE))?;
        let tls = ServerConnection::new(Arc::clone(&self.tls)).map_err(io::Error::other)?;
        let mut stream = BufReader::new(StreamOwned::new(tls, &**client));
        while !self.is_stopped.load(Relaxed) {
            let (mut head, mut lines) = (Vec::new(), stream.by_ref().take(MOST_HEAD_BYTES));
            while !head.ends_with(b"\r\n\r\n") {
                if lines.read_until(b'\n', &mut head)? == 0 {
                    return Ok(());
                }
            }
            self.file(client, Some(1));
            match parse(&head) {
                Ok(Request::Range(tag, bytes))
                    if self.turns.0.send_timeout((), TURN_WAIT).is_ok() =>
                {
                    let sent = self.send(stream.get_mut(), tag, &bytes, reader(tag, &bytes));
                    let _ = self.turns.1.recv();
                    sent?;
                }
                Ok(Request::Range(..)) => answer(stream.get_mut(), "503 Service Unavailable", &[])?,
                Ok(Request::Greeting) => answer(stream.get_mut(), "200 OK", &[])?,
                Err(status) => return answer(stream.get_mut(), status, &[]),
            }
        }
        Ok(())
    }

    pub(super) fn send(
        &self,
        out: &mut impl Write,
        tag: Tag,
        bytes: &Range<u64>,
        found: Option<(Vec<u8>, u64)>,
    ) -> io::Result<()> {
        let Some((data, size)) = found else { return answer(out, "404 Not Found", &[]) };
        let (sum, (first, last)) = (checksum(tag, bytes, &data), (bytes.start, bytes.end - 1));
        self.sent_bytes.fetch_add(data.len() as u64, Relaxed);
        let head = format!(
            "206 Partial Content\r\nContent-Range: bytes {first}-{last}/{size}\r\n{CHECKSUM}: {sum}"
        );
        answer(out, &head, &data)
    }
}

/// `head` is a status and any headers.
fn answer(out: &mut impl Write, head: &str, body: &[u8]) -> io::Result<()> {
    out.write_all(format!("HTTP/1.1 {head}\r\nContent-Length: {}\r\n\r\n", body.len()).as_bytes())?;
    out.write_all(body).and_then(|()| out.flush())
}
