//! One value, from any thread to one future.

use std::future::poll_fn;
use std::mem::replace;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::{Mutex, MutexGuard, PoisonError};
use std::task::{Poll, Waker};

/// No code of the program's runs under a mutex of the pool's, so none is left half changed.
pub fn locked<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

enum State<T> {
    Empty(Option<Waker>),
    Full(T),
    Closed,
}

/// To wake or drop a waker can run any code, which may come back to the pool. So nobody sends, or
/// drops a mailbox that is still open, while it has one of the pool's mutexes.
pub struct Mailbox<T>(Mutex<State<T>>);

impl<T> Mailbox<T> {
    pub fn new() -> Self {
        Self(Mutex::new(State::Empty(None)))
    }

    /// Drops the value, unless the mailbox is empty and open.
    pub fn send(&self, value: T) {
        let mut state = locked(&self.0);
        if let State::Empty(waker) = &mut *state {
            let waker = waker.take();
            *state = State::Full(value);
            drop(state);
            // A waker that panics must not keep its caller from waking the other tasks.
            let _ = catch_unwind(AssertUnwindSafe(|| waker.map(Waker::wake)));
        }
    }

    pub fn poll(&self, waker: &Waker) -> Poll<T> {
        let waiting = State::Empty(Some(waker.clone()));
        let before = replace(&mut *locked(&self.0), waiting);
        if let State::Full(value) = before { Poll::Ready(value) } else { Poll::Pending }
    }

    pub fn receive(&self) -> impl Future<Output = T> {
        poll_fn(|context| self.poll(context.waker()))
    }

    /// Drops what has come, and whatever comes later.
    pub fn close(&self) {
        let _before = replace(&mut *locked(&self.0), State::Closed);
    }
}
