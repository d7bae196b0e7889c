//! How news travels up from a part to those that are built on it.

use std::sync::Arc;

use parking_lot::RwLock;

type Listener<E> = Box<dyn Fn(&E) -> bool + Send + Sync>;

/// Listeners run on the thread that emits, under whatever locks it holds. Each signal says which.
pub(crate) struct Signal<E = ()>(RwLock<Vec<Listener<E>>>);

impl<E> Default for Signal<E> {
    fn default() -> Self {
        Self(RwLock::default())
    }
}

impl<E: 'static> Signal<E> {
    /// It does not keep `part` alive.
    pub fn listen<T: Send + Sync + 'static>(&self, part: &Arc<T>, hear: fn(&Arc<T>, &E)) {
        let part = Arc::downgrade(part);
        let listener = move |event: &E| part.upgrade().map(|part| hear(&part, event)).is_some();
        self.0.write().push(Box::new(listener));
    }

    pub fn emit(&self, event: &E) {
        self.is_heard(event);
    }

    /// Emits, and says whether any listener is left.
    pub fn is_heard(&self, event: &E) -> bool {
        self.0.read_recursive().iter().filter(|listener| listener(event)).count() > 0
    }
}

#[cfg(test)]
mod tests {
    use parking_lot::Mutex;

    use super::*;

    #[test]
    fn a_listener_hears_in_order_and_is_not_kept_alive() {
        let (signal, heard) = (Signal::default(), Arc::new(Mutex::new(Vec::new())));
        signal.listen(&heard, |heard, &event: &u8| heard.lock().push(event));
        [1, 2].iter().for_each(|event| signal.emit(event));
        assert_eq!(Arc::into_inner(heard).unwrap().into_inner(), [1, 2]);
        assert!(!signal.is_heard(&3));
    }
}
