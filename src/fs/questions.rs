//! The queries about a file whose answers are a few bytes: links, xattrs and rights.

use std::sync::Arc;

use super::calls::Call;
use super::query::{Queries, Query, Trust};
use super::saved::SavedMetadata;
use crate::catalog::stored::About;
use crate::catalog::{Answer, Catalog, Inode, Known};
use crate::error::{Error, Result};
use crate::origin::{ACL, Location, Question};

impl Query for Question {
    type Value = Answer;

    fn known(&self, catalog: &mut Catalog, inode: Inode) -> Option<Known<Answer>> {
        catalog.answer(inode, self)
    }

    fn recall(&self, queries: &Queries, saved: &SavedMetadata, (inode, at): (Inode, &Location)) {
        if let Some(seen) = saved.recall(About::Answer(&at.path, self), &at.attributes) {
            queries.names.lock().catalog.store_answer((inode, &at.attributes), self.clone(), seen);
        }
    }

    fn fetch(&self, queries: &Arc<Queries>, call: &Call, _: Trust) -> Result<Answer> {
        let (held, at) = queries.calls.locate(call.inode)?;
        // A refusal is an answer, and is remembered. A failure is not.
        let seen = call.saw(match held.answer(self) {
            Err(error @ Error::Origin(libc::ENODATA | libc::EOPNOTSUPP | libc::EACCES)) => {
                Err(error)
            }
            answer => Ok(Arc::from(answer?)),
        });
        let mut tables = queries.names.lock();
        tables.catalog.store_answer((call.inode, &at.attributes), self.clone(), seen.clone());
        let saved = queries.saved_for(&tables, (call.inode, &at.path), &seen);
        saved.inspect(|saved| saved.keep(About::Answer(&at.path, self), &at.attributes, &seen));
        Ok(seen.value)
    }

    fn guess(&self, queries: &Queries, inode: Inode) -> Option<Answer> {
        guess(queries, inode, self)
    }
}

pub(super) fn acl() -> Question {
    Question::Xattr(ACL.into())
}

/// Asks for the ACL of a file and of the folders above it, unless they are known. `done` runs when the
/// file's own is. Root needs none of them, and a user who comes during an outage needs them all.
pub(super) fn learn_acls(
    queries: &Arc<Queries>,
    inode: Inode,
    done: impl FnOnce() + Send + 'static,
) {
    if !queries.serves_other_users {
        return done();
    }
    let mut tables = queries.names.lock();
    let mut unknown = Vec::from_iter(tables.catalog.nodes.ancestry(inode).chain([Inode::ROOT]));
    unknown.retain(|&inode| tables.catalog.answer(inode, &acl()).is_none());
    drop(tables);
    let mut done = Some(done);
    for unknown in unknown {
        let done = done.take_if(|_| unknown == inode);
        queries.consult((unknown, Trust::Cache), acl(), move |_| {
            done.into_iter().for_each(|done| done())
        });
    }
    done.into_iter().for_each(|done| done());
}

/// The answer for an outage, to a question that was never put to the origin. What is cached must not
/// be closed to its users then, so its mode decides alone.
fn guess(queries: &Queries, inode: Inode, question: &Question) -> Option<Answer> {
    let answer = match question {
        Question::AccessAs(who, mask) if mask & libc::W_OK as u32 == 0 => {
            let catalog = &mut queries.names.lock().catalog;
            let acl = catalog.answer(inode, &acl()).and_then(|it| it.seen.value.ok());
            let file = catalog.nodes.get(inode).ok()?.attributes.value;
            let is_granted = who.uid == 0 || file.grants(&acl.unwrap_or_default(), who, *mask);
            is_granted.then(|| Ok(Arc::default()))?
        }
        Question::Xattr(name) if name == ACL => Err(Error::Origin(libc::ENODATA)),
        _ => return None,
    };
    let is_cached = queries.names.with(|tables| {
        let at = tables.catalog.nodes.location(inode).ok()?;
        Some(
            at.attributes.is_folder()
                || queries.names.cache.ssd.holds(&queries.names.cache_key(
                    tables,
                    &at.path,
                    &at.attributes,
                )),
        )
    });
    is_cached?.then_some(answer)
}
