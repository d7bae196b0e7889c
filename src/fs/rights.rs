//! What other users may do.

use std::sync::Arc;

use super::browse::Browser;
use super::query::{Queries, Trust};
use super::questions::acl;
use crate::catalog::{Answer, Inode};
use crate::error::{Error, Result};
use crate::origin::{Attributes, Caller, Filesystem, Question};

const DENIED: Error = Error::Origin(libc::EACCES);

/// Who has the rights that [`Engine::check_access`](crate::Engine::check_access) was asked about.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Allowed {
    /// Every user.
    Everyone,
    /// The caller, and perhaps no other.
    Caller,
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

pub(crate) struct Rights {
    pub(super) browser: Arc<Browser>,
    pub(super) queries: Arc<Queries>,
}

impl Rights {
    pub fn check(
        &self,
        inode: Inode,
        (caller, mask): (Caller, u32),
        done: impl FnOnce(Result<Allowed>) + Send + 'static,
    ) {
        let queries = Arc::clone(&self.queries);
        self.browser.attributes(inode, None, move |entry| match entry {
            Ok(entry) => check(queries, (inode, entry.attributes), (caller, mask), done),
            Err(error) => done(Err(error)),
        });
    }
}

fn check(
    queries: Arc<Queries>,
    (inode, file): (Inode, Attributes),
    (caller, mask): (Caller, u32),
    done: impl FnOnce(Result<Allowed>) + Send + 'static,
) {
    Arc::clone(&queries).consult((inode, Trust::Cache), acl(), move |seen| {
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
        queries.consult((inode, Trust::Cache), Question::AccessAs(who, mask), move |seen| {
            let allowed = seen.and_then(|seen| seen.value).map(|_| Allowed::Caller);
            done(allowed.map_err(|error| if error.is_outage() { DENIED } else { error }));
        });
    });
}
