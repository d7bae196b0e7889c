//! Looks at the library by path, through the engine. It blocks, and past the ttl it asks the origin.

use std::ffi::OsString;
use std::path::Path;

use crossbeam::channel::bounded;
use reelfs::{Attributes, Engine, Error, Inode};

/// An error means that the origin gave no answer, and says nothing of the path.
pub type Result<T> = std::result::Result<T, Error>;

#[derive(Clone)]
pub struct Browser(pub Engine);

pub fn is_folder(attributes: &Attributes) -> bool {
    attributes.mode & libc::S_IFMT == libc::S_IFDIR
}

fn wait<T: Send + 'static>(ask: impl FnOnce(Box<dyn FnOnce(Result<T>) + Send>)) -> Result<T> {
    let (answer, answered) = bounded(1);
    ask(Box::new(move |result| drop(answer.send(result))));
    answered.recv().unwrap_or(Err(Error::Away))
}

fn unless_absent<T>(result: Result<T>) -> Result<Option<T>> {
    use libc::{EACCES, EINVAL, ELOOP, ENAMETOOLONG, ENOENT, ENOTDIR};
    match result {
        Err(Error::Origin(ENOENT | ENOTDIR | EACCES | ENAMETOOLONG | ELOOP | EINVAL)) => Ok(None),
        result => result.map(Some),
    }
}

/// An inode that the engine keeps for as long as this is.
struct Kept<'a>(&'a Engine, Inode);

impl Drop for Kept<'_> {
    fn drop(&mut self) {
        if self.1 != Inode::ROOT {
            self.0.forget(self.1, 1);
        }
    }
}

impl Browser {
    /// What has the path, and whether it is a folder.
    fn find(&self, path: &Path) -> Result<Option<(Kept<'_>, bool)>> {
        let mut at = (Kept(&self.0, Inode::ROOT), true);
        for name in path {
            let (Kept(_, folder), true) = &at else { return Ok(None) };
            let found = unless_absent(wait(|done| self.0.look_up(*folder, name, done)))?;
            let Some(entry) = found.and_then(|it| it.entry()) else { return Ok(None) };
            at = (Kept(&self.0, entry.inode), is_folder(&entry.attributes));
        }
        Ok(Some(at))
    }

    pub fn exists(&self, path: &Path) -> Result<bool> {
        Ok(self.find(path)?.is_some())
    }

    /// Nothing, if it is no folder.
    pub fn list(&self, path: &Path) -> Result<Vec<(OsString, Attributes)>> {
        let Some((folder, true)) = self.find(path)? else { return Ok(Vec::new()) };
        let Some(handle) = unless_absent(wait(|done| self.0.open_folder(folder.1, done)))? else {
            return Ok(Vec::new());
        };
        let entries = wait(|done| {
            self.0.read_folder(handle, 0, move |folder| {
                done(folder.map(|folder| {
                    let mut entries = Vec::new();
                    folder.list(|name, entry, _| {
                        if name != "." && name != ".." {
                            entries.push((name.to_owned(), *entry));
                        }
                        true
                    });
                    entries
                }));
            });
        });
        self.0.close_folder(handle);
        let entries = entries?.into_iter().inspect(|(_, entry)| self.0.forget(entry.inode, 1));
        Ok(entries.map(|(name, entry)| (name, entry.attributes)).collect())
    }
}
