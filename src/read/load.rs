//! Starts requests on their routes, and moves the SSD's and the peers' bytes into their frames.

use std::sync::Arc;

use super::context::{Context, arena_of};
use super::from_origin;
use super::request::{Batch, Loaded, Outcome, Request};
use super::source::Source;
use crate::policy::dispatch::Priority;
use crate::policy::{Route, Stored};

/// Starts them on their route. It never waits, and ends each once.
pub(super) fn start(context: &Arc<impl Context>, mut batch: Batch) {
    let (context, first) = (Arc::clone(context), &batch.requests[0]);
    let (route, source) = (first.route, first.task.source().cloned());
    if route != Route::Origin {
        source.iter().for_each(|source| source.first_byte.give_up());
    }
    match (route, source) {
        (Route::Origin, Some(source)) => from_origin::start(context, source, batch),
        (Route::Ssd(stored), _) => from_ssd(context, batch.requests.remove(0), stored),
        (Route::Peer, Some(source)) => from_peer(context, batch.requests.remove(0), source),
        (_, None) => context.ended([(batch.requests.remove(0), Outcome::Missed)]),
    }
}

fn outcome(is_loaded: bool) -> Outcome {
    if is_loaded { Outcome::Loaded(Loaded::default()) } else { Outcome::Missed }
}

fn from_ssd(context: Arc<impl Context>, request: Request, Stored { disk, file }: Stored) {
    let (tier, cache_key) = (Arc::clone(&context.ssd()[disk]), *request.task.cache_key());
    if !matches!(request.priority, Priority::Preload(_)) {
        tier.count_read(&cache_key, &request.bytes);
    }
    let page = arena_of(&*context, &request).fill(request.frame);
    tier.read_page(cache_key, file, request.bytes.clone(), page, move |page| {
        let is_loaded = page.map(drop).is_some();
        context.ended([(request, outcome(is_loaded))]);
    });
}

fn from_peer(context: Arc<impl Context>, request: Request, source: Arc<Source>) {
    let node = Arc::clone(&context.peers().expect("a route to a peer").node);
    let is_last_hope = source.has_owner() && context.is_origin_out();
    node.fetch((source.tag, request.bytes.clone()), is_last_hope, move |data| {
        let data = data.filter(|_| source.is_shareable()).inspect(|data| {
            arena_of(&*context, &request).fill(request.frame)[..data.len()].copy_from_slice(data);
            source.samples.lock().take(request.bytes.start, &[data]);
        });
        context.ended([(request, outcome(data.is_some()))]);
    });
}
