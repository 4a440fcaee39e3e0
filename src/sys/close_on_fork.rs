//! Descriptors that a forked child closes at once, or it would keep its parent's kernel locks alive.
//!
//! Another thread may fork between our `open` and our noting of its result, and no lock may hold it
//! off. So each is opened with flags that no other file has. If an open was under way at the fork,
//! the child looks for those flags at every number that we have ever had. We keep a descriptor only
//! if its number was among those before we opened it.

use std::fs::File;
use std::io;
use std::os::fd::{AsRawFd, RawFd};
use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicU8, AtomicUsize};

use super::descriptor::{Descriptors, above_stdio};
use super::own_table;

/// On a file that is never read or written, they have no effect.
const FLAGS: libc::c_int = libc::O_ASYNC | libc::O_DSYNC | libc::O_NONBLOCK;

// What we know of a descriptor's number.
const UNUSED: u8 = 0;
const USED_BEFORE: u8 = 1;

/// It tells the parent's descriptors from those that an older fork handler has opened in the child.
fn open_in(fork_count: u64) -> u8 {
    2 + (fork_count % 254) as u8
}

/// As many as Linux allows by default. Pages that are never touched cost no memory.
static NUMBERS: [AtomicU8; 1 << 20] = [const { AtomicU8::new(UNUSED) }; 1 << 20];
/// No number from this one on has been used.
static END: AtomicUsize = AtomicUsize::new(0);
/// How many opens are under way.
static OPENING: AtomicUsize = AtomicUsize::new(0);

/// Calls `open`, perhaps more than once, with flags that it must add to its own.
pub fn open(fork_count: u64, open: impl Fn(libc::c_int) -> io::Result<File>) -> io::Result<File> {
    // The numbers are those of the program's table.
    if own_table::is_this_threads() {
        return open(FLAGS);
    }
    let attempt = || {
        let file = open(FLAGS)?;
        let known = was_used(&file)?;
        let file = above_stdio(file, Descriptors::Private)?;
        let known = was_used(&file)? && known;
        Ok(known.then_some(file).inspect(|file| note(file, open_in(fork_count))))
    };
    OPENING.fetch_add(1, SeqCst);
    let opened = loop {
        if let Some(opened) = attempt().transpose() {
            break opened;
        }
    };
    OPENING.fetch_sub(1, SeqCst);
    opened
}

/// For a descriptor that is about to be closed.
pub fn closing(file: &File) {
    note(file, USED_BEFORE);
}

/// From now on, children keep this descriptor.
pub fn let_children_keep(file: &File) {
    note(file, UNUSED);
}

/// For a new child, which has one thread.
pub fn close_inherited(fork_count: u64) {
    let was_opening = OPENING.swap(0, SeqCst) > 0;
    for (descriptor, state) in (0..).zip(&NUMBERS[..END.load(SeqCst)]) {
        let is_suspect = match state.load(SeqCst) {
            UNUSED => false,
            // We move a descriptor off the standard streams' numbers, perhaps too late for the fork.
            USED_BEFORE => was_opening || descriptor <= libc::STDERR_FILENO,
            state => state != open_in(fork_count),
        };
        if is_suspect {
            state.store(USED_BEFORE, SeqCst);
            close_if_ours(descriptor);
        }
    }
}

fn was_used(file: &File) -> io::Result<bool> {
    let number = file.as_raw_fd() as usize;
    let state = NUMBERS.get(number).ok_or(nix::Error::EMFILE)?;
    END.fetch_max(number + 1, SeqCst);
    Ok(state.fetch_max(USED_BEFORE, SeqCst) != UNUSED)
}

fn note(file: &File, state: u8) {
    let entry = NUMBERS[..END.load(SeqCst)].get(file.as_raw_fd() as usize);
    if let Some(entry) = entry.filter(|_| !own_table::is_this_threads()) {
        entry.store(state, SeqCst);
    }
}

/// The kernel copies the descriptors before the memory, so even a number that is noted as open may
/// still be another file's. A terminal could have our flags, but no regular file or directory.
fn close_if_ours(descriptor: RawFd) {
    // SAFETY: zeros are a valid `stat`. The descriptor's owner sees the new count of forks, and never
    // uses it again.
    unsafe {
        let mut file: libc::stat = std::mem::zeroed();
        if libc::fstat(descriptor, &mut file) == 0
            && matches!(file.st_mode & libc::S_IFMT, libc::S_IFREG | libc::S_IFDIR)
            && libc::fcntl(descriptor, libc::F_GETFL) & FLAGS == FLAGS
        {
            // Not `close`, which would act on a C thread's pending cancellation.
            libc::syscall(libc::SYS_close, descriptor);
        }
    }
}
