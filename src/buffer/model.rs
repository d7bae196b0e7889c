//! The frame's lock under loom, which tries every interleaving and sees any data race.

use loom::cell::UnsafeCell;
use loom::sync::Arc;
use loom::sync::atomic::AtomicU32;
use loom::thread;

#[allow(clippy::duplicate_mod, reason = "the same code, on loom's atomics")]
#[path = "lock.rs"]
mod lock;

#[derive(Default)]
struct Frame {
    lock: lock::FrameLock,
    bytes: UnsafeCell<()>,
}

fn fill(frame: &Frame) -> bool {
    let is_taken = frame.lock.try_fill();
    if is_taken {
        frame.bytes.with_mut(|_| ());
        frame.lock.end_fill();
    }
    is_taken
}

fn read(frame: &Frame) -> bool {
    let is_taken = frame.lock.try_read();
    if is_taken {
        frame.bytes.with(|_| ());
        frame.lock.end_read();
    }
    is_taken
}

/// No policy orders these users, so this is the worst that a bug in one could do.
#[test]
fn no_reader_or_filler_ever_races_with_a_filler() {
    for users in [[fill, fill, read], [fill, read, read]] {
        loom::model(move || {
            let frame = Arc::new(Frame::default());
            let threads = users.map(|user: fn(&Frame) -> bool| {
                let frame = Arc::clone(&frame);
                thread::spawn(move || user(&frame))
            });
            assert!(threads.map(|it| it.join().unwrap()).contains(&true));
        });
    }
}
