//! Signalling a process whose pid may be reused at any time, and learning how it ended.

use std::os::fd::{AsRawFd, FromRawFd, OwnedFd, RawFd};

use anonlock::cli::Process;
use libc::c_int;
use nix::errno::Errno;

use crate::signals;

pub trait SendSignal {
    /// Fails with `ESRCH` if the process has ended, even if another has its pid now. The receiver
    /// gets the `value`, if there is one.
    fn signal_with(&self, signal: c_int, value: Option<u64>) -> nix::Result<()>;

    fn signal(&self, signal: c_int) -> nix::Result<()> {
        self.signal_with(signal, None)
    }
}

impl SendSignal for Process {
    fn signal_with(&self, signal: c_int, value: Option<u64>) -> nix::Result<()> {
        // A child keeps its pid until we reap it.
        if self.parent == std::process::id() {
            return signals::send(self.pid, signal, value);
        }
        let pidfd = open(self.pid);
        // One that `/proc` hides has no start, and was listed as its parent's child just now.
        if self.start != 0 && Self::of(self.pid).is_none_or(|now| now.start != self.start) {
            return Err(Errno::ESRCH);
        }
        let info = value.map(|value| signals::queued_info(signal, value));
        let info = info.as_ref().map_or(std::ptr::null(), std::ptr::from_ref);
        let sent = pidfd.and_then(|pidfd| {
            let call = libc::SYS_pidfd_send_signal;
            // SAFETY: the only pointer is null, or is to our own variable.
            Errno::result(unsafe { libc::syscall(call, pidfd.as_raw_fd(), signal, info, 0) })
        });
        match sent {
            Ok(_) | Err(Errno::ESRCH) => sent.map(drop),
            // There are no pidfds before Linux 5.3, or in some sandboxes.
            Err(_) => signals::send(self.pid, signal, value),
        }
    }
}

/// Whether the process exited with 0. That is known only once it has been reaped, and since Linux 6.15.
pub fn has_succeeded(pidfd: &OwnedFd) -> Option<bool> {
    let exit = u64::from(libc::PIDFD_INFO_EXIT);
    // SAFETY: zeros are a valid `pidfd_info`, which is all that the call writes.
    unsafe {
        let mut info: libc::pidfd_info = std::mem::zeroed();
        info.mask = exit;
        let result = libc::ioctl(pidfd.as_raw_fd(), libc::PIDFD_GET_INFO, &mut info);
        (result == 0 && info.mask & exit != 0).then_some(info.exit_code == 0)
    }
}

pub fn open(pid: u32) -> nix::Result<OwnedFd> {
    // SAFETY: the call takes no pointer, and a descriptor that it returns is new.
    unsafe {
        let descriptor = Errno::result(libc::syscall(libc::SYS_pidfd_open, pid, 0))?;
        Ok(OwnedFd::from_raw_fd(descriptor as RawFd))
    }
}
