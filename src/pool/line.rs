//! The waiters of one process. Only the foremost has a member in the lock's own queue.
//!
//! The line excludes nobody from the lock: the foremost leaves it as soon as it is granted, and
//! the next then waits for the registers like any other process.

use std::sync::Arc;

use super::roster::{Entry, Roster};

pub struct Line(Arc<Roster<()>>);

/// A place in the line. The fields are dropped in this order.
pub struct Place {
    entry: Entry<()>,
    _next: CallsNext,
}

struct CallsNext(Arc<Roster<()>>);

impl Line {
    pub fn new() -> Self {
        Self(Roster::new())
    }

    #[inline(always)]
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// Ends when all who came earlier have dropped their places.
    pub async fn foremost(&self) -> Place {
        let (entry, first) = self.0.join(());
        let place = Place { entry, _next: CallsNext(Arc::clone(&self.0)) };
        if !first {
            place.entry.call.receive().await;
        }
        place
    }
}

impl Drop for CallsNext {
    fn drop(&mut self) {
        self.0.call_first();
    }
}
