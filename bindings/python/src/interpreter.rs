//! What the native code needs from the interpreter that it runs in.
//!
//! No module or class is imported on first use or kept in a static. An import fails while the interpreter
//! exits, and each sub-interpreter has modules and a `Timeout` class of its own.

use std::hint::black_box;
use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};
use std::path::Path;
use std::sync::OnceLock;

use anonlock::ErrorKind;
use pyo3::exceptions::{PyOSError, PyValueError};
use pyo3::prelude::*;
use pyo3::types::{PyDict, PyTuple};
use pyo3::{ffi, intern};

use crate::owner::{Owner, Site, Thread, unique_number};

/// `_interpreter.py` makes the one instance.
#[pyclass(frozen, module = "anonlock._native")]
pub struct Interpreter {
    modules: Py<PyDict>,
    timeout_class: Py<PyAny>,
    current_task: Py<PyAny>,
    greenlet_hub: Py<PyAny>,
    /// Sleeps until a `Wait` ends.
    pub block: Py<PyAny>,
    /// `greenlet.getcurrent`, once the program has imported it.
    current_greenlet: OnceLock<Py<PyAny>>,
}

#[pymethods]
impl Interpreter {
    #[new]
    fn new(
        modules: Py<PyDict>,
        timeout_class: Py<PyAny>,
        current_task: Py<PyAny>,
        greenlet_hub: Py<PyAny>,
        block: Py<PyAny>,
    ) -> Self {
        let current_greenlet = OnceLock::new();
        Self { modules, timeout_class, current_task, greenlet_hub, block, current_greenlet }
    }

    /// Numbers for the calling process, thread and greenlet, which no later one reuses.
    fn identity(&self, py: Python<'_>) -> (u64, u64, u64) {
        let Owner { thread, greenlet, .. } = self.caller(py, None);
        (thread.fork_count, thread.number, greenlet)
    }
}

impl Interpreter {
    #[inline(always)]
    pub fn caller(&self, py: Python<'_>, task: Option<u64>) -> Owner {
        if self.current_greenlet.get().is_none() {
            if let Ok(Some(module)) = self.modules.bind(py).get_item(intern!(py, "greenlet")) {
                self.found_greenlet(&module);
            }
        }
        // `getcurrent` fails while the interpreter exits, and then only the main greenlet runs.
        let greenlet = self.current_greenlet.get().and_then(|it| greenlet_number(it.bind(py)).ok());
        Owner { thread: Thread::current(), greenlet: greenlet.unwrap_or(0), task }
    }

    #[cold]
    fn found_greenlet(&self, module: &Bound<'_, PyAny>) {
        if let Ok(function) = module.getattr("getcurrent") {
            let _ = self.current_greenlet.set(function.unbind());
        }
    }

    #[cold]
    pub fn current_task(&self, py: Python<'_>) -> PyResult<Option<u64>> {
        call(self.current_task.bind(py), ())?.extract()
    }

    /// Whether gevent or eventlet runs this thread, so that other greenlets run during a wait.
    pub fn is_cooperative(&self, py: Python<'_>) -> PyResult<bool> {
        Ok(self.current_greenlet.get().is_some()
            && !call(self.greenlet_hub.bind(py), ())?.is_none())
    }

    #[cold]
    pub fn timeout(&self, py: Python<'_>, path: &Path) -> PyErr {
        let timeout = call(self.timeout_class.bind(py), (path.as_os_str(),));
        timeout.map_or_else(|failure| failure, PyErr::from_value)
    }
}

/// The number is kept on the greenlet, since a hold can outlive it and its address be reused.
#[cold]
fn greenlet_number(getcurrent: &Bound<'_, PyAny>) -> PyResult<u64> {
    let (py, greenlet) = (getcurrent.py(), getcurrent.call0()?);
    let name = intern!(py, "_anonlock_number");
    if let Some(number) = greenlet.getattr_opt(name)? {
        return number.extract();
    }
    let is_main = greenlet.getattr("parent")?.is_none();
    let number = if is_main { 0 } else { unique_number() };
    greenlet.setattr(name, number).map(|()| number)
}

/// Where the running `with` statement is, or the `async with` that awaits the running coroutine.
/// An `ExitStack` or a wrapper enters in one call and leaves in another, so there it is that object.
pub fn site(py: Python<'_>, is_async: bool) -> Option<Site> {
    // SAFETY: we are attached, and it returns a borrowed reference or null.
    let frame = unsafe { Bound::from_borrowed_ptr_or_opt(py, ffi::PyEval_GetFrame().cast()) }?;
    let frame = if is_async { frame.getattr(intern!(py, "f_back")).ok()? } else { frame };
    let code = frame.getattr_opt(intern!(py, "f_code")).ok()??;
    let name = code.getattr(intern!(py, "co_name")).ok()?;
    let methods = [
        [intern!(py, "enter_context"), intern!(py, "__enter__"), intern!(py, "__exit__")],
        [intern!(py, "enter_async_context"), intern!(py, "__aenter__"), intern!(py, "__aexit__")],
    ];
    if methods.as_flattened().iter().any(|it| name.is(it)) {
        return Some((frame.getattr("f_locals").ok()?.get_item("self").ok()?.as_ptr().addr(), 0));
    }
    Some((frame.as_ptr().addr(), code.as_ptr().addr()))
}

/// Before 3.14, CPython ends a daemon thread with `pthread_exit` if it wants the GIL during the exit.
/// Unwinding through PyO3's frames would abort the process, so the thread sleeps for ever instead.
///
/// PyO3 declares the same functions as ones that never unwind. If the optimizer saw which one
/// `call` calls, it would remove the guard, so callers hide that.
fn sleep_if_ended<T>(call: impl FnOnce() -> T) -> T {
    struct SleepIfUnwound;
    impl Drop for SleepIfUnwound {
        fn drop(&mut self) {
            loop {
                std::thread::park();
            }
        }
    }
    let guard = SleepIfUnwound;
    let result = call();
    std::mem::forget(guard);
    result
}

/// Calls a function that is written in Python.
pub fn call<'py>(
    function: &Bound<'py, PyAny>,
    arguments: impl IntoPyObject<'py, Output = Bound<'py, PyTuple>, Error: Into<PyErr>>,
) -> PyResult<Bound<'py, PyAny>> {
    unsafe extern "C-unwind" {
        fn PyObject_CallObject(_: *mut ffi::PyObject, _: *mut ffi::PyObject) -> *mut ffi::PyObject;
    }
    let arguments = arguments.into_pyobject(function.py()).map_err(Into::into)?;
    let call_object: unsafe extern "C-unwind" fn(_, _) -> _ = black_box(PyObject_CallObject);
    // SAFETY: we are attached, and both objects outlive the call.
    let result = sleep_if_ended(|| unsafe { call_object(function.as_ptr(), arguments.as_ptr()) });
    // SAFETY: it is a new reference, or null with an exception set.
    unsafe { Bound::from_owned_ptr_or_err(function.py(), result) }
}

/// Like [`Python::detach`], but safe in a daemon thread. `work` must not touch or drop a Python object.
pub fn detach<T: Send>(_: Python<'_>, work: impl FnOnce() -> T + Send) -> T {
    unsafe extern "C-unwind" {
        fn PyEval_RestoreThread(_: *mut ffi::PyThreadState);
    }
    let restore: unsafe extern "C-unwind" fn(_) = black_box(PyEval_RestoreThread);
    // SAFETY: we are attached, and attach again with the same state, even after a panic.
    let result = unsafe {
        let state = ffi::PyEval_SaveThread();
        let result = catch_unwind(AssertUnwindSafe(work));
        sleep_if_ended(|| restore(state));
        result
    };
    result.unwrap_or_else(|panic| resume_unwind(panic))
}

/// The exception is made at once. PyO3 would finish a lazy one by attaching to the interpreter
/// again, which panics during the exit and picks the wrong one from a sub-interpreter.
#[cold]
pub fn exception(error: anonlock::Error) -> PyErr {
    // The thread is attached already, so this does nothing else.
    Python::attach(|py| {
        let exception = match error.kind() {
            ErrorKind::InvalidOption | ErrorKind::Mismatch => {
                py.get_type::<PyValueError>().call1((error.to_string(),))
            }
            // Python picks the subclass by the number.
            _ => py.get_type::<PyOSError>().call1((error.errno(), error.to_string())),
        };
        exception.map_or_else(|failure| failure, PyErr::from_value)
    })
}
