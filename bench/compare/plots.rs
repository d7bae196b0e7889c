//! Draws the tables of docs/performance.md, so that a plot cannot differ from its figures.
//!
//! A table that is followed by an image in `plots/` is drawn into that file, with a panel of bars
//! for each column. Rows of ratios and columns of words are left out.

use std::fs;
use std::path::Path;

use plotters::prelude::*;

const WIDTH: i32 = 880;
const LINE: i32 = 18;
/// About the width of a letter.
const LETTER: i32 = 6;
const COLOURS: [RGBColor; 2] = [RGBColor(0, 114, 178), RGBColor(150, 150, 150)];
const OTHERS: [&str; 4] = ["rclone", "mergerfs", "floor", "native"];

fn number(cell: &str) -> Option<f64> {
    cell.split(' ').next()?.replace(',', "").parse().ok()
}

fn draw(table: &[Vec<String>], path: &Path) -> Result<(), Box<dyn std::error::Error>> {
    let rows = Vec::from_iter(table[2..].iter().filter(|row| !row[0].contains('÷')));
    let columns = Vec::from_iter(
        (1..table[0].len()).filter(|&it| rows.iter().any(|row| number(&row[it]).is_some())),
    );
    let margin =
        rows.iter().map(|row| row[0].chars().count() as i32).max().unwrap_or(0) * LETTER + 20;
    let (panel, top) = ((WIDTH - margin) / columns.len() as i32, 3 * LINE);
    let area = SVGBackend::new(path, (WIDTH as u32, (top + rows.len() as i32 * LINE + 8) as u32))
        .into_drawing_area();
    area.fill(&WHITE)?;
    let write = |text: &str, at| area.draw_text(text, &("sans-serif", 14).into(), at);
    for (left, &column) in (margin..).step_by(panel as usize).zip(&columns) {
        let mut lines = vec![String::new()];
        for word in table[0][column].split(' ') {
            let last = lines.len() - 1;
            if (lines[last].len() + word.len()) as i32 * LETTER > panel - 12 {
                lines.push(format!("{word} "));
            } else {
                lines[last] += &format!("{word} ");
            }
        }
        (1..)
            .zip(lines.iter().rev())
            .try_for_each(|(up, line)| write(line, (left, top - 4 - up * 14)))?;
        let most =
            rows.iter().filter_map(|row| number(&row[column])).fold(f64::MIN_POSITIVE, f64::max);
        for (y, row) in (top..).step_by(LINE as usize).zip(&rows) {
            let Some(value) = number(&row[column]) else { continue };
            let right = left + (value / most * f64::from(panel - 56)) as i32 + 1;
            let colour = COLOURS[usize::from(OTHERS.iter().any(|it| row[0].contains(it)))];
            area.draw(&Rectangle::new([(left, y), (right, y + LINE - 5)], colour.filled()))?;
            write(row[column].split(' ').next().unwrap_or_default(), (right + 4, y + 2))?;
        }
    }
    (top..)
        .step_by(LINE as usize)
        .zip(&rows)
        .try_for_each(|(y, row)| write(&row[0], (6, y + 2)))?;
    Ok(area.present()?)
}

pub fn run() {
    let docs = Path::new(concat!(env!("CARGO_MANIFEST_DIR"), "/docs"));
    let (text, mut table) = (fs::read_to_string(docs.join("performance.md")).unwrap(), Vec::new());
    for paragraph in text.split("\n\n") {
        if let Some((_, name)) =
            paragraph.trim().strip_suffix(')').and_then(|it| it.split_once("](plots/"))
        {
            draw(&table, &docs.join("plots").join(name)).unwrap();
        }
        let cells = |line: &str| {
            Vec::from_iter(line.trim_matches('|').split('|').map(|it| it.trim().replace('`', "")))
        };
        table = paragraph.lines().map(cells).collect();
    }
}
