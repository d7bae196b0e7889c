//! A cloud mount gets one reader in order on each handle. A jump there is a new request, so a handle
//! stays where its stream will go on, and a stream that one handle cannot keep up with gets more, a
//! stripe apart.

use std::time::Duration;

use super::order::{Candidate, Fill, Order, Scene};
use super::request::{Asker, FileSerial, Window};
use crate::policy::costs::Profile;
use crate::policy::pace::Urgency;
use crate::units::MIB;

/// For one file, and for the stripes of one stream.
pub(crate) const MOST_HANDLES: usize = 6;
const MOST_STRIPES: usize = 4;
/// The handles whose positions are remembered.
const MOST_KNOWN: usize = 512;
/// A stripe is as much as could be read in the time of so many requests.
const STRIPE_REQUESTS: u64 = 8;
/// A handle that two readers have to share stays with each for so much.
const TURN_BYTES: u64 = 8 * MIB;
/// A viewer who has less in hand goes before those who copy.
const SAFE: Duration = Duration::from_secs(2);

#[derive(Clone, Copy)]
struct Handle {
    file: FileSerial,
    number: u8,
    /// Where its stream stands, once any read under way has landed.
    position: u64,
    /// What it has read since its last jump.
    taken: u64,
}

/// The handles, the one that was used last at the end.
#[derive(Default)]
pub(super) struct Cloud(Vec<Handle>);

fn stripe_bytes(profile: &Profile) -> u64 {
    (STRIPE_REQUESTS * profile.jump_bytes()).clamp(16 * MIB, 64 * MIB).next_multiple_of(16 * MIB)
}

impl Cloud {
    pub fn window(profile: &Profile) -> Window {
        let stripes = (MOST_STRIPES as u64).min(u64::from(profile.width) + 1);
        let bulk_bytes = (stripes + 1) * stripe_bytes(profile);
        Window {
            least_bytes: 0,
            bulk_bytes: if profile.charges_for_requests() { bulk_bytes } else { 0 },
        }
    }

    /// Starts a read, if anyone wants one whose handle is free. Returns whether it is a jump.
    pub fn start(
        &mut self,
        scene: &Scene,
        candidates: &mut [Candidate],
        fill: &mut impl Fill,
    ) -> Option<bool> {
        candidates.iter_mut().for_each(|it| it.urgency = it.urgency.pressing_within(SAFE));
        candidates.sort_by_key(|it| (it.urgency, it.bytes.start));
        let is_pressing = |it: &Candidate| matches!(it.urgency, Urgency::Dry(_));
        let is_link_taken =
            scene.moving().count() >= scene.width && candidates.first().is_some_and(is_pressing);
        for candidate in candidates.iter().filter(|it| !is_link_taken || is_pressing(it)) {
            let known = self.0.iter().filter(|it| it.file == candidate.file);
            let mut handles = Vec::from_iter(known.copied());
            if handles.is_empty() {
                handles.push(Handle { file: candidate.file, number: 0, position: 0, taken: 0 });
            }
            let mut file = File { scene, handles, candidates, fill };
            if let Some((handle, start, end)) = file.serve(candidate) {
                let is_jump = handle.taken == 0 || start != handle.position;
                let taken = if is_jump { 0 } else { handle.taken } + end - start;
                self.0.retain(|it| (it.file, it.number) != (handle.file, handle.number));
                self.0.drain(..self.0.len().saturating_sub(MOST_KNOWN - 1));
                self.0.push(Handle { position: end, taken, ..handle });
                return Some(is_jump);
            }
        }
        None
    }
}

/// A handle as it was, and the start and the end of the read that it has been given.
type Started = (Handle, u64, u64);

struct File<'a, F> {
    scene: &'a Scene<'a>,
    handles: Vec<Handle>,
    candidates: &'a [Candidate],
    fill: &'a mut F,
}

impl<F: Fill> File<'_, F> {
    fn is_idle(&self, handle: &Handle) -> bool {
        !self.scene.moving().any(|it| (it.file, it.handle) == (handle.file, handle.number))
    }

    /// Whether reading on comes to `offset` sooner than a jump does.
    fn leads_to(&self, handle: &Handle, offset: u64) -> bool {
        let reach = self.scene.profile.jump_bytes().clamp(MIB, 4 * MIB);
        (handle.position..=handle.position + reach).contains(&offset)
    }

    fn serve(&mut self, candidate: &Candidate) -> Option<Started> {
        let offset = candidate.bytes.start;
        let leading = self.handles.iter().filter(|it| self.leads_to(it, offset));
        match leading.max_by_key(|it| it.position).copied() {
            Some(handle) if self.is_idle(&handle) && !self.must_yield(&handle, candidate) => self
                .read(handle, handle.position, candidate, offset)
                .or_else(|| self.read(handle, offset, candidate, 0)),
            Some(_) if candidate.is_bound => None,
            Some(_) => self.stripe(candidate),
            None => {
                let handle = self.spare().or_else(|| self.shared())?;
                self.read(handle, offset, candidate, 0)
            }
        }
    }

    fn read(
        &mut self,
        handle: Handle,
        start: u64,
        candidate: &Candidate,
        unearned_end: u64,
    ) -> Option<Started> {
        let len = self.scene.next_read(if start == handle.position { handle.taken } else { 0 });
        let (bytes, asker) = (start..start + len, candidate.asker);
        let order = Order { file: handle.file, bytes, asker, unearned_end, handle: handle.number };
        Some((handle, start, self.fill.fill(&order)?))
    }

    fn may_open(&self) -> bool {
        self.scene.profile.charges_for_requests() && self.handles.len() < MOST_HANDLES
    }

    fn is_wanted(&self, handle: &Handle) -> bool {
        let mut own = self.candidates.iter().filter(|it| it.file == handle.file);
        own.any(|it| self.leads_to(handle, it.bytes.start))
    }

    /// Whether it has had its turn, and as needy a reader of the file waits who can get no handle.
    fn must_yield(&self, handle: &Handle, own: &Candidate) -> bool {
        let is_left_out = |it: &Candidate| {
            (it.file, matches!(it.asker, Asker::Miss(_))) == (handle.file, true)
                && it.urgency <= own.urgency
                && !self.handles.iter().any(|handle| self.leads_to(handle, it.bytes.start))
        };
        handle.taken >= TURN_BYTES && self.candidates.iter().any(is_left_out)
    }

    /// One that no stream will go on with. A new one costs rclone two requests, so it comes second.
    fn spare(&self) -> Option<Handle> {
        let is_left = |it: &&Handle| {
            let is_kept = it.taken > 0 && self.fill.is_headed_for(it.file, it.position);
            self.is_idle(it) && !self.is_wanted(it) && !is_kept
        };
        self.handles.iter().find(is_left).copied().or_else(|| self.unopened())
    }

    fn unopened(&self) -> Option<Handle> {
        let mut numbers = (0..MOST_HANDLES as u8).filter(|_| self.may_open());
        let number = numbers.find(|&number| self.handles.iter().all(|it| it.number != number))?;
        Some(Handle { number, position: 0, taken: 0, ..self.handles[0] })
    }

    /// One that has to leave its stream.
    fn shared(&self) -> Option<Handle> {
        let may_leave = |it: &&Handle| it.taken >= TURN_BYTES || !self.is_wanted(it);
        self.handles.iter().filter(|it| self.is_idle(it)).find(may_leave).copied()
    }

    /// Reads further ahead for a stream whose own handle is busy.
    fn stripe(&mut self, candidate: &Candidate) -> Option<Started> {
        let Asker::Stream { is_starved, .. } = candidate.asker else { return None };
        let (wanted, stripe) = (&candidate.bytes, stripe_bytes(&self.scene.profile));
        let own = self.handles.iter().filter(|it| it.taken > 0 && wanted.contains(&it.position));
        let (idle, busy): (Vec<_>, Vec<_>) = own.copied().partition(|it| self.is_idle(it));
        if let Some(started) = idle.iter().find_map(|&it| self.read(it, it.position, candidate, 0))
        {
            return Some(started);
        }
        let furthest = idle.iter().chain(&busy).map(|it| it.position).max().unwrap_or(wanted.start);
        let start = (furthest + stripe / 2).next_multiple_of(stripe);
        let is_due = is_starved
            && self.scene.profile.charges_for_requests()
            && busy.len() < MOST_STRIPES
            && self.scene.moving().count() < self.scene.width
            && start + stripe / 2 <= wanted.end;
        is_due.then_some(())?;
        // A handle that has come to the next one's stripe stands behind the first page that is absent.
        let is_spent = |it: &&Handle| {
            let is_behind = wanted.start.checked_sub(it.position).is_some_and(|it| it < 8 * stripe);
            self.is_idle(it) && !self.is_wanted(it) && is_behind
        };
        // The first handle takes no stripe, since it cannot be given up if the jump fails.
        let mut spent = idle.iter().chain(self.handles.iter().filter(is_spent));
        let handle = spent.find(|it| it.number > 0).copied().or_else(|| self.unopened())?;
        self.read(handle, start, candidate, 0)
    }
}
