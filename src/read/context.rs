//! What the loading of a page works with, and whom it tells.

use std::sync::Arc;

use super::peers::Peers;
use super::request::{Destination, Outcome, Request};
use super::source::{Owner, Source};
use crate::buffer::Arena;
use crate::origin::Origin;
use crate::policy::Frame;
use crate::policy::dispatch::Ticket;
use crate::ssd::Array;

pub(super) trait Context: Send + Sync + Sized + 'static {
    fn origin(&self) -> &Origin;
    fn ssd(&self) -> &Array;
    fn peers(&self) -> Option<&Peers>;
    fn ram(&self) -> &Arc<Arena>;
    fn owner(&self) -> Option<Arc<dyn Owner>>;
    /// Whether a peer is worth waiting for, however slow it is.
    fn is_origin_out(&self) -> bool;
    /// The origin is done with a read, whose time `counts` if that went plainly. Returns whether a
    /// reader waits for any of these frames.
    fn landed(self: &Arc<Self>, ticket: Ticket, counts: bool, frames: &[Frame]) -> bool;
    /// A frame of a source that expects its first byte has been filled, and is not yet confirmed.
    fn unconfirmed(&self, source: &Arc<Source>, frame: Frame);
    fn ended(self: &Arc<Self>, outcomes: impl IntoIterator<Item = (Request, Outcome)>);
}

pub(super) fn arena_of<'a>(context: &'a impl Context, request: &'a Request) -> &'a Arc<Arena> {
    match &request.task.destination {
        Destination::Ram => context.ram(),
        Destination::Caller(arena, _) => arena,
    }
}
