//! A process's ancestors and descendants.

use std::collections::HashMap;

use anonlock::cli::process::{self, Process};
use nix::unistd::{Pid, getsid};

/// Deeper than any real family of processes. Pids that are reused meanwhile could form a circle.
const MOST_ANCESTORS: usize = 256;

/// That process, its parent, and so on, as far as `/proc` shows them.
pub fn ancestry(pid: u32) -> impl Iterator<Item = Process> {
    let first = process::are_visible().then(|| Process::of(pid)).flatten();
    std::iter::successors(first, |child| Process::of(child.parent)).take(MOST_ANCESTORS)
}

/// What can be known of a descendant even if `/proc` hides it.
#[derive(Clone, Copy)]
pub struct Descendant {
    pub pid: u32,
    pub parent: u32,
    pub session: u32,
    /// Whether it is its parent's oldest child.
    pub is_first: bool,
}

impl Descendant {
    /// Returns `None` if it has gone.
    pub fn new(pid: u32, parent: u32, is_first: bool) -> Option<Self> {
        Some(Self { pid, parent, session: session_of(pid)?, is_first })
    }

    /// With the rest of what `/proc` tells, if it does.
    pub fn describe(&self) -> Process {
        let Self { pid, parent, session, .. } = *self;
        Process::of(pid).unwrap_or(Process { pid, parent, session, ..Process::default() })
    }
}

pub fn session_of(pid: u32) -> Option<u32> {
    getsid(Some(Pid::from_raw(pid as i32))).ok().map(|session| session.as_raw() as u32)
}

/// The children of one thread, oldest first, or `None` if the kernel does not list them. A child can
/// be missed while its parent reaps others.
pub fn children(pid: u32, thread: u32) -> Option<Vec<u32>> {
    let pids = process::read_text(&format!("/proc/{pid}/task/{thread}/children")).ok()?;
    Some(pids.split_whitespace().flat_map(str::parse).collect())
}

/// The descendants of a process that has one thread, parents before their children, and how many
/// files that took. `/proc` must be of our PID namespace.
pub fn descendants(root: u32, left_out: Option<u32>) -> (Vec<Descendant>, usize) {
    let (listed, mut files) = (children(root, root), 1);
    // On a kernel that lists no children, every process has to be read.
    let mut by_parent: HashMap<u32, Vec<u32>> = HashMap::new();
    for process in listed.is_none().then(Process::all).into_iter().flatten() {
        by_parent.entry(process.parent).or_default().push(process.pid);
        files += 1;
    }
    let mut children_of = |pid: u32| match &listed {
        None => by_parent.remove(&pid).unwrap_or_default(),
        Some(listed) if pid == root => listed.clone(),
        Some(_) => {
            let threads = process::numbers_in(&format!("/proc/{pid}/task")).unwrap_or_default();
            files += 1 + threads.len();
            threads.into_iter().filter_map(|thread| children(pid, thread)).flatten().collect()
        }
    };
    let (mut tree, mut next, mut parent) = (Vec::<Descendant>::new(), 0, Some(root));
    while let Some(pid) = parent {
        let children = children_of(pid).into_iter().filter(|&it| Some(it) != left_out).enumerate();
        tree.extend(children.filter_map(|(nth, child)| Descendant::new(child, pid, nth == 0)));
        parent = tree.get(next).map(|descendant| descendant.pid);
        next += 1;
    }
    (tree, files)
}
