//! Byte-range locks for a process that has a file open, but may no longer open it.
//!
//! Its description is shared with its relatives, so a lock on that would outlive it. A classic
//! `fcntl` lock would not: it belongs to a table of descriptors, and no child inherits it. But to
//! close any descriptor of the file in that table drops it. So a thread with a table of its own
//! holds the locks, out of the program's reach.

use std::fs::File;
use std::io;
use std::ops::Range;
use std::os::fd::{AsRawFd, BorrowedFd};
use std::sync::Mutex;
use std::sync::mpsc::{self, Receiver, Sender};

use super::fork::ProcessStamp;
use super::{own_table, range_lock, thread};

/// The kind of lock, and its bytes.
type Command = (libc::c_int, Range<i64>);
type Channel = (Sender<Command>, Receiver<io::Result<bool>>);

pub struct LockThread {
    /// The thread ends when it is dropped.
    channel: Option<Mutex<Channel>>,
    process: ProcessStamp,
}

impl LockThread {
    pub fn start(file: &File) -> io::Result<Self> {
        let ((commands, inbox), (outbox, replies)) = (mpsc::channel::<Command>(), mpsc::channel());
        let descriptor = file.as_raw_fd();
        thread::spawn(move || {
            let _ = outbox.send(own_table::keep_only(descriptor).map(|()| true));
            for (kind, range) in inbox {
                // SAFETY: commands come only once the table is ours, and nothing here closes it.
                let file = unsafe { BorrowedFd::borrow_raw(descriptor) };
                let _ = outbox.send(range_lock::set_classic(file, kind, range));
            }
        })?;
        replies.recv().map_err(io::Error::other)??;
        Ok(Self {
            channel: Some(Mutex::new((commands, replies))),
            process: ProcessStamp::this_process(),
        })
    }

    /// Like [`range_lock::take`].
    pub fn take(&self, range: Range<i64>) -> io::Result<bool> {
        self.ask((libc::F_WRLCK, range))
    }

    /// Like [`range_lock::share`].
    pub fn share(&self, range: Range<i64>) -> io::Result<bool> {
        self.ask((libc::F_RDLCK, range))
    }

    /// Like [`range_lock::release`].
    pub fn release(&self, range: Range<i64>) {
        if !range.is_empty() {
            let _ = self.ask((libc::F_UNLCK, range));
        }
    }

    fn ask(&self, command: Command) -> io::Result<bool> {
        let channel = self.channel.as_ref().and_then(|channel| channel.lock().ok());
        let (commands, replies) = &*channel.ok_or(io::ErrorKind::BrokenPipe)?;
        commands.send(command).map_err(io::Error::other)?;
        replies.recv().map_err(io::Error::other)?
    }
}

impl Drop for LockThread {
    fn drop(&mut self) {
        if self.process.is_this_process() {
            self.release(range_lock::EVERYTHING);
        } else {
            // The thread is the parent's, and may have been half-way through using the channel.
            std::mem::forget(self.channel.take());
        }
    }
}
