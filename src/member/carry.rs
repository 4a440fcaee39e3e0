//! A hold that outlives its member's process, in descriptors that others have inherited.

use std::fs::File;
use std::io;
use std::sync::atomic::Ordering::Relaxed;

use super::Member;
use crate::format::layout::TOKEN;
use crate::format::record;

impl Member {
    /// For `Guard::carry`. The member leaves, but its hold lasts until every copy of these files is
    /// closed. That end never counts as a death.
    pub fn carry(&mut self) -> io::Result<Vec<File>> {
        let files = self.liveness.hand_on()?;
        if self.table.intact() {
            self.table.record(self.id)[TOKEN].store(record::token(0, true), Relaxed);
        }
        if self.is_holder() {
            self.set_hold_word(self.hold_word().granted(self.id, false));
        }
        Ok(files)
    }

    /// Leaves the hold of a job or a block to whoever has a copy of these files: it lasts until the
    /// last is closed.
    pub fn hand_over_hold(&mut self) -> Vec<File> {
        self.liveness.hand_on().unwrap_or_default()
    }
}
