//! Builds the parts of this layer, each on those before it.

use std::sync::Arc;

use super::browse::Browser;
use super::calls::Calls;
use super::changed_folders::ChangedFolders;
use super::changes::Changes;
use super::compare::Comparer;
use super::direct::DirectReads;
use super::edit::Editor;
use super::export::Exports;
use super::folder::Folders;
use super::handles::Handles;
use super::judge::Judge;
use super::names::Names;
use super::open::Opener;
use super::query::Queries;
use super::refresh::Refresher;
use super::revalidate::Revalidator;
use super::rights::Rights;
use super::settle::Settler;
use super::walk::Walker;
use super::write::Writes;
use crate::config::Config;
use crate::origin::Origin;
use crate::read::Pipeline;
use crate::threads::{Signal, Timer, Workers};

/// What the layers above may use. It has no method but `new`, and no part sees it.
pub(crate) struct Fs {
    pub names: Arc<Names>,
    pub calls: Arc<Calls>,
    pub judge: Arc<Judge>,
    pub comparer: Arc<Comparer>,
    pub browser: Arc<Browser>,
    pub rights: Rights,
    pub folders: Arc<Folders>,
    pub opener: Arc<Opener>,
    pub writes: Arc<Writes>,
    pub editor: Arc<Editor>,
    pub walker: Arc<Walker>,
    pub exports: Arc<Exports>,
    pub settler: Arc<Settler>,
    pub refresher: Arc<Refresher>,
    pub changed_folders: Arc<ChangedFolders>,
    /// The pipeline does not keep it alive.
    _direct: Arc<DirectReads>,
}

/// Builds a part from clones of the variables that have the names of its fields.
macro_rules! part {
    ($part:ident { $($field:ident),* $(; $signal:ident)? }) => {
        $part { $($field: $field.clone(),)* $($signal: Signal::default())? }
    };
}

impl Fs {
    pub fn new(
        names: Names,
        (origin, pipeline): (&Arc<Origin>, &Arc<Pipeline>),
        (timer, chores): (&Arc<Timer>, &Workers),
        &Config { serves_other_users, trusts_playing_titles, .. }: &Config,
    ) -> Self {
        let (names, readers) = (Arc::new(names), &pipeline.readers);
        origin.health.identified.listen(&names, |names, identity| names.identified(identity));
        let changes = Changes::new(&names, origin);
        let calls = Arc::new(Calls::new(names.clone(), origin.clone(), changes.clone()));
        let queries =
            Arc::new(Queries { names: names.clone(), calls: calls.clone(), serves_other_users });
        let handles = Arc::new(part!(Handles { names, origin, readers, timer }));
        let judge =
            Arc::new(part!(Judge { names, calls, readers, handles, trusts_playing_titles }));
        let revalidator = Revalidator::new(judge.clone(), &changes, timer.clone());
        let comparer = Arc::new(part!(Comparer { names, judge, pipeline }));
        let browser = Arc::new(part!(Browser { names, calls, queries, judge }));
        let opener =
            Arc::new(part!(Opener { names, calls, queries, judge, comparer, revalidator; opened }));
        let writes =
            Arc::new(part!(Writes { names, calls, readers, handles, revalidator, opener }));
        let walker = Arc::new(part!(Walker { names, calls, queries, judge, browser }));
        Self {
            _direct: DirectReads::new(calls.clone(), judge.clone(), pipeline.clone()),
            rights: part!(Rights { browser, queries }),
            folders: Arc::new(Folders::new(queries, readers.clone())),
            editor: Arc::new(part!(Editor { names, calls, judge, writes; renamed })),
            exports: Arc::new(part!(Exports { names, walker, chores })),
            settler: Settler::new(walker.clone(), timer.clone(), chores.clone()),
            refresher: Arc::new(part!(Refresher { walker, comparer })),
            changed_folders: ChangedFolders::new(&names),
            names,
            calls,
            judge,
            comparer,
            browser,
            opener,
            writes,
            walker,
        }
    }
}
