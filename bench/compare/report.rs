//! Medians, tables and verdicts.

use std::fmt::Display;

pub fn median(values: impl IntoIterator<Item = f64>) -> f64 {
    let mut values: Vec<f64> = values.into_iter().collect();
    values.sort_by(f64::total_cmp);
    values[values.len() / 2]
}

/// The median of the ratios of rounds that ran side by side.
pub fn ratio(ours: &[f64], theirs: &[f64]) -> f64 {
    median(ours.iter().zip(theirs).map(|(ours, theirs)| ours / theirs))
}

pub fn table(title: &str, columns: &[&str]) {
    println!(
        "\n## {title}\n\n| | {} |\n|---|{}",
        columns.join(" | "),
        "---:|".repeat(columns.len())
    );
}

pub fn row(name: &str, cells: impl IntoIterator<Item = impl Display>) {
    let cells: Vec<String> = cells.into_iter().map(|cell| cell.to_string()).collect();
    println!("| {name} | {} |", cells.join(" | "));
}

/// A figure, marked if it misses its target.
pub fn judged(figure: impl Display, met: bool) -> String {
    if met { figure.to_string() } else { format!("{figure} MISSED") }
}
