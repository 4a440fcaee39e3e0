//! How long a caller will wait, and whether it has a better way than a timer to learn of a death.

use std::time::{Duration, Instant};

use crate::format::{Id, Table};

pub trait Patience {
    /// Asked before each sleep how long that may last. With zero the wait goes on as a try, and
    /// with `None` it ends at once.
    fn left(&mut self, table: &Table) -> Option<Duration>;

    /// Asked before each look at the lock. If so, the wait ends without another attempt.
    fn recalled(&self) -> bool {
        false
    }

    /// Whether to offer it members to [`watch`](Self::watch).
    fn watches(&self) -> bool {
        false
    }

    /// Whether the queue is likely to move so fast that a watch's thread would slow it.
    fn brisk(&self) -> bool {
        false
    }

    /// Sees to it that our bell rings when this member has gone, or returns false.
    fn watch(&mut self, _: Id) -> bool {
        false
    }

    /// Sleeps until this member has gone, for so long at most and deaf to our bell, or returns false.
    fn await_end(&mut self, _: Id, _: Duration) -> bool {
        false
    }
}

/// Patience until a moment, or without end.
#[derive(Clone, Copy)]
pub struct Deadline(Option<Instant>);

impl Deadline {
    pub fn after(timeout: Duration) -> Self {
        Self(if timeout == Duration::MAX { None } else { Instant::now().checked_add(timeout) })
    }

    pub fn end(self) -> Option<Instant> {
        self.0
    }

    pub fn remaining(self) -> Duration {
        self.0.map_or(Duration::MAX, |end| end - Instant::now())
    }
}

impl Patience for Deadline {
    fn left(&mut self, _: &Table) -> Option<Duration> {
        Some(self.remaining())
    }
}
