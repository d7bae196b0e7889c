//! The flags for a media server. They are checked, and their files read, before anything is mounted.

use std::fs::File;
use std::io::Read;
use std::path::{Component, Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, Result, anyhow, bail, ensure};
use clap::Args;
use crossbeam::channel::{Receiver, Sender, bounded};
use reelfs::printable;
use ureq::http::Uri;
use ureq::tls::{Certificate, PemItem, parse_pem};

use super::client::Client;
use super::foreign_path::ForeignPath;
use super::path_map::{PathMap, Rule};
use crate::cache_flags::duration;

/// It has no flag, since every user can see a command line.
pub const TOKEN_VARIABLE: &str = "REELFS_MEDIA_TOKEN";
const MOST_TOKEN_BYTES: usize = 4096;
const MOST_PEM_BYTES: u64 = 4 << 20;
const MOST_REFRESHED: usize = 1024;
const INTERVAL: Duration = Duration::from_secs(300);
/// A request may take as long as the interval, within these.
const PATIENCE: [Duration; 2] = [Duration::from_secs(3), Duration::from_secs(30)];

#[derive(Args)]
#[group(id = "media")]
#[command(next_help_heading = "Media server")]
pub struct Flags {
    /// Store what this Jellyfin, Emby or Plex expects to be played, and tell it of changes
    #[arg(long, value_name = "URL")]
    media_server: Option<String>,
    /// A file that holds its API key or token; or set REELFS_MEDIA_TOKEN
    #[arg(long, value_name = "FILE", requires = "media_server")]
    media_token_file: Option<PathBuf>,
    /// PEM certificates to trust it by [default: the system's]
    #[arg(long, value_name = "FILE", requires = "media_server")]
    media_ca_file: Option<PathBuf>,
    /// How often it is asked [default: 5m]
    #[arg(long, value_name = "DURATION", requires = "media_server", value_parser = interval)]
    media_interval: Option<Duration>,
    /// Do not have it scan the folders that change
    #[arg(long, requires = "media_server")]
    no_media_scans: bool,
    /// Which folder of the mount one of the server's, Sonarr's or Radarr's is, as in /tv=Series
    /// (repeatable) [default: worked out]
    #[arg(long, value_name = "THEIRS=OURS", value_delimiter = ',', value_parser = rule)]
    path_map: Vec<Rule>,
}

fn interval(text: &str) -> Result<Duration, String> {
    let allowed = Duration::from_millis(100)..=Duration::from_secs(24 * 3600);
    let interval = Some(duration(text)?).filter(|it| allowed.contains(it));
    interval.ok_or("give a duration from 100ms to 24h, like 5m".into())
}

fn rule(text: &str) -> Result<Rule, String> {
    let (theirs, ours) = text.split_once('=').ok_or("write two folders, like /tv=Series")?;
    let theirs = ForeignPath::parse(theirs).ok_or("the path before the = must be absolute")?;
    let names = Path::new(ours).components().filter(|it| *it != Component::CurDir);
    match names.clone().any(|it| it == Component::ParentDir) {
        true => Err("the folder after the = must have no .. in it".into()),
        false => Ok(Rule { theirs, ours: names.collect() }),
    }
}

pub struct Settings {
    pub(super) client: Option<Client>,
    pub(super) interval: Duration,
    pub(super) tells: bool,
    /// The folders that webhooks have named, on their way to the server. The engine cannot tell
    /// that one has changed if it never listed it before.
    pub(super) refreshed: (Sender<PathBuf>, Receiver<PathBuf>),
    rules: Vec<Rule>,
    /// This machine's paths of the whole library.
    own: Vec<PathBuf>,
}

impl Settings {
    /// `own` are the mount point and the origin, both as they were given and as they really are.
    pub fn new(flags: &Flags, own: [&Path; 4]) -> Result<Self> {
        let own = Vec::from_iter(own.into_iter().filter_map(|it| std::path::absolute(it).ok()));
        let rules =
            flags.path_map.iter().map(|rule| in_library(rule, &own)).collect::<Result<_>>()?;
        let interval = flags.media_interval.unwrap_or(INTERVAL);
        let client = flags.media_server.as_deref().map(|url| {
            let (url, patience) = (base_url(url)?, interval.clamp(PATIENCE[0], PATIENCE[1]));
            let roots = certificates(flags, url.starts_with("https:"))?;
            anyhow::Ok(Client::new(url, token(flags)?, &roots, patience))
        });
        Ok(Self {
            client: client.transpose()?,
            interval,
            tells: !flags.no_media_scans,
            refreshed: bounded(MOST_REFRESHED),
            rules,
            own,
        })
    }

    pub(super) fn path_map(&self) -> PathMap {
        PathMap::new(&self.rules, &self.own)
    }
}

fn in_library(Rule { theirs, ours }: &Rule, own: &[PathBuf]) -> Result<Rule> {
    let inside = own.iter().find_map(|top| ours.strip_prefix(top).ok());
    let Some(ours) = inside.or(ours.is_relative().then_some(ours)) else {
        bail!(
            "--path-map names {}, which is not in the mount; after the = give a folder from the \
             mount's top, or . for all of it",
            printable(ours)
        );
    };
    Ok(Rule { theirs: theirs.clone(), ours: ours.into() })
}

/// No refusal repeats the URL, which may have been pasted with a token in it.
fn base_url(text: &str) -> Result<String> {
    ensure!(
        !text.contains(['?', '@', '#']),
        "--media-server takes no user, query or fragment; give a URL like http://localhost:8096, \
         and the token in --media-token-file"
    );
    let url = text.parse::<Uri>().ok().filter(|url| {
        matches!(url.scheme_str(), Some("http" | "https"))
            && url.host().is_some_and(|it| !it.is_empty())
    });
    let url = url.context("--media-server is no URL; give one like http://localhost:8096")?;
    Ok(url.to_string().trim_end_matches('/').into())
}

fn read(path: &Path, most: u64) -> std::io::Result<Vec<u8>> {
    let mut bytes = Vec::new();
    File::open(path)?.take(most).read_to_end(&mut bytes).map(|_| bytes)
}

fn token(flags: &Flags) -> Result<String> {
    let bytes = match (&flags.media_token_file, std::env::var_os(TOKEN_VARIABLE)) {
        // The path is not repeated, as it may be the token itself.
        (Some(path), _) => read(path, 2 * MOST_TOKEN_BYTES as u64).map_err(|error| {
            anyhow!("cannot read --media-token-file: {error}; name a file that holds the token")
        })?,
        (None, Some(token)) if !token.is_empty() => token.into_encoded_bytes(),
        _ => {
            bail!("--media-server needs a token; give --media-token-file, or set {TOKEN_VARIABLE}")
        }
    };
    let text = String::from_utf8_lossy(&bytes);
    let token = text.trim_start_matches('\u{feff}').trim();
    ensure!(
        (1..=MOST_TOKEN_BYTES).contains(&token.len())
            && token.bytes().all(|it| it.is_ascii_graphic() && !b"\",".contains(&it)),
        "the media server's token is empty or not one word; give the key alone, with no quotes"
    );
    Ok(token.into())
}

fn certificates(flags: &Flags, is_needed: bool) -> Result<Vec<Certificate<'static>>> {
    let Some(path) = &flags.media_ca_file else {
        let system = is_needed.then(|| rustls_native_certs::load_native_certs().certs);
        return Ok(system
            .iter()
            .flatten()
            .map(|der| Certificate::from_der(der).to_owned())
            .collect());
    };
    ensure!(is_needed, "--media-ca-file is of no use without TLS; give an https:// URL");
    let remedy = "give --media-ca-file a certificate in PEM";
    let pem = read(path, MOST_PEM_BYTES)
        .map_err(|error| anyhow!("cannot read {}: {error}; {remedy}", printable(path)))?;
    let found =
        Vec::from_iter(parse_pem(&pem).map_while(Result::ok).filter_map(|item| match item {
            PemItem::Certificate(certificate) => Some(certificate),
            _ => None,
        }));
    ensure!(!found.is_empty(), "{} holds no certificate; {remedy}", printable(path));
    Ok(found)
}
