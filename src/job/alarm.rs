//! A timer that interrupts a system call which has no timeout of its own.

use std::time::Duration;

use nix::sys::signal::{SigEvent, SigevNotify, Signal};
use nix::sys::timer::{Expiration, Timer, TimerSetTimeFlags};
use nix::time::ClockId;

/// Sends the process a signal again and again, since the first may come before the call has begun.
pub struct Alarm {
    _timer: Timer,
}

impl Alarm {
    /// It runs until it is dropped.
    pub fn every(period: Duration, signal: libc::c_int) -> nix::Result<Self> {
        let notify = SigevNotify::SigevSignal { signal: Signal::try_from(signal)?, si_value: 0 };
        let mut timer = Timer::new(ClockId::CLOCK_MONOTONIC, SigEvent::new(notify))?;
        let period = period.max(Duration::from_micros(100));
        timer.set(Expiration::Interval(period.into()), TimerSetTimeFlags::empty())?;
        Ok(Self { _timer: timer })
    }
}
