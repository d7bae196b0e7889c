//! Answers questions about extended attributes.

use std::ffi::OsString;

use fuser::{Errno, ReplyXattr};
use reelfs::{Engine, Error, Inode, Question};

use super::interrupts::Pending;
use super::reply;

pub fn get(
    engine: &Engine,
    (inode, name): (Inode, OsString),
    size: u32,
    reply: Pending<ReplyXattr>,
) {
    let is_acl = name.as_encoded_bytes().starts_with(b"system.posix_acl_");
    engine.answer(inode, Question::Xattr(name), move |value| match value {
        // The kernel would fail every access check on an origin that has no ACLs.
        Err(Error::Origin(libc::EOPNOTSUPP)) if is_acl => reply.error(Errno::ENODATA),
        value => reply.send(|reply| reply::xattr(reply, size, value)),
    });
}

/// The kernel guards the values of trusted attributes, but leaves their names to us.
pub fn list(
    engine: &Engine,
    (inode, is_root): (Inode, bool),
    size: u32,
    reply: Pending<ReplyXattr>,
) {
    engine.answer(inode, Question::XattrNames, move |names| {
        let visible = names.map(|names| {
            let names = names.split_inclusive(|&byte| byte == 0);
            Vec::from_iter(names.filter(|name| is_root || !name.starts_with(b"trusted."))).concat()
        });
        reply.send(|reply| reply::xattr(reply, size, visible.as_deref().map_err(|error| *error)));
    });
}
