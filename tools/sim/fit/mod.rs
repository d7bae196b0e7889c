//! The `fit` command: finds the requests in a trace, and estimates the Shot Noise Model.

mod estimate;

use std::path::PathBuf;

use anyhow::{Result, ensure};
use clap::Args;
use reelfs::Bytes;
use reelfs::sim::Access;
use rustc_hash::FxHashMap;

use crate::output::print;
use crate::report::{DAY, HOUR, Table, span};
use crate::trace;
use crate::workload::snm::Model;

/// A viewer who comes back to a file after this long makes a new request.
const PAUSE: f64 = HOUR;
const MOST_REQUESTS: u64 = 20_000_000;

#[derive(Args)]
pub struct Flags {
    /// CSV with the header time,stream,file,offset,length,file_size; - is standard input
    trace: PathBuf,
    /// Print JSON, which `generate snm --model` takes
    #[arg(long)]
    json: bool,
    /// Ignore requests that read less than this, such as a scan's; 8MiB suits a recording
    #[arg(long, value_name = "SIZE", default_value = "0")]
    least_read: Bytes,
}

#[derive(Default)]
struct Requests {
    /// The time of the first row, and the seconds from there to the last request.
    start: Option<f64>,
    end: f64,
    /// By stream and file: when it last read, and how much in this request.
    reading: FxHashMap<(u64, u64), (f64, u64)>,
    pruned_at: f64,
    times: FxHashMap<u64, Vec<f64>>,
    count: u64,
}

impl Requests {
    fn add(&mut self, row: &Access, least_read: u64) -> Result<()> {
        let now = row.time.as_secs_f64() - *self.start.get_or_insert(row.time.as_secs_f64());
        if now - self.pruned_at > PAUSE {
            self.reading.retain(|_, (last, _)| now - *last <= PAUSE);
            self.pruned_at = now;
        }
        if row.bytes.is_empty() {
            return Ok(());
        }
        let (last, read) = self.reading.entry((row.stream, row.file)).or_insert((now, 0));
        let starts_over = row.bytes.start == 0 && *read >= row.file_size / 2;
        let before = if now - *last > PAUSE || starts_over { 0 } else { *read };
        (*last, *read) = (now, before.saturating_add(row.bytes.end - row.bytes.start));
        if (before + 1..=*read).contains(&least_read.clamp(1, row.file_size)) {
            self.times.entry(row.file).or_default().push(now);
            (self.end, self.count) = (now, self.count + 1);
        }
        ensure!(
            self.count.max(self.reading.len() as u64) <= MOST_REQUESTS,
            "it has more than {MOST_REQUESTS} requests; fit a part of it"
        );
        Ok(())
    }
}

pub fn run(flags: &Flags) -> Result<()> {
    let mut requests = Requests::default();
    trace::read(&flags.trace, "reading", |rows| {
        rows.iter().try_for_each(|(_, row)| requests.add(row, flags.least_read.0))
    })?;
    let Requests { end, count, .. } = requests;
    ensure!(
        end >= DAY,
        "the trace has {count} requests over {}, and life-spans are days; give a longer one",
        span(end)
    );
    let mut titles = Vec::from_iter(requests.times.into_values());
    // Sums then come out the same whatever the files are called.
    titles.sort_by(|a, b| a[0].total_cmp(&b[0]).then(a.len().cmp(&b.len())));
    let model = estimate::model(&mut titles, end);
    Ok(print(&if flags.json {
        serde_json::to_string_pretty(&model)? + "\n"
    } else {
        describe(&model, format!("{count} requests for {} titles in {}", titles.len(), span(end)))
    })?)
}

fn describe(model: &Model, title: String) -> String {
    let mut table = Table::new(title, ["class", "titles a day", "life-span, days", "mean volume"]);
    for (k, class) in model.classes.iter().enumerate() {
        let figure =
            |value: f64| if class.titles_a_day > 0.0 { format!("{value:.2}") } else { "-".into() };
        let span = if Model::is_stationary(k) {
            "whole trace".into()
        } else {
            figure(class.life_span_days)
        };
        table.row([
            k.to_string(),
            format!("{:.2}", class.titles_a_day),
            span,
            figure(class.mean_volume),
        ]);
    }
    let shape = format!("{:?}", model.shape).to_lowercase();
    format!("{table}shape: {shape}\nday and night: {:.2}\n", model.day_night)
}
