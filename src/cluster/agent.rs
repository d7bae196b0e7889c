//! The HTTP client for peers and for etcd.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use rustls::crypto::CryptoProvider;
use ureq::Agent;
use ureq::config::Config;
use ureq::http::Uri;
use ureq::tls::{ClientCert, RootCerts, TlsConfig};
use ureq::unversioned::resolver::{DefaultResolver, ResolvedSocketAddrs, Resolver};
use ureq::unversioned::transport::{DefaultConnector, NextTimeout};

/// Longer than this and a request has failed.
pub(super) const PATIENCE: Duration = Duration::from_secs(5);
/// A connection that is unused for this long is not used again.
pub(super) const IDLE_LIFE: Duration = Duration::from_secs(15);
/// So many are kept, to one host and in all. Each has its buffers.
const IDLE_CONNECTIONS: [usize; 2] = [24, 64];
const BUFFER_BYTES: usize = 32 << 10;

#[allow(deprecated, reason = "ring has no post-quantum key exchange, but builds in seconds")]
pub(super) fn cryptography() -> Arc<CryptoProvider> {
    Arc::new(rustls::crypto::ring::default_provider())
}

/// The default starts a thread for every request, even to a plain address.
#[derive(Debug)]
struct AddressFirst;

impl Resolver for AddressFirst {
    fn resolve(
        &self,
        uri: &Uri,
        config: &Config,
        timeout: NextTimeout,
    ) -> Result<ResolvedSocketAddrs, ureq::Error> {
        let Some(address) = uri.authority().and_then(|it| it.as_str().parse::<SocketAddr>().ok())
        else {
            return DefaultResolver::default().resolve(uri, config, timeout);
        };
        let mut addresses = self.empty();
        addresses.push(address);
        Ok(addresses)
    }
}

/// It goes where it is told: it follows no redirect, and takes no proxy from the environment.
pub(super) fn agent(roots: RootCerts, identity: Option<ClientCert>) -> Agent {
    let tls = TlsConfig::builder()
        .unversioned_rustls_crypto_provider(cryptography())
        .root_certs(roots)
        .client_cert(identity);
    let config = Config::builder()
        .tls_config(tls.build())
        .proxy(None)
        .max_redirects(0)
        .http_status_as_error(false)
        .timeout_global(Some(PATIENCE))
        .max_idle_age(IDLE_LIFE)
        .max_idle_connections_per_host(IDLE_CONNECTIONS[0])
        .max_idle_connections(IDLE_CONNECTIONS[1])
        .input_buffer_size(BUFFER_BYTES)
        .output_buffer_size(BUFFER_BYTES);
    Agent::with_parts(config.build(), DefaultConnector::new(), AddressFirst)
}
