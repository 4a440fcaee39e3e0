//! Threads of our own, which take none of the program's signals, and the cancellation of its threads.
//!
//! They are not the standard library's. Those start by locking a list of threads, and a forked
//! child may have inherited that lock from a thread that it does not have.

use std::ffi::{c_int, c_void};
use std::{io, ptr};

/// As much as the standard library gives a thread, since the program's wakers run on it.
const STACK_BYTES: usize = 2 << 20;

/// The same in glibc and musl. The `libc` crate has neither this nor the function for Linux.
const PTHREAD_CANCEL_DISABLE: c_int = 1;

unsafe extern "C" {
    safe fn pthread_setcancelstate(state: c_int, old: &mut c_int) -> c_int;
}

/// While it lives, `pthread_cancel` stays pending for this thread. To act on that in `open`, `close`
/// or a sleep would unwind through Rust, which aborts. It costs two locked instructions, so a first
/// attempt and a release, which reach no such call, go without. Benchmark rows: "C".
pub struct NoCancellation(c_int);

impl NoCancellation {
    /// Disables cancellation until the value is dropped.
    pub fn begin() -> Self {
        let mut callers_state = 0;
        pthread_setcancelstate(PTHREAD_CANCEL_DISABLE, &mut callers_state);
        Self(callers_state)
    }
}

impl Drop for NoCancellation {
    fn drop(&mut self) {
        pthread_setcancelstate(self.0, &mut 0);
    }
}

/// Nobody joins the thread. If `work` panics, the process aborts.
pub fn spawn<F: FnOnce() + Send + 'static>(work: F) -> io::Result<()> {
    let work = Box::into_raw(Box::new(work));
    // SAFETY: zeros are valid for the C structures. The mask is this thread's, and is put back.
    // The box belongs to the new thread if there is one, and else to us.
    unsafe {
        let (mut blocked, mut before, mut attributes, mut thread) = std::mem::zeroed();
        libc::sigfillset(&mut blocked);
        // A fault while it is blocked would end the process.
        libc::sigdelset(&mut blocked, libc::SIGBUS);
        libc::pthread_attr_init(&mut attributes);
        let stack_bytes = STACK_BYTES + reserved_bytes(&attributes);
        libc::pthread_attr_setstacksize(&mut attributes, stack_bytes);
        libc::pthread_attr_setdetachstate(&mut attributes, libc::PTHREAD_CREATE_DETACHED);
        libc::pthread_sigmask(libc::SIG_SETMASK, &blocked, &mut before);
        let errno = libc::pthread_create(&mut thread, &attributes, run::<F>, work.cast());
        libc::pthread_sigmask(libc::SIG_SETMASK, &before, ptr::null_mut());
        libc::pthread_attr_destroy(&mut attributes);
        if errno != 0 {
            drop(Box::from_raw(work));
            return Err(io::Error::from_raw_os_error(errno));
        }
    }
    Ok(())
}

/// How much of a thread's stack glibc takes for the program's thread-local data. musl adds that by
/// itself, and has no such function.
fn reserved_bytes(attributes: &libc::pthread_attr_t) -> usize {
    type MinStack = extern "C" fn(&libc::pthread_attr_t) -> usize;
    // SAFETY: the name is a C string. The symbol is null, or a function of that type.
    let min_stack: Option<MinStack> = unsafe {
        std::mem::transmute(libc::dlsym(libc::RTLD_DEFAULT, c"__pthread_get_minstack".as_ptr()))
    };
    min_stack.map_or(0, |min_stack| min_stack(attributes))
}

extern "C" fn run<F: FnOnce()>(work: *mut c_void) -> *mut c_void {
    // SAFETY: the name is a short C string, and `spawn` has given us this box.
    let work = unsafe {
        libc::pthread_setname_np(libc::pthread_self(), c"anonlock".as_ptr());
        Box::from_raw(work.cast::<F>())
    };
    work();
    ptr::null_mut()
}
