//! Amounts of bytes: the type, and how people write and read them.

use std::fmt;
use std::str::FromStr;

/// An amount of bytes.
///
/// Parses from `512MiB`, `2G` or `1.5 TB`. As in dd, `K` and `KiB` are 1,024 and `KB` is 1,000.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Bytes(pub u64);

pub(crate) const KIB: u64 = 1 << 10;
pub(crate) const MIB: u64 = 1 << 20;
pub(crate) const GIB: u64 = 1 << 30;

const PREFIXES: [char; 5] = ['K', 'M', 'G', 'T', 'P'];

/// Why a text is not a size.
#[derive(Debug, PartialEq, Eq, thiserror::Error)]
#[error("{0}; write a size like 512MiB, 2G or 1.5 TB")]
pub struct SizeError(&'static str);

impl FromStr for Bytes {
    type Err = SizeError;

    fn from_str(text: &str) -> Result<Self, SizeError> {
        let text = text.trim();
        let digits = text.find(|c: char| !c.is_ascii_digit() && c != '.');
        let (number, unit) = text.split_at(digits.unwrap_or(text.len()));
        let (whole, fraction) = number.split_once('.').unwrap_or((number, ""));
        if whole.len() + fraction.len() == 0 || fraction.contains('.') {
            return Err(SizeError("it does not start with a number of zero or more"));
        }
        let unit = unit_bytes(unit.trim_start()).ok_or(SizeError("the unit is unknown"))?;
        let scaled = || {
            let mantissa: u128 = format!("{whole}{fraction}").parse().ok()?;
            let divisor = 10u128.checked_pow(fraction.len().try_into().ok()?)?;
            u64::try_from(mantissa.checked_mul(unit)? / divisor).ok()
        };
        scaled().map(Bytes).ok_or(SizeError("it is too large"))
    }
}

fn unit_bytes(unit: &str) -> Option<u128> {
    let unit = unit.to_ascii_uppercase();
    if unit.is_empty() || unit == "B" {
        return Some(1);
    }
    let power = PREFIXES.iter().position(|&p| unit.starts_with(p))? as u32 + 1;
    match &unit[1..] {
        "" | "I" | "IB" => Some(1024u128.pow(power)),
        "B" => Some(1000u128.pow(power)),
        _ => None,
    }
}

impl fmt::Display for Bytes {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if self.0 < KIB {
            return f.pad(&format!("{} B", self.0));
        }
        let power = (self.0.ilog2() as usize / 10).min(PREFIXES.len());
        let number = format!("{:.1}", self.0 as f64 / (1u64 << (10 * power)) as f64);
        let prefix = PREFIXES[power - 1];
        f.pad(&format!("{} {prefix}iB", number.trim_end_matches(".0")))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn sizes_parse() {
        for (text, bytes) in [
            ("0", 0),
            ("4096", 4096),
            ("12 b", 12),
            ("512MiB", 512 * MIB),
            ("256k", 256 * KIB),
            ("2G", 2 * GIB),
            ("2Gi", 2 * GIB),
            (" 1.5 TB ", 1_500_000_000_000),
            (".5m", 512 * KIB),
        ] {
            assert_eq!(text.parse(), Ok(Bytes(bytes)), "{text}");
        }
    }

    #[test]
    fn bad_sizes_name_their_cause() {
        for (text, cause) in [
            ("", "number"),
            ("-1G", "number"),
            ("1.2.3", "number"),
            ("NaN", "number"),
            ("1,5G", "unit"),
            ("3 MiBs", "unit"),
            ("1é", "unit"),
            ("99999P", "too large"),
            (&"9".repeat(60), "too large"),
        ] {
            let error = text.parse::<Bytes>().unwrap_err().to_string();
            assert!(error.contains(cause), "{text}: {error}");
        }
    }

    #[test]
    fn sizes_print_in_binary_units() {
        let printed = [1023, 1024, 10 * MIB, 3 * GIB / 2].map(|n| Bytes(n).to_string());
        assert_eq!(printed, ["1023 B", "1 KiB", "10 MiB", "1.5 GiB"]);
    }

    #[test]
    fn fuzz_sizes() {
        crate::fuzz::fuzz(&[b"512MiB", b"1.5 TB", b"16EiB"], |input| {
            if let Ok(size) = String::from_utf8_lossy(input).parse::<Bytes>() {
                assert_eq!(size.0.to_string().parse::<Bytes>().ok(), Some(size), "{size}");
            }
        });
    }
}
