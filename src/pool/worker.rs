//! A thread that does what an executor must not wait for. It exists only while it has work.

use std::collections::VecDeque;
use std::io;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::{Arc, Condvar, Mutex, PoisonError};
use std::time::Duration;

use super::mailbox::locked;
use crate::sys::thread;

/// How long the thread waits for more work before it ends.
const LINGER: Duration = Duration::from_millis(250);

#[derive(Default)]
struct Jobs {
    waiting: VecDeque<Box<dyn FnOnce() + Send>>,
    has_thread: bool,
}

#[derive(Default)]
pub struct Worker(Arc<(Mutex<Jobs>, Condvar)>);

impl Worker {
    /// Jobs run one at a time, in order.
    pub fn run(&self, job: impl FnOnce() + Send + 'static) -> io::Result<()> {
        let mut jobs = locked(&self.0.0);
        if !jobs.has_thread {
            let worker = Self(Arc::clone(&self.0));
            thread::spawn(move || worker.work())?;
            jobs.has_thread = true;
        }
        jobs.waiting.push_back(Box::new(job));
        drop(jobs);
        self.0.1.notify_one();
        Ok(())
    }

    fn work(&self) {
        let (jobs, more) = &*self.0;
        loop {
            let waited = more.wait_timeout_while(locked(jobs), LINGER, |it| it.waiting.is_empty());
            let (mut jobs, _) = waited.unwrap_or_else(PoisonError::into_inner);
            let Some(job) = jobs.waiting.pop_front() else {
                return jobs.has_thread = false;
            };
            drop(jobs);
            // A panic that reached the start of the thread would abort the program.
            let _ = catch_unwind(AssertUnwindSafe(job));
        }
    }
}
