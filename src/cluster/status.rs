//! What a node reports of its cluster. The field names are keys of `status --json`.

use serde::{Deserialize, Serialize};

/// This node's view of its cluster.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct ClusterStatus {
    /// Where peers find this node.
    pub address: String,
    /// `ok`, `joining`, or `no_etcd` while it goes on with the peers that it last knew.
    pub state: String,
    /// What is wrong with etcd.
    pub error: Option<String>,
    /// The coordinator's address.
    pub coordinator: Option<String>,
    /// Bytes served to peers.
    pub sent_bytes: u64,
    /// Bytes stored on the coordinator's orders.
    pub placed_bytes: u64,
    /// Requests that a peer was too slow with, so that another or the origin was asked.
    pub hedged_pages: u64,
    /// The other nodes, by address.
    pub peers: Vec<PeerStatus>,
}

/// Another node.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct PeerStatus {
    /// Where it serves.
    pub address: String,
    /// `ok`, `joining`, `slow`, `failing`, or `refused` if it has another secret.
    pub state: String,
    /// Why it is failing or refused.
    pub error: Option<String>,
    /// How many titles it lists.
    pub titles: u64,
    /// How much of them it has.
    pub held_bytes: u64,
    /// What it has sent here.
    pub received_bytes: u64,
    /// What each page takes of its link, once one has come.
    pub latency_seconds: Option<f64>,
}
