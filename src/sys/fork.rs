//! Descriptors that carry kernel locks, and that a forked child must therefore not keep.

use std::cell::Cell;
use std::fs::File;
use std::io;
use std::mem::ManuallyDrop;
use std::os::fd::{AsRawFd, RawFd};
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Mutex, MutexGuard, OnceLock, PoisonError};

use super::{above_stdio, range_lock};

type Registry = MutexGuard<'static, Vec<RawFd>>;

/// How many forks lie between the first process and this one. It changes only in a new child,
/// which has one thread.
static GENERATION: AtomicU64 = AtomicU64::new(0);
static OPEN: Mutex<Vec<RawFd>> = Mutex::new(Vec::new());

thread_local! {
    /// Keeps the registry locked across `fork`, so that the child finds it complete. With no
    /// destructor to run, this works even in a thread that is ending.
    static FORKING: Cell<Option<ManuallyDrop<Registry>>> = const { Cell::new(None) };
}

fn registry() -> Registry {
    OPEN.lock().unwrap_or_else(PoisonError::into_inner)
}

extern "C" fn before_fork() {
    FORKING.set(Some(ManuallyDrop::new(registry())));
}

extern "C" fn in_parent() {
    drop(FORKING.take().map(ManuallyDrop::into_inner));
}

extern "C" fn in_child() {
    GENERATION.fetch_add(1, Relaxed);
    if let Some(mut open) = FORKING.take().map(ManuallyDrop::into_inner) {
        for descriptor in open.drain(..) {
            // SAFETY: its `Unshared` owner sees the new generation, and never uses it again.
            unsafe { libc::close(descriptor) };
        }
    }
}

/// A file description that a forked child closes at once, and never unlocks.
pub struct Unshared {
    file: ManuallyDrop<File>,
    generation: u64,
}

impl Unshared {
    /// Runs `open` with other threads' forks held off, so that none copies an unlisted descriptor.
    pub fn open(open: impl FnOnce() -> io::Result<File>) -> io::Result<Self> {
        static HANDLERS: OnceLock<libc::c_int> = OnceLock::new();
        // SAFETY: the handlers only take and release the registry's lock, and close descriptors.
        let errno: libc::c_int = *HANDLERS.get_or_init(|| unsafe {
            libc::pthread_atfork(Some(before_fork), Some(in_parent), Some(in_child))
        });
        if errno != 0 {
            return Err(io::Error::from_raw_os_error(errno));
        }
        let mut listed: Registry = registry();
        let file: File = above_stdio(open()?)?;
        listed.push(file.as_raw_fd());
        Ok(Self { file: ManuallyDrop::new(file), generation: GENERATION.load(Relaxed) })
    }

    /// Whether this is a forked child's copy, whose descriptor is gone.
    #[inline(always)]
    pub fn inherited(&self) -> bool {
        self.generation != GENERATION.load(Relaxed)
    }

    pub fn file(&self) -> &File {
        assert!(!self.inherited(), "a descriptor was used after fork");
        &self.file
    }
}

impl Drop for Unshared {
    fn drop(&mut self) {
        if self.inherited() {
            return;
        }
        // Closing is not enough: a spawned process may share the description.
        range_lock::release(&self.file, range_lock::EVERYTHING);
        let mut listed: Registry = registry();
        listed.retain(|&descriptor| descriptor != self.file.as_raw_fd());
        // SAFETY: the file is not used again.
        unsafe { ManuallyDrop::drop(&mut self.file) };
    }
}
