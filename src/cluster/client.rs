//! Fetches a page from the cheapest peer that lists it. When that fails or drags, the next is
//! asked too, and the first answer counts. After the last, the page is the origin's to give.

use std::io::Read;
use std::ops::Range;
use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use smallvec::SmallVec;
use ureq::Agent;
use ureq::http::StatusCode;

use super::post::is_loopback;
use super::transfer::{CHECKSUM, GREETING, MOST_BYTES, checksum, path_of};
use super::{Node, view::Peer};
use crate::policy::network::{SiteId, Tag};
use crate::text::printable;
use crate::threads::TakeOnce;

/// A request is hedged once it has taken so many times what was expected, within these limits.
/// The upper one rises to as many times the origin's latency.
const HEDGE_FACTOR: f64 = 4.0;
const HEDGE_SECONDS: [f64; 2] = [0.3, 1.0];
const MOST_TRIES: usize = 3;

type Done = Box<dyn FnOnce(Option<Vec<u8>>) + Send>;

/// `None` if the peer does not have them after all, or is too busy.
pub(super) fn get(
    agent: &Agent,
    address: &str,
    tag: Tag,
    bytes: &Range<u64>,
) -> Result<Option<Vec<u8>>, String> {
    let mut data = vec![0; (bytes.end - bytes.start) as usize];
    for (piece, start) in
        data.chunks_mut(MOST_BYTES as usize).zip((bytes.start..).step_by(MOST_BYTES as usize))
    {
        let range = start..start + piece.len() as u64;
        let request = agent.get(format!("https://{address}{}", path_of(tag)));
        let request = request.header("Range", format!("bytes={start}-{}", range.end - 1));
        let (head, body) = request.call().map_err(explain)?.into_parts();
        match head.status {
            StatusCode::PARTIAL_CONTENT if body.content_length() == Some(piece.len() as u64) => {}
            StatusCode::NOT_FOUND | StatusCode::SERVICE_UNAVAILABLE => return Ok(None),
            other => return Err(format!("it answered {other}, and not with the range")),
        }
        let mut reader = body.into_reader();
        // The read that finds the end gives the connection back for the next request.
        let read = reader.read_exact(piece).and_then(|()| reader.read(&mut [0]));
        read.map_err(|error| explain(error.into()))?;
        if head.headers.get(CHECKSUM).is_none_or(|sum| *sum != checksum(tag, &range, piece)) {
            return Err("what it sent failed its checksum".into());
        }
    }
    Ok(Some(data))
}

fn explain(error: ureq::Error) -> String {
    let cause = printable(error.to_string());
    if cause.contains("certificate") || cause.contains("alert") {
        format!("it did not prove the shared secret, or is not at its --peer-address ({cause})")
    } else {
        cause
    }
}

struct Race {
    tag: Tag,
    bytes: Range<u64>,
    /// The origin is away, so a slow peer is better than none.
    is_patient: bool,
    state: Mutex<Runners>,
}

struct Runners {
    done: Option<Done>,
    tried: SmallVec<[SiteId; MOST_TRIES]>,
    running: u32,
}

impl Node {
    /// `done` is called on another thread, with the bytes or without.
    pub fn fetch(
        self: &Arc<Self>,
        (tag, bytes): (Tag, Range<u64>),
        is_patient: bool,
        done: impl FnOnce(Option<Vec<u8>>) + Send + 'static,
    ) {
        let state =
            Mutex::new(Runners { done: Some(Box::new(done)), tried: SmallVec::new(), running: 0 });
        if let Some(done) = self.enter(&Arc::new(Race { tag, bytes, is_patient, state })) {
            self.transfers.run(move || done(None));
        }
    }

    /// Asks one more peer. If there is none to ask or to wait for, it returns the callback.
    fn enter(self: &Arc<Self>, race: &Arc<Race>) -> Option<Done> {
        let (mut runners, mut view) = (race.state.lock(), self.view.lock());
        runners.done.as_ref()?;
        let next = view.cheapest(race.tag, &race.bytes, &runners.tried);
        let Some((site, cost)) = next.filter(|_| runners.tried.len() < MOST_TRIES) else {
            let is_over = runners.running == 0 || !race.is_patient;
            return runners.done.take_if(|_| is_over);
        };
        let longest = HEDGE_SECONDS[1].max(HEDGE_FACTOR * view.origin_cost);
        let hedge = if cost > 0.0 {
            (HEDGE_FACTOR * cost).clamp(HEDGE_SECONDS[0], longest)
        } else {
            longest
        };
        let peer = view.peers.get_mut(&site).expect("the peer that was chosen");
        peer.link.set_flows(self.now(), peer.link.flows() + 1);
        let (address, flows) = (peer.address.clone(), peer.link.flows());
        runners.tried.push(site);
        runners.running += 1;
        drop((view, runners));

        let (in_time, too_late) = TakeOnce::pair(());
        let (node, hedged) = (Arc::clone(self), Arc::clone(race));
        let alarm = self.timer.after(Duration::from_secs_f64(hedge), move || {
            let mut view = node.view.lock();
            if too_late.take().is_some() {
                view.hedged_pages += 1;
                view.peers.entry(site).and_modify(|peer| peer.overdue += 1);
                drop(view);
                node.enter(&hedged).into_iter().for_each(|done| done(None));
            }
        });
        let (node, race, started) = (Arc::clone(self), Arc::clone(race), Instant::now());
        self.transfers.run(move || {
            let answer = get(&node.post().agent, &address, race.tag, &race.bytes);
            let took = started.elapsed().as_secs_f64();
            node.timer.cancel(alarm);
            let mut view = node.view.lock();
            let was_hedged = in_time.take().is_none();
            view.peers.entry(site).and_modify(|peer| {
                peer.overdue = peer.overdue.saturating_sub(was_hedged.into());
                peer.link.set_flows(node.now(), peer.link.flows().saturating_sub(1));
                judge(peer, &answer, (took, flows), took > longest && !race.is_patient);
            });
            drop(view);
            node.finish(&race, answer.ok().flatten());
        });
        None
    }

    fn finish(self: &Arc<Self>, race: &Arc<Race>, data: Option<Vec<u8>>) {
        let mut runners = race.state.lock();
        runners.running -= 1;
        let (winner, is_last) = (runners.done.take_if(|_| data.is_some()), runners.running == 0);
        drop(runners);
        if let Some(done) = winner.or_else(|| is_last.then(|| self.enter(race))?) {
            done(data);
        }
    }

    /// Finds out whether a new peer, or one that has failed, can be asked.
    pub(super) fn greet(self: &Arc<Self>, site: SiteId, address: String) {
        let node = Arc::clone(self);
        self.greetings.run(move || {
            let answer = node.post().agent.get(format!("https://{address}{GREETING}")).call();
            node.view.lock().peers.entry(site).and_modify(|peer| match answer {
                Ok(_) => peer.greeted(),
                Err(error) if address.parse().is_ok_and(|it| is_loopback(&it)) => peer.failed(format!(
                    "{}; if it is on another machine, give it --peer-listen with its address there",
                    explain(error)
                )),
                Err(error) => peer.failed(explain(error)),
            });
        });
    }
}

fn judge(
    peer: &mut Peer,
    answer: &Result<Option<Vec<u8>>, String>,
    (took, flows): (f64, u32),
    is_too_slow: bool,
) {
    if let Ok(Some(data)) = answer {
        peer.received_bytes += data.len() as u64;
    }
    match answer {
        Err(cause) => peer.failed(cause.clone()),
        Ok(_) if is_too_slow => peer.failed(format!("a page took {took:.1} s")),
        Ok(Some(_)) => {
            peer.link.measured(took, flows);
            peer.delivered();
        }
        Ok(None) => {}
    }
}
