//! An acquisition that did not succeed at once.

use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::task::{Context, Poll, Waker};
use std::time::{Duration, Instant};

use pyo3::prelude::*;

use crate::bells::{Bell, Sleeper};
use crate::holds::Thread;
use crate::opened::{Hold, Opened, Wish};

/// Its attempt is kept in [`Opened::sleeping`], where another wait can withdraw it.
#[pyclass(frozen, module = "anonlock._native")]
pub struct Wait {
    opened: Py<Opened>,
    wish: Wish,
    key: (Thread, u64),
    began: Instant,
    timeout: Duration,
}

#[derive(IntoPyObject)]
pub enum Start {
    Held(Hold),
    Waiting(Wait),
}

impl Wait {
    #[inline]
    pub fn start(opened: &Bound<'_, Opened>, wish: Wish, timeout: Duration) -> PyResult<Start> {
        static NEXT: AtomicU64 = AtomicU64::new(0);
        let mut attempt = opened.get().attempt(wish.mode, timeout);
        if let Poll::Ready(outcome) = attempt.as_mut().poll(&mut Context::from_waker(Waker::noop()))
        {
            return Hold::begin(opened, wish, outcome).map(Start::Held);
        }
        let key = (wish.owner.thread, NEXT.fetch_add(1, Relaxed));
        opened.get().sleeping.get(opened.py()).insert(key, (attempt, Waker::noop().clone()));
        let opened = opened.clone().unbind();
        Ok(Start::Waiting(Self { opened, wish, key, began: Instant::now(), timeout }))
    }

    /// Sleeps without the GIL until the wait ends, or a signal's handler raises an exception.
    #[cold]
    pub fn block(self, py: Python<'_>) -> PyResult<Hold> {
        self.withdraw_others(py);
        let sleeper = Arc::new(Sleeper::default());
        loop {
            py.check_signals()?;
            if let Some(hold) = self.advance(py, Arc::clone(&sleeper).into())? {
                return Ok(hold);
            }
            py.detach(|| sleeper.sleep());
        }
    }

    /// This thread's other waits are those of its event loop, or one that a signal interrupted.
    /// They cannot use their turns until ours has ended, so they start again then.
    fn withdraw_others(&self, py: Python<'_>) {
        let (thread, _) = self.key;
        let mut sleeping = self.opened.get().sleeping.get(py);
        let others = sleeping.extract_if((thread, 0)..self.key, |_, _| true);
        others.for_each(|(_, (_, waker))| waker.wake());
    }

    fn advance(&self, py: Python<'_>, waker: Waker) -> PyResult<Option<Hold>> {
        let opened = self.opened.get();
        let kept = opened.sleeping.get(py).remove(&self.key);
        let mut attempt = kept.map(|(attempt, _)| attempt).unwrap_or_else(|| {
            opened.attempt(self.wish.mode, self.timeout.saturating_sub(self.began.elapsed()))
        });
        let Poll::Ready(outcome) = attempt.as_mut().poll(&mut Context::from_waker(&waker)) else {
            opened.sleeping.get(py).insert(self.key, (attempt, waker));
            return Ok(None);
        };
        // A signal's handler may have forked.
        let mut wish = self.wish;
        wish.owner.thread = Thread::current();
        Hold::begin(self.opened.bind(py), wish, outcome).map(Some)
    }
}

#[pymethods]
impl Wait {
    /// The hold, or else `None`, and the bell will ring for the task.
    fn poll(&self, py: Python<'_>, bell: &Bell) -> PyResult<Option<Hold>> {
        self.advance(py, bell.waker(self.wish.owner.task.unwrap_or_default()))
    }

    /// Leaves the queue. An exception's traceback may keep this object for long.
    fn close(&self, py: Python<'_>) {
        self.opened.get().sleeping.get(py).remove(&self.key);
    }
}

impl Drop for Wait {
    fn drop(&mut self) {
        Python::try_attach(|py| self.close(py));
    }
}
