//! All that follows from the shared secret.
//!
//! It gives every node the key of one certificate authority. Each makes itself a certificate from
//! that, and TLS checks both sides' in the usual way. It also seals what goes into etcd.

use std::num::NonZeroU32;
use std::sync::Arc;

use rcgen::{BasicConstraints, CertificateParams, CertifiedIssuer, DnType, IsCa, KeyPair};
use ring::aead::{Aad, CHACHA20_POLY1305, LessSafeKey, NONCE_LEN, Nonce, UnboundKey};
use ring::{hmac, pbkdf2};
use rustls::pki_types::{CertificateDer, PrivatePkcs8KeyDer};
use rustls::server::WebPkiClientVerifier;
use rustls::{RootCertStore, ServerConfig};
use serde::Serialize;
use serde::de::DeserializeOwned;
use ureq::tls::{Certificate, ClientCert, PrivateKey, RootCerts};

/// Whoever can reach a node or etcd can test guesses at the secret, so each is made slow.
const ROUNDS: NonZeroU32 = NonZeroU32::new(20_000).unwrap();
/// What comes before the seed of an Ed25519 key in PKCS #8 (RFC 8410, section 7).
const ED25519_PKCS8: [u8; 16] =
    [0x30, 0x2e, 2, 1, 0, 0x30, 5, 6, 3, 0x2b, 0x65, 0x70, 4, 0x22, 4, 0x20];

/// Shuffles 64-bit numbers in a way that only the secret undoes: a Feistel network of four rounds.
pub(super) struct Veil(hmac::Key);

impl Veil {
    fn apply(&self, rounds: [u8; 4], number: u64) -> u64 {
        let round = |number: u64, round: u8| {
            let tag = hmac::sign(&self.0, &(number << 32 | u64::from(round)).to_le_bytes());
            let mask = u32::from_le_bytes(*tag.as_ref().first_chunk().expect("32 bytes"));
            (number ^ u64::from(mask) << 32).rotate_left(32)
        };
        rounds.into_iter().fold(number, round).rotate_left(32)
    }

    pub fn hide(&self, number: u64) -> u64 {
        self.apply([0, 1, 2, 3], number)
    }

    pub fn reveal(&self, number: u64) -> u64 {
        self.apply([3, 2, 1, 0], number)
    }
}

pub(super) struct Secret {
    root: hmac::Key,
    sealing: LessSafeKey,
}

/// One node's part in TLS.
pub(super) struct Credentials {
    pub server: Arc<ServerConfig>,
    pub authority: RootCerts,
    pub identity: ClientCert,
}

impl Secret {
    pub fn new(text: &[u8]) -> Self {
        let mut root = [0; 32];
        pbkdf2::derive(pbkdf2::PBKDF2_HMAC_SHA256, ROUNDS, b"reelfs cluster", text, &mut root);
        let root = hmac::Key::new(hmac::HMAC_SHA256, &root);
        let sealing = UnboundKey::new(&CHACHA20_POLY1305, hmac::sign(&root, b"sealing").as_ref());
        Self { root, sealing: LessSafeKey::new(sealing.expect("a key of 32 bytes")) }
    }

    /// Tells secrets apart, and may be shown.
    pub fn fingerprint(&self) -> String {
        hmac::sign(&self.root, b"fingerprint").as_ref()[..8]
            .iter()
            .map(|it| format!("{it:02x}"))
            .collect()
    }

    /// For the hashes of paths, which anyone could else match with a list of films.
    pub fn veil(&self) -> Veil {
        Veil(hmac::Key::new(hmac::HMAC_SHA256, hmac::sign(&self.root, b"veil").as_ref()))
    }

    /// A value that can be opened only under this key of etcd.
    pub fn seal(&self, key: &str, value: &impl Serialize) -> Vec<u8> {
        let mut bytes = postcard::to_stdvec(value).expect("plain data");
        let nonce: [u8; NONCE_LEN] = rand::random();
        let sealed = self.sealing.seal_in_place_append_tag(
            Nonce::assume_unique_for_key(nonce),
            Aad::from(key),
            &mut bytes,
        );
        sealed.expect("a short value");
        [&nonce[..], &bytes].concat()
    }

    pub fn open<T: DeserializeOwned>(&self, key: &str, sealed: &[u8]) -> Option<T> {
        let (nonce, rest) = sealed.split_first_chunk()?;
        let (nonce, mut rest) = (Nonce::assume_unique_for_key(*nonce), rest.to_vec());
        postcard::from_bytes(self.sealing.open_in_place(nonce, Aad::from(key), &mut rest).ok()?)
            .ok()
    }

    /// For the node that peers reach under `host`. Certificates hold from 1975 to 4096, so no
    /// clock can fail them.
    pub fn credentials(&self, host: &str) -> Result<Credentials, Box<dyn std::error::Error>> {
        let seed = [&ED25519_PKCS8, hmac::sign(&self.root, b"authority").as_ref()].concat();
        let mut params = CertificateParams::default();
        params.distinguished_name.push(DnType::CommonName, "reelfs cluster");
        params.is_ca = IsCa::Ca(BasicConstraints::Constrained(0));
        let authority = CertifiedIssuer::self_signed(params, KeyPair::try_from(seed)?)?;
        let key = KeyPair::generate_for(&rcgen::PKCS_ED25519)?;
        let own: CertificateDer =
            CertificateParams::new([host.to_owned()])?.signed_by(&key, &authority)?.into();

        let (provider, mut roots) = (super::agent::cryptography(), RootCertStore::empty());
        roots.add(authority.der().clone())?;
        let verifier =
            WebPkiClientVerifier::builder_with_provider(roots.into(), provider.clone()).build()?;
        let server = ServerConfig::builder_with_provider(provider)
            .with_protocol_versions(&[&rustls::version::TLS13])?
            .with_client_cert_verifier(verifier)
            .with_single_cert(
                vec![own.clone()],
                PrivatePkcs8KeyDer::from(key.serialize_der()).into(),
            )?;
        Ok(Credentials {
            server: server.into(),
            authority: RootCerts::new_with_certs(&[
                Certificate::from_der(authority.der()).to_owned()
            ]),
            identity: ClientCert::new_with_certs(
                &[Certificate::from_der(&own).to_owned()],
                PrivateKey::from_pem(key.serialize_pem().as_bytes())?,
            ),
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_veiled_name_depends_on_the_secret_and_comes_back() {
        let [ours, theirs] = [b"one", b"two"].map(|it| Secret::new(it).veil());
        for name in [0, 1, 1 << 32, u64::MAX] {
            assert!(![name, theirs.hide(name)].contains(&ours.hide(name)));
            assert_eq!(ours.reveal(ours.hide(name)), name);
        }
    }

    #[test]
    fn a_sealed_value_opens_only_with_its_secret_and_under_its_key() {
        let ([ours, theirs], title) = ([b"one", b"two"].map(|it| Secret::new(it)), "Columbo");
        let sealed = ours.seal("a", &title);
        assert!(!sealed.windows(title.len()).any(|it| it == title.as_bytes()));
        let opened = [(&Secret::new(b"one"), "a"), (&ours, "b"), (&theirs, "a")];
        assert_eq!(
            opened.map(|(it, key)| it.open::<String>(key, &sealed)),
            [Some(title.into()), None, None]
        );
    }
}
