//! Wakers. The pool's threads call them, so they must not need the GIL.

use std::fs::File;
use std::io::{self, Read, Write};
use std::os::fd::{AsRawFd, FromRawFd, RawFd};
use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::{Acquire, Release};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::task::{Wake, Waker};

use pyo3::prelude::*;

/// A signal that comes just before a sleep, or to another thread, is noticed after this long.
const LONGEST_SLEEP: libc::timespec = libc::timespec { tv_sec: 0, tv_nsec: 100_000_000 };

fn locked<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

/// For a thread. Unlike `thread::park`, its sleep ends on a signal.
#[derive(Default)]
pub struct Sleeper(AtomicU32);

impl Sleeper {
    pub fn sleep(&self) {
        self.futex(libc::FUTEX_WAIT, 0);
        self.0.swap(0, Acquire);
    }

    fn futex(&self, operation: libc::c_int, value: u32) {
        let (word, operation) = (self.0.as_ptr(), operation | libc::FUTEX_PRIVATE_FLAG);
        // SAFETY: the word and the timeout outlive the call, which only reads them.
        unsafe { libc::syscall(libc::SYS_futex, word, operation, value, &LONGEST_SLEEP) };
    }
}

impl Wake for Sleeper {
    fn wake(self: Arc<Self>) {
        self.0.store(1, Release);
        self.futex(libc::FUTEX_WAKE, 1);
    }
}

/// For an event loop: a descriptor that is readable when some of its tasks have been woken.
#[pyclass(frozen, module = "anonlock._native")]
pub struct Bell(Arc<Woken>);

struct Woken {
    event: File,
    tasks: Mutex<Vec<u64>>,
}

struct Task(Arc<Woken>, u64);

impl Bell {
    pub fn waker(&self, task: u64) -> Waker {
        Arc::new(Task(Arc::clone(&self.0), task)).into()
    }
}

#[pymethods]
impl Bell {
    #[new]
    fn new() -> io::Result<Self> {
        // SAFETY: a descriptor that the call returns is new, and so ours.
        let event = unsafe {
            match libc::eventfd(0, libc::EFD_CLOEXEC | libc::EFD_NONBLOCK) {
                -1 => return Err(io::Error::last_os_error()),
                descriptor => File::from_raw_fd(descriptor),
            }
        };
        Ok(Self(Arc::new(Woken { event, tasks: Mutex::default() })))
    }

    fn fileno(&self) -> RawFd {
        self.0.event.as_raw_fd()
    }

    /// The tasks that were woken since the last answer.
    fn answer(&self) -> Vec<u64> {
        // First, so that a task that misses this answer causes another.
        let _ = (&self.0.event).read(&mut [0; 8]);
        std::mem::take(&mut locked(&self.0.tasks))
    }
}

impl Wake for Task {
    fn wake(self: Arc<Self>) {
        locked(&self.0.tasks).push(self.1);
        let _ = (&self.0.event).write(&1u64.to_ne_bytes());
    }
}
