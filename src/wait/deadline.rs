//! When a wait's time is up.

use std::time::{Duration, Instant};

/// How long a wait goes on after its deadline, if only processes that neither hold the lock nor wait
/// for it are in the way. They are gone in microseconds, unless they were stopped.
pub const GRACE: Duration = Duration::from_secs(1);

/// How long a live waiter may take to run after it was woken.
pub const TIME_TO_RESPOND: Duration = Duration::from_millis(200);

/// A moment, or never.
#[derive(Clone, Copy)]
pub struct Deadline(Option<Instant>);

impl Deadline {
    /// `Duration::MAX` means never.
    pub fn after(timeout: Duration) -> Self {
        Self(if timeout == Duration::MAX { None } else { Instant::now().checked_add(timeout) })
    }

    /// Zero once it has passed.
    pub fn remaining(self) -> Duration {
        self.0.map_or(Duration::MAX, |end| end - Instant::now())
    }

    /// How long until even a try must give up.
    pub fn remaining_with_grace(self) -> Duration {
        self.remaining().saturating_add(GRACE).saturating_sub(self.overdue().unwrap_or_default())
    }

    /// How long to wait for a process that is setting the file up. A try has only its grace for that.
    /// A timed wait has its own time, and overruns it no more than for a stopped waiter.
    pub fn time_to_attach(self) -> Duration {
        match self.remaining() {
            Duration::ZERO => self.remaining_with_grace(),
            remaining => remaining.saturating_add(TIME_TO_RESPOND),
        }
    }

    /// How long ago it passed, if it has.
    pub fn overdue(self) -> Option<Duration> {
        self.0.and_then(|end| Instant::now().checked_duration_since(end))
    }
}
