//! How `anonlock stop` asks a keeper to end its job, or a wrapper to end its wait: a real-time signal,
//! whose value has a mark and the time until SIGKILL. Only those can send it who may signal the job.

use std::time::Duration;

use anonlock::cli::Process;
use libc::c_int;

use crate::processes::SendSignal;
use crate::signals::{Received, Sender, Set, receive};
use crate::stderr::say;
use crate::users;

pub const SIGNAL: c_int = 62;
/// The top bits of the value. The others are milliseconds.
const MARK: u64 = 0x570b << 48;
const MILLISECONDS: u64 = (1 << 48) - 1;

pub fn send(process: &Process, kill_after: Duration) -> nix::Result<()> {
    let milliseconds = kill_after.as_millis().min(MILLISECONDS.into()) as u64;
    process.signal_with(SIGNAL, Some(MARK | milliseconds))?;
    // A keeper may be suspended with its job, and a wrapper sleeps with the request blocked.
    let _ = process.signal(libc::SIGCONT);
    Ok(())
}

/// Whether a request has come that we have not yet read.
pub fn is_pending() -> bool {
    Set::pending().contains(SIGNAL)
}

/// For a job that has not begun: takes a request, and returns its user.
pub fn take() -> Option<u32> {
    receive(Set::default().with(SIGNAL), Some(Duration::ZERO)).map(|request| request.user)
}

pub fn report(user: u32) {
    say(format!("the job was stopped by {}, with `anonlock stop`", users::name(user)));
}

/// The time until SIGKILL, if this is such a request.
pub fn read(received: Received) -> Option<Duration> {
    let Received { signal: SIGNAL, sender: Sender::Process(_, Some(value)), .. } = received else {
        return None;
    };
    (value & !MILLISECONDS == MARK).then(|| Duration::from_millis(value & MILLISECONDS))
}
