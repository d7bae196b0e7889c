//! What a site knows of the others: who holds what, and what a fetch from each would cost.

mod directory;
mod epoch;
mod link;

pub(crate) use directory::{Directory, Holding, SiteId, Tag};
pub use epoch::Scheme;
pub(crate) use epoch::{Wish, plan};
pub(crate) use link::Link;
