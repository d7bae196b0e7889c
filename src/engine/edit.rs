//! Changes to names and attributes. Each is made in the origin as its caller, and what is cached
//! of a file follows it through all that leaves its bytes alone.

use std::ffi::{OsStr, OsString};
use std::sync::Arc;
use std::time::{Duration, Instant};

use super::ask::{Call, Patience};
use super::browse::{Entry, check_name, current};
use super::bystander::{Bystander, Fate, Subject};
use super::open::Opened;
use super::{Engine, Handle, Names, Shared};
use crate::catalog::stored::About;
use crate::catalog::{Inode, Seen};
use crate::error::{Error, Result};
use crate::origin::{
    Attributes, Caller, Editable, Filesystem, Held, New, OriginFile, Question, Settings, When,
};

const CLOSE_WAIT: Duration = Duration::from_secs(1);

impl Shared {
    /// Does something to a name in the call's folder, which is in doubt afterwards even if that
    /// failed: the failure may show that the origin is not as it was thought to be.
    fn in_folder<T>(
        self: &Arc<Self>,
        call: &Call,
        name: &OsStr,
        change: impl FnOnce(&Held) -> Result<T>,
    ) -> Result<T> {
        check_name(name)?;
        let (folder, _) = self.locate(call.inode)?;
        call.is_wanted()?;
        let result = change(&folder);
        self.with_names(|names| self.changed(names, call.inode));
        result
    }

    /// Does something to the call's file that leaves its bytes and its name alone.
    fn in_place(
        self: &Arc<Self>,
        call: &Call,
        fate: Fate,
        change: impl FnOnce(&Held) -> Result<()>,
    ) -> Result<()> {
        let (held, location) = self.locate(call.inode)?;
        let file =
            Bystander::new(self, held.duplicate()?, location.path, Subject::Node(call.inode))?;
        call.is_wanted()?;
        file.witness(fate, || change(&held))
    }
}

impl Names {
    /// A file that a call which began at `since` has made.
    fn made(
        &mut self,
        folder: Inode,
        name: &OsStr,
        (seen, since): (Seen<Attributes>, Instant),
    ) -> Result<Entry> {
        let inode = self.catalog.nodes.enter_new((folder, name), seen, since)?;
        self.catalog.store_name(folder, name, seen.with(Some(seen.value)));
        self.announce(inode, self.catalog.time_left(&seen))
    }
}

/// SMB refuses to rename or remove what is open, or a folder in which something is. The engine hears
/// of a close only after that has returned, and may then have read-ahead to finish.
fn once_closed(folder: &Held, change: impl Fn() -> Result<()>) -> Result<()> {
    let started = Instant::now();
    loop {
        let may_be_open = OriginFile::is_any_open_on_smb();
        match change() {
            Err(Error::Origin(libc::EACCES | libc::EBUSY | libc::ENOTEMPTY))
                if may_be_open
                    && folder.filesystem() == Filesystem::Smb
                    && started.elapsed() < CLOSE_WAIT =>
            {
                std::thread::sleep(CLOSE_WAIT / 50);
            }
            result => return result,
        }
    }
}

/// With the time at which the call began.
fn look_at(call: &Call, held: &Held) -> Result<(Seen<Attributes>, Instant)> {
    let at = Instant::now();
    Ok((Seen { value: held.attributes()?, at }, call.saw(()).at))
}

impl Engine {
    /// Makes something in a folder. The engine keeps the inode until a matching [`Engine::forget`].
    pub fn make(
        &self,
        (folder, name): (Inode, &OsStr),
        caller: Caller,
        new: New,
        done: impl FnOnce(Result<Entry>) + Send + 'static,
    ) {
        let (asked, name) = (name.to_owned(), name.to_owned());
        let make = move |shared: &Arc<Shared>, call: &Call| {
            look_at(
                call,
                &shared.in_folder(call, &asked, |folder| {
                    folder.make(&caller, &asked, &new)?;
                    folder.child(&asked)?.ok_or(Error::Origin(libc::ENOENT))
                })?,
            )
        };
        self.0.ask((folder, Patience::Full), make, move |shared, seen| {
            done(shared.with_names(|names| {
                let entry = names.made(folder, &name, seen?)?;
                // The notes on a folder that had this path may have the very same stamp.
                if entry.attributes.is_folder() && entry.attributes.has_weak_stamp() {
                    shared.changed(names, entry.inode);
                }
                Ok(entry)
            }));
        });
    }

    /// Makes a regular file with this mode and umask, and opens it as [`Engine::open_to_write`]
    /// does. If it exists and `flags` lack `O_EXCL`, the error is [`Error::Stale`].
    pub fn create(
        &self,
        (folder, name): (Inode, &OsStr),
        caller: Caller,
        (mode, umask, flags): (u32, u32, i32),
        done: impl FnOnce(Result<(Entry, Opened)>) + Send + 'static,
    ) {
        let (asked, name) = (name.to_owned(), name.to_owned());
        let create = move |shared: &Arc<Shared>, call: &Call| match shared.in_folder(
            call,
            &asked,
            |folder| folder.create(&caller, &asked, (mode, umask), flags),
        ) {
            Err(Error::Origin(libc::EEXIST)) if flags & libc::O_EXCL == 0 => Err(Error::Stale),
            created => created.and_then(|writer| Ok((look_at(call, writer.file.held())?, writer))),
        };
        self.0.ask((folder, Patience::Full), create, move |shared, created| {
            done(shared.with_names(|names| {
                let (seen, writer) = created?;
                let entry = names.made(folder, &name, seen)?;
                let opened = shared.attach_writer(names, &entry, writer, flags)?;
                // A cloud mount has no file to read until the writer has closed it.
                shared.writer(names, opened.handle)?;
                Ok((entry, opened))
            }));
        });
    }

    /// Gives a file another name, which counts as a lookup.
    pub fn link(
        &self,
        inode: Inode,
        (folder, name): (Inode, &OsStr),
        caller: Caller,
        done: impl FnOnce(Result<Entry>) + Send + 'static,
    ) {
        let name = name.to_owned();
        let link = move |shared: &Arc<Shared>, call: &Call| {
            check_name(&name)?;
            let (to, _) = shared.locate(folder)?;
            let linked = shared
                .in_place(call, Fate::Linked(folder, &name), |file| file.link(&caller, &to, &name));
            shared.with_names(|names| shared.changed(names, folder));
            linked
        };
        self.0.ask((inode, Patience::Full), link, move |shared, linked| {
            done(linked.and_then(|()| shared.names.lock().announce(inode, Duration::ZERO)));
        });
    }

    /// Removes a name: `rmdir(2)` if `is_folder`, and otherwise `unlink(2)`.
    pub fn remove(
        &self,
        (folder, name): (Inode, &OsStr),
        caller: Caller,
        is_folder: bool,
        done: impl FnOnce(Result<()>) + Send + 'static,
    ) {
        let name = name.to_owned();
        let remove = move |shared: &Arc<Shared>, call: &Call| {
            shared.in_folder(call, &name, |at| {
                let file = Bystander::named(shared, (folder, at), &name)?
                    .ok_or(Error::Origin(libc::ENOENT))?;
                file.witness(Fate::Removed(folder, &name), || {
                    once_closed(at, || {
                        call.is_wanted().and_then(|()| at.remove(&caller, &name, is_folder))
                    })
                })
            })
        };
        self.0.ask((folder, Patience::Lasting), remove, |_, removed| done(removed));
    }

    /// Renames, with the flags of `renameat2(2)`.
    pub fn rename(
        &self,
        (folder, name): (Inode, &OsStr),
        (new_folder, new_name): (Inode, &OsStr),
        (caller, flags): (Caller, u32),
        done: impl FnOnce(Result<()>) + Send + 'static,
    ) {
        let (name, new_name) = (name.to_owned(), new_name.to_owned());
        let rename = move |shared: &Arc<Shared>, call: &Call| {
            check_name(&new_name)?;
            let (to, new_location) = shared.locate(new_folder)?;
            let paths =
                [shared.location(folder)?.path.join(&name), new_location.path.join(&new_name)];
            let is_exchange = flags & libc::RENAME_EXCHANGE != 0;
            let renamed = shared.in_folder(call, &name, |from| {
                let file = Bystander::named(shared, (folder, from), &name)?
                    .ok_or(Error::Origin(libc::ENOENT))?;
                let other = Bystander::named(shared, (new_folder, &to), &new_name)?;
                let rename = || {
                    once_closed(from, || {
                        call.is_wanted()
                            .and_then(|()| from.rename(&caller, &name, (&to, &new_name), flags))
                    })
                };
                let (moved, fate) = (
                    Fate::Moved(new_folder, &new_name),
                    match is_exchange {
                        true => Fate::Moved(folder, &name),
                        false => Fate::Removed(new_folder, &new_name),
                    },
                );
                match other {
                    Some(other) if other.is(&file) => rename(),
                    Some(other) => Bystander::witness_both([(file, moved), (other, fate)], rename),
                    None => file.witness(moved, rename),
                }
            });
            shared.with_names(|names| shared.changed(names, new_folder));
            renamed.inspect(|()| shared.move_pins(&paths, is_exchange))
        };
        self.0.ask((folder, Patience::Lasting), rename, |_, renamed| done(renamed));
    }

    /// Changes a file's attributes. A new size goes through `handle`, if that may write.
    pub fn set_attributes(
        &self,
        (inode, handle): (Inode, Option<Handle>),
        caller: Caller,
        mut settings: Settings,
        done: impl FnOnce(Result<Entry>) + Send + 'static,
    ) {
        if settings.size.is_some() && matches!(settings.mtime, When::Now) {
            settings.mtime = When::Unchanged;
        }
        let set = move |shared: &Arc<Shared>, call: &Call| {
            settings.size.map(|size| shared.truncate(call, (handle, &caller), size)).transpose()?;
            let fate = Fate::Altered { sets_mtime: settings.mtime.is_set() };
            match shared.in_place(call, fate, |file| file.set(&caller, &settings)) {
                // Its handle has reached it, though no name does.
                Err(Error::Stale) if settings.is_size_alone() => Ok(()),
                set => set,
            }
        };
        self.0.ask((inode, Patience::Lasting), set, move |shared, set| {
            if set == Err(Error::TimedOut) && settings.size.is_some() {
                handle.into_iter().for_each(|handle| shared.break_writer(handle));
            }
            done(set.and_then(|()| current(&shared.names.lock().catalog, inode)));
        });
    }

    /// Sets an extended attribute with the flags of `setxattr(2)`, or with no value removes it.
    pub fn set_xattr(
        &self,
        inode: Inode,
        caller: Caller,
        (name, value, flags): (OsString, Option<Vec<u8>>, u32),
        done: impl FnOnce(Result<()>) + Send + 'static,
    ) {
        let set = move |shared: &Arc<Shared>, call: &Call| {
            let fate = Fate::Altered { sets_mtime: false };
            shared.in_place(call, fate, |file| {
                file.set_xattr(&caller, &name, value.as_deref(), flags)
            })?;
            // The file's stamp may be too coarse to have moved.
            let path = shared.location(inode)?.path;
            for question in [Question::Xattr(name.clone()), Question::XattrNames] {
                shared
                    .memory
                    .iter()
                    .for_each(|memory| memory.forget(About::Answer(&path, &question)));
            }
            Ok(())
        };
        self.0.ask((inode, Patience::Full), set, |_, set| done(set));
    }
}
