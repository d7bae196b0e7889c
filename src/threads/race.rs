//! Callbacks: one that a worker and a timer race to run, and waiting for one.

use std::sync::Arc;

use parking_lot::Mutex;

/// Blocks until the callback that `start` is given has run.
pub(crate) fn wait<T: Send + 'static>(start: impl FnOnce(Box<dyn FnOnce(T) + Send>)) -> T {
    let (answer, answered) = crossbeam::channel::bounded(1);
    start(Box::new(move |result| drop(answer.send(result))));
    answered.recv().expect("every callback runs")
}

/// A callback that only the first to come gets.
pub(crate) struct TakeOnce<F>(Arc<Mutex<Option<F>>>);

impl<F> Clone for TakeOnce<F> {
    fn clone(&self) -> Self {
        Self(Arc::clone(&self.0))
    }
}

impl<F> TakeOnce<F> {
    /// One for each side.
    pub fn pair(callback: F) -> (Self, Self) {
        let shared = Arc::new(Mutex::new(Some(callback)));
        (Self(Arc::clone(&shared)), Self(shared))
    }

    pub fn take(&self) -> Option<F> {
        self.0.lock().take()
    }

    pub fn is_taken(&self) -> bool {
        self.0.lock().is_none()
    }
}
