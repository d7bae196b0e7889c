//! A media server of any kind.

use super::api::{Expected, Library, MOST_ITEMS, Title};
use super::client::{Client, Failure, Kind, Result};
use super::foreign_path::ForeignPath;
use super::{jellyfin, plex};

pub struct Server(pub Client);

impl Server {
    /// Asks what needs no token, so that a mistaken URL is never given it.
    pub fn identify(&mut self) -> Result<Kind> {
        let before = self.0.kind.take();
        let found = match jellyfin::identify(&self.0) {
            Err(first @ (Failure::Status(_) | Failure::Foreign)) => plex::identify(&self.0)
                .map_err(|second| match (first, second) {
                    (cause @ Failure::Status(300..=399 | 500..), _) => cause,
                    (_, Failure::Status(400..500)) => Failure::Foreign,
                    (_, cause) => cause,
                }),
            found => found,
        };
        self.0.kind = found.as_ref().ok().copied().or(before);
        found
    }

    fn is_plex(&self) -> bool {
        self.0.kind == Some(Kind::Plex)
    }

    pub fn libraries(&self) -> Result<Vec<Library>> {
        let ask = if self.is_plex() { plex::libraries } else { jellyfin::libraries };
        Ok(ask(&self.0)?.into_iter().take(MOST_ITEMS).collect())
    }

    /// Any few titles of a library.
    pub fn samples(&self, library: &Library) -> Result<Vec<Title>> {
        let ask = if self.is_plex() { plex::samples } else { jellyfin::samples };
        ask(&self.0, library)
    }

    pub fn expected(&self) -> Result<Expected> {
        if self.is_plex() { plex::expected(&self.0) } else { jellyfin::expected(&self.0) }
    }

    /// Has it scan one folder.
    pub fn tell(&self, library: &Library, folder: &ForeignPath) -> Result<()> {
        match self.is_plex() {
            true => plex::tell(&self.0, library, folder),
            false => jellyfin::tell(&self.0, folder),
        }
    }
}
