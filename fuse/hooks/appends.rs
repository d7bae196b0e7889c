//! Puts the pieces of an append in order. The kernel sends those of an asynchronous write all at once,
//! and each goes to wherever the origin's file ends.

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;
use std::thread;
use std::time::Duration;

use fuser::Errno;
use parking_lot::Mutex;
use reelfs::Inode;

/// A piece waits this long for one before it that has not been seen.
const PATIENCE: Duration = Duration::from_secs(1);

/// Is given its turn, or the error of a piece before it.
type Piece = Box<dyn FnOnce(Result<Turn, Errno>) + Send>;

#[derive(Default)]
struct Queue {
    /// By the offset that the kernel takes them to have.
    waiting: BTreeMap<(u64, u64), Piece>,
    serial: u64,
    is_busy: bool,
    /// Where the kernel takes the file to end.
    end: u64,
    failure: Option<Errno>,
}

#[derive(Clone, Default)]
pub struct Appends(Arc<Mutex<HashMap<Inode, Queue>>>);

/// The right to append to a file.
pub struct Turn(Appends, Inode);

impl Turn {
    /// With the piece's end, if all of it was written.
    pub fn end(self, outcome: Result<u64, Errno>) {
        let Self(appends, inode) = self;
        appends.advance(inode, |queue| {
            (queue.is_busy, queue.failure) = (false, outcome.err());
            queue.end = outcome.unwrap_or(0);
        });
    }
}

impl Appends {
    /// `size` is the file's, as the kernel has been told it.
    pub fn submit(
        &self,
        inode: Inode,
        (offset, size): (u64, u64),
        piece: impl FnOnce(Result<Turn, Errno>) + Send + 'static,
    ) {
        self.advance(inode, |queue| {
            queue.serial += 1;
            queue.end = queue.end.max(size);
            queue.waiting.insert((offset, queue.serial), Box::new(piece));
        });
    }

    /// The kernel had another size, or the piece before has failed.
    fn give_up_later(&self, inode: Inode, key: (u64, u64)) {
        let appends = self.clone();
        let _ = thread::Builder::new().name("append".into()).spawn(move || {
            thread::sleep(PATIENCE);
            appends.advance(inode, |queue| {
                if !queue.is_busy && queue.waiting.contains_key(&key) {
                    queue.end = key.0;
                }
            });
        });
    }

    fn advance(&self, inode: Inode, change: impl FnOnce(&mut Queue)) {
        let mut queues = self.0.lock();
        let queue = queues.entry(inode).or_default();
        change(queue);
        // What waits when a piece fails belongs to the same write, and must not land without it.
        let failed = queue.failure.take().map(|errno| (errno, std::mem::take(&mut queue.waiting)));
        let (is_free, end) = (!queue.is_busy, queue.end);
        let next = queue
            .waiting
            .first_entry()
            .filter(|it| is_free && it.key().0 <= end)
            .map(|it| it.remove());
        queue.is_busy |= next.is_some();
        let stalled = queue.waiting.keys().next().copied().filter(|_| !queue.is_busy);
        if !queue.is_busy && queue.waiting.is_empty() {
            queues.remove(&inode);
        }
        drop(queues);
        stalled.into_iter().for_each(|key| self.give_up_later(inode, key));
        failed
            .into_iter()
            .for_each(|(errno, pieces)| pieces.into_values().for_each(|piece| piece(Err(errno))));
        next.into_iter().for_each(|piece| piece(Ok(Turn(self.clone(), inode))));
    }
}

#[cfg(test)]
mod tests {
    use std::sync::mpsc::channel;

    use super::*;

    #[test]
    fn pieces_go_in_the_order_of_their_offsets_and_fail_together() {
        let (appends, (sender, turns)) = (Appends::default(), channel());
        for offset in [30, 20, 10, 40] {
            let sender = sender.clone();
            appends
                .submit(Inode(2), (offset, 10), move |turn| sender.send((offset, turn)).unwrap());
        }
        for (expected, outcome) in [(10, Ok(20)), (20, Err(Errno::ENOSPC))] {
            let (offset, turn) = turns.try_recv().unwrap();
            assert!(offset == expected && turns.try_recv().is_err());
            turn.unwrap().end(outcome);
        }
        let rest = Vec::from_iter(turns.try_iter().map(|(offset, turn)| (offset, turn.err())));
        assert_eq!(rest, [(30, Some(Errno::ENOSPC)), (40, Some(Errno::ENOSPC))]);
    }

    #[test]
    fn a_piece_beyond_the_end_of_the_one_before_gets_its_turn() {
        let (appends, (sender, turns)) = (Appends::default(), channel());
        for offset in [10, 99] {
            let sender = sender.clone();
            appends.submit(Inode(2), (offset, offset), move |turn| sender.send(turn).unwrap());
        }
        turns.recv().unwrap().unwrap().end(Ok(20));
        assert!(turns.recv_timeout(30 * PATIENCE).unwrap().is_ok());
    }
}
