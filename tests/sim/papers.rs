//! `paper` writes its tables and plots, and they show what the papers' mechanisms must.

use super::*;

/// Runs it, and checks that each figure has a line in its plot for each row of its table.
fn paper(name: &str, figures: &[&str]) -> Desk {
    let desk = Desk::new();
    let printed = desk.run(&format!("paper {name} --quick --output ."));
    assert!(printed.contains("synthetic") && printed == desk.read("tables.md"));
    for figure in figures {
        let (plot, table) =
            (desk.read(&format!("{figure}.svg")), desk.read(&format!("{figure}.csv")));
        assert!(
            plot.starts_with("<svg")
                && plot.trim_end().ends_with("</svg>")
                && !plot.contains("NaN")
        );
        for row in csv::Reader::from_reader(table.as_bytes()).records() {
            assert!(plot.contains(&row.unwrap()[0]), "{figure}");
        }
    }
    desk
}

fn line(desk: &Desk, table: &str, name: &str) -> Vec<f64> {
    let rows = csv::Reader::from_path(desk.path(&format!("{table}.csv"))).unwrap().into_records();
    let row = rows.flatten().find(|row| &row[0] == name).unwrap();
    row.iter().filter_map(|cell| cell.parse().ok()).collect()
}

#[test]
fn abm() {
    let desk =
        paper("abm", &["figure-2a", "figure-2b", "figure-3", "figure-4", "figure-5a", "figure-5d"]);
    let [abm, lru, distance] =
        ["abm", "lru", "distance"].map(|name| line(&desk, "figure-5a", name));
    assert_near(abm[0], lru[0], 0.05);
    assert_near(abm[abm.len() - 1], distance[0], 0.05);
    assert!(
        line(&desk, "figure-3", "lru, 4000 blocks").first()
            < line(&desk, "figure-3", "lru, 4000 blocks").last()
    );
}

#[test]
fn segment_utility() {
    let desk = paper(
        "segment-utility",
        &["figure-5", "figure-6", "figure-8", "figure-9", "figure-9-writes"],
    );
    let writes = |name| line(&desk, "figure-6-writes", name)[0];
    assert!(
        writes("lru, whole files") > writes("lru, segments")
            && writes("predictive, 20% budget") <= 0.21
    );
    assert!(line(&desk, "figure-6", "utility").is_sorted());
}

#[test]
fn pbc() {
    let desk = paper("pbc", &["figure-8a", "figure-8b"]);
    let sweep = line(&desk, "figure-8a", "pbc");
    assert!(sweep[0] > sweep[3], "{sweep:?}");
    let overwrites = |name| line(&desk, "figure-9", name)[0];
    assert!(["lru", "lfu", "gds"].iter().all(|it| overwrites(it) > overwrites("pbc")));
}

#[test]
fn placement() {
    let desk = paper("placement", &["figure-6", "figure-7", "figure-10", "figure-12", "figure-14"]);
    let figure = |name| line(&desk, "summary", name)[0];
    assert!((0.98..=1.0).contains(&figure("dff over the bound, at worst")));
    assert!(figure("plain dff over mwpm") >= 2.0 && figure("mwpm over swapping") >= 3.0);
    let served = ["sop", "sff", "dff"].map(|name| line(&desk, "figure-6", name)[4]);
    assert!(served[0] < served[1] && served[1] < served[2], "{served:?}");
}

#[test]
fn ring() {
    let desk = paper("ring", &["figure-11", "figure-11-budget"]);
    let [lru, alone] = ["lru", "lru, no peers"].map(|name| line(&desk, "no-budget", name));
    assert!(alone[2] == alone[3] && lru[3] < alone[3] && lru[2] == alone[2], "{lru:?} {alone:?}");
    for name in ["pbc", "nac", "nac-seg", "spa"] {
        let [free, bound] = ["no-budget", "budget"].map(|table| line(&desk, table, name));
        assert!(
            free[0] < lru[0] / 2.0 && free[2] <= free[4] && free[4] < lru[4],
            "{name}: {free:?}"
        );
        assert!(bound[1] <= 0.2 && bound[4] < 0.6 * lru[4], "{name}: {bound:?}");
    }
    assert!(desk.read("larger-rings.csv").contains("spa,100,"));
}

#[test]
fn shot_noise() {
    let desk = paper("shot-noise", &["figure-2", "figure-7"]);
    let size = |name| line(&desk, "figure-2", name).pop().unwrap();
    assert!(size("1 slice (IRM)") > 1.1 * size("unshuffled"));
    assert_near(size("140 slices, 6 h each"), size("unshuffled"), 0.1);
}

#[test]
fn targets() {
    let desk = paper("targets", &[]);
    assert_eq!(desk.read("everywhere.csv").lines().count(), 1 + 8 * 3);
    desk.refused("paper abm --output tables.md", &["cannot write in tables.md", "--output"]);
}
