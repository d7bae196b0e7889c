//! File names are bytes. This turns one into text that is safe to print.

use std::ffi::OsStr;
use std::fmt::Write;
use std::os::unix::ffi::OsStrExt;

/// A name or path as one line of text.
///
/// Control characters and bytes that are not UTF-8 become `\xNN`, and a backslash is
/// doubled, so two different names never print alike.
pub fn printable(name: impl AsRef<OsStr>) -> String {
    fn escape(text: &mut String, bytes: &[u8]) {
        for byte in bytes {
            let _ = write!(text, "\\x{byte:02x}");
        }
    }
    let mut text = String::new();
    for chunk in name.as_ref().as_bytes().utf8_chunks() {
        for c in chunk.valid().chars() {
            match c {
                '\\' => text.push_str("\\\\"),
                c if c.is_control() => escape(&mut text, c.encode_utf8(&mut [0; 4]).as_bytes()),
                c => text.push(c),
            }
        }
        escape(&mut text, chunk.invalid());
    }
    text
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_unprintable_bytes_are_escaped() {
        let print = |bytes: &[u8]| printable(OsStr::from_bytes(bytes));
        assert_eq!(print("Amélie (2001).mkv".as_bytes()), "Amélie (2001).mkv");
        assert_eq!(print(b"a\xff\n\x1b[0m"), r"a\xff\x0a\x1b[0m");
        assert_eq!(print(br"a\xff"), r"a\\xff");
    }
}
