//! Whether two sightings are of one file. No single field says so: origins derive inode numbers from
//! paths, repeat them between disks, and make up new ones. See docs/semantics.md.

use super::token::TokenPin;
use super::{Attributes, Filesystem};

/// Whether both are known, and differ.
fn differ<T: PartialEq>(old: Option<T>, new: Option<T>) -> bool {
    old.zip(new).is_some_and(|(old, new)| old != new)
}

/// Compares a file's [`Attributes`] with some that were seen later.
pub(crate) trait Sameness {
    /// Whether `new`, which has this file's name in this file's folder, is this file.
    /// `was_vacated` says that the name is known to have been moved or removed in between.
    fn is_still(&self, new: &Self, was_vacated: bool) -> bool;

    /// Whether `new`, under another name, is this file: renamed, or a hard link.
    fn is_also(&self, new: &Self) -> bool;

    /// The same for a file that is known to have lost its name, for which less will do where there is
    /// no token.
    fn is_missing_as(&self, new: &Self) -> bool;

    /// Whether the kernel holds them as two files. That settles it while this one is open, since the
    /// kernel cannot have forgotten it then.
    fn is_apart_from(&self, new: &Self) -> bool;

    fn has_content_of(&self, new: &Self) -> bool;
}

impl Sameness for Attributes {
    fn is_still(&self, new: &Self, was_vacated: bool) -> bool {
        let is_folder = self.is_folder();
        let has_number = self.id == new.id;
        // Samba may work a birth time out from the other times.
        let is_reborn = differ(self.born, new.born)
            && (was_vacated || !is_folder || !new.filesystem.is_remote());
        let looks_alike = self.stamp() == new.stamp() && self.rights() == new.rights();
        if self.kind() != new.kind() {
            return false;
        } else if self.mounting != new.mounting {
            return is_folder || looks_alike || has_number && !is_reborn;
        } else if self.is_automount || new.is_automount {
            return true;
        }
        match self.token.zip(new.token) {
            Some((old, now)) if old == now => is_folder || self.has_content_of(new) || has_number,
            None if has_number => {
                !is_reborn && (looks_alike || !(is_folder && was_vacated && new.token.is_some()))
            }
            Some((old, _)) if TokenPin::exists(self.id.device, old) => false,
            // The origin's kernel may have forgotten it, and have numbered it anew.
            tokens => {
                let is_twin = tokens.is_none() && self.born.is_some() && self.born == new.born;
                new.filesystem.is_remote()
                    && !was_vacated
                    && (looks_alike && !is_reborn || is_folder && is_twin)
            }
        }
    }

    fn is_also(&self, new: &Self) -> bool {
        if self.kind() != new.kind() || self.id.device != new.id.device {
            return false;
        }
        let has_number = self.id == new.id && !differ(self.born, new.born);
        let is_link = has_number && !self.is_folder() && new.links > 1 && self.has_content_of(new);
        if self.mounting != new.mounting {
            return has_number
                && self.stamp() == new.stamp()
                && (is_link || !new.filesystem.is_remote());
        }
        match (self.token.zip(new.token), new.filesystem) {
            (Some((old, now)), Filesystem::Local | Filesystem::Nfs) => old == now,
            (None, Filesystem::Local) => has_number,
            // FUSE may give a deleted file's token to the next, and each link has its own.
            (Some((old, now)), _) if old == now => {
                self.is_folder() || self.has_content_of(new) || has_number
            }
            _ => is_link,
        }
    }

    fn is_missing_as(&self, new: &Self) -> bool {
        let marks = |it: &Self| (it.kind(), it.mounting, it.id, it.born, it.token);
        marks(self) == marks(new)
            && new.born.is_some()
            && (new.is_folder() || self.has_content_of(new))
    }

    fn is_apart_from(&self, new: &Self) -> bool {
        self.kind() != new.kind() || self.mounting == new.mounting && differ(self.token, new.token)
    }

    fn has_content_of(&self, new: &Self) -> bool {
        (self.size, self.mtime) == (new.size, new.mtime)
    }
}

#[cfg(test)]
mod tests {
    use super::super::attributes::samples::{file, folder};
    use super::Filesystem::*;
    use super::Sameness;

    #[test]
    fn a_name_keeps_its_file_through_renumbering_and_loses_it_to_a_successor() {
        for (case, old, new, was_vacated, is_still) in [
            ("written", file(Local, 5, 1, 10), file(Local, 5, 1, 20), false, true),
            ("number reused", file(Local, 5, 1, 10), file(Local, 5, 2, 10), false, false),
            (
                "number from the path",
                folder(Mergerfs, 5, 1, 10),
                folder(Mergerfs, 5, 2, 20),
                false,
                false,
            ),
            ("folder above renamed", file(Rclone, 5, 1, 10), file(Rclone, 6, 1, 10), false, true),
            ("forgotten", file(Sshfs, 5, 1, 10), file(Sshfs, 6, 2, 10), false, true),
            ("made again at once", folder(Sshfs, 5, 1, 10), folder(Sshfs, 6, 2, 10), true, false),
            (
                "replaced on its disk",
                file(Mergerfs, 5, 1, 10),
                file(Mergerfs, 6, 1, 20),
                false,
                false,
            ),
            ("no token, written", file(Smb, 5, 0, 10), file(Smb, 5, 0, 20), false, true),
            ("no token, replaced", file(Smb, 5, 0, 10), file(Smb, 6, 0, 20), false, false),
            ("another kind", file(Local, 5, 1, 10), folder(Local, 5, 1, 10), false, false),
        ] {
            assert_eq!(old.is_still(&new, was_vacated), is_still, "{case}");
        }
    }

    #[test]
    fn an_equal_number_under_another_name_proves_nothing_on_a_share() {
        let linked = |it| super::Attributes { links: 2, ..it };
        for (case, old, new, is_also) in [
            ("renamed", file(Local, 5, 1, 10), file(Local, 5, 1, 20), true),
            ("renamed and renumbered", folder(Rclone, 5, 1, 10), folder(Rclone, 6, 1, 10), true),
            ("two disks", file(Mergerfs, 5, 1, 10), file(Mergerfs, 5, 2, 10), false),
            ("two subvolumes", folder(Nfs, 256, 1, 10), folder(Nfs, 256, 2, 10), false),
            ("two snapshots", linked(file(Nfs, 5, 1, 10)), linked(file(Nfs, 5, 2, 10)), false),
            ("no token", file(Smb, 5, 0, 10), file(Smb, 5, 0, 10), false),
            ("hard link", file(Mergerfs, 5, 1, 10), linked(file(Mergerfs, 5, 2, 10)), true),
        ] {
            assert_eq!(old.is_also(&new), is_also, "{case}");
        }
    }
}
