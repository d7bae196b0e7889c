//! Who may see the titles. The Host header must be one of ours, or any web page could point its
//! own name at this address and read them. Beyond loopback a token is needed too.

use std::io::Read;
use std::net::{IpAddr, SocketAddr};

use anyhow::{Result, anyhow, ensure};
use base64::prelude::*;
use constant_time_eq::constant_time_eq;
use reelfs::printable;

use super::Flags;
use super::http::{Request, Response};

const TOKEN_BYTES: std::ops::RangeInclusive<usize> = 8..=1024;
const MAKE_ONE: &str = "make one with `head -c 24 /dev/urandom | base64`";

pub struct Guard {
    token: Option<String>,
    names: Vec<String>,
}

/// A Host header or an address, without its port and its brackets.
fn host_of(authority: &str) -> String {
    let host = match authority.rsplit_once(':') {
        Some((host, port)) if port.bytes().all(|it| it.is_ascii_digit()) => host,
        _ => authority,
    };
    host.trim_matches(['[', ']']).trim_end_matches('.').to_ascii_lowercase()
}

fn token(flags: &Flags) -> Result<Option<String>> {
    let Some(path) = &flags.http_token_file else { return Ok(flags.http_token.clone()) };
    let mut token = String::new();
    let read = std::fs::File::open(path)
        .and_then(|file| file.take(2 * *TOKEN_BYTES.end() as u64).read_to_string(&mut token));
    read.map_err(|error| {
        anyhow!("cannot read the token in {}: {error}; {MAKE_ONE}", printable(path))
    })?;
    Ok(Some(token.trim_start_matches('\u{feff}').trim().into()))
}

impl Guard {
    pub fn new(flags: &Flags, given: &str, address: SocketAddr) -> Result<Self> {
        let token = token(flags)?;
        ensure!(
            token.is_some() || address.ip().to_canonical().is_loopback(),
            "--http {address} would show your titles to the network; give --http-token-file, or a bare port for this machine alone"
        );
        ensure!(
            token.is_some() || !flags.webhooks,
            "--webhooks needs a token, even on loopback; {MAKE_ONE}, and give --http-token-file"
        );
        ensure!(
            token
                .as_ref()
                .is_none_or(|it| TOKEN_BYTES.contains(&it.len())
                    && it.bytes().all(|it| it.is_ascii_graphic())),
            "the token must be 8 to 1,024 letters, digits and signs; {MAKE_ONE}"
        );
        let machine = rustix::system::uname().nodename().to_string_lossy().into_owned();
        let own = ["localhost", given, &machine, &format!("{machine}.local")].map(host_of);
        Ok(Self { token, names: flags.http_host.iter().map(|it| host_of(it)).chain(own).collect() })
    }

    pub fn refusal(&self, request: &Request) -> Option<Response> {
        let Some(host) = request.header("host").map(host_of) else {
            return Some(Response::refusal("400 Bad Request", "send one Host header"));
        };
        // No name stands between a browser and an address.
        let is_address = host
            .parse()
            .is_ok_and(|ip: IpAddr| self.token.is_some() || ip.to_canonical().is_loopback());
        if !is_address && !self.names.contains(&host) {
            return Some(Response::refusal(
                "403 Forbidden",
                "that is not this server's name; if it should be, mount with --http-host",
            ));
        }
        let token = self.token.as_ref()?;
        let offered = match request.header("authorization").and_then(|value| value.split_once(' '))
        {
            Some((scheme, token)) if scheme.eq_ignore_ascii_case("bearer") => token.trim().into(),
            Some((scheme, pair)) if scheme.eq_ignore_ascii_case("basic") => {
                let pair = BASE64_STANDARD.decode(pair.trim()).unwrap_or_default();
                pair.splitn(2, |&byte| byte == b':').nth(1).unwrap_or_default().to_vec()
            }
            _ => Vec::new(),
        };
        (!constant_time_eq(&offered, token.as_bytes())).then(|| {
            let why = "give the token as the password of any user, or as a bearer token";
            let mut refusal = Response::refusal("401 Unauthorized", why);
            refusal.header = Some("WWW-Authenticate: Basic realm=\"reelfs\"".into());
            refusal
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn fuzz_hosts() {
        crate::fuzz::fuzz(&[b"[::1]:80", b"NAS.local.:8600"], |input| {
            let given = String::from_utf8_lossy(input);
            assert!(given.to_ascii_lowercase().contains(&host_of(&given)));
        });
    }

    #[test]
    fn fuzz_http() {
        let guard = Guard { token: Some("open-sesame".into()), names: vec!["nas".into()] };
        let respond = |input: &[u8]| {
            crate::web::http::respond(input, &mut std::io::empty(), |request| {
                let body =
                    |request: &mut Request| (request.method == "POST").then(|| request.body());
                let refusal = guard.refusal(request).or_else(|| body(request)?.err());
                refusal.unwrap_or(Response::ok("text/plain", "titles".into()))
            })
        };
        let samples: [&[u8]; 3] = [
            b"GET /?a HTTP/1.1\r\nHost: nas:80\r\nAuthorization: Bearer open-sesame\r\n\r\n",
            b"HEAD / HTTP/1.0\r\nhost: [::1]\r\nauthorization: basic Om9wZW4tc2VzYW1l\r\n\r\n",
            b"POST / HTTP/1.1\r\nHost: nas\r\nAuthorization: Bearer open-sesame\r\nContent-Length: 2\r\n\r\n{}",
        ];
        assert!(samples.iter().all(|it| respond(it).unwrap().starts_with(b"HTTP/1.1 200")));
        crate::fuzz::fuzz(&samples, |input| {
            let Some(bytes) = respond(input) else { return };
            let mut headers = [httparse::EMPTY_HEADER; 8];
            let mut response = httparse::Response::new(&mut headers);
            assert!(response.parse(&bytes).unwrap().is_complete());
            // The token, or the part of its base64 that no user's name before it can change.
            let forms = ["open-sesame", "9wZW4tc2VzYW1l", "vcGVuLXNlc2FtZ", "b3Blbi1zZXNhbW"];
            let text = String::from_utf8_lossy(input);
            assert!(response.code != Some(200) || forms.iter().any(|it| text.contains(it)));
        });
    }
}
