//! Numbers as people and spreadsheets write them. One that could mean two things is refused.

use std::time::Duration;

/// Unix time, with room to spare. In milliseconds it would be past this.
const MOST_SECONDS: f64 = 1e10;

/// A cause and its remedy, to follow the column's name and the value.
pub type Fault = &'static str;

fn digits(text: &[u8]) -> Option<u64> {
    let add =
        |sum: u64, digit: &u8| digit.is_ascii_digit().then(|| 10 * sum + u64::from(digit - b'0'));
    text.iter()
        .try_fold(0, |sum, digit| add(sum, digit).filter(|_| text.len() < 20))
        .filter(|_| !text.is_empty())
}

/// Digits in groups of three, such as 1,048,576 or 1 048 576.
fn grouped(text: &str) -> Option<u64> {
    let Some(mark) = text.chars().find(|it| ",. '’_\u{a0}\u{202f}".contains(*it)) else {
        return digits(text.as_bytes());
    };
    let (first, rest) = text.split_once(mark)?;
    let is_regular = (1..=3).contains(&first.len())
        && !first.starts_with('0')
        && rest.split(mark).all(|group| group.len() == 3);
    digits(text.replace(mark, "").as_bytes()).filter(|_| is_regular)
}

fn tidy(field: &[u8]) -> Result<String, Fault> {
    // A legacy code page's no-break space is no UTF-8.
    let text = String::from_utf8_lossy(field).replace('\u{fffd}', " ");
    match text.trim().trim_start_matches('+') {
        "" => Err("is empty; fill it in, or delete the row"),
        text if text.starts_with(['-', '−']) => Err("is negative; give zero or more"),
        text => Ok(text.to_owned()),
    }
}

pub fn bytes(field: &[u8]) -> Result<u64, Fault> {
    if let Some(number) = digits(field) {
        return Ok(number);
    }
    let text = tidy(field)?;
    let zeros =
        text.rsplit_once(['.', ',']).filter(|(_, after)| after.bytes().all(|it| it == b'0'));
    let whole = zeros.and_then(|(before, _)| {
        grouped(before).filter(|_| !before.contains(&text[before.len()..=before.len()]))
    });
    match (grouped(&text), whole) {
        (Some(_), Some(_)) => Err("could be thousands or decimals; write it as plain digits"),
        (Some(number), None) | (None, Some(number)) => Ok(number),
        _ if text.bytes().all(|it| it.is_ascii_digit()) => Err("is too large; give bytes"),
        _ if text.contains(['e', 'E']) && text.replace(',', ".").parse::<f64>().is_ok() => {
            Err("has been rounded; format the column as whole numbers, and save it again")
        }
        _ => Err("is not a whole number of bytes; write it as plain digits"),
    }
}

/// What a file's times mean by a point or a comma before three digits.
#[derive(Clone, Copy)]
pub struct Marks {
    decimal: char,
    /// Whether a time has shown it, so that the other mark must stand for thousands.
    is_certain: bool,
}

impl Marks {
    /// From the first of these times that has only one meaning, or else from the separator.
    pub fn of<'a>(separator: u8, times: impl IntoIterator<Item = &'a [u8]>) -> Self {
        let shown = |field: &[u8]| {
            let text = tidy(field).ok()?;
            let last = text.chars().rfind(|it| ".,".contains(*it))?;
            match (grouped(&text), text.matches(last).count()) {
                (None, _) => Some(last),
                (_, 1) => None,
                _ => Some(if last == '.' { ',' } else { '.' }),
            }
        };
        let (shown, usual) =
            (times.into_iter().find_map(shown), if separator == b';' { ',' } else { '.' });
        Self { decimal: shown.unwrap_or(usual), is_certain: shown.is_some() }
    }
}

/// Whether a spreadsheet has cut it to less than whole seconds, as in 1.77E+09.
fn is_rounded(text: &str) -> bool {
    text.split_once("E+").is_some_and(|(digits, exponent)| {
        exponent.parse().is_ok_and(|exponent: usize| exponent > digits.len().saturating_sub(2))
    })
}

pub fn seconds(field: &[u8], marks: Marks) -> Result<Duration, Fault> {
    const NO_NUMBER: Fault = "is not a number of seconds; write it like 12.5";
    let plain = |text: &str| text.parse::<f64>().ok().filter(|it| it.is_finite() && *it >= 0.0);
    let is_simple = marks.decimal == '.' && !field.contains(&b'E');
    let number = match str::from_utf8(field).ok().filter(|_| is_simple).and_then(plain) {
        Some(number) => number,
        None => {
            let text = tidy(field)?;
            let decimal = text.rsplit_once(['.', ',']).and_then(|(before, after)| {
                let is_only_mark = !before.contains(&text[before.len()..=before.len()]);
                plain(&format!("{}.{after}", grouped(before).filter(|_| is_only_mark)?))
            });
            match (decimal.or(plain(&text)), grouped(&text)) {
                (Some(_), _) if is_rounded(&text) => {
                    return Err(
                        "has been rounded; format the column as numbers, and save it again",
                    );
                }
                (Some(number), None) => number,
                (Some(number), Some(whole)) if number == whole as f64 => number,
                (Some(number), _) if text.contains(marks.decimal) => number,
                (Some(_), _) if !marks.is_certain => {
                    return Err("could be thousands or decimals; write it like 1234.5");
                }
                (_, whole) => whole.ok_or(NO_NUMBER)? as f64,
            }
        }
    };
    if number > MOST_SECONDS {
        return Err("is over 10^10 seconds; give seconds, not milliseconds");
    }
    Ok(Duration::from_micros((number * 1e6 + 0.5) as u64))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn bytes_are_read_in_every_spelling_that_has_one_meaning() {
        for text in [
            "1048576",
            " +1048576 ",
            "1,048,576",
            "1.048.576,00",
            "1\u{a0}048\u{a0}576",
            "1048576.0",
        ] {
            assert_eq!(bytes(text.as_bytes()), Ok(1 << 20), "{text}");
        }
        assert_eq!([b"1,000,000", b"0.0000000"].map(|it| bytes(it)), [Ok(1_000_000), Ok(0)]);
        for (text, cause) in [
            ("512.000", "thousands or decimals"),
            ("1.5E+09", "rounded"),
            ("1.5", "whole"),
            ("0.125", "whole"),
            ("10,48,576", "whole"),
            ("-1", "negative"),
            ("", "empty"),
            ("99999999999999999999", "too large"),
        ] {
            assert!(bytes(text.as_bytes()).unwrap_err().contains(cause), "{text}");
        }
    }

    /// The milliseconds of the last of these times.
    fn last(separator: u8, times: &str) -> Result<u128, Fault> {
        let times: Vec<_> = times.split('|').map(str::as_bytes).collect();
        let marks = Marks::of(separator, times.iter().copied());
        seconds(times[times.len() - 1], marks).map(|time| time.as_millis())
    }

    #[test]
    fn seconds_take_either_decimal_mark() {
        for text in ["1234.5", "1234,5", "1.234,5", "1,234.50", "1 234,5", "1.2345E+03"] {
            assert_eq!(last(b';', text), Ok(1_234_500), "{text}");
        }
        for text in ["NaN", "inf", "-1", "12:30", "1766000000000", "1.77E+09", "1,77E+09"] {
            assert!(last(b',', text).is_err(), "{text}");
        }
        assert_eq!(last(b',', "1e+05"), Ok(100_000_000));
    }

    #[test]
    fn a_mark_before_three_digits_means_what_it_does_in_the_other_times() {
        for (separator, times, expected) in [
            (b';', "1,234", Some(1234)),
            (b';', "0.5|86.400", Some(86_400)),
            (b';', "0,5|86.400", Some(86_400_000)),
            (b';', "1.000.000|86.400", Some(86_400_000)),
            (b';', "0|86.400", None),
            (b'\t', "3.600", Some(3600)),
            (b'\t', "0,125|3,600", Some(3600)),
            (b'\t', "1.5|3,600", Some(3_600_000)),
            (b'\t', "3,600", None),
            (b',', "3,600", None),
        ] {
            assert_eq!(last(separator, times).ok(), expected, "{times}");
        }
    }
}
