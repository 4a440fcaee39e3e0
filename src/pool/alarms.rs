//! Timers for futures, so that they need no runtime's.

use std::io;
use std::sync::{Arc, Condvar, Mutex, PoisonError};
use std::time::{Duration, Instant};

use super::mailbox::locked;
use super::roster::{Entry, Roster};
use super::worker::Worker;

/// Nothing tells the thread that its alarms were dropped, so it looks this often.
const LONGEST_SLEEP: Duration = Duration::from_secs(1);

pub struct Alarms {
    roster: Arc<Roster<Instant>>,
    /// Whether the worker is on duty. It sleeps on the condition variable.
    duty: Arc<(Mutex<bool>, Condvar)>,
    worker: Worker,
}

impl Alarms {
    pub fn new() -> Self {
        Self { roster: Roster::new(), duty: Arc::default(), worker: Worker::default() }
    }

    /// The entry is called at that moment.
    pub fn set(&self, moment: Instant) -> io::Result<Entry<Instant>> {
        let (alarm, first) = self.roster.join(moment);
        let mut on_duty = locked(&self.duty.0);
        if !*on_duty {
            let (roster, duty) = (Arc::clone(&self.roster), Arc::clone(&self.duty));
            self.worker.run(move || keep_time(&roster, &duty))?;
            *on_duty = true;
        } else if first {
            self.duty.1.notify_one();
        }
        Ok(alarm)
    }
}

fn keep_time(roster: &Roster<Instant>, (on_duty, earlier): &(Mutex<bool>, Condvar)) {
    loop {
        let now = Instant::now();
        roster.call_off(usize::MAX, |moment| moment <= now);
        let mut on_duty = locked(on_duty);
        let Some(next) = roster.first() else {
            return *on_duty = false;
        };
        let sleep = (next - Instant::now()).min(LONGEST_SLEEP);
        drop(earlier.wait_timeout(on_duty, sleep).unwrap_or_else(PoisonError::into_inner));
    }
}
