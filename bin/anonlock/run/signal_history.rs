//! Which signals the keeper has had, and which of them are second copies.
//!
//! A signal reaches the keeper directly, or through the wrapper. The two are in one process group,
//! so a signal to that group comes both ways, and must be passed on only once.

use std::time::{Duration, Instant};

use libc::{SIGCONT, SIGINT, c_int};
use nix::sys::signal::Signal;

use crate::signals::{Received, Sender, Set, as_request_to_end, as_stop};

/// The value with which the wrapper passes on a signal that the terminal sent it.
pub const FROM_WRAPPERS_TERMINAL: u64 = 1;
/// We take a signal that comes both ways within this time for one.
const ECHO_TIME: Duration = Duration::from_millis(50);

pub struct SignalHistory {
    wrapper: u32,
    /// The last signal that asked the job to end.
    pub told_to_end: Option<Signal>,
    /// Whether a SIGINT has come.
    pub interrupted: bool,
    /// The signals that have come from the terminal.
    pub from_terminal: Set,
    /// The last signal from a process, whether it came through the wrapper, and when.
    last: Option<(c_int, bool, Instant)>,
}

impl SignalHistory {
    pub fn new(wrapper: u32) -> Self {
        Self {
            wrapper,
            told_to_end: None,
            interrupted: false,
            from_terminal: Set::default(),
            last: None,
        }
    }

    /// Remembers the signal. Returns false if it is only the second copy of one.
    pub fn add(&mut self, received: Received) -> bool {
        let (signal, is_relayed) = (received.signal, received.is_from(self.wrapper));
        if self.is_from_terminal(received) {
            // We get our own copy, except of a key from before our start, and of a hang-up that
            // goes to the session's leader alone.
            if is_relayed && self.from_terminal.contains(signal) {
                return false;
            }
            self.from_terminal = self.from_terminal.with(signal);
        } else if signal != SIGCONT && as_stop(signal).is_none() {
            let is_echo = self.last.take().is_some_and(|(last, was_relayed, at)| {
                last == signal && was_relayed != is_relayed && at.elapsed() < ECHO_TIME
            });
            if is_echo {
                return false;
            }
            self.last = Some((signal, is_relayed, Instant::now()));
        }
        self.interrupted |= signal == SIGINT;
        self.told_to_end = as_request_to_end(signal).or(self.told_to_end);
        true
    }

    pub fn is_from_terminal(&self, received: Received) -> bool {
        let relayed = Sender::Process(self.wrapper, Some(FROM_WRAPPERS_TERMINAL));
        [Sender::Kernel, relayed].contains(&received.sender)
    }
}
