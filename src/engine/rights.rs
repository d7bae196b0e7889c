//! What other users may do, and keeping that known for when the origin is away.

use std::sync::Arc;

use super::query::Trust;
use super::{Engine, Shared};
use crate::catalog::{Answer, Inode};
use crate::error::{Error, Result};
use crate::origin::{ACL, Attributes, Caller, Filesystem, Question};

const DENIED: Error = Error::Origin(libc::EACCES);

/// Who has the rights that [`Engine::check_access`] was asked about.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Allowed {
    /// Every user.
    Everyone,
    /// The caller, and perhaps no other.
    Caller,
}

fn acl() -> Question {
    Question::Xattr(ACL.into())
}

/// Asks for the ACL of a file and of the folders above it, unless they are known. `done` runs when the
/// file's own is. Root needs none of them, and a user who comes during an outage needs them all.
pub(super) fn learn(shared: &Arc<Shared>, inode: Inode, done: impl FnOnce() + Send + 'static) {
    if !shared.config.serves_other_users {
        return done();
    }
    let mut names = shared.names.lock();
    let mut unknown = Vec::from_iter(names.catalog.nodes.ancestry(inode).chain([Inode::ROOT]));
    unknown.retain(|&inode| names.catalog.answer(inode, &acl()).is_none());
    drop(names);
    let mut done = Some(done);
    for unknown in unknown {
        let done = done.take_if(|_| unknown == inode);
        shared.consult((unknown, Trust::Cache), acl(), move |_, _| {
            done.into_iter().for_each(|done| done())
        });
    }
    done.into_iter().for_each(|done| done());
}

/// The answer for an outage, to a question that was never put to the origin. What is cached must not
/// be closed to its users then, so its mode decides alone.
pub(super) fn guess(shared: &Shared, inode: Inode, question: &Question) -> Option<Answer> {
    let answer = match question {
        Question::AccessAs(who, mask) if mask & libc::W_OK as u32 == 0 => {
            let catalog = &mut shared.names.lock().catalog;
            let acl = catalog.answer(inode, &acl()).and_then(|it| it.seen.value.ok());
            let file = catalog.nodes.get(inode).ok()?.attributes.value;
            let is_granted = who.uid == 0 || file.grants(&acl.unwrap_or_default(), who, *mask);
            is_granted.then(|| Ok(Arc::default()))?
        }
        Question::Xattr(name) if name == ACL => Err(Error::Origin(libc::ENODATA)),
        _ => return None,
    };
    let is_cached = shared.with_names(|names| {
        let at = names.catalog.nodes.location(inode).ok()?;
        Some(
            at.attributes.is_folder()
                || shared.ssd.holds(&shared.cache_key(names, &at.path, &at.attributes)),
        )
    });
    is_cached?.then_some(answer)
}

/// Whether the server of this file has its own idea of who a caller is.
fn has_own_rules(file: &Attributes) -> bool {
    matches!(file.filesystem, Filesystem::Nfs | Filesystem::Smb | Filesystem::Other)
}

/// NFSv4 shows no POSIX ACL, though its server obeys one. Folders go by their modes all the same, or
/// the kernel could cache no name.
fn hides_acl(file: &Attributes, acl: &Answer) -> bool {
    file.is_file()
        && file.filesystem == Filesystem::Nfs
        && *acl == Err(Error::Origin(libc::EOPNOTSUPP))
}

impl Engine {
    /// Whether the caller has the rights in an `access(2)` mask. Where the file's mode and ACL do not
    /// let it read or search, and for writing, the origin is asked as the caller.
    pub fn check_access(
        &self,
        inode: Inode,
        (caller, mask): (Caller, u32),
        done: impl FnOnce(Result<Allowed>) + Send + 'static,
    ) {
        let shared = Arc::clone(&self.0);
        self.attributes(inode, None, move |entry| match entry {
            Ok(entry) => check(&shared, (inode, entry.attributes), (caller, mask), done),
            Err(error) => done(Err(error)),
        });
    }
}

fn check(
    shared: &Arc<Shared>,
    (inode, file): (Inode, Attributes),
    (caller, mask): (Caller, u32),
    done: impl FnOnce(Result<Allowed>) + Send + 'static,
) {
    shared.consult((inode, Trust::Cache), acl(), move |shared, seen| {
        let acl = match seen {
            Ok(seen) => seen.value,
            Err(error) => return done(Err(error)),
        };
        let is_mode_enough = mask & libc::W_OK as u32 == 0 && !hides_acl(&file, &acl);
        let acl = acl.unwrap_or_default();
        if is_mode_enough && file.grants_everyone(&acl, mask) {
            return done(Ok(Allowed::Everyone));
        }
        let who = caller.credentials();
        if file.grants(&acl, &who, mask) && (is_mode_enough || !has_own_rules(&file)) {
            return done(Ok(Allowed::Caller));
        }
        shared.consult((inode, Trust::Cache), Question::AccessAs(who, mask), move |_, seen| {
            let allowed = seen.and_then(|seen| seen.value).map(|_| Allowed::Caller);
            done(allowed.map_err(|error| if error.is_outage() { DENIED } else { error }));
        });
    });
}
