//! Where peers find this node, and the server and the client that go with that address.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr, TcpListener, ToSocketAddrs, UdpSocket};
use std::sync::Arc;

use ureq::http::Uri;
use ureq::http::uri::Authority;

use super::secret::Secret;
use super::server::Server;
use super::settings::{ClusterConfig, SettingsError};
use crate::policy::network::SiteId;
use crate::text::printable;

pub(super) const NO_ROUTE: &str = "there is no route to etcd to tell this node's address by; \
    check --cluster and the network, or give --peer-listen the address that peers should use";

pub(super) struct Post {
    pub address: String,
    pub site: SiteId,
    pub agent: ureq::Agent,
    pub server: Arc<Server>,
}

impl Post {
    /// `None` while there is [`NO_ROUTE`].
    pub fn open(
        config: &ClusterConfig,
        etcd: &[Uri],
        secret: &Secret,
    ) -> Result<Option<Self>, SettingsError> {
        let Some((listener, address)) = bind(config, etcd)? else { return Ok(None) };
        let tls = secret.credentials(host_of(&address)).map_err(|error| {
            SettingsError(format!(
                "cannot make a certificate for {address}: {error}; give another --peer-address"
            ))
        })?;
        Ok(Some(Self {
            site: super::keys::site_of(address.as_str()),
            address: address.to_string(),
            agent: super::agent::agent(tls.authority, Some(tls.identity)),
            server: Server::new(listener, tls.server),
        }))
    }
}

/// An IPv6 address without its brackets.
fn host_of(authority: &Authority) -> &str {
    authority.host().trim_matches(['[', ']'])
}

/// Whether it means this machine in so many words.
pub(super) fn is_loopback(authority: &Authority) -> bool {
    let host = host_of(authority);
    host == "localhost" || host.parse::<IpAddr>().is_ok_and(|it| it.is_loopback())
}

fn given_address(text: &str) -> Result<Authority, SettingsError> {
    let address =
        text.parse::<Authority>().ok().filter(|it| !it.host().is_empty() && !text.contains('@'));
    address.filter(|it| it.port_u16().is_some_and(|port| port > 0)).ok_or_else(|| {
        let text = printable(text);
        SettingsError(format!("{text} is no address; give --peer-address one like nas:7600"))
    })
}

/// The socket for peers, and the address to give them.
fn bind(
    config: &ClusterConfig,
    etcd: &[Uri],
) -> Result<Option<(TcpListener, Authority)>, SettingsError> {
    let given = config.address.as_deref().map(given_address).transpose()?;
    let own = match config.listen {
        Some(listen) if given.is_some() || !listen.ip().is_unspecified() => listen.ip(),
        None if given.is_some() => {
            return Err(SettingsError("--peer-address needs --peer-listen; give both".into()));
        }
        listen => {
            let Some(own) = own_address(etcd) else { return Ok(None) };
            let is_meant =
                listen.is_none() && etcd.iter().filter_map(Uri::authority).all(is_loopback);
            if own.is_loopback() && !is_meant {
                return Err(SettingsError(
                    "etcd is reached over loopback, which does not tell where other machines find \
                     this one; give --peer-listen its address and a port, like 192.168.1.5:7600"
                        .into(),
                ));
            }
            own
        }
    };
    let listen = config.listen.unwrap_or((own, 0).into());
    let unusable = |error| {
        SettingsError(format!(
            "cannot serve peers on {listen}: {error}; give --peer-listen a free port on an address of this machine"
        ))
    };
    let listener = TcpListener::bind(listen).map_err(unusable)?;
    let bound = SocketAddr::new(own, listener.local_addr().map_err(unusable)?.port()).to_string();
    Ok(Some((listener, given.unwrap_or_else(|| bound.parse().expect("an address and a port")))))
}

/// The address that the way to etcd starts from. Connecting a UDP socket sends nothing.
fn own_address(etcd: &[Uri]) -> Option<IpAddr> {
    let found = etcd.iter().filter_map(|url| url.authority()?.as_str().to_socket_addrs().ok());
    let toward = |to: SocketAddr| {
        let any: IpAddr =
            if to.is_ipv4() { Ipv4Addr::UNSPECIFIED.into() } else { Ipv6Addr::UNSPECIFIED.into() };
        let socket = UdpSocket::bind((any, 0)).ok()?;
        Some(socket.connect(to).and_then(|()| socket.local_addr()).ok()?.ip())
    };
    found.flatten().filter_map(toward).min_by_key(|own| (own.is_loopback(), own.is_ipv6()))
}
