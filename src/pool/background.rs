//! Threads that sleep on behalf of tasks, so that the pool needs no runtime. Each exists only while it
//! has work. They also attach members, but never take the lock: a task does that in its own poll.

use std::collections::BTreeMap;
use std::io;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::{Arc, Condvar, Mutex, MutexGuard, PoisonError};
use std::task::Waker;
use std::time::{Duration, Instant};

use crate::sys::thread;

/// How long a thread waits for more work before it ends.
const LINGER: Duration = Duration::from_millis(250);

/// Only a waker's `clone` can panic under a mutex of the pool's, and that leaves nothing half changed.
pub fn locked<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

/// A waker that panics must not keep its caller from waking the other tasks.
pub fn wake(waker: Waker) {
    let _ = catch_unwind(AssertUnwindSafe(|| waker.wake()));
}

/// A thread that does one piece of work at a time, each when it is due. Dropping this ends the thread
/// as soon as it has no work, since a program may make a pool for each hold.
#[derive(Default)]
pub struct Background(Arc<Inbox>);

#[derive(Default)]
struct Inbox {
    state: Mutex<InboxState>,
    changed: Condvar,
}

type Action = Box<dyn FnOnce() + Send>;
/// When a piece of work is due, and its number.
type Key = (Instant, u64);
/// Who waits for a piece of work, or `None` once it is over.
type Wakers = Arc<Mutex<Option<Vec<Waker>>>>;

#[derive(Default)]
struct InboxState {
    work: BTreeMap<Key, (Action, Wakers)>,
    last_number: u64,
    has_thread: bool,
    is_closed: bool,
}

/// A piece of work. Dropping this cancels it, unless it has begun.
pub struct Work(Arc<Inbox>, Key, Wakers);

impl Background {
    pub fn run(&self, work: impl FnOnce() + Send + 'static) -> io::Result<Work> {
        self.run_at(Instant::now(), Box::new(work))
    }

    /// There is no timer for a time without end.
    pub fn wake_after(&self, time: Duration, waker: &Waker) -> io::Result<Option<Work>> {
        let moment = (time != Duration::MAX).then(|| Instant::now().checked_add(time)).flatten();
        let timer = moment.map(|moment| (moment, waker.clone()));
        timer.map(|(moment, waker)| self.run_at(moment, Box::new(|| waker.wake()))).transpose()
    }

    fn run_at(&self, moment: Instant, work: Action) -> io::Result<Work> {
        let mut state = locked(&self.0.state);
        if !state.has_thread {
            let inbox = Arc::clone(&self.0);
            thread::spawn(move || inbox.serve())?;
            state.has_thread = true;
        }
        state.last_number += 1;
        let (key, wakers) = ((moment, state.last_number), Arc::new(Mutex::new(Some(Vec::new()))));
        state.work.insert(key, (work, Arc::clone(&wakers)));
        if state.work.keys().next() == Some(&key) {
            self.0.changed.notify_one();
        }
        Ok(Work(Arc::clone(&self.0), key, wakers))
    }
}

impl Drop for Background {
    fn drop(&mut self) {
        let mut state = locked(&self.0.state);
        state.is_closed = true;
        if state.has_thread {
            self.0.changed.notify_one();
        }
    }
}

impl Inbox {
    fn serve(&self) {
        let mut was_idle = false;
        loop {
            let (mut state, now) = (locked(&self.state), Instant::now());
            let next = state.work.keys().next().map(|&(moment, _)| moment);
            if let Some(due) = state.work.first_entry().filter(|first| first.key().0 <= now) {
                let (work, wakers) = due.remove();
                drop(state);
                // A panic that reached the start of the thread would abort the program.
                let _ = catch_unwind(AssertUnwindSafe(work));
                let wakers = locked(&wakers).take();
                wakers.into_iter().flatten().for_each(wake);
            } else if next.is_none() && (was_idle || state.is_closed) {
                return state.has_thread = false;
            } else {
                // Nothing tells us of work that is cancelled, so no sleep is long.
                let sleep = next.map_or(LINGER, |moment| (moment - now).min(4 * LINGER));
                drop(self.changed.wait_timeout(state, sleep));
            }
            was_idle = next.is_none();
        }
    }
}

impl Work {
    pub fn is_over(&self) -> bool {
        locked(&self.2).is_none()
    }

    /// Returns false if it is over already.
    pub fn wake_when_over(&self, waker: &Waker) -> bool {
        let (waker, mut wakers) = (waker.clone(), locked(&self.2));
        let Some(wakers) = &mut *wakers else { return false };
        if !wakers.last().is_some_and(|last| last.will_wake(&waker)) {
            wakers.push(waker);
        }
        true
    }
}

impl Drop for Work {
    fn drop(&mut self) {
        let _cancelled = locked(&self.0.state).work.remove(&self.1);
    }
}
