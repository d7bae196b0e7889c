//! How fetches reach the ring's thread, and when that may sleep or end.

use super::Mutex;

/// The ring, as its thread drives it.
pub(in crate::origin) trait Port<T> {
    fn start(&mut self, item: T);
    /// Whether the kernel has let go of all that was started.
    fn is_idle(&self) -> bool;
    /// Sleeps until the doorbell has rung or something has ended, and deals with that. It
    /// silences the doorbell.
    fn wait(&mut self);
}

/// What has been posted, and whether that is the last.
pub(in crate::origin) struct Inbox<T>(Mutex<(Vec<T>, bool)>);

impl<T> Inbox<T> {
    pub fn new() -> Self {
        Self(Mutex::new((Vec::new(), false)))
    }

    /// One ring of the doorbell does for all that are posted before the thread looks.
    pub fn post(&self, item: T, ring_doorbell: impl FnOnce()) {
        let mut state = self.0.lock().expect("no panic under it");
        state.0.push(item);
        let is_first = state.0.len() == 1;
        drop(state);
        is_first.then(ring_doorbell);
    }

    pub fn close(&self, ring_doorbell: impl FnOnce()) {
        self.0.lock().expect("no panic under it").1 = true;
        ring_doorbell();
    }

    /// Returns once it is closed, and the kernel has no pointer left.
    pub fn serve(&self, port: &mut impl Port<T>) {
        loop {
            let mut state = self.0.lock().expect("no panic under it");
            let (items, is_closed) = (std::mem::take(&mut state.0), state.1);
            drop(state);
            items.into_iter().for_each(|item| port.start(item));
            if is_closed && port.is_idle() {
                return;
            }
            port.wait();
        }
    }
}
