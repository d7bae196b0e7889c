//! Finds a folder that was renamed behind the mount, so that whoever works in it can go on.

use std::time::Instant;

use super::names::Names;
use crate::catalog::{Inode, Seen};
use crate::error::{Error, Result};
use crate::origin::{Attributes, Look, Sameness, Tree};

/// Beside the folder that it was in, so many of those that have just changed are searched.
const MOST_SEARCHED: usize = 8;

/// The call that has missed the folder must still fail as stale, since its caller may have meant the
/// name. The kernel then tries again, and only one who holds the folder comes back to this node.
/// Blocks on the origin.
pub(super) fn follow_folder(names: &Names, tree: &Tree, inode: Inode) -> Result<()> {
    let ancestry = Vec::from_iter(names.lock().catalog.nodes.ancestry(inode));
    let is_missing = |&inode: &Inode| {
        names.location(inode).is_ok_and(|it| matches!(tree.locate(&it), Err(Error::Stale)))
    };
    let Some(lost) = ancestry.into_iter().rev().find(is_missing) else { return Ok(()) };
    let tables = names.lock();
    let (nodes, changed) = (&tables.catalog.nodes, tables.unsettled.keys());
    let (parent, old) = nodes.get(lost).map(|node| (node.parent, node.attributes.value))?;
    let changed = changed.filter_map(|path| nodes.at_path(path)).filter(|&it| it != parent);
    let folders = Vec::from_iter([parent].into_iter().chain(changed.take(MOST_SEARCHED)));
    drop(tables);
    for folder in folders {
        let (at, look) = (Instant::now(), Look { asks_server: false, before: &|_| None });
        let Ok(entries) = tree.list(&names.location(folder)?, &look, || {}) else {
            continue;
        };
        let is_it = |new: &Attributes| old.is_also(new) || old.is_missing_as(new);
        if let Some(entry) = entries.iter().find(|it| it.examined && is_it(&it.attributes)) {
            return names.with(|tables| {
                tables.catalog.nodes.moved_behind(lost, folder, &entry.name)?;
                tables.catalog.nodes.accept(lost, Seen { value: entry.attributes, at })
            });
        }
    }
    Ok(())
}
