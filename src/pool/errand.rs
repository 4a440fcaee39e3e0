//! A wait for the lock that a worker makes for a future, and that ends if the future is dropped.

use std::io;
use std::ptr;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use super::mailbox::{Mailbox, locked};
use super::worker::Worker;
use crate::format::{Mode, Table};
use crate::member::{Member, Outcome};
use crate::sys::{Word, futex};
use crate::wait::{Arrivals, Deadline, Patience};

/// Runs `work` on the worker. If the future is dropped, so is the result.
pub async fn errand<T: Send + 'static>(
    worker: &Worker,
    work: impl FnOnce(&Recall) -> T + Send + 'static,
) -> io::Result<T> {
    let sender = Sender(Arc::new((Recall::default(), Mailbox::new())));
    let shared = Arc::clone(&sender.0);
    worker.run(move || {
        let (recall, mailbox) = &*shared;
        if !recall.made.load(Relaxed) {
            mailbox.send(work(recall));
        }
    })?;
    Ok(sender.0.1.receive().await)
}

struct Sender<T>(Arc<(Recall, Mailbox<T>)>);

impl<T> Drop for Sender<T> {
    fn drop(&mut self) {
        self.0.0.make();
        self.0.1.close();
    }
}

/// Ends a wait from another thread.
#[derive(Default)]
pub struct Recall {
    made: AtomicBool,
    /// The address of the bell of the member that waits, while it does.
    bell: Mutex<Option<usize>>,
}

impl Recall {
    /// Like [`Arrivals::wait`], until the deadline or the recall.
    pub fn wait(
        &self,
        arrivals: &mut Arrivals,
        member: &mut Member,
        mode: Mode,
        deadline: Deadline,
    ) -> Outcome {
        let bell = ptr::from_ref(member.queue().bell(member.id()));
        *locked(&self.bell) = Some(bell.expose_provenance());
        arrivals.wait(member, mode, &mut Listening { recall: self, deadline })
    }

    fn make(&self) {
        self.made.store(true, Relaxed);
        if let Some(bell) = *locked(&self.bell) {
            // SAFETY: the member's mapping stays while it waits, and the wait cannot return until
            // it has had the mutex that we hold.
            let bell: &Word = unsafe { &*ptr::with_exposed_provenance(bell) };
            // Pairs with the waiter's answer, after which it asks whether it is recalled.
            bell.fetch_or(1, SeqCst);
            futex::wake(bell, 1);
        }
    }
}

struct Listening<'a> {
    recall: &'a Recall,
    deadline: Deadline,
}

impl Patience for Listening<'_> {
    fn left(&mut self, _: &Table) -> Option<Duration> {
        Some(self.deadline.remaining())
    }

    fn recalled(&self) -> bool {
        self.recall.made.load(Relaxed)
    }
}

impl Drop for Listening<'_> {
    fn drop(&mut self) {
        *locked(&self.recall.bell) = None;
    }
}
