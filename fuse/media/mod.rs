//! Works with a media server, and with Sonarr and Radarr. All of it runs on two threads of its own,
//! so a server that is slow or dead holds up nothing else.
//!
//! | file | job |
//! |---|---|
//! | `poller` | asks the server what will be played, and tells it of changes |
//! | `presence` | which of the server's titles are really there |
//! | `changes` | which changed folders to tell of, and when |
//! | `webhooks`, `event` | refreshes the folders that Sonarr and Radarr name |
//! | `settings` | the flags, and the checks on them |
//! | `server` | finds out the kind of server, and hands calls to `jellyfin` or `plex` |
//! | `api`, `client` | what those two share: results, paging, and HTTP |
//! | `path_map`, `foreign_path` | from another program's paths to ours, and back |
//! | `browser` | looks at the library through the engine |

mod api;
mod browser;
mod changes;
mod client;
mod event;
mod foreign_path;
mod jellyfin;
mod path_map;
mod plex;
mod poller;
mod presence;
mod server;
mod settings;
mod webhooks;

pub use event::Event;
pub use poller::Poller;
pub use settings::{Flags, Settings, TOKEN_VARIABLE};
pub use webhooks::Webhooks;
