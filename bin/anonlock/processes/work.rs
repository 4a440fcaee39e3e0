//! Which processes are a job's work: all that it has started, except what became a daemon while
//! the job was still running normally.
//!
//! The keeper is a subreaper, so all of them stay among its descendants. A step and a daemon both
//! make a session, and differ only in whether their starter lets go of them. Nothing tells a
//! subreaper that it has adopted a process, so the keeper looks at its tree while the job runs.
//!
//! A starter that is killed makes an orphan too. Where the kernel tells how it ended, that decides.
//! Elsewhere, it has let go if the job runs on normally for a moment.

use std::cell::LazyCell;
use std::collections::{HashMap, HashSet};
use std::ops::RangeInclusive;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, OwnedFd};
use std::time::{Duration, Instant};

use anonlock::cli::process::{Process, are_visible};
use nix::sys::resource::{Resource::RLIMIT_NOFILE, getrlimit};
use nix::time::ClockId;

use super::pidfd::{self, SendSignal};
use super::tree::{self, Descendant, session_of};

/// The time between two looks, which is half the job's age. Benchmark row: a job that sleeps.
const PAUSES: RangeInclusive<Duration> = Duration::from_millis(20)..=Duration::from_millis(250);
/// A large tree is looked at more seldom. Benchmark rows: the keeper's share of a core.
const PAUSE_PER_FILE: Duration = Duration::from_millis(2);
/// A kill makes orphans too, a moment before the keeper learns of it. So the job must run on for
/// this long after an orphan is first seen, or for the longer time if that had been a step.
const PROBATION: [Duration; 2] = [Duration::from_millis(20), Duration::from_millis(200)];
/// A younger leader of a session may be between a daemon's two forks, and is not yet taken for a step.
/// The longer age is for one that has run no program since its fork. Both are in ticks of 10 ms.
const LEAST_STEP_AGE: [u64; 2] = [5, 100];
/// Each watched session takes two descriptors. Looks and signals need some too.
const MOST_WATCHED: usize = 100;
const SPARE_DESCRIPTORS: u64 = 8;

#[derive(Clone, Copy, PartialEq, Eq)]
enum Session {
    /// Its starter has waited for it. What its leader leaves stays a step, unless that exited with 0.
    Step,
    /// Its starter has let go of it. It becomes a daemon's if the job still runs normally at `until`.
    Adopted {
        until: Instant,
        was_step: bool,
    },
    Daemon,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Phase {
    Running,
    /// The job is cut short, but nothing was killed. An orphan that was never a step is a daemon.
    Unharmed,
    /// Something may have been killed, so a new orphan is work.
    Harmed,
}

pub struct Work {
    keeper: u32,
    /// The keeper's own child, which is no work.
    pub canary: Option<u32>,
    whole_tree: bool,
    /// The job's session, and the one that the command may make. They are always work.
    own: [u32; 2],
    /// The other sessions, each with the number of the last look that saw it.
    sessions: HashMap<u32, (Option<Session>, u64)>,
    /// By session: a pidfd of its starter, and one of its leader.
    watched: HashMap<u32, [OwnedFd; 2]>,
    looks: u64,
    phase: Phase,
    start: Instant,
    next_look: Instant,
    has_proc: LazyCell<bool>,
}

impl Work {
    pub fn new(keeper: u32) -> Self {
        let start = Instant::now();
        Self {
            keeper,
            canary: None,
            whole_tree: false,
            watched: HashMap::new(),
            own: [session_of(0).unwrap_or(0); 2],
            sessions: HashMap::new(),
            looks: 0,
            phase: Phase::Running,
            start,
            next_look: start + *PAUSES.start(),
            has_proc: LazyCell::new(are_visible),
        }
    }

    /// Every descendant is work.
    pub fn whole_tree(keeper: u32) -> Self {
        Self { whole_tree: true, phase: Phase::Harmed, ..Self::new(keeper) }
    }

    pub fn set_command(&mut self, pid: u32) {
        self.own[1] = pid;
    }

    /// How long until [`Self::watch`] should be called.
    pub fn next_step(&self) -> Option<Duration> {
        (!self.whole_tree).then(|| self.next_look - Instant::now())
    }

    /// For a job that is running normally: takes a look, if one is due.
    pub fn watch(&mut self) {
        if self.next_step() == Some(Duration::ZERO) {
            self.phase = Phase::Running;
            self.look();
        }
    }

    /// For a job that is cut short before any of its processes was killed: notes its latest daemons.
    pub fn note_daemons(&mut self) {
        if self.phase == Phase::Running {
            self.end_probations(Instant::now());
            self.phase = Phase::Unharmed;
            self.look();
        }
    }

    /// Until the next [`Self::watch`], only a daemon's own children become daemons.
    pub fn freeze(&mut self) {
        (self.phase, self.next_look) = (Phase::Harmed, Instant::now() + Duration::from_secs(1));
    }

    pub fn descriptors(&self) -> impl Iterator<Item = BorrowedFd<'_>> {
        self.watched.values().flatten().map(AsFd::as_fd)
    }

    /// The work, parents before their children.
    ///
    /// A child of the keeper counts until it is reaped. Otherwise a process that forks and exits in
    /// a loop would slip between our looks.
    pub fn list(&mut self) -> Vec<Process> {
        let tree = self.look();
        let work = tree.iter().filter(|it| !self.is_daemon(it.session)).map(Descendant::describe);
        work.filter(|process| !process.zombie || process.parent == self.keeper).collect()
    }

    /// For a keeper that has children: the pid of some of the work, or `None` if all of them are
    /// surely daemons. It is the keeper's own if there may be work that we cannot see.
    pub fn remaining(&mut self) -> Option<u32> {
        let has_no_daemons = self.phase == Phase::Harmed && self.sessions.is_empty();
        if has_no_daemons || !self.is_visible() {
            let children = self.has_proc.then(|| tree::children(self.keeper, self.keeper));
            let mut children = children.flatten().into_iter().flatten();
            return children.find(|&pid| Some(pid) != self.canary).or(Some(self.keeper));
        }
        // Twice, since a process may fork and then become a daemon during one listing.
        (0..2).find_map(|_| self.list().first().map(|process| process.pid))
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
        let lists_children = || tree::children(self.keeper, self.keeper).is_some();
        *self.has_proc && (lists_children() || Process::of(1).is_some())
    }

    fn is_daemon(&self, session: u32) -> bool {
        self.state(session) == Some(Session::Daemon)
    }

    fn state(&self, session: u32) -> Option<Session> {
        let other = || self.sessions.get(&session).and_then(|&(state, _)| state);
        if self.own.contains(&session) { Some(Session::Step) } else { other() }
    }

    fn end_probations(&mut self, now: Instant) {
        for (state, _) in self.sessions.values_mut() {
            if matches!(*state, Some(Session::Adopted { until, .. }) if until <= now) {
                *state = Some(Session::Daemon);
            }
        }
    }

    /// Walks the tree, and brings each session's state up to date.
    fn look(&mut self) -> Vec<Descendant> {
        let now = Instant::now();
        let (tree, files) = if *self.has_proc {
            tree::descendants(self.keeper, self.canary)
        } else {
            Default::default()
        };
        let by_pid = LazyCell::new(|| HashMap::from_iter(tree.iter().map(|it| (it.pid, *it))));
        let mut seen: HashSet<u32> = HashSet::new();
        let (own, mut pause) = (self.own, ((now - self.start) / 2).min(*PAUSES.end()));
        self.looks += 1;
        for member in tree.iter().filter(|it| !own.contains(&it.session) && seen.insert(it.session))
        {
            let state = self.next_state(member, &by_pid);
            self.sessions.insert(member.session, (state, self.looks));
            match state {
                Some(Session::Adopted { until, .. }) if until > now => {
                    pause = pause.min(until - now)
                }
                _ => {}
            }
        }
        if self.phase == Phase::Running {
            self.end_probations(now);
        }
        // One look can miss a process. After two, the session has ended, and its number may be reused.
        self.sessions.retain(|_, &mut (_, look)| self.looks - look < 2);
        self.watched.retain(|session, _| self.sessions.contains_key(session));
        self.next_look = now + pause.max(*PAUSES.start()).max(PAUSE_PER_FILE * files as u32);
        tree
    }

    /// What the session of `member` is now, or `None` if it is too early or too late to tell.
    fn next_state(
        &mut self,
        member: &Descendant,
        tree: &HashMap<u32, Descendant>,
    ) -> Option<Session> {
        let state = self.state(member.session);
        let leader = tree.get(&member.session).map(|it| (it, it.describe()));
        // The leader may have changed its parent, or ended, during our walk. The next look will tell.
        let is_unclear = leader.is_some() != session_of(member.session).is_some();
        let leader = leader.filter(|(_, process)| !process.zombie);
        let top = leader.as_ref().map_or(member, |(leader, _)| leader);
        let parent = tree.get(&top.parent);
        let inherited = parent.and_then(|parent| self.state(parent.session));
        if [state, inherited].contains(&Some(Session::Daemon)) {
            return Some(Session::Daemon);
        }
        if self.phase == Phase::Harmed || is_unclear {
            return state;
        }
        // A nested job's keeper makes a session when it stays for its work, which is ours too.
        if leader.as_ref().is_some_and(|(_, it)| it.is_keeper()) {
            return Some(Session::Step);
        }
        // Until then it adopts orphans as we do, beside its first child, the command.
        let adopts = |it: &Descendant| it.pid != it.session && it.describe().is_keeper();
        if parent.is_some_and(|parent| top.is_first || !adopts(parent)) {
            if self.watched.len() < MOST_WATCHED && !self.watched.contains_key(&member.session) {
                let pidfds = pidfd::open(top.parent).ok().zip(pidfd::open(member.session).ok());
                let limit = getrlimit(RLIMIT_NOFILE).map_or(0, |(soft, _)| soft);
                let pidfds =
                    pidfds.filter(|it| it.1.as_raw_fd() as u64 + SPARE_DESCRIPTORS < limit);
                self.watched.extend(pidfds.map(|pidfds| (member.session, pidfds.into())));
            }
            let least_age = |it: &Process| LEAST_STEP_AGE[usize::from(it.only_forked)];
            let is_young = leader.is_some_and(|(_, it)| ticks() < it.start + least_age(&it));
            return inherited.filter(|&it| it == Session::Step && !is_young).or(state);
        }
        let watched = self.watched.get(&member.session);
        let succeeded = watched.map_or([None; 2], |both| both.each_ref().map(pidfd::has_succeeded));
        // The starter lets go of a leader, and a leader of what it leaves.
        let was_step = succeeded[usize::from(leader.is_none())] != Some(true)
            && matches!(state, Some(Session::Step | Session::Adopted { was_step: true, .. }));
        Some(match (state, self.phase) {
            _ if succeeded.contains(&Some(false)) || was_step && leader.is_none() => Session::Step,
            (_, Phase::Unharmed) if was_step => Session::Step,
            (_, Phase::Unharmed) => Session::Daemon,
            (Some(adopted @ Session::Adopted { .. }), _) => adopted,
            _ => Session::Adopted {
                until: Instant::now() + PROBATION[usize::from(was_step)],
                was_step,
            },
        })
    }
}

/// The time, as [`Process::start`] counts it.
fn ticks() -> u64 {
    ClockId::CLOCK_BOOTTIME.now().map_or(0, |now| Duration::from(now).as_millis() as u64 / 10)
}
