//! The flags that make a mount a node of a cluster.

use std::net::{SocketAddr, ToSocketAddrs};
use std::path::PathBuf;

use clap::Args;
use reelfs::{Bytes, ClusterConfig};

use super::absolute;
use crate::cache_flags::rate;

#[derive(Args)]
#[command(next_help_heading = "Cluster")]
pub struct ClusterFlags {
    /// Share the cache with the other nodes that use this etcd; give it once for each member
    #[arg(long, value_name = "ETCD_URL", requires = "cluster_secret_file")]
    cluster: Vec<String>,
    /// A file with the secret that all nodes have
    #[arg(long, value_name = "FILE", requires = "cluster", value_parser = absolute())]
    cluster_secret_file: Option<PathBuf>,
    /// Where to serve peers [default: any port, on the address from which etcd is reached]
    #[arg(long, value_name = "ADDR", requires = "cluster", value_parser = listen)]
    peer_listen: Option<SocketAddr>,
    /// Where peers find that, if it is somewhere else
    #[arg(long, value_name = "HOST:PORT", requires = "peer_listen")]
    peer_address: Option<String>,
    /// What this node can serve in a second, for --ssd-policy spa [default: 125MB]
    #[arg(long, value_name = "SIZE", requires = "cluster", value_parser = rate)]
    peer_bandwidth: Option<Bytes>,
    /// PEM certificates to trust etcd by [default: the system's]
    #[arg(long, value_name = "FILE", requires = "cluster", value_parser = absolute())]
    etcd_ca_file: Option<PathBuf>,
    /// A PEM certificate to show to etcd
    #[arg(long, value_name = "FILE", requires_all = ["cluster", "etcd_key_file"], value_parser = absolute())]
    etcd_cert_file: Option<PathBuf>,
    /// Its key
    #[arg(long, value_name = "FILE", requires = "etcd_cert_file", value_parser = absolute())]
    etcd_key_file: Option<PathBuf>,
    /// A user to log in to etcd as
    #[arg(long, value_name = "NAME", requires_all = ["cluster", "etcd_password_file"])]
    etcd_user: Option<String>,
    /// A file with that user's password
    #[arg(long, value_name = "FILE", requires = "etcd_user", value_parser = absolute())]
    etcd_password_file: Option<PathBuf>,
}

/// A bare port is on every address, since peers are other machines.
fn listen(text: &str) -> Result<SocketAddr, String> {
    let port = text.trim_start_matches(':').parse().ok().map(|port| ([0; 4], port).into());
    let found = port.or_else(|| text.to_socket_addrs().ok()?.next());
    found.ok_or_else(|| "write a port, or an address and a port, like 192.168.1.5:7600".into())
}

impl ClusterFlags {
    pub fn config(&self) -> Option<ClusterConfig> {
        let mut config =
            ClusterConfig::new(self.cluster.join(","), self.cluster_secret_file.clone()?);
        (config.listen, config.address) = (self.peer_listen, self.peer_address.clone());
        config.bandwidth = self.peer_bandwidth.unwrap_or(config.bandwidth);
        config.etcd_ca_file = self.etcd_ca_file.clone();
        config.etcd_identity = self.etcd_cert_file.clone().zip(self.etcd_key_file.clone());
        config.etcd_user = self.etcd_user.clone().zip(self.etcd_password_file.clone());
        Some(config)
    }
}
