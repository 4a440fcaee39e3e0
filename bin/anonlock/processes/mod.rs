//! Other processes: which are a job's work, naming them in messages, and signalling them.

mod canary;
mod descriptors;
mod pidfd;
mod tree;
mod work;

use std::path::Path;

use anonlock::cli::{Process, escape};
use anonlock::{MemberInfo, State};

use crate::quoting::quoted;

pub use canary::Canary;
pub use descriptors::close_descriptors_but;
pub use pidfd::SendSignal;
pub use tree::{ancestry, children};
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

/// A sentence on those of these holders that are leftover work, if any is. The file shows such a job
/// with the pid of a child of its keeper, which has made a session in order to stay.
pub fn leftover_work<'a>(
    lock: &Path,
    holders: impl IntoIterator<Item = &'a MemberInfo>,
) -> Option<String> {
    let has_stayed = |parent: Process| parent.is_keeper() && parent.session == parent.pid;
    let is_left =
        |&pid: &u32| Process::of(pid).and_then(|it| Process::of(it.parent)).is_some_and(has_stayed);
    let holders =
        holders.into_iter().filter(|it| matches!(it.state, State::Holding | State::Sharing));
    let work = Vec::from_iter(holders.map(|holder| holder.pid).filter(is_left));
    let said = "a job was cut short, and keeps the lock for what it left running";
    (!work.is_empty()).then(|| {
        format!("{said}: {}. To end that, use: anonlock stop -f {}", named(&work), quoted(lock))
    })
}
