//! Finds the header of a trace or a library, and with it the separator and the order of the columns.

use anyhow::{Result, bail};
use csv::{ByteRecord, ReaderBuilder};

/// Titles and notes may come first, for so many lines.
const MOST_TITLE_LINES: usize = 100;

pub struct Header {
    /// Its line, from 1, and the offset just past it.
    pub line: u64,
    pub end: usize,
    pub separator: u8,
    /// The columns that are needed, and where each is.
    pub columns: &'static [&'static str],
    pub places: Vec<usize>,
    pub width: usize,
}

pub fn dialect(separator: u8) -> ReaderBuilder {
    let mut builder = ReaderBuilder::new();
    builder.delimiter(separator).has_headers(false).flexible(true);
    builder
}

/// The column that a heading names, whatever its case, spaces and underscores.
pub fn column(columns: &[&str], heading: &[u8]) -> Option<usize> {
    let letters = |text: &[u8]| -> Vec<u8> {
        text.iter().filter(|it| it.is_ascii_alphanumeric()).map(u8::to_ascii_lowercase).collect()
    };
    columns.iter().position(|name| letters(name.as_bytes()) == letters(heading))
}

impl Header {
    pub fn find(start: &[u8], columns: &'static [&'static str]) -> Result<Self> {
        let (mut end, mut nearest) = (0, (0, Vec::from(columns)));
        for (line, text) in
            (1..).zip(start.split_inclusive(|&it| it == b'\n').take(MOST_TITLE_LINES))
        {
            end += text.len();
            for separator in *b",;\t|" {
                let mut record = ByteRecord::new();
                dialect(separator).from_reader(text).read_byte_record(&mut record)?;
                let named: Vec<_> = record.iter().map(|it| column(columns, it)).collect();
                let places = (0..columns.len()).map(|k| named.iter().position(|&it| it == Some(k)));
                let missing = columns
                    .iter()
                    .copied()
                    .zip(places.clone())
                    .filter(|(_, place)| place.is_none());
                let missing: Vec<_> = missing.map(|(name, _)| name).collect();
                if missing.is_empty() {
                    let count = |k: usize| named.iter().filter(|&&it| it == Some(k)).count();
                    if let Some(twice) = (0..columns.len()).find(|&k| count(k) > 1) {
                        bail!("line {line}: two columns are named {}; rename one", columns[twice]);
                    }
                    let places = places.flatten().collect();
                    return Ok(Self { line, end, separator, columns, places, width: named.len() });
                } else if missing.len() < nearest.1.len() {
                    nearest = (line, missing);
                }
            }
        }
        let header = columns.join(",");
        match nearest {
            _ if start.trim_ascii().is_empty() => {
                bail!("it is empty; it begins with the header {header}")
            }
            (line, missing) if missing.len() <= 4.min(columns.len() - 1) => {
                bail!(
                    "line {line}: the header has no column {}; it needs {header}",
                    missing.join(" or ")
                )
            }
            _ => {
                bail!("no header is in its first {MOST_TITLE_LINES} lines; begin it with {header}")
            }
        }
    }
}
