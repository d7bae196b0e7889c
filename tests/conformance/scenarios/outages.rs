//! While the origin is withdrawn the library keeps its names, and pinned films play.

use anyhow::{Context, Result, ensure};

use crate::film::Film;
use crate::scenario::Scenario;
use crate::stage::{Stage, as_user, expect_names, list, until};
use crate::support::MIB;
use crate::viewer::OPENING;

pub static SCENARIOS: &[Scenario] = &[
    Scenario::new("withdrawn", withdrawn).mount_only(),
    Scenario::new("withdrawn_status", status).mount_only(),
    Scenario::new("withdrawn_other_user", other_user).mount_only(),
    Scenario::new("withdrawn_restart", restart).mount_only(),
];

struct Library {
    pinned: Film,
    cold: Film,
}

impl Library {
    fn new(stage: &Stage) -> Result<Self> {
        let (pinned, cold) = (stage.film("films/pinned", MIB), stage.film("films/cold", MIB));
        stage.file("shows/episode", "");
        stage.settle();
        list(stage.root())?;
        stage.scan();
        stage.cache().command("pin", &stage.in_tree("films/pinned"))?;
        Ok(Self { pinned, cold })
    }

    fn expect_usable(&self, stage: &Stage) -> Result<()> {
        expect_names(stage.in_tree(""), &["films", "shows"])?;
        expect_names(stage.in_tree("films"), &["cold", "pinned"])?;
        expect_names(stage.in_tree("shows"), &["episode"])?;
        stage.expect("films/pinned", &self.pinned, &[])
    }
}

fn withdraw(stage: &Stage) {
    stage.origin.withdraw();
    stage.settle();
    // An SMB client answers from its leases for a while, but a change has to reach the server.
    let probe = std::fs::create_dir(stage.in_origin("probe"));
    assert!(probe.is_err(), "the origin was not withdrawn");
}

fn expect_state(stage: &Stage, state: &str) -> Result<()> {
    until(|| {
        let found = stage.cache().status()?.origin.state;
        ensure!(found == state, "the status says {found:?}, and not {state:?}");
        Ok(())
    })
}

fn withdrawn(stage: &Stage) -> Result<()> {
    let library = Library::new(stage)?;
    let mut viewer = stage.open(&library.pinned)?;
    viewer.play_to(OPENING)?;
    withdraw(stage);
    viewer.play_to_end().context("a viewer from before the outage")?;
    drop(viewer);
    library.expect_usable(stage).context("in the outage")?;
    crate::origin::forget(stage.root());
    library.expect_usable(stage).context("once the kernel has forgotten")
}

fn status(stage: &Stage) -> Result<()> {
    let library = Library::new(stage)?;
    expect_state(stage, "ok")?;
    withdraw(stage);
    // It need not notice before something asks.
    stage.scan();
    expect_state(stage, "away")?;
    stage.origin.restore();
    expect_state(stage, "ok")?;
    stage.settle();
    stage.expect("films/cold", &library.cold, &[]).context("after the outage")?;
    library.expect_usable(stage).context("after the outage")
}

/// Root's calls need no ACLs, so nothing has asked the origin for them before it goes.
fn other_user(stage: &Stage) -> Result<()> {
    let library = Library::new(stage)?;
    withdraw(stage);
    as_user(1000, &[], || library.expect_usable(stage)).context("as another user")
}

fn restart(stage: &Stage) -> Result<()> {
    let library = Library::new(stage)?;
    stage.cache().unmount()?;
    withdraw(stage);
    stage.cache().mount()?;
    library.expect_usable(stage).context("as root")?;
    as_user(1000, &[], || library.expect_usable(stage)).context("as another user")
}
