//! Learning whether a signal was sent to our whole process group. The kernel does not say.
//!
//! The canary is a child that stays in the group and blocks every signal. It has neither our name nor
//! our arguments, so `pkill` and `pidof` pass it by.

use std::ffi::c_char;

use anonlock::cli::process;
use libc::{SIGCONT, SIGKILL};
use nix::sys::prctl;
use nix::sys::signal::Signal::{self, SIGCHLD};
use nix::sys::wait::{WaitPidFlag, waitpid};
use nix::unistd::{Pid, getpid, getppid};

use super::descriptors::close_descriptors_but;
use crate::mailbox::Mailbox;
use crate::signals::{self, Set};

/// Dropping it ends the process.
pub struct Canary {
    pub pid: u32,
    answer: &'static Mailbox<Set>,
}

unsafe extern "C" {
    /// The first of our arguments, which lie one after the other.
    static program_invocation_name: *mut c_char;
}

impl Canary {
    /// For a process that has one thread, and every signal blocked.
    pub fn start(answer: &'static Mailbox<Set>) -> Option<Self> {
        // With musl, `std::env::args` is empty.
        let length = process::command_line("self").iter().map(|word| word.len() + 1).sum();
        let parent = getpid();
        // SAFETY: this is `fork`, but the child's end sends no signal, and a plain `waitpid` ignores
        // it. The child alone overwrites its copy of the arguments, and never reads them again.
        unsafe {
            match libc::syscall(libc::SYS_clone, 0, 0, 0, 0, 0) {
                0 => program_invocation_name.write_bytes(0, length),
                ..0 => return None,
                pid => return Some(Self { pid: pid as u32, answer }),
            }
        }
        let _ = prctl::set_name(c"group-canary");
        close_descriptors_but([].into_iter());
        if prctl::set_pdeathsig(Signal::SIGKILL).is_ok() && getppid() == parent {
            // Whoever sent it: ours may have merged with another's.
            while signals::receive(Set::of([SIGCHLD]), None).is_none() {}
            answer.put(Set::pending());
        }
        signals::exit_at_once(0)
    }

    /// The signals that it has had.
    pub fn ask(self) -> Option<Set> {
        [SIGCHLD as i32, SIGCONT].into_iter().for_each(|it| _ = signals::send(self.pid, it, None));
        let ends = WaitPidFlag::WEXITED | WaitPidFlag::WSTOPPED | WaitPidFlag::WNOWAIT;
        let canary = nix::sys::wait::Id::Pid(Pid::from_raw(self.pid as i32));
        let _ = nix::sys::wait::waitid(canary, ends | WaitPidFlag::__WALL);
        self.answer.take()
    }
}

impl Drop for Canary {
    fn drop(&mut self) {
        let _ = signals::send(self.pid, SIGKILL, None);
        let _ = waitpid(Pid::from_raw(self.pid as i32), Some(WaitPidFlag::__WALL));
    }
}
