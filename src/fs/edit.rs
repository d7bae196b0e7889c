//! Changes to names and attributes. Each is made in the origin as its caller, and what is cached
//! of a file follows it through all that leaves its bytes alone.

use std::ffi::{OsStr, OsString};
use std::path::PathBuf;
use std::sync::Arc;
use std::time::{Duration, Instant};

use super::calls::{Call, Calls};
use super::edited_file::{Edit, EditedFile, Subject};
use super::entry::{Entry, check_name, current};
use super::judge::Judge;
use super::names::Names;
use super::open::Opened;
use super::write::Writes;
use crate::catalog::stored::About;
use crate::catalog::{Inode, Seen};
use crate::error::{Error, Result};
use crate::origin::{
    Attributes, Caller, Editable, Filesystem, Held, New, OriginFile, Question, Settings, When,
};
use crate::policy::health::Patience;
use crate::read::Handle;
use crate::threads::Signal;

const CLOSE_WAIT: Duration = Duration::from_secs(1);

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

/// A rename that has been made through the mount.
pub(crate) struct Rename {
    /// From and to.
    pub paths: [PathBuf; 2],
    pub is_exchange: bool,
}

pub(crate) struct Editor {
    pub(super) names: Arc<Names>,
    pub(super) calls: Arc<Calls>,
    pub(super) judge: Arc<Judge>,
    pub(super) writes: Arc<Writes>,
    /// It is emitted before the caller is answered, with no lock held.
    pub renamed: Signal<Rename>,
}

impl Editor {
    fn tools(&self) -> (&Calls, &Judge) {
        (&self.calls, &self.judge)
    }

    /// Does something to a name in the call's folder, which is invalidated afterwards even if that
    /// failed: the failure may show that the origin is not as it was thought to be.
    fn in_folder<T>(
        &self,
        call: &Call,
        name: &OsStr,
        change: impl FnOnce(&Held) -> Result<T>,
    ) -> Result<T> {
        check_name(name)?;
        let (folder, _) = self.calls.locate(call.inode)?;
        call.is_wanted()?;
        let result = change(&folder);
        self.names.with(|tables| self.names.changed(tables, call.inode));
        result
    }

    /// Does something to the call's file that leaves its bytes and its name alone.
    fn in_place(
        &self,
        call: &Call,
        edit: Edit,
        change: impl FnOnce(&Held) -> Result<()>,
    ) -> Result<()> {
        let (held, location) = self.calls.locate(call.inode)?;
        let file = EditedFile::new(
            self.tools(),
            held.duplicate()?,
            location.path,
            Subject::Node(call.inode),
        )?;
        call.is_wanted()?;
        file.apply(edit, || change(&held))
    }

    pub fn make(
        self: &Arc<Self>,
        (folder, name): (Inode, &OsStr),
        caller: Caller,
        new: New,
        done: impl FnOnce(Result<Entry>) + Send + 'static,
    ) {
        let (asked, name) = (name.to_owned(), name.to_owned());
        let make = move |this: &Arc<Self>, call: &Call| {
            look_at(
                call,
                &this.in_folder(call, &asked, |folder| {
                    folder.make(&caller, &asked, &new)?;
                    folder.child(&asked)?.ok_or(Error::Origin(libc::ENOENT))
                })?,
            )
        };
        self.calls.ask(self, (folder, Patience::Full), make, move |this, seen| {
            done(this.names.with(|tables| {
                let entry = tables.made(folder, &name, seen?)?;
                // The saved entries of a folder that had this path may have the very same stamp.
                if entry.attributes.is_folder() && entry.attributes.has_weak_stamp() {
                    this.names.changed(tables, entry.inode);
                }
                Ok(entry)
            }));
        });
    }

    pub fn create(
        self: &Arc<Self>,
        (folder, name): (Inode, &OsStr),
        caller: Caller,
        (mode, umask, flags): (u32, u32, i32),
        done: impl FnOnce(Result<(Entry, Opened)>) + Send + 'static,
    ) {
        let (asked, name) = (name.to_owned(), name.to_owned());
        let create =
            move |this: &Arc<Self>, call: &Call| match this.in_folder(call, &asked, |folder| {
                folder.create(&caller, &asked, (mode, umask), flags)
            }) {
                Err(Error::Origin(libc::EEXIST)) if flags & libc::O_EXCL == 0 => Err(Error::Stale),
                created => {
                    created.and_then(|writer| Ok((look_at(call, writer.file.held())?, writer)))
                }
            };
        self.calls.ask(self, (folder, Patience::Full), create, move |this, created| {
            done(this.names.with(|tables| {
                let (seen, writer) = created?;
                let entry = tables.made(folder, &name, seen)?;
                let opened = this.writes.attach(tables, &entry, writer, flags)?;
                // A cloud mount has no file to read until the writer has closed it.
                this.writes.writer(tables, opened.handle)?;
                Ok((entry, opened))
            }));
        });
    }

    pub fn link(
        self: &Arc<Self>,
        inode: Inode,
        (folder, name): (Inode, &OsStr),
        caller: Caller,
        done: impl FnOnce(Result<Entry>) + Send + 'static,
    ) {
        let name = name.to_owned();
        let link = move |this: &Arc<Self>, call: &Call| {
            check_name(&name)?;
            let (to, _) = this.calls.locate(folder)?;
            let linked = this
                .in_place(call, Edit::Linked(folder, &name), |file| file.link(&caller, &to, &name));
            this.names.with(|tables| this.names.changed(tables, folder));
            linked
        };
        self.calls.ask(self, (inode, Patience::Full), link, move |this, linked| {
            done(linked.and_then(|()| this.names.lock().announce(inode, Duration::ZERO)));
        });
    }

    pub fn remove(
        self: &Arc<Self>,
        (folder, name): (Inode, &OsStr),
        caller: Caller,
        is_folder: bool,
        done: impl FnOnce(Result<()>) + Send + 'static,
    ) {
        let name = name.to_owned();
        let remove = move |this: &Arc<Self>, call: &Call| {
            this.in_folder(call, &name, |at| {
                let file = EditedFile::named(this.tools(), (folder, at), &name)?
                    .ok_or(Error::Origin(libc::ENOENT))?;
                file.apply(Edit::Removed(folder, &name), || {
                    once_closed(at, || {
                        call.is_wanted().and_then(|()| at.remove(&caller, &name, is_folder))
                    })
                })
            })
        };
        self.calls.ask(self, (folder, Patience::Lasting), remove, |_, removed| done(removed));
    }

    pub fn rename(
        self: &Arc<Self>,
        (folder, name): (Inode, &OsStr),
        (new_folder, new_name): (Inode, &OsStr),
        (caller, flags): (Caller, u32),
        done: impl FnOnce(Result<()>) + Send + 'static,
    ) {
        let (name, new_name) = (name.to_owned(), new_name.to_owned());
        let rename = move |this: &Arc<Self>, call: &Call| {
            check_name(&new_name)?;
            let (to, new_location) = this.calls.locate(new_folder)?;
            let paths =
                [this.names.location(folder)?.path.join(&name), new_location.path.join(&new_name)];
            let is_exchange = flags & libc::RENAME_EXCHANGE != 0;
            let renamed = this.in_folder(call, &name, |from| {
                let file = EditedFile::named(this.tools(), (folder, from), &name)?
                    .ok_or(Error::Origin(libc::ENOENT))?;
                let other = EditedFile::named(this.tools(), (new_folder, &to), &new_name)?;
                let rename = || {
                    once_closed(from, || {
                        call.is_wanted()
                            .and_then(|()| from.rename(&caller, &name, (&to, &new_name), flags))
                    })
                };
                let (moved, edit) = (
                    Edit::Moved(new_folder, &new_name),
                    match is_exchange {
                        true => Edit::Moved(folder, &name),
                        false => Edit::Removed(new_folder, &new_name),
                    },
                );
                match other {
                    Some(other) if other.is(&file) => rename(),
                    Some(other) => EditedFile::apply_both([(file, moved), (other, edit)], rename),
                    None => file.apply(moved, rename),
                }
            });
            this.names.with(|tables| this.names.changed(tables, new_folder));
            renamed.inspect(|()| this.renamed.emit(&Rename { paths, is_exchange }))
        };
        self.calls.ask(self, (folder, Patience::Lasting), rename, |_, renamed| done(renamed));
    }

    pub fn set_attributes(
        self: &Arc<Self>,
        (inode, handle): (Inode, Option<Handle>),
        caller: Caller,
        mut settings: Settings,
        done: impl FnOnce(Result<Entry>) + Send + 'static,
    ) {
        if settings.size.is_some() && matches!(settings.mtime, When::Now) {
            settings.mtime = When::Unchanged;
        }
        let set = move |this: &Arc<Self>, call: &Call| {
            settings
                .size
                .map(|size| this.writes.truncate(call, (handle, &caller), size))
                .transpose()?;
            let edit = Edit::Altered { sets_mtime: settings.mtime.is_set() };
            match this.in_place(call, edit, |file| file.set(&caller, &settings)) {
                // Its handle has reached it, though no name does.
                Err(Error::Stale) if settings.is_size_alone() => Ok(()),
                set => set,
            }
        };
        self.calls.ask(self, (inode, Patience::Lasting), set, move |this, set| {
            if set == Err(Error::TimedOut) && settings.size.is_some() {
                handle.into_iter().for_each(|handle| this.writes.break_writer(handle));
            }
            done(set.and_then(|()| current(&this.names.lock().catalog, inode)));
        });
    }

    pub fn set_xattr(
        self: &Arc<Self>,
        inode: Inode,
        caller: Caller,
        (name, value, flags): (OsString, Option<Vec<u8>>, u32),
        done: impl FnOnce(Result<()>) + Send + 'static,
    ) {
        let set = move |this: &Arc<Self>, call: &Call| {
            let edit = Edit::Altered { sets_mtime: false };
            this.in_place(call, edit, |file| {
                file.set_xattr(&caller, &name, value.as_deref(), flags)
            })?;
            // The file's stamp may be too coarse to have moved.
            let path = this.names.location(inode)?.path;
            for question in [Question::Xattr(name.clone()), Question::XattrNames] {
                this.names
                    .saved
                    .iter()
                    .for_each(|saved| saved.forget(About::Answer(&path, &question)));
            }
            Ok(())
        };
        self.calls.ask(self, (inode, Patience::Full), set, |_, set| done(set));
    }
}
