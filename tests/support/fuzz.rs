//! Feeds a parser with seeded mutations of good input. `FUZZ_CASES` sets how many, and `FUZZ_SEED`
//! which.

use std::panic::{AssertUnwindSafe, catch_unwind};

use rand::rngs::Xoshiro256PlusPlus;
use rand::seq::IndexedRandom;
use rand::{RngExt, SeedableRng};

/// What parsers tend to trip over.
const SPLINTERS: [&[u8]; 24] = [
    b"18446744073709551615",
    b"9223372036854775808",
    b"4294967296",
    b"99999999999999999999999999999999999999999",
    b"1e308",
    b"-",
    b"NaN",
    b"inf",
    b".",
    b",",
    b";",
    b"\"",
    b"\\",
    b"=",
    b":",
    b"/",
    b" ",
    b"\r\n",
    b"\0",
    b"\xff\xff\xff\xff\xff\xff\xff\xff\xff\x01",
    b"\xef\xbb\xbf",
    b"\xff\xfe",
    b"\xc3\xa9",
    b"0",
];

/// `check` panics on input that is mishandled.
pub fn fuzz(samples: &[&[u8]], check: impl Fn(&[u8])) {
    let setting = |name, usual| std::env::var(name).map_or(usual, |it| it.parse().expect(name));
    let random = &mut Xoshiro256PlusPlus::seed_from_u64(setting("FUZZ_SEED", 1));
    for _ in 0..setting("FUZZ_CASES", 2000) {
        let mut input = samples.choose(random).unwrap().to_vec();
        for _ in 0..1 << random.random_range(0..4) {
            let start = random.random_range(0..=input.len());
            let longest = 1 << random.random_range(0..6);
            let span = start..(start + random.random_range(0..longest)).min(input.len());
            let other = samples.choose(random).unwrap();
            let graft = match random.random_range(0..5) {
                0 => Vec::new(),
                1 => span.clone().map(|_| random.random()).collect(),
                2 => input[span.clone()].repeat(random.random_range(2..5)),
                3 => other[random.random_range(0..=other.len())..].to_vec(),
                _ => SPLINTERS.choose(random).unwrap().to_vec(),
            };
            input.splice(span, graft);
        }
        let is_handled = catch_unwind(AssertUnwindSafe(|| check(&input))).is_ok();
        assert!(is_handled, "on {}", input.escape_ascii());
    }
}
