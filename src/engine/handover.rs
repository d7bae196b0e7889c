//! Making way for a successor while readers remain.

use super::Engine;
use crate::recorder::Recorder;

impl Engine {
    /// Leaves the cluster, and closes the trace and the cache directories in order, so that another
    /// engine can have them. Reads and writes go on, with RAM and the origin.
    pub fn hand_over(&self) {
        self.0.sharing.iter().for_each(|it| it.node.stop());
        self.0.recorder.iter().for_each(Recorder::close);
        self.0.ssd.close();
    }
}
