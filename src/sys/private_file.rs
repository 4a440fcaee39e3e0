//! A file description that carries kernel locks for this process alone.

use std::fs::File;
use std::io;
use std::mem::ManuallyDrop;

use super::descriptor::{Descriptors, above_stdio};
use super::fork::{ProcessStamp, fork_count};
use super::{close_on_fork, range_lock};

/// A forked child neither uses it nor unlocks it.
pub struct PrivateFile {
    file: ManuallyDrop<File>,
    process: ProcessStamp,
}

impl PrivateFile {
    /// `open` must add the given flags to its own.
    pub fn open(
        descriptors: Descriptors,
        open: impl Fn(libc::c_int) -> io::Result<File>,
    ) -> io::Result<Self> {
        let process = ProcessStamp::this_process();
        let file = match descriptors {
            Descriptors::Private => close_on_fork::open(fork_count(), open)?,
            Descriptors::Inheritable { .. } => above_stdio(open(0)?, descriptors)?,
        };
        Ok(Self { file: ManuallyDrop::new(file), process })
    }

    pub fn file(&self) -> &File {
        assert!(self.process.is_this_process(), "a descriptor was used after fork");
        &self.file
    }

    /// Makes it an ordinary file, which children keep, and whose locks end with its last copy.
    pub fn share(self) -> File {
        let mut this = ManuallyDrop::new(self);
        close_on_fork::let_children_keep(this.file());
        // SAFETY: `this` is neither used nor dropped again.
        unsafe { ManuallyDrop::take(&mut this.file) }
    }
}

impl Drop for PrivateFile {
    fn drop(&mut self) {
        if self.process.is_this_process() {
            // Closing is not enough: a spawned process may share the description.
            range_lock::release(&self.file, range_lock::EVERYTHING);
            close_on_fork::closing(&self.file);
            // SAFETY: the file is not used again.
            unsafe { ManuallyDrop::drop(&mut self.file) };
        }
    }
}
