//! Threads of our own, which take none of the program's signals.

use std::io;
use std::thread::{Builder, JoinHandle};

const STACK_BYTES: usize = 128 << 10;

pub fn spawn(work: impl FnOnce() + Send + 'static) -> io::Result<JoinHandle<()>> {
    // SAFETY: zeros are a valid `sigset_t`, and the calls only change this thread's mask.
    unsafe {
        let (mut blocked, mut before) = std::mem::zeroed();
        libc::sigfillset(&mut blocked);
        // A fault while it is blocked would end the process.
        libc::sigdelset(&mut blocked, libc::SIGBUS);
        libc::pthread_sigmask(libc::SIG_SETMASK, &blocked, &mut before);
        let thread = Builder::new().name("anonlock".to_owned()).stack_size(STACK_BYTES).spawn(work);
        libc::pthread_sigmask(libc::SIG_SETMASK, &before, std::ptr::null_mut());
        thread
    }
}
