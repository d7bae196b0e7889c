//! Doubly linked lists of frames, threaded through one array, so that every step is O(1)
//! and allocates nothing.

use super::ids::Frame;

const NIL: u32 = u32::MAX;

/// The two ends of one list. Its nodes are in a [`Links`].
#[derive(Clone, Copy, Debug)]
pub(super) struct List {
    oldest: u32,
    newest: u32,
    len: u32,
}

impl Default for List {
    fn default() -> Self {
        Self { oldest: NIL, newest: NIL, len: 0 }
    }
}

impl List {
    pub fn len(&self) -> u32 {
        self.len
    }

    pub fn oldest(&self) -> Option<Frame> {
        (self.oldest != NIL).then_some(Frame(self.oldest))
    }
}

#[derive(Clone, Copy)]
struct Link {
    older: u32,
    newer: u32,
}

/// The nodes of any number of lists. A frame is on at most one of them.
pub(super) struct Links(Vec<Link>);

impl Links {
    pub fn new(frames: u32) -> Self {
        Self(vec![Link { older: NIL, newer: NIL }; frames as usize])
    }

    pub fn push_newest(&mut self, list: &mut List, frame: Frame) {
        self.splice(list, frame, Link { older: list.newest, newer: NIL });
    }

    pub fn push_oldest(&mut self, list: &mut List, frame: Frame) {
        self.splice(list, frame, Link { older: NIL, newer: list.oldest });
    }

    pub fn remove(&mut self, list: &mut List, frame: Frame) {
        let Link { older, newer } = self.0[frame.index()];
        self.join(list, older, newer);
        list.len -= 1;
    }

    pub fn newest_first(&self, list: &List) -> impl Iterator<Item = Frame> {
        let frame = |index: u32| (index != NIL).then_some(Frame(index));
        std::iter::successors(frame(list.newest), move |at| frame(self.0[at.index()].older))
    }

    fn splice(&mut self, list: &mut List, frame: Frame, between: Link) {
        self.join(list, between.older, frame.0);
        self.join(list, frame.0, between.newer);
        list.len += 1;
    }

    fn join(&mut self, list: &mut List, older: u32, newer: u32) {
        match older {
            NIL => list.oldest = newer,
            _ => self.0[older as usize].newer = newer,
        }
        match newer {
            NIL => list.newest = older,
            _ => self.0[newer as usize].older = older,
        }
    }
}
