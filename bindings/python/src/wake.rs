//! Waking a thread, a task or a greenlet. The pool's threads do it, so it must not need Python.

use std::io;
use std::os::fd::{AsRawFd, RawFd};
use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::{Acquire, Release};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::task::{self, Wake};
use std::time::Duration;

use nix::sys::eventfd::{EfdFlags, EventFd};
use pyo3::prelude::*;
use rustix::thread::futex::{self, Flags, Timespec};

use crate::interpreter::detach;

/// A signal that comes just before a sleep, or to another thread, is noticed after this long.
const LONGEST_SLEEP: Duration = Duration::from_millis(100);

/// What a wait is polled with.
#[pyclass(frozen, module = "anonlock._native")]
pub struct Waker(pub task::Waker);

/// Lets a thread sleep until it is woken. Unlike with `thread::park`, a signal ends the sleep too.
#[pyclass(frozen, module = "anonlock._native")]
pub struct Parker(Arc<Futex>);

#[pymethods]
impl Parker {
    #[new]
    fn new() -> Self {
        Self(Arc::default())
    }

    fn waker(&self) -> Waker {
        Waker(Arc::clone(&self.0).into())
    }

    /// Sleeps for at most `seconds`, and may return early for no reason.
    fn park(&self, py: Python<'_>, seconds: Option<f64>) {
        let limit = seconds.and_then(|seconds| Duration::try_from_secs_f64(seconds).ok());
        let limit = limit.unwrap_or(LONGEST_SLEEP).min(LONGEST_SLEEP);
        let limit = Timespec { tv_sec: 0, tv_nsec: limit.subsec_nanos().into() };
        let _ = detach(py, || futex::wait(&self.0.0, Flags::PRIVATE, 0, Some(&limit)));
        // Acquire: pairs with the store in `wake`.
        self.0.0.swap(0, Acquire);
    }
}

/// 1 if there has been a wake-up since the last sleep.
#[derive(Default)]
struct Futex(AtomicU32);

impl Wake for Futex {
    fn wake(self: Arc<Self>) {
        self.0.store(1, Release);
        let _ = futex::wake(&self.0, Flags::PRIVATE, 1);
    }
}

/// For an event loop: one descriptor, which is readable when any of its waiters has been woken.
#[pyclass(frozen, module = "anonlock._native")]
pub struct Notifier(Arc<Woken>);

struct Woken {
    event: EventFd,
    keys: Mutex<Vec<usize>>,
}

impl Woken {
    fn keys(&self) -> MutexGuard<'_, Vec<usize>> {
        self.keys.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

#[pymethods]
impl Notifier {
    #[new]
    fn new() -> io::Result<Self> {
        let event = EventFd::from_flags(EfdFlags::EFD_CLOEXEC | EfdFlags::EFD_NONBLOCK)?;
        Ok(Self(Arc::new(Woken { event, keys: Mutex::default() })))
    }

    fn fileno(&self) -> RawFd {
        self.0.event.as_raw_fd()
    }

    /// A waker that adds `key` to the next result of `take_woken`.
    fn waker(&self, key: usize) -> Waker {
        Waker(Arc::new(Waiter(Arc::downgrade(&self.0), key)).into())
    }

    fn take_woken(&self) -> Vec<usize> {
        // Read first, so that a key that comes too late for this call makes it readable again.
        let _ = self.0.event.read();
        std::mem::take(&mut self.0.keys())
    }
}

/// Weak, so that a waker that is left in a traceback keeps no descriptor open.
struct Waiter(std::sync::Weak<Woken>, usize);

impl Wake for Waiter {
    fn wake(self: Arc<Self>) {
        if let Some(woken) = self.0.upgrade() {
            woken.keys().push(self.1);
            let _ = woken.event.write(1);
        }
    }
}
