//! The signals that the keeper has had, and which of them the command still lacks.
//!
//! A signal reaches the keeper directly, or through the wrapper. One to the process group comes both
//! ways and reaches the command too. `pkill anonlock` also comes both ways, but misses the command.
//! A [`Canary`] tells them apart.

use std::ops::RangeInclusive;
use std::time::{Duration, Instant};

use anonlock::cli::Process;
use nix::sys::signal::Signal;
use nix::unistd::getpgrp;

use crate::mailbox::Mailbox;
use crate::processes::Canary;
use crate::signals::{Received, Sender, Set, as_request_to_end};

/// The value with which the wrapper passes on a signal that the terminal sent it.
pub const FROM_WRAPPERS_TERMINAL: u64 = 1;
/// How long a process's signal waits for its other copies: longer while their senders are running.
const HOLD: RangeInclusive<Duration> = Duration::from_millis(5)..=Duration::from_millis(500);
/// A job that ends sooner is spared the canary's fork.
const CANARY_AFTER: Duration = Duration::from_millis(10);
/// A command that runs on for this long after SIGHUP or SIGINT has not taken it for a request to end.
const SURVIVAL: Duration = Duration::from_secs(3);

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
    /// The wrapper's parent.
    caller: u32,
    pub canary: Option<Canary>,
    /// When to start the first canary.
    canary_at: Option<Instant>,
    answer: &'static Mailbox<Set>,
    /// The last signal that asked the job to end.
    pub told_to_end: Option<Signal>,
    told_at: Instant,
    pub all: Set,
    pub from_terminal: Set,
    /// Signals from processes: those that came directly, and those that came through the wrapper.
    held: [Vec<Received>; 2],
    pub held_since: Option<Instant>,
}

impl Inbox {
    pub fn new(wrapper: u32, caller: u32, answer: &'static Mailbox<Set>) -> Self {
        Self {
            wrapper,
            caller,
            canary: None,
            canary_at: Some(Instant::now() + CANARY_AFTER),
            answer,
            told_to_end: None,
            told_at: Instant::now(),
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
        if let Some(signal) = as_request_to_end(received.signal) {
            (self.told_to_end, self.told_at) = (Some(signal), Instant::now());
        }
        true
    }

    /// For a job whose command still runs: whether a signal is ending it.
    pub fn is_ending(&self) -> bool {
        let may_be_survived = matches!(self.told_to_end, Some(Signal::SIGHUP | Signal::SIGINT));
        self.told_to_end.is_some() && !(may_be_survived && self.told_at.elapsed() > SURVIVAL)
    }

    pub fn is_from_terminal(&self, received: Received) -> bool {
        let relayed = Sender::Process(self.wrapper, Some(FROM_WRAPPERS_TERMINAL));
        [Sender::Terminal, relayed].contains(&received.sender)
    }

    pub fn hold(&mut self, received: Received, through_wrapper: bool) {
        self.held[usize::from(through_wrapper)].push(received);
        self.held_since.get_or_insert_with(Instant::now);
    }

    /// How long until [`Self::is_settled`] and [`Self::start_canary`] should be called.
    pub fn next_step(&self) -> Option<Duration> {
        self.held_since.map(|_| *HOLD.start()).or(self.canary_at.map(|at| at - Instant::now()))
    }

    /// Starts the first canary if that is due, and if the job is still `in_group` with the wrapper.
    pub fn start_canary(&mut self, in_group: bool) {
        if !in_group {
            (self.canary, self.canary_at) = (None, None);
        } else if self
            .canary_at
            .take_if(|at| self.held_since.is_none() && *at <= Instant::now())
            .is_some()
        {
            self.canary = Canary::start(self.answer);
        }
    }

    /// Whether signals are held, and every copy of them has been sent. The wrapper may be about to pass
    /// one on. And `timeout`, which leads the group, signals first its child and then the group.
    pub fn is_settled(&self) -> bool {
        let Some(age) = self.held_since.map(|since| since.elapsed()) else { return false };
        let leader = getpgrp().as_raw() as u32;
        let is_sender = self.held.iter().flatten().any(|received| received.is_from(leader));
        let runs = |pid: u32| Process::of(pid).is_some_and(|process| process.running);
        age >= *HOLD.end()
            || age >= *HOLD.start() && !(runs(self.wrapper) || is_sender && runs(leader))
    }

    /// Gives up the held signals, without the keeper's own copy of one that came both ways.
    pub fn take_held(&mut self) -> Vec<(Received, Reach)> {
        let [direct, relayed] = std::mem::take(&mut self.held);
        self.held_since = None;
        // The next canary starts first, so that there is no gap.
        let to_group = self.canary.take_if(|_| !direct.is_empty()).and_then(|last| {
            self.canary = Canary::start(self.answer);
            last.ask()
        });
        let is_in =
            |list: &[Received], it: &Received| list.iter().any(|copy| copy.signal == it.signal);
        let reach = |it: &Received| {
            let came_both_ways = is_in(&direct, it) && is_in(&relayed, it);
            match to_group.map(|signals| signals.contains(it.signal)) {
                Some(true) if is_in(&direct, it) => Reach::Group,
                // Without a canary, the sender is our best guess.
                None if came_both_ways && it.is_from(self.caller) => Reach::Group,
                _ if came_both_ways => Reach::Both,
                _ => Reach::One,
            }
        };
        let single = direct.iter().filter(|it| !is_in(&relayed, it));
        relayed.iter().chain(single).map(|it| (*it, reach(it))).collect()
    }
}
