//! Other processes: which are a job's work, naming them in messages, and signalling them.

mod pidfd;
mod work;

use anonlock::cli::{Process, escape};

pub use pidfd::SendSignal;
pub use work::Work;

const MOST_NAMED: usize = 8;

/// `pid 12 (make), pid 40 (cc) and 3 more`.
pub fn named(pids: &[u32]) -> String {
    let name = |&pid: &u32| match Process::living(pid) {
        Some(process) => format!("pid {pid} ({})", escape(&process.name)),
        None => format!("pid {pid}"),
    };
    let names = Vec::from_iter(pids.iter().take(MOST_NAMED).map(name)).join(", ");
    match pids.len().saturating_sub(MOST_NAMED) {
        0 => names,
        more => format!("{names} and {more} more"),
    }
}
