//! Names, attributes, handles, writes and changes: what a file is now.
//!
//! [`Names`] has the one lock over the catalog and the open files. It comes before the pipeline's, and
//! no origin call is made under it. The parts are built on one another in the order of `build`.

mod browse;
mod build;
mod calls;
mod changed_folders;
mod changes;
mod compare;
mod direct;
mod edit;
mod edited_file;
mod entry;
mod export;
mod files;
mod folder;
mod handles;
mod identify;
mod judge;
mod lookups;
mod moved;
mod names;
mod open;
mod query;
mod questions;
mod refresh;
mod revalidate;
mod rights;
mod saved;
mod settle;
mod tables;
mod walk;
mod write;

pub(crate) use build::Fs;
pub(crate) use calls::Calls;
pub(crate) use compare::Comparer;
pub(crate) use edit::Rename;
pub use entry::{Entry, Lookup};
pub use folder::Folder;
pub(crate) use judge::Judge;
pub(crate) use names::Names;
pub(crate) use open::Opener;
pub use open::{Caching, Opened};
pub(crate) use query::Trust;
pub(crate) use refresh::Refresher;
pub use rights::Allowed;
pub(crate) use saved::{Restored, SavedMetadata};
pub(crate) use walk::{WalkError, Walker};
pub use write::Write;
pub(crate) use write::Writes;
