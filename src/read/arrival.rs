//! Files whose bytes may still change without a sign in their stamp.

use std::time::{Duration, SystemTime};

use crate::origin::{Attributes, Filesystem, nanos_since_1970};

/// The longest that a copy is taken to last.
const COPY_TIME: Duration = Duration::from_secs(6 * 3600);
/// Two machines' clocks may differ by this much.
const SKEW: Duration = Duration::from_secs(60);
/// The coarsest tick of a filesystem's clock, which is FAT's.
const TICK: Duration = Duration::from_secs(2);
const BLOCK_BYTES: usize = 4096;
/// So many zeros at a page's end may be where the copy has got to.
const TAIL_BYTES: usize = 16;

/// Whether this may be a copy or a download under way that has set its size first. Its mtime does not
/// tell: the copy may have set that too, and Samba holds it still while the file is open. Such a file
/// is new, or takes less space than its size.
pub(crate) fn may_be_arriving(file: &Attributes, folder: &Attributes, now: SystemTime) -> bool {
    // Samba may give the mtime for a birth time.
    let appeared = file.born.filter(|&born| born > file.mtime).unwrap_or(folder.mtime);
    let is_new = now.duration_since(appeared.max(file.mtime)).unwrap_or_default() < COPY_TIME;
    let is_backdated = appeared.duration_since(file.mtime).is_ok_and(|by| by > SKEW);
    let is_mute = is_backdated || file.filesystem == Filesystem::Smb;
    file.has_weak_stamp() && (is_new && is_mute || file.has_holes())
}

/// Whether some of a page of such a file may not have been written yet.
pub(crate) fn has_blanks(page: &[u8]) -> bool {
    let is_blank = |bytes: &[u8]| bytes.iter().all(|&byte| byte == 0);
    page.chunks_exact(BLOCK_BYTES).any(is_blank) || page.rchunks(TAIL_BYTES).take(1).any(is_blank)
}

/// Whether another write could still come within the tick that its times are of.
pub(crate) fn is_racy(file: &Attributes, now: SystemTime) -> bool {
    let age = now.duration_since(file.mtime).unwrap_or_else(|ahead| ahead.duration());
    file.has_weak_stamp() && nanos_since_1970(file.mtime) % 1_000_000_000 == 0 && age < TICK
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::origin::Filesystem::{Nfs, Smb, Sshfs};
    use crate::origin::samples::{file, folder};

    const NOW: i64 = 1_000_000;

    fn at(seconds: i64) -> SystemTime {
        SystemTime::UNIX_EPOCH + Duration::from_secs(seconds as u64)
    }

    #[test]
    fn a_new_or_hollow_file_is_suspect_only_where_the_ctime_would_not_tell() {
        let born = |it, seconds| Attributes { born: Some(at(seconds)), ..it };
        let hollow = |it| Attributes { size: 1 << 20, blocks: 8, ..it };
        for (case, film, folder_time, is_arriving) in [
            ("made a moment ago", born(file(Smb, 5, 0, 9), NOW - 5), 9, true),
            ("made last week", born(file(Smb, 5, 0, 9), NOW - 600_000), NOW, false),
            ("just written to", born(file(Smb, 5, 0, NOW), 9), 9, true),
            ("its mtime still moves", file(Sshfs, 5, 1, NOW), NOW, false),
            ("its folder has just changed", file(Sshfs, 5, 1, 9), NOW, true),
            ("at rest", file(Sshfs, 5, 1, 9), 500, false),
            ("hollow", hollow(file(Smb, 5, 0, 9)), 9, true),
            ("with a ctime", hollow(file(Nfs, 5, 1, 9)), NOW, false),
        ] {
            assert_eq!(
                may_be_arriving(&film, &folder(Smb, 2, 0, folder_time), at(NOW)),
                is_arriving,
                "{case}"
            );
        }
    }

    #[test]
    fn blanks_are_whole_blocks_or_the_end_of_a_page() {
        for (zeros, is_blank) in [(100..4000, false), (4096..8192, true), (12_000..12_288, true)] {
            let mut page = [7; 3 * BLOCK_BYTES];
            page[zeros.clone()].fill(0);
            assert_eq!(has_blanks(&page), is_blank, "{zeros:?}");
        }
    }

    #[test]
    fn whole_seconds_are_racy_for_a_tick() {
        let film = file(Sshfs, 5, 1, NOW);
        assert_eq!([1, 2].map(|age| is_racy(&film, at(NOW + age))), [true, false]);
    }
}
