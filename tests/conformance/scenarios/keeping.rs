//! What is cached is not fetched again while the file is the same, whatever its number does.

use std::fs;
use std::os::unix::fs::MetadataExt;

use anyhow::{Result, ensure};

use crate::film::Film;
use crate::scenario::Scenario;
use crate::stage::Stage;
use crate::support::{MIB, drop_kernel_pages};
use crate::viewer::Viewer;

pub static SCENARIOS: &[Scenario] = &[
    Scenario::new("kept_when_origin_forgets", origin_forgets).mount_only(),
    Scenario::new("kept_when_origin_is_remounted", origin_remounted).mount_only(),
    Scenario::new("kept_over_restart", restart).mount_only(),
    Scenario::new("kept_over_rename", rename).mount_only(),
];

/// A film that was warmed and one that was pinned.
fn cache_films(stage: &Stage) -> Result<[Film; 2]> {
    let films = ["films/warmed", "films/pinned"].map(|name| stage.film(name, MIB));
    // A file that has only just come may still be arriving, and need not be kept.
    stage.settle();
    stage.cache().command("warm", &stage.in_tree("films/warmed"))?;
    stage.cache().command("pin", &stage.in_tree("films/pinned"))?;
    Ok(films)
}

fn fetched(stage: &Stage) -> Result<u64> {
    Ok(stage.cache().status()?.origin_bytes)
}

fn expect_hits(stage: &Stage, films: &[Film], fetched_before: u64) -> Result<()> {
    stage.scan();
    for film in films {
        let mut viewer = Viewer::open(&stage.in_tree(&film.name), film)?;
        drop_kernel_pages(&viewer.file, 0..film.size);
        viewer.play_to_end()?;
    }
    let again = fetched(stage)? - fetched_before;
    ensure!(again == 0, "{again} bytes were fetched again");
    Ok(())
}

fn origin_forgets(stage: &Stage) -> Result<()> {
    stage.file("films/witness", "");
    let films = cache_films(stage)?;
    let number = || fs::metadata(stage.in_origin("films/witness")).unwrap().ino();
    let (before, first_number) = (fetched(stage)?, number());
    // First the origin alone, while the kernel still knows the mount's files.
    stage.settle();
    crate::origin::forget(stage.origin.point());
    stage.settle();
    assert!(!stage.origin.kind.renumbers() || number() != first_number, "nothing was forgotten");
    expect_hits(stage, &films, before)?;
    stage.forget();
    expect_hits(stage, &films, before)
}

/// An origin that counts its files as it meets them then has other numbers for the films.
fn mount_origin_anew(stage: &Stage) {
    stage.origin.mount_anew();
    for n in 0..3 {
        fs::metadata(stage.in_origin(format!("others/{n}"))).unwrap();
    }
}

fn cache_films_among_others(stage: &Stage) -> Result<[Film; 2]> {
    (0..3).for_each(|n| stage.file(&format!("others/{n}"), ""));
    cache_films(stage)
}

fn origin_remounted(stage: &Stage) -> Result<()> {
    let films = cache_films_among_others(stage)?;
    let before = fetched(stage)?;
    mount_origin_anew(stage);
    stage.settle();
    expect_hits(stage, &films, before)
}

fn restart(stage: &Stage) -> Result<()> {
    let films = cache_films_among_others(stage)?;
    stage.cache().unmount()?;
    mount_origin_anew(stage);
    stage.cache().mount()?;
    expect_hits(stage, &films, 0)
}

fn rename(stage: &Stage) -> Result<()> {
    let mut films = cache_films(stage)?;
    let before = fetched(stage)?;
    stage.rename("films/warmed", "films/renamed")?;
    stage.settle();
    stage.rename("films", "moved")?;
    (films[0].name, films[1].name) = ("moved/renamed".into(), "moved/pinned".into());
    stage.forget();
    expect_hits(stage, &films, before)
}
