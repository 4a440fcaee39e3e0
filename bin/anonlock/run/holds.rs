//! A job's own holds, from the start of its command to their release.

use std::os::fd::BorrowedFd;

use anonlock::cli::{Ending, InheritedHold};

use super::command_line::CommandLine;
use super::end::End;
use super::job_log::JobLog;
use crate::stderr::say;

/// The wrapper and the keeper each have a copy. Dropping one only closes its descriptors.
pub struct Holds<'a> {
    line: &'a CommandLine,
    holds: Vec<InheritedHold>,
    log: Option<JobLog<'a>>,
}

impl<'a> Holds<'a> {
    pub fn new(line: &'a CommandLine, holds: Vec<InheritedHold>, log: Option<JobLog<'a>>) -> Self {
        Self { line, holds, log }
    }

    pub fn is_empty(&self) -> bool {
        self.holds.is_empty()
    }

    pub fn commands_descriptors(&self) -> impl Iterator<Item = BorrowedFd<'_>> {
        self.holds.iter().filter(|_| !self.line.close).flat_map(InheritedHold::commands_descriptors)
    }

    pub fn all_descriptors(&self) -> impl Iterator<Item = BorrowedFd<'_>> {
        self.holds
            .iter()
            .flat_map(InheritedHold::descriptors)
            .chain(self.log.iter().map(JobLog::descriptor))
    }

    /// Makes `dump` show this pid, in place of the wrapper's.
    pub fn show_pid(&self, pid: u32) {
        self.holds.iter().for_each(|hold| hold.show_pid(pid));
    }

    /// Makes `dump` show that the job has been told to end.
    pub fn show_being_ended(&self) {
        self.holds.iter().for_each(InheritedHold::show_being_ended);
    }

    /// Records what the next holder is to be told, in case the holds end with no release.
    pub fn set_ending(&self, end: End) {
        let ending = match end {
            _ if self.line.abandon_on_error && end.status(&self.line.words[0]) != 0 => {
                Ending::Unfinished
            }
            End::Exited(_) | End::ExitedOnSignal(_) => Ending::Finished,
            End::Killed(_) | End::Interrupted | End::TimedOut | End::Stopped(_) => {
                Ending::Unfinished
            }
            End::Unrunnable(_) | End::Cancelled(_) => Ending::Untouched,
        };
        self.holds.iter().for_each(|hold| hold.set_ending(ending));
    }

    /// Ends the holds, even if a daemon has their descriptors. `wrapper_end` is the end that the wrapper
    /// exits with, which may have been earlier.
    pub fn release(&mut self, end: End, wrapper_end: End) {
        self.set_ending(end);
        // First, so that the line is there when `anonlock wait` returns.
        self.log.iter().for_each(|log| log.ended(end, wrapper_end.status(&self.line.words[0])));
        self.holds.iter_mut().for_each(InheritedHold::release);
    }

    pub fn warn_of_written_data(&self) {
        self.holds.iter().filter_map(|hold| hold.check_file().err()).for_each(say);
    }
}
