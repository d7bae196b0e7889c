//! A cluster's settings, and the checks that turn them into URLs and keys.

use std::fs::File;
use std::io::Read;
use std::net::SocketAddr;
use std::path::{Path, PathBuf};

use ureq::http::Uri;

use crate::text::printable;
use crate::units::{Bytes, MIB};

const ETCD_PORT: u16 = 2379;
/// A bundle of every public authority is a fifth of this.
const MOST_FILE_BYTES: u64 = MIB;

/// Settings for sharing the cache with other machines that serve the same library.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct ClusterConfig {
    /// The URLs of etcd's members, between commas. A path in the first names the cluster.
    pub etcd: String,
    /// A file with the secret that every node has.
    pub secret_file: PathBuf,
    /// Where to serve peers. `None` is any port, on the address from which etcd is reached.
    pub listen: Option<SocketAddr>,
    /// Where peers find that, as `HOST:PORT`, if it is somewhere else.
    pub address: Option<String>,
    /// What this node can serve in a second, for `spa`. The default is a gigabit.
    pub bandwidth: Bytes,
    /// PEM certificates to trust etcd by, in place of the system's.
    pub etcd_ca_file: Option<PathBuf>,
    /// A PEM certificate to show to etcd, and its key.
    pub etcd_identity: Option<(PathBuf, PathBuf)>,
    /// A user of etcd, and a file with its password.
    pub etcd_user: Option<(String, PathBuf)>,
}

/// Why a node cannot start. The message names the cause and the remedy.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub(crate) struct SettingsError(pub String);

/// The contents of a file that a flag names, without white space at its ends.
pub(super) fn read(path: &Path, flag: &str) -> Result<Vec<u8>, SettingsError> {
    let mut bytes = Vec::new();
    let read =
        File::open(path).and_then(|file| file.take(MOST_FILE_BYTES + 1).read_to_end(&mut bytes));
    let cause = match read {
        Err(error) => error.to_string(),
        Ok(len) if len as u64 > MOST_FILE_BYTES => format!("it is over {}", Bytes(MOST_FILE_BYTES)),
        Ok(_) if bytes.trim_ascii().is_empty() => "it is empty".into(),
        Ok(_) => return Ok(bytes.trim_ascii().into()),
    };
    Err(SettingsError(format!("cannot use {}: {cause}; give {flag} another file", printable(path))))
}

/// Where etcd is.
pub(super) struct Endpoints {
    pub urls: Vec<Uri>,
    /// What all of the cluster's keys start with.
    pub prefix: String,
}

impl ClusterConfig {
    /// The defaults, for this etcd and this secret.
    pub fn new(etcd: String, secret_file: PathBuf) -> Self {
        let (listen, address, etcd_ca_file, etcd_identity, etcd_user) = Default::default();
        let bandwidth = Bytes(125_000_000);
        Self {
            etcd,
            secret_file,
            listen,
            address,
            bandwidth,
            etcd_ca_file,
            etcd_identity,
            etcd_user,
        }
    }

    pub(super) fn endpoints(&self) -> Result<Endpoints, SettingsError> {
        if self.etcd.contains('@') {
            let remedy = "give them as --etcd-user and --etcd-password-file";
            return Err(SettingsError(format!(
                "every user can read a name and a password in --cluster; {remedy}"
            )));
        }
        let parse = |text: &str| {
            let url: Uri = text.trim().parse().ok()?;
            let scheme = url.scheme_str().filter(|it| ["http", "https"].contains(it))?;
            let (authority, host) = (url.authority()?, url.host().filter(|it| !it.is_empty())?);
            let port = if authority.as_str() == host { ETCD_PORT } else { authority.port_u16()? };
            Some((format!("{scheme}://{host}:{port}").parse::<Uri>().ok()?, url.path().to_owned()))
        };
        let parsed =
            self.etcd.split(',').map(parse).collect::<Option<Vec<_>>>().ok_or_else(|| {
                let given = printable(&self.etcd);
                SettingsError(format!(
                    "{given} is no URL of etcd; give --cluster one like http://nas:2379"
                ))
            })?;
        let is_plain = parsed.iter().any(|(url, _)| url.scheme_str() == Some("http"));
        if is_plain && (self.etcd_ca_file.is_some() || self.etcd_identity.is_some()) {
            return Err(SettingsError(
                "certificates for etcd need TLS; give --cluster https:// URLs".into(),
            ));
        }
        let name =
            Some(parsed[0].1.trim_matches('/')).filter(|it| !it.is_empty()).unwrap_or("default");
        let prefix = format!("reelfs/{name}/{}/", super::keys::FORMAT);
        Ok(Endpoints { urls: parsed.into_iter().map(|(url, _)| url).collect(), prefix })
    }
}
