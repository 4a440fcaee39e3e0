//! The C library, called as a program that links it dynamically would call it.

use std::ffi::{CStr, CString, c_char, c_int, c_void};
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use crate::locks::{Holds, Workload};

type Call = unsafe extern "C" fn(*mut c_void) -> c_int;

struct CHandle {
    handle: *mut c_void,
    lock: Call,
    lock_shared: Call,
    lock_slot: unsafe extern "C" fn(*mut c_void, usize) -> c_int,
    unlock: Call,
}

impl CHandle {
    #[inline(always)]
    fn finish(&self, result: c_int, critical_section: impl FnOnce()) {
        assert_eq!(result, 0);
        critical_section();
        // SAFETY: the handle is open.
        unsafe { (self.unlock)(self.handle) };
    }
}

impl Holds for CHandle {
    #[inline(always)]
    fn exclusive(&mut self, critical_section: impl FnOnce()) {
        // SAFETY: the handle is open.
        self.finish(unsafe { (self.lock)(self.handle) }, critical_section);
    }

    #[inline(always)]
    fn shared(&mut self, critical_section: impl FnOnce()) {
        // SAFETY: the handle is open.
        self.finish(unsafe { (self.lock_shared)(self.handle) }, critical_section);
    }

    #[inline(always)]
    fn slot(&mut self, slots: usize, critical_section: impl FnOnce()) {
        // SAFETY: the handle is open.
        self.finish(unsafe { (self.lock_slot)(self.handle, slots) }, critical_section);
    }
}

/// # Safety
/// `library` came from `dlopen`, and `F` is the type of that function.
unsafe fn function<F>(library: *mut c_void, name: &CStr) -> F {
    // SAFETY: the caller vouches for both.
    unsafe {
        let address = libc::dlsym(library, name.as_ptr());
        assert!(!address.is_null(), "{name:?} is missing");
        std::mem::transmute_copy(&address)
    }
}

/// Loads `library`, opens the lock at `path` through it, and runs the workload.
pub fn run(library: &Path, path: &Path, workload: impl Workload) {
    let [library, path] =
        [library, path].map(|path| CString::new(path.as_os_str().as_bytes()).expect("a path"));
    // SAFETY: each function has the type that `anonlock.h` gives it.
    workload.run(unsafe {
        let library = libc::dlopen(library.as_ptr(), libc::RTLD_NOW);
        assert!(!library.is_null(), "the C library does not load");
        let open: unsafe extern "C" fn(*const c_char, &mut *mut c_void) -> c_int =
            function(library, c"anonlock_open");
        let mut handle = std::ptr::null_mut();
        assert_eq!(open(path.as_ptr(), &mut handle), 0);
        CHandle {
            handle,
            lock: function(library, c"anonlock_lock"),
            lock_shared: function(library, c"anonlock_lock_shared"),
            lock_slot: function(library, c"anonlock_lock_slot"),
            unlock: function(library, c"anonlock_unlock"),
        }
    });
}
