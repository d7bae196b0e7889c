//! A file's name as runs of letters and of digits, in lower case.

use std::ffi::OsStr;

#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) struct Word {
    pub text: String,
    /// What stands between it and the word before.
    pub gap: String,
    pub is_bracketed: bool,
}

impl Word {
    pub fn number(&self) -> Option<u32> {
        self.text.parse().ok()
    }

    /// Its number, if that has so many digits.
    pub fn digits(&self, count: std::ops::RangeInclusive<usize>) -> Option<u32> {
        self.number().filter(|_| count.contains(&self.text.len()))
    }

    pub fn year(&self) -> Option<u32> {
        self.digits(4..=4).filter(|it| (1900..2100).contains(it))
    }

    /// Whether it is in a list that has spaces between its words.
    pub fn is_in(&self, list: &str) -> bool {
        list.split(' ').any(|it| it == self.text)
    }
}

pub(super) fn words(name: &OsStr) -> Vec<Word> {
    let (mut words, mut gap, mut depth) = (Vec::<Word>::new(), String::new(), 0u32);
    for letter in name.to_string_lossy().chars().flat_map(char::to_lowercase) {
        if !letter.is_alphanumeric() {
            depth += u32::from("[({".contains(letter));
            depth = depth.saturating_sub("])}".contains(letter).into());
            gap.push(letter);
            continue;
        }
        let is_alike = |word: &Word| {
            word.text.starts_with(|it: char| it.is_ascii_digit()) == letter.is_ascii_digit()
        };
        match words.last_mut() {
            Some(word) if gap.is_empty() && is_alike(word) => word.text.push(letter),
            _ => words.push(Word {
                text: letter.into(),
                gap: std::mem::take(&mut gap),
                is_bracketed: depth > 0,
            }),
        }
    }
    words
}
