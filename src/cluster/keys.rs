//! What the cluster keeps in etcd, and under which keys. See docs/formats.md.

use std::time::SystemTime;

use serde::{Deserialize, Serialize};
use twox_hash::XxHash3_64;

use super::secret::{Secret, Veil};
use crate::policy::network::{SiteId, Wish};
use crate::policy::ssd::Name;

/// Of the keys, their values and the transfers. Nodes of other formats do not see each other.
pub(super) const FORMAT: u32 = 1;
/// Of a report or an order. etcd takes requests of 1.5 MiB by default.
pub(super) const MOST_VALUE_BYTES: usize = 1 << 20;

pub(super) fn site_of(address: &str) -> SiteId {
    SiteId(XxHash3_64::oneshot(address.as_bytes()))
}

/// A key that every node follows.
#[derive(Clone, Debug, PartialEq)]
pub(super) enum Key {
    /// By its address. Its value is the fingerprint of its secret, and the only one not sealed.
    Member(String),
    /// A [`Holding`](crate::policy::network::Holding).
    Title(SiteId, Name),
    /// Its address.
    Coordinator,
    /// The coordinator's call for reports: a number.
    Call,
    /// A [`Plan`].
    Plan,
}

pub(super) struct Keys {
    /// What every [`Key`] starts with.
    pub followed: String,
    /// What keeps apart those that have different secrets.
    pub fingerprint: String,
    prefix: String,
    veil: Veil,
}

impl Keys {
    pub fn new(prefix: String, secret: &Secret) -> Self {
        let (fingerprint, veil) = (secret.fingerprint(), secret.veil());
        Self { followed: format!("{prefix}all/"), fingerprint, prefix, veil }
    }

    pub fn of(&self, key: &Key) -> String {
        let Self { followed, fingerprint, .. } = self;
        match key {
            Key::Member(address) => format!("{followed}members/{address}"),
            Key::Title(site, name) => {
                format!("{followed}{fingerprint}/{:016x}/{:016x}", site.0, self.veil.hide(name.0))
            }
            Key::Coordinator => format!("{followed}{fingerprint}/coordinator"),
            Key::Call => format!("{followed}{fingerprint}/call"),
            Key::Plan => format!("{followed}{fingerprint}/plan"),
        }
    }

    pub fn parse(&self, key: &str) -> Option<Key> {
        let hex = |text| u64::from_str_radix(text, 16).ok();
        match key.strip_prefix(&self.followed)?.split_once('/')? {
            ("members", address) => Some(Key::Member(address.into())),
            (other, _) if other != self.fingerprint => None,
            (_, "coordinator") => Some(Key::Coordinator),
            (_, "call") => Some(Key::Call),
            (_, "plan") => Some(Key::Plan),
            (_, rest) => {
                let (site, name) = rest.split_once('/')?;
                Some(Key::Title(SiteId(hex(site)?), Name(self.veil.reveal(hex(name)?))))
            }
        }
    }

    /// For the mark of a node's last change, which that node alone reads.
    pub fn mark(&self, site: SiteId) -> String {
        format!("{}{}/marks/{:016x}", self.prefix, self.fingerprint, site.0)
    }

    /// For a node's [`Report`], which the coordinator alone reads.
    pub fn report(&self, site: SiteId) -> String {
        format!("{}{}/reports/{:016x}", self.prefix, self.fingerprint, site.0)
    }

    /// For a node's [`Order`], which that node alone reads.
    pub fn order(&self, site: SiteId) -> String {
        format!("{}{}/orders/{:016x}", self.prefix, self.fingerprint, site.0)
    }
}

/// Each with its path within the library.
pub(crate) type Wishes = Vec<(Vec<u8>, Wish)>;

/// A node's answer to a call.
#[derive(Debug, Serialize, Deserialize)]
pub(super) struct Report {
    pub call: u64,
    pub space: u64,
    pub bandwidth: u64,
    pub wishes: Wishes,
}

/// The paths that a node is to hold, the most valuable first.
pub(super) type Order = Vec<Vec<u8>>;

/// That a call has led to orders.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub(super) struct Plan {
    pub call: u64,
    pub made: SystemTime,
    /// Tells one set of members from another.
    pub members: u64,
}
