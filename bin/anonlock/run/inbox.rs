//! The signals that the keeper has had, and which of them the command still lacks.
//!
//! A signal reaches the keeper directly, or through the wrapper. One to the process group comes both
//! ways and reaches the command too. `pkill anonlock` also comes both ways, but misses the command.
//! The kernel does not tell them apart, so the sender does: a group is signalled by what started the
//! job, or by the job itself.

use std::ops::RangeInclusive;
use std::time::{Duration, Instant};

use anonlock::cli::Process;
use nix::sys::signal::Signal;

use crate::processes::ancestry;
use crate::signals::{Received, Sender, Set, as_request_to_end};

/// The value with which the wrapper passes on a signal that the terminal sent it.
pub const FROM_WRAPPERS_TERMINAL: u64 = 1;
/// How long a process's signal waits for its other copies: longer while their senders are running.
const HOLD: RangeInclusive<Duration> = Duration::from_millis(5)..=Duration::from_millis(500);
/// A job that ends sooner is spared reading its ancestors.
const READ_CALLERS_AFTER: Duration = Duration::from_millis(20);

/// Whom a signal has reached.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Reach {
    /// Only the wrapper, or only the keeper.
    One,
    /// Both, and perhaps others.
    Both,
    Group,
}

pub struct Inbox {
    wrapper: u32,
    /// The wrapper's parent, and its ancestors once they are known.
    callers: Vec<u32>,
    /// When to read those ancestors. That is soon, since a signal to the group may kill some of them.
    read_callers_at: Option<Instant>,
    /// The last signal that asked the job to end.
    pub told_to_end: Option<Signal>,
    pub all: Set,
    pub from_terminal: Set,
    /// Signals from processes: those that came directly, and those that came through the wrapper.
    held: [Vec<Received>; 2],
    pub held_since: Option<Instant>,
}

impl Inbox {
    pub fn new(wrapper: u32, caller: u32) -> Self {
        Self {
            wrapper,
            callers: vec![caller],
            read_callers_at: Some(Instant::now() + READ_CALLERS_AFTER),
            told_to_end: None,
            all: Set::default(),
            from_terminal: Set::default(),
            held: Default::default(),
            held_since: None,
        }
    }

    /// Remembers a signal. Returns false if it is the wrapper's copy of a key that we have had.
    pub fn note(&mut self, received: Received) -> bool {
        if self.is_from_terminal(received) {
            // We get our own copy, except of a key from before our start, and of a hang-up that
            // goes to the session's leader alone.
            if received.sender != Sender::Terminal && self.from_terminal.contains(received.signal) {
                return false;
            }
            self.from_terminal.add(received.signal);
        }
        self.all.add(received.signal);
        self.told_to_end = as_request_to_end(received.signal).or(self.told_to_end);
        true
    }

    pub fn is_from_terminal(&self, received: Received) -> bool {
        let relayed = Sender::Process(self.wrapper, Some(FROM_WRAPPERS_TERMINAL));
        [Sender::Terminal, relayed].contains(&received.sender)
    }

    pub fn hold(&mut self, received: Received, through_wrapper: bool) {
        self.held[usize::from(through_wrapper)].push(received);
        self.held_since.get_or_insert_with(Instant::now);
    }

    /// How long until [`Self::is_settled`] should be called.
    pub fn next_step(&self) -> Option<Duration> {
        self.held_since
            .map(|_| *HOLD.start())
            .or(self.read_callers_at.map(|at| at - Instant::now()))
    }

    /// Whether signals are held, and every copy of them has been sent.
    pub fn is_settled(&mut self) -> bool {
        if self
            .read_callers_at
            .take_if(|at| self.held_since.is_some() || *at <= Instant::now())
            .is_some()
        {
            self.callers.extend(ancestry(self.callers[0]).map(|process| process.parent));
        }
        let Some(age) = self.held_since.map(|since| since.elapsed()) else { return false };
        let mut senders = self.held.iter().flatten().map(Received::pid).chain([self.wrapper]);
        let runs = |pid: u32| Process::of(pid).is_some_and(|process| process.running);
        age >= *HOLD.start() && (age >= *HOLD.end() || !senders.any(runs))
    }

    /// Gives up the held signals, without the keeper's own copy of one that came both ways.
    pub fn take_held(&mut self) -> Vec<(Received, Reach)> {
        let [direct, relayed] = std::mem::take(&mut self.held);
        self.held_since = None;
        // In a PID namespace of its own, the keeper sees a sender as 0.
        let are_twins = |direct: &Received, relayed: &Received| {
            direct.signal == relayed.signal && [relayed.pid(), 0].contains(&direct.pid())
        };
        let is_job = |pid: u32| ancestry(pid).any(|process| process.parent == std::process::id());
        let reach = |it: &Received| match it.pid() {
            _ if !direct.iter().any(|direct| are_twins(direct, it)) => Reach::One,
            pid @ 1.. if self.callers.contains(&pid) || is_job(pid) => Reach::Group,
            _ => Reach::Both,
        };
        let single = direct.iter().filter(|it| !relayed.iter().any(|twin| are_twins(it, twin)));
        relayed
            .iter()
            .map(|it| (*it, reach(it)))
            .chain(single.map(|it| (*it, Reach::One)))
            .collect()
    }
}
