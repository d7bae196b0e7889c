//! Each workload has the statistics that it claims, and `fit` finds them again.

use std::collections::BTreeMap;

use super::*;

struct Row {
    time: f64,
    file: String,
    bytes: std::ops::Range<u64>,
    size: u64,
}

/// Each stream's rows.
fn viewings(flags: &str) -> Vec<Vec<Row>> {
    let text = Desk::new().run(&format!("generate {flags}"));
    let (mut streams, mut latest) = (BTreeMap::<u64, Vec<Row>>::new(), 0.0);
    for row in csv::Reader::from_reader(text.as_bytes()).deserialize() {
        let (time, stream, file, offset, length, size): (f64, u64, String, u64, u64, u64) =
            row.unwrap();
        assert!(time >= latest && length > 0 && offset + length <= size);
        latest = time;
        streams.entry(stream).or_default().push(Row {
            time,
            file,
            bytes: offset..offset + length,
            size,
        });
    }
    streams.into_values().collect()
}

fn share(viewings: &[Vec<Row>], holds: impl Fn(&Row) -> bool) -> f64 {
    viewings.iter().filter(|rows| holds(&rows[0])).count() as f64 / viewings.len() as f64
}

fn title(row: &Row) -> u64 {
    row.file.strip_prefix("title").unwrap().parse().unwrap()
}

#[test]
fn a_seed_fixes_the_trace() {
    let desk = Desk::new();
    for model in
        ["snm --duration 1h", "irm --duration 1h", "household --duration 2d", "ldt3 --duration 9m"]
    {
        let traces = [1, 1, 2].map(|seed| desk.run(&format!("generate {model} --seed {seed}")));
        assert!(traces[0].starts_with(HEADER) && traces[0] == traces[1] && traces[0] != traces[2]);
    }
}

#[test]
fn irm_follows_its_law_and_viewers_quit_in_three_modes() {
    for q in [0.0, 20.0] {
        let all = viewings(&format!("irm --titles 1000 --q {q} --row-size 2GiB"));
        let weight =
            |ranks: u32| (1..=ranks).map(|rank| (f64::from(rank) + q).powf(-0.9)).sum::<f64>();
        assert_near(all.len() as f64, 24.0 * 720.0, 0.03);
        assert_near(share(&all, |row| title(row) > 990), weight(10) / weight(1000), 0.06);
        assert_near(share(&all, |row| row.bytes.end < row.size / 5), 0.4, 0.04);
        assert_near(share(&all, |row| row.bytes.end > row.size / 5 * 4), 0.4, 0.04);
    }
}

#[test]
fn ageing_gives_each_days_new_titles_the_top_ranks() {
    let all = viewings("irm --ageing 200 --row-size 2GiB");
    let rank = |row: &Row| 20_001 + 200 * (row.time / 86_400.0) as u64 - title(row);
    assert_eq!(share(&all, |row| (1..=20_000).contains(&rank(row))), 1.0);
    assert_near(share(&all, |row| rank(row) <= 200), 0.27, 0.05);
}

#[test]
fn loops_have_the_papers_lengths_counts_and_intervals() {
    for (pattern, file, interval) in
        [("ldt1", 9, 100.0), ("ldt2", 1, 1000.0), ("ldt3", 5, 104.0), ("ldt4", 11, 698.0)]
    {
        let all = viewings(&format!("{pattern} --duration 3d --row-size 1GiB"));
        let of_file: Vec<_> = all.iter().filter(|rows| title(&rows[0]) == file).collect();
        let jumps = of_file.iter().flat_map(|rows| rows.windows(2));
        let jumps: Vec<_> =
            jumps.map(|pair| (pair[0].bytes.end - pair[1].bytes.start) >> 18).collect();
        assert_near(jumps.iter().sum::<u64>() as f64 / jumps.len() as f64, 20.0, 0.05);
        assert_near(
            jumps.len() as f64 / of_file.len() as f64,
            5.0 * 3600.0 / (interval + 20.0),
            0.1,
        );
    }
    let sequential = viewings("sequential --duration 10m");
    assert!(sequential.iter().all(|rows| rows.len() == 3600));
    assert_near(sequential[0][3599].time - sequential[0][0].time, 3599.0, 1e-6);
}

#[test]
fn a_household_is_scanned_each_night_and_watches_as_real_ones_do() {
    let all = viewings("household --duration 3d --row-size 8GiB");
    assert_eq!(all.iter().filter(|rows| rows.len() == 2).count(), 3 * 1600);

    let all = viewings("household --no-scans --duration 730d --row-size 8GiB");
    let mut plays = Vec::from_iter(all.iter().map(|rows| &rows[0]));
    plays.sort_by(|a, b| a.time.total_cmp(&b.time));
    let share = |is_one: &dyn Fn(usize) -> bool| {
        (1..plays.len()).filter(|&k| is_one(k)).count() as f64 / plays.len() as f64
    };
    let episode = |k: usize| {
        let (show, name) = plays[k].file.split_once("/season")?;
        let number = |at: usize| name[at..at + 2].parse::<u32>().unwrap();
        Some((show, 10 * number(3) + number(6)))
    };
    let follows =
        share(&|k| episode(k).is_some() && episode(k) == episode(k - 1).map(|it| (it.0, it.1 + 1)));
    let resumes = share(&|k| plays[k].bytes.start > 0);
    let repeats = share(&|k| {
        let mut month =
            plays[..k].iter().rev().take_while(|it| plays[k].time - it.time < 30.0 * 86_400.0);
        month.any(|it| it.file == plays[k].file)
    });
    let mut days = [0; 730];
    plays
        .iter()
        .for_each(|it| days[(it.time / 86_400.0) as usize] += it.bytes.end - it.bytes.start);
    days.sort_unstable();
    let found = [follows, resumes, repeats, days[657] as f64 / 1e9];
    let real = [0.21..0.45, 0.10..0.17, 0.07..0.34, 10.0..29.0];
    println!("{found:?}");
    assert!(real.iter().zip(&found).all(|(range, it)| range.contains(it)), "{found:?}");
}

#[test]
fn fit_recovers_the_model_that_made_a_trace() {
    let desk = Desk::new();
    let truth = [
        [2000.0, 0.0, 1.6],
        [40.0, 1.0, 80.0],
        [30.0, 3.5, 40.0],
        [30.0, 6.5, 60.0],
        [30.0, 10.0, 50.0],
        [60.0, 0.0, 25.0],
    ];
    let keys = ["titles_a_day", "life_span_days", "mean_volume"];
    let classes = truth.map(|class| Value::from_iter(keys.into_iter().zip(class)));
    for (shape, swing) in [("exponential", 0.0), ("uniform", 0.7)] {
        desk.write(
            "model",
            serde_json::json!({"classes": classes, "shape": shape, "day_night": swing}).to_string(),
        );
        desk.write("t", desk.run("generate snm --model model --length 1s --duration 40d"));
        let fitted = desk.json("fit t");
        println!("{fitted}");
        assert_eq!(fitted["shape"], shape);
        assert!((number(&fitted, "day_night") - swing).abs() < 0.03);
        for (k, class) in truth.iter().enumerate() {
            for (key, &value) in keys.into_iter().zip(class).filter(|(_, value)| **value > 0.0) {
                assert_near(number(&fitted["classes"][k], key), value, 0.15);
            }
        }
        desk.write("model", fitted.to_string());
        let again = desk.run("generate snm --model model --length 1s --duration 40d --seed 2");
        assert_near(again.lines().count() as f64, desk.read("t").lines().count() as f64, 0.05);
    }
}

#[test]
fn what_cannot_be_made_or_fitted_is_refused_and_nothing_is_replaced() {
    let desk = Desk::new();
    desk.write("kept", format!("{HEADER}0,a,f,0,1,9\n"));
    desk.refused("generate irm -o kept", &["exists", "--output"]);
    desk.refused("generate irm --interarrival 1ms", &["limit", "--interarrival"]);
    desk.refused("generate irm --row-size 1", &["limit", "--row-size"]);
    desk.refused("generate irm --alpha NaN", &["from 0 to 10"]);
    desk.refused("generate household --duration 0s", &["--duration"]);
    desk.refused("generate snm --titles-a-day 10000000", &["limit"]);
    desk.refused("generate snm --model kept", &["fit --json"]);
    desk.refused("fit kept", &["longer"]);
    assert_eq!(desk.read("kept").lines().count(), 2);
}
