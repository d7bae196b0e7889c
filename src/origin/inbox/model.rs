//! The ring's protocol under loom, against a kernel that ends reads whenever it likes. A lost
//! wake-up is a deadlock there, and a page that is handed back too early is a data race.

use loom::cell::UnsafeCell;
use loom::sync::{Arc, Condvar, Mutex};
use loom::thread;

#[allow(clippy::duplicate_mod, reason = "the same code, on loom's locks")]
#[path = "protocol.rs"]
mod protocol;

use protocol::{Inbox, Port};

type Page = Arc<UnsafeCell<()>>;

#[derive(Default)]
struct Kernel {
    /// Whether the doorbell rings, and the reads that have ended.
    events: Mutex<(bool, Vec<Page>)>,
    wake: Condvar,
}

impl Kernel {
    fn post(&self, event: impl FnOnce(&mut (bool, Vec<Page>))) {
        event(&mut self.events.lock().unwrap());
        self.wake.notify_one();
    }
}

struct Ring {
    kernel: Arc<Kernel>,
    in_flight: usize,
    ended: usize,
    reads: usize,
    /// It is called once every read has ended.
    close: Option<Box<dyn FnOnce()>>,
}

impl Port<Page> for Ring {
    fn start(&mut self, page: Page) {
        let kernel = Arc::clone(&self.kernel);
        self.in_flight += 1;
        thread::spawn(move || {
            page.with_mut(|_| ());
            kernel.post(|events| events.1.push(page));
        });
    }

    fn is_idle(&self) -> bool {
        self.in_flight == 0
    }

    fn wait(&mut self) {
        let mut events = self.kernel.events.lock().unwrap();
        while !events.0 && events.1.is_empty() {
            events = self.kernel.wake.wait(events).unwrap();
        }
        let (_, ended) = std::mem::take(&mut *events);
        drop(events);
        for page in ended {
            page.with(|_| ());
            (self.in_flight, self.ended) = (self.in_flight - 1, self.ended + 1);
        }
        self.close.take_if(|_| self.ended == self.reads).into_iter().for_each(|close| close());
    }
}

/// The inbox is closed right after the last post, or else only once every read has ended, so that
/// the closing cannot make up for a lost wake-up.
#[test]
fn every_read_ends_before_the_ring_does() {
    for (reads, closes_early) in [(2, true), (2, false)] {
        let mut model = loom::model::Builder::new();
        model.preemption_bound = Some(3);
        model.check(move || {
            let (inbox, kernel) = (Arc::new(Inbox::new()), Arc::new(Kernel::default()));
            let (theirs, ours) = ((inbox.clone(), kernel.clone()), (inbox.clone(), kernel.clone()));
            thread::spawn(move || {
                let ring_doorbell = || theirs.1.post(|events| events.0 = true);
                (0..reads).for_each(|_| theirs.0.post(Page::default(), ring_doorbell));
                closes_early.then(|| theirs.0.close(ring_doorbell));
            });
            let close = move || ours.0.close(|| ours.1.post(|events| events.0 = true));
            let mut ring =
                Ring { kernel, in_flight: 0, ended: 0, reads, close: Some(Box::new(close)) };
            inbox.serve(&mut ring);
            assert_eq!(ring.ended, reads);
        });
    }
}
