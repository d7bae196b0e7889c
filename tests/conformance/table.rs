//! Prints the table of origins by scenarios, and the reason for each failure.

use indexmap::IndexMap;

use crate::origin::ORIGINS;
use crate::outcome::{Grade, Outcome, Report, Side, Verdict};
use crate::scenario::Way;
use crate::trial::Trial;

const LEGEND: &str = "\
ok     the mount passes, and so does the bare origin if it is tried
bare   only the bare origin fails
both   both fail, and the mount does no worse
limit  only the mount fails, for a reason that docs/semantics.md gives
FAIL   the mount does worse than the bare origin
BYTES  the mount gives bytes that the file never had
BROKE  the scenario did not run to an end, or fails on a bare origin that must pass it
-      the scenario is not for this origin";

struct Cell {
    row: String,
    origin: &'static str,
    verdict: Verdict,
    failures: Vec<(Side, Outcome)>,
}

impl Cell {
    fn new(trial: &Trial, way: Way, reports: &[Report]) -> Self {
        let is_limit = (trial.scenario.is_limit)(trial.origin.kind, way);
        let (scenario, name, way) = (trial.scenario, trial.name(), way.name());
        let outcome = |side| {
            let report =
                reports.iter().find(|it| it.trial == name && it.side == side && it.way == way);
            report.map_or(Outcome::broken("it never reported"), |it| it.outcome.clone())
        };
        let bare = if scenario.runs_bare { outcome(Side::Bare) } else { Outcome::of(Ok(())) };
        let mount = outcome(Side::Mount);
        let must_pass_bare = scenario.must_pass_bare_on(trial.origin.kind);
        let suffix = if scenario.ways.len() > 1 { format!("/{way}") } else { String::new() };
        Self {
            row: format!("{}{suffix}", scenario.name),
            origin: trial.origin.name,
            verdict: Verdict::of(bare.grade, mount.grade, must_pass_bare, is_limit),
            failures: [(Side::Bare, bare), (Side::Mount, mount)]
                .into_iter()
                .filter(|(_, outcome)| outcome.grade != Grade::Passed)
                .collect(),
        }
    }
}

/// Origins that fail a scenario alike share a line.
fn print_reasons(cells: &[&Cell]) {
    let mut origins = IndexMap::<_, Vec<_>>::new();
    for cell in cells {
        for (side, outcome) in &cell.failures {
            let what = format!("{:5} {}, {side:?}", cell.verdict.mark(), cell.row);
            origins.entry((what, outcome.reason.trim())).or_default().push(cell.origin);
        }
    }
    for ((what, reason), origins) in origins {
        println!("{what} on {}: {}", origins.join(" "), reason.replace('\n', "\n        "));
    }
}

/// Tells of a finished trial, so that a long run shows its faults early.
pub fn print_progress(reports: &[Report]) {
    let trial = Trial::named(&reports[0].trial);
    let cells = Vec::from_iter(trial.ways().into_iter().map(|way| Cell::new(&trial, way, reports)));
    let marks = Vec::from_iter(cells.iter().map(|cell| cell.verdict.mark()));
    println!("{} ... {}", trial.name(), marks.join(" "));
    print_reasons(&Vec::from_iter(cells.iter().filter(|cell| cell.verdict.fails_the_test())));
}

/// Returns how many cells fail the test.
pub fn print(trials: &[Trial], reports: &[Report]) -> usize {
    let mut cells = Vec::new();
    for trials in trials.chunk_by(|a, b| a.scenario.name == b.scenario.name) {
        for &way in trials[0].scenario.ways {
            let trials = trials.iter().filter(|trial| way.exists_on(trial.origin.kind));
            cells.extend(trials.map(|trial| Cell::new(trial, way, reports)));
        }
    }
    let (faults, excused): (Vec<_>, Vec<_>) =
        cells.iter().partition(|cell| cell.verdict.fails_the_test());
    println!("\nFailures that do not fail the test:");
    print_reasons(&excused);
    print_grid(&cells);
    println!("\n{LEGEND}\n");
    print_reasons(&faults);
    println!("\nconformance: {} of {} cells fail the test", faults.len(), cells.len());
    faults.len()
}

fn print_grid(cells: &[Cell]) {
    let origins = ORIGINS.iter().map(|origin| origin.name);
    let origins = Vec::from_iter(origins.filter(|&name| cells.iter().any(|it| it.origin == name)));
    let width = cells.iter().map(|cell| cell.row.len()).max().unwrap_or(0);
    println!();
    // The names are wider than the columns, so each has a line.
    for (column, origin) in origins.iter().enumerate() {
        println!("{:width$}  {}{origin}", "", "|     ".repeat(column));
    }
    for row in cells.chunk_by(|a, b| a.row == b.row) {
        let marks = origins.iter().map(|&origin| {
            let cell = row.iter().find(|cell| cell.origin == origin);
            format!("{:6}", cell.map_or("-", |cell| cell.verdict.mark()))
        });
        println!("{:width$}  {}", row[0].row, String::from_iter(marks).trim_end());
    }
}
