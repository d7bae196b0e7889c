//! POSIX modes and ACLs, judged as acl(5) lays down.

/// The extended attribute that holds a file's ACL.
pub(crate) const ACL: &str = "system.posix_acl_access";

const NAMED_USER: u16 = 0x02;
const OWNING_GROUP: u16 = 0x04;
const NAMED_GROUP: u16 = 0x08;

/// Who makes a call.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Credentials {
    pub(crate) uid: u32,
    pub(crate) gid: u32,
    pub(crate) groups: Vec<u32>,
}

/// The tag, the rights and the id of each entry, after the four bytes of the version.
fn entries(acl: &[u8]) -> impl Iterator<Item = (u16, u32, u32)> {
    acl.get(4..).unwrap_or_default().as_chunks().0.iter().map(
        |&[t0, t1, rights, _, id @ ..]: &[u8; 8]| {
            (u16::from_le_bytes([t0, t1]), rights.into(), u32::from_le_bytes(id))
        },
    )
}

pub(super) fn named_groups(acl: &[u8]) -> impl Iterator<Item = u32> {
    entries(acl).filter(|it| it.0 == NAMED_GROUP).map(|it| it.2)
}

/// Whether a file's mode, owner, group and `acl`, which may be empty, grant all of an `access(2)`
/// mask. Root counts as any other user.
pub(super) fn grants(
    [mode, owner, group]: [u32; 3],
    acl: &[u8],
    who: &Credentials,
    mask: u32,
) -> bool {
    let covers = |rights: u32| mask & !rights == 0;
    let is_member = |gid| who.gid == gid || who.groups.contains(&gid);
    // With an ACL, the mode's bits for the group are the ACL's mask.
    let group_class = mode >> 3;
    if who.uid == owner {
        return covers(mode >> 6);
    } else if let Some(user) = entries(acl).find(|it| (it.0, it.2) == (NAMED_USER, who.uid)) {
        return covers(user.1 & group_class);
    }
    let plain = acl.is_empty().then_some((OWNING_GROUP, group_class, 0));
    let groups = entries(acl).chain(plain).filter(|&(tag, _, gid)| {
        tag == OWNING_GROUP && is_member(group) || tag == NAMED_GROUP && is_member(gid)
    });
    let verdicts = groups.map(|(_, rights, _)| covers(rights & group_class));
    verdicts.reduce(|a, b| a || b).unwrap_or(covers(mode))
}

/// Whether they grant it to every user.
pub(super) fn grants_everyone(mode: u32, acl: &[u8], mask: u32) -> bool {
    let by_mode = mode & mode >> 3 & mode >> 6;
    mask & !entries(acl).fold(by_mode, |all, (_, rights, _)| all & rights) == 0
}

#[cfg(test)]
mod tests {
    use super::super::attributes::samples::file;
    use super::*;
    use crate::origin::Attributes;

    #[test]
    fn the_first_class_that_matches_decides() {
        let entry = |(tag, rights, id): (u16, u8, u32)| {
            [&tag.to_le_bytes()[..], &[rights, 0], &id.to_le_bytes()].concat()
        };
        let listed =
            [(NAMED_USER, 0, 7), (NAMED_USER, 6, 8), (OWNING_GROUP, 0, 0), (NAMED_GROUP, 4, 30)];
        let acl = [vec![2, 0, 0, 0], listed.map(entry).concat()].concat();
        let film =
            Attributes { mode: 0o100644, uid: 1, gid: 20, ..file(Default::default(), 5, 1, 10) };
        for (acl, uid, groups, mask, is_granted) in [
            (&[][..], 1, &[][..], 6, true),
            (&[], 2, &[20], 4, true),
            (&[], 2, &[20], 2, false),
            (&[], 0, &[], 2, false),
            (&acl, 7, &[30], 4, false),
            (&acl, 8, &[], 4, true),
            (&acl, 8, &[], 2, false),
            (&acl, 2, &[20], 4, false),
            (&acl, 2, &[20, 30], 4, true),
            (&acl, 2, &[], 4, true),
        ] {
            let who = Credentials { uid, gid: 99, groups: groups.into() };
            assert_eq!(film.grants(acl, &who, mask), is_granted, "{who:?} {mask}");
        }
        assert!(film.grants_everyone(&[], 4) && !film.grants_everyone(&acl, 4));
    }
}
