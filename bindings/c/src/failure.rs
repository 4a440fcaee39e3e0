//! What goes back over the boundary: an errno value, and a message that is kept for the thread.

use std::cell::RefCell;
use std::ffi::{CString, c_char, c_int};
use std::fmt::Display;
use std::panic::{AssertUnwindSafe, catch_unwind};

thread_local! {
    static MESSAGE: RefCell<Option<CString>> = const { RefCell::new(None) };
}

/// An errno value whose message has been recorded.
pub struct Failure(c_int);

pub type Result<T = ()> = std::result::Result<T, Failure>;

impl Failure {
    #[cold]
    pub fn new(errno: c_int, message: impl Display) -> Self {
        // A thread's destructors and `atexit` handlers may run after its message has gone.
        let _ = MESSAGE.try_with(|last| last.replace(CString::new(message.to_string()).ok()));
        Self(errno)
    }

    pub fn null(what: &str) -> Self {
        Self::new(libc::EINVAL, format_args!("{what} is NULL; pass a valid one"))
    }
}

impl From<anonlock::Error> for Failure {
    fn from(error: anonlock::Error) -> Self {
        Self::new(error.errno(), error)
    }
}

#[cfg(panic = "abort")]
compile_error!("a panic must not abort the caller: use make, or `--profile bindings`");

/// Runs the body of an exported function. No panic gets past it.
#[inline(always)]
pub fn boundary(body: impl FnOnce() -> Result) -> c_int {
    let outcome = catch_unwind(AssertUnwindSafe(body)).unwrap_or_else(|_| {
        let message = "a bug in anonlock, described on standard error; close the handle";
        Err(Failure::new(libc::ENOTRECOVERABLE, message))
    });
    outcome.map_or_else(|Failure(errno)| errno, |()| 0)
}

pub fn last_message() -> *const c_char {
    let message = MESSAGE.try_with(|last| last.borrow().as_deref().map(|text| text.as_ptr()));
    message.ok().flatten().unwrap_or(c"".as_ptr())
}

#[test]
fn a_panic_becomes_an_error() {
    assert_eq!(boundary(|| panic!()), libc::ENOTRECOVERABLE);
    assert!(MESSAGE.take().unwrap().to_str().unwrap().starts_with("a bug"));
}
