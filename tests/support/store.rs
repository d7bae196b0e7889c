//! A cloud store on loopback: an HTTP server of one folder, for rclone's `http` remote. Each request for
//! a file's bytes waits, and then streams at a fixed speed.

use std::fs::{self, File};
use std::io::{self, BufRead, BufReader, Write};
use std::net::{SocketAddr, TcpListener, TcpStream};
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::thread;
use std::time::{Duration, Instant};

use super::{Daemon, KIB, Sandbox};

const WAIT: Duration = Duration::from_millis(150);
const BYTES_A_SECOND: f64 = 30e6;
const CHUNK_BYTES: u64 = 128 * KIB;
/// A stream that has fallen further behind than this does not catch up.
const CREDIT: Duration = Duration::from_millis(10);
/// The flags of docs/recipes.md.
pub const RECIPE: &str = "--vfs-cache-mode writes --buffer-size 0";

pub struct Store {
    address: SocketAddr,
    listener: Arc<TcpListener>,
    requests: Arc<AtomicU64>,
}

impl Store {
    /// It serves the files in `folder`, whose names must need no escaping.
    pub fn start(folder: &Path) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let (address, listener) = (listener.local_addr().unwrap(), Arc::new(listener));
        let store = Self { address, listener: Arc::clone(&listener), requests: Arc::default() };
        let shared = Arc::new((folder.to_owned(), Arc::clone(&store.requests)));
        thread::spawn(move || {
            for client in listener.incoming().map_while(Result::ok) {
                let shared = Arc::clone(&shared);
                thread::spawn(move || while answer(&client, &shared).is_ok() {});
            }
        });
        store
    }

    /// Those for the bytes of files, so far.
    pub fn requests(&self) -> u64 {
        self.requests.load(Relaxed)
    }

    /// Mounts it with this build of rclone, on a new folder.
    pub fn mount(&self, (sandbox, name): (&Sandbox, &str), rclone: &str, flags: &str) -> Daemon {
        let (point, mut command) = (sandbox.folder(name), Command::new(rclone));
        command.args(["mount", ":http:", "--http-url", &format!("http://{}", self.address)]);
        command.arg(&point).args(flags.split_whitespace()).env("NO_PROXY", "127.0.0.1");
        command.arg("--config").arg(sandbox.path("rclone.conf"));
        command.arg("--cache-dir").arg(sandbox.path(&format!("{name}-cache")));
        Daemon::start(command.stderr(Stdio::null()), &point)
    }
}

impl Drop for Store {
    fn drop(&mut self) {
        let _ = rustix::net::shutdown(&*self.listener, rustix::net::Shutdown::Both);
    }
}

fn answer(
    mut client: &TcpStream,
    (folder, requests): &(PathBuf, Arc<AtomicU64>),
) -> io::Result<()> {
    client.set_nodelay(true)?;
    let head = BufReader::new(client).lines().map_while(Result::ok).take_while(|it| !it.is_empty());
    let head = Vec::from_iter(head);
    let (method, rest) =
        head.first().and_then(|it| it.split_once(" /")).ok_or(io::ErrorKind::UnexpectedEof)?;
    let name = rest.split(' ').next().unwrap_or_default();
    if name.is_empty() {
        let names = fs::read_dir(folder)?.flatten().map(|it| it.file_name());
        let page = String::from_iter(names.map(|it| format!("<a href=\"{}\">x</a>", it.display())));
        let len = page.len();
        return write!(
            client,
            "HTTP/1.1 200 OK\r\nContent-Type: text/html\r\nContent-Length: {len}\r\n\r\n{page}"
        );
    }
    let Ok(file) = File::open(folder.join(name)) else {
        return write!(client, "HTTP/1.1 404 Not Found\r\nContent-Length: 0\r\n\r\n");
    };
    let size = file.metadata()?.len();
    let range = head.iter().find_map(|it| it.strip_prefix("Range: bytes=")?.split_once('-'));
    let (start, end) = range.map_or((0, size), |(first, last)| {
        (first.parse().unwrap_or(0), last.parse().map_or(size, |last: u64| size.min(last + 1)))
    });
    let status = range.map_or("200 OK".into(), |_| {
        format!("206 Partial Content\r\nContent-Range: bytes {start}-{}/{size}", end - 1)
    });
    if method == "GET" {
        requests.fetch_add(1, Relaxed);
        thread::sleep(WAIT);
    }
    let (len, modified) = (end - start, "Last-Modified: Sun, 09 Sep 2001 01:46:40 GMT");
    client.write_all(
        format!("HTTP/1.1 {status}\r\n{modified}\r\nContent-Length: {len}\r\n\r\n").as_bytes(),
    )?;
    let (mut due, mut buffer) = (Instant::now(), vec![0; CHUNK_BYTES as usize]);
    for offset in (start..end).step_by(CHUNK_BYTES as usize).filter(|_| method == "GET") {
        let chunk = &mut buffer[..CHUNK_BYTES.min(end - offset) as usize];
        due = due.max(Instant::now() - CREDIT)
            + Duration::from_secs_f64(chunk.len() as f64 / BYTES_A_SECOND);
        file.read_exact_at(chunk, offset)?;
        thread::sleep(due.saturating_duration_since(Instant::now()));
        client.write_all(chunk)?;
    }
    Ok(())
}
