//! Which processes are a job's work.
//!
//! The keeper is a subreaper, so all that the job starts stays among its descendants. Those in one
//! of the job's sessions are work. The others are daemons.

use std::collections::{HashMap, HashSet};

use anonlock::cli::process::{Process, are_visible};
use nix::unistd::{Pid, getsid};

use super::pidfd::SendSignal;

/// These make a session for a step that they wait for, and not for a daemon.
const STEP_RUNNERS: [&[u8]; 4] = [b"su", b"runuser", b"sudo", b"script"];

pub struct Work {
    keeper: u32,
    /// `None` if every descendant is work.
    sessions: Option<HashSet<u32>>,
}

impl Work {
    pub fn in_session(keeper: u32, session: u32) -> Self {
        Self { keeper, sessions: Some(HashSet::from([session])) }
    }

    pub fn whole_tree(keeper: u32) -> Self {
        Self { keeper, sessions: None }
    }

    /// From now on, a session that this process leads is the job's.
    pub fn include_session_of(&mut self, leader: u32) {
        self.sessions.iter_mut().for_each(|sessions| _ = sessions.insert(leader));
    }

    /// Remembers the sessions that [`STEP_RUNNERS`] have made by now. Every listing does that.
    pub fn note_step_sessions(&mut self) {
        self.list();
    }

    /// The work, parents before their children.
    ///
    /// A child of the keeper counts until it is reaped. Otherwise a process that forks and exits in
    /// a loop would slip between our looks.
    pub fn list(&mut self) -> Vec<Process> {
        let mut tree = self.descendants();
        if let Some(sessions) = &mut self.sessions {
            // A nested job's keeper makes a session when it stays for its work, which is ours too.
            let nested = tree.iter().filter(|it| it.is_keeper() && sessions.contains(&it.session));
            sessions.extend(Vec::from_iter(nested.map(|keeper| keeper.pid)));
            while let Some(step) = new_step(&tree, sessions) {
                sessions.insert(step);
            }
            tree.retain(|process| sessions.contains(&process.session));
        }
        tree.retain(|process| !process.zombie || process.parent == self.keeper);
        tree
    }

    /// For a keeper that has children: the pid of some of the work, or `None` if all of them are
    /// surely daemons. It is the keeper's own if there may be work that we cannot see.
    pub fn remaining(&mut self) -> Option<u32> {
        // Twice, since a process may fork and then become a daemon during one listing.
        let seen = (0..2).find_map(|_| self.list().first().map(|process| process.pid));
        seen.or_else(|| (self.sessions.is_none() || !self.is_visible()).then_some(self.keeper))
    }

    /// The kernel hangs up on a stopped process group that loses its last parent in the session,
    /// since no shell will continue it. It does not if that parent leaves by `setsid`, as the keeper has.
    pub fn hang_up_orphans(&mut self, spared_group: u32) {
        let work = self.list();
        let groups: HashMap<u32, u32> = work.iter().map(|it| (it.pid, it.group)).collect();
        let has_shell =
            |it: &&Process| groups.get(&it.parent).is_some_and(|&group| group != it.group);
        let stopped = work.iter().filter(|it| it.stopped && it.group != spared_group);
        let mut orphaned: HashSet<u32> = stopped.map(|process| process.group).collect();
        work.iter().filter(has_shell).for_each(|process| _ = orphaned.remove(&process.group));
        for process in work.iter().filter(|process| orphaned.contains(&process.group)) {
            let _ = process.signal(libc::SIGHUP).and_then(|()| process.signal(libc::SIGCONT));
        }
    }

    /// Whether a listing shows every child of the keeper. With `hidepid`, pid 1 is hidden too.
    pub fn is_visible(&self) -> bool {
        are_visible() && (self.children().is_some() || Process::of(1).is_some())
    }

    fn descendants(&self) -> Vec<Process> {
        let mut by_parent: HashMap<u32, Vec<Process>> = HashMap::new();
        Process::all()
            .for_each(|process| by_parent.entry(process.parent).or_default().push(process));
        let listed = by_parent.remove(&self.keeper).unwrap_or_default();
        // These are hidden, or were orphaned just now. They come first, so that a signal reaches one
        // that forks and exits in a loop.
        let pids: HashSet<u32> = listed.iter().map(|process| process.pid).collect();
        let unlisted = self.children().into_iter().flatten().filter(|pid| !pids.contains(pid));
        let mut tree: Vec<Process> = unlisted.map(|pid| self.child(pid)).chain(listed).collect();
        let mut next = 0;
        while let Some(&Process { pid, start, .. }) = tree.get(next) {
            // An older process is the child of an earlier owner of that pid.
            let children = by_parent.remove(&pid).into_iter().flatten();
            tree.extend(children.filter(|child| child.start >= start));
            next += 1;
        }
        tree
    }

    /// Some kernels lack this file.
    fn children(&self) -> Option<Vec<u32>> {
        let file = format!("/proc/{0}/task/{0}/children", self.keeper);
        let pids = are_visible().then(|| std::fs::read_to_string(file).ok())??;
        Some(pids.split_whitespace().flat_map(str::parse).collect())
    }

    /// A child of the keeper, even if `/proc` hides it.
    pub fn child(&self, pid: u32) -> Process {
        are_visible().then(|| Process::of(pid)).flatten().unwrap_or_else(|| {
            let session =
                getsid(Some(Pid::from_raw(pid as i32))).map_or(0, |it| it.as_raw() as u32);
            Process { pid, parent: self.keeper, session, ..Process::default() }
        })
    }
}

/// A session that is not yet among these, and that a step runner in one of them has made. Its
/// leader may be a zombie.
fn new_step(tree: &[Process], sessions: &HashSet<u32>) -> Option<u32> {
    let runs_steps =
        |it: &&Process| STEP_RUNNERS.contains(&&*it.name) && sessions.contains(&it.session);
    let runners: HashSet<u32> = tree.iter().filter(runs_steps).map(|runner| runner.pid).collect();
    let leaders = tree.iter().filter(|it| it.pid == it.session && runners.contains(&it.parent));
    leaders.map(|leader| leader.pid).find(|session| !sessions.contains(session))
}
