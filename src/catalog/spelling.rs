//! Names as an origin that ignores case compares them.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;

use caseless::Caseless;
use unicode_normalization::UnicodeNormalization;

/// The form that all spellings of a name share: without case, and with accents decomposed.
pub(crate) fn folded(name: impl AsRef<OsStr>) -> Vec<u8> {
    let bytes = name.as_ref().as_bytes();
    if bytes.is_ascii() {
        return bytes.to_ascii_lowercase();
    }
    let mut folded = Vec::with_capacity(bytes.len());
    for chunk in bytes.utf8_chunks() {
        // Windows compares capitals, and takes the dotless i for an I.
        let capitals = chunk.valid().nfd().flat_map(char::to_uppercase);
        folded.extend(capitals.default_case_fold().nfd().collect::<String>().bytes());
        folded.extend(chunk.invalid());
    }
    folded
}

/// Whether some origin takes both for one name.
pub(super) fn is_spelling_of(one: &OsStr, other: &OsStr) -> bool {
    if one.is_ascii() && other.is_ascii() {
        one.eq_ignore_ascii_case(other)
    } else {
        folded(one) == folded(other)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn case_and_the_encoding_of_accents_make_no_other_name() {
        for (one, other, is_same) in [
            ("Film.MKV", "film.mkv", true),
            ("Amélie", "AMÉLIE", true),
            ("Amélie", "Ame\u{301}lie", true),
            ("ΟΔΟΣ", "οδος", true),
            ("Kış", "KIŞ", true),
            ("Amélie", "Amelie", false),
        ] {
            assert_eq!(is_spelling_of(one.as_ref(), other.as_ref()), is_same, "{one} {other}");
        }
        assert_eq!(folded(OsStr::from_bytes(b"A\xffB")), b"a\xffb");
    }
}
