//! The wait of a job or a block: when it ends, and what is said meanwhile. One deadline covers every
//! lock, and every stage.

use std::io::IsTerminal;
use std::ops::RangeInclusive;
use std::time::{Duration, Instant};

use anonlock::cli::{Block, Deadline, Location, lock_order};
use anonlock::{Error, ErrorKind};

use super::limits::DescriptorBudget;
use super::lock_args::LockArgs;
use super::signals::{self, Signals};
use super::stage::{self, Acquired, Request, Stage, Step};
use crate::failure::Failure;
use crate::quoting::shown;
use crate::signals::die_of;
use crate::stderr::say;
use crate::{stop_request, time};

const ANNOUNCE_AFTER: Duration = Duration::from_secs(1);
/// How often to look at something that does not wake us: at first often, and then more seldom.
const POLLS: RangeInclusive<Duration> = Duration::from_micros(200)..=Duration::from_millis(250);
/// How often to ask whether another process has obtained the lock for our block.
const BLOCK_CHECKS: RangeInclusive<Duration> = Duration::from_millis(100)..=Duration::from_secs(10);
/// Even a try waits this long for a `flock`. `dump` takes one for an instant, and that of a holder
/// which ends with no release outlasts its hold by as much.
const BRIEF_FLOCK: Duration = Duration::from_millis(100);

pub struct Wait<'a> {
    args: &'a LockArgs,
    signals: &'a Signals,
    block: Option<&'a Block>,
    block_was_held: bool,
    start: Instant,
    deadline: Deadline,
    /// Whether signals can reach us. Most jobs never wait, and are spared those system calls.
    listening: bool,
    /// Why we gave up, if that is to be said.
    refusal: Option<String>,
}

impl<'a> Wait<'a> {
    /// The time of `-w` counts from now.
    pub fn new(args: &'a LockArgs, signals: &'a Signals, block: Option<&'a Block>) -> Self {
        Self {
            args,
            signals,
            block,
            block_was_held: false,
            start: Instant::now(),
            deadline: Deadline::after(args.timeout),
            listening: false,
            refusal: None,
        }
    }

    /// Takes the locks, in the order that all jobs agree on: all of them, or none. It takes none if
    /// `stop` has asked us to end, or a signal: the caller must then die of [`Signals::request_to_end`].
    pub fn acquire(&mut self, locations: &[Location]) -> Result<Option<Vec<Acquired>>, Failure> {
        self.block_was_held = false;
        let acquired = self.obtain_all(locations);
        // Only now do we hold nothing, so a stderr that blocks cannot delay a release.
        if let Some(reason) = self.refusal.take() {
            say(format!("did not get {reason}"));
        }
        if std::mem::take(&mut self.listening) {
            self.signals.stop_listening();
        }
        let must_end = self.signals.request_to_end().is_some() || stop_request::is_pending();
        if must_end { Ok(None) } else { acquired }
    }

    /// Whether the wait ended because another process obtained the lock for the block's description.
    /// We would have waited for ourselves. That hold may be gone by now, so the caller asks again.
    pub fn block_was_held(&self) -> bool {
        self.block_was_held
    }

    /// After an error of our block: returns if it may pass and there is time to try again.
    pub fn retry_after(&self, error: Error) -> Result<(), Failure> {
        if error.kind() != ErrorKind::InUse {
            return Err(error.into());
        }
        if let Some(signal) = self.signals.request_to_end() {
            die_of(signal);
        }
        if self.deadline.overdue().is_some() {
            return Err(Failure::new(self.args.conflict_status, error));
        }
        std::thread::sleep(self.poll().min(self.deadline.remaining()));
        Ok(())
    }

    fn obtain_all(&mut self, locations: &[Location]) -> Result<Option<Vec<Acquired>>, Failure> {
        let budget = DescriptorBudget::make(locations)?;
        'again: loop {
            let order = lock_order(locations);
            self.args.check_lock_count(order.len())?;
            // Refuse before waiting. If an outer job has a later lock, the first one's holder may be
            // waiting for it.
            for later in &order[1..] {
                stage::is_covered(self.args, later.location)?;
            }
            let mut all: Vec<(&Location, Acquired)> = Vec::new();
            for next in order {
                let Some(acquired) = self.obtain(next.location, &budget)? else { return Ok(None) };
                self.report(next.location, &acquired);
                all.push((next.location, acquired));
            }
            // An enclosing hold may have ended while we waited for a later lock. To take its lock now
            // would break the order, so we release the others first.
            for (location, earlier) in &all[..all.len() - 1] {
                if earlier.job.is_none() && !stage::is_covered(self.args, location)? {
                    continue 'again;
                }
            }
            return Ok(Some(all.into_iter().map(|(_, acquired)| acquired).collect()));
        }
    }

    /// The whole wait for one lock: step, see whether to give up, say why we wait, sleep.
    fn obtain(
        &mut self,
        location: &Location,
        budget: &DescriptorBudget,
    ) -> Result<Option<Acquired>, Failure> {
        let mut request = Request::new(self.args, location, self.deadline, budget.first_descriptor);
        // When to say why we wait, counted from the start. `None` once that is said.
        let mut announce_at = Some(if self.args.verbose { Duration::ZERO } else { ANNOUNCE_AFTER });
        let mut last_stage = None;
        loop {
            let mut stage = match request.step(last_stage)? {
                Step::Acquired(acquired) => return Ok(Some(acquired)),
                Step::Wait(stage) => stage,
            };
            if self.must_end(&stage) {
                self.give_up(stage, location);
                return Ok(None);
            }
            self.listen();
            let waited = self.start.elapsed();
            announce_at = announce_at.filter(|_| !self.args.timeout.is_zero() && self.may_speak());
            if announce_at.take_if(|at| waited >= *at).is_some() {
                say(format!("waiting for {}", stage.reason(location, self.args)));
            }
            let limit = self.sleep_limit(&stage, waited, announce_at);
            stage.sleep(limit, self.poll())?;
            last_stage = Some(stage);
        }
    }

    fn must_end(&mut self, stage: &Stage) -> bool {
        let time_is_up = match stage {
            Stage::Refused(_) => true,
            // `Job::step` keeps the deadline itself, and then the stage is `Refused`.
            Stage::Turn(..) => false,
            Stage::File(_) | Stage::Flock(..) => self.time_left(stage).is_zero(),
        };
        if time_is_up || self.start.elapsed() >= *BLOCK_CHECKS.start() {
            self.block_was_held =
                self.block.is_some_and(|block| matches!(block.held(), Ok(Some(_))));
        }
        time_is_up || self.block_was_held || is_cancelled()
    }

    fn time_left(&self, stage: &Stage) -> Duration {
        let Stage::Flock(.., won) = stage else { return self.deadline.remaining() };
        self.deadline.remaining().max(BRIEF_FLOCK.saturating_sub(won.elapsed()))
    }

    fn give_up(&mut self, stage: Stage, location: &Location) {
        if !is_cancelled() && !self.block_was_held && self.may_speak() {
            self.refusal = Some(stage.reason(location, self.args));
        }
        stage.leave();
    }

    /// How long until the deadline, the announcement, or the next check on the block.
    fn sleep_limit(
        &self,
        stage: &Stage,
        waited: Duration,
        announce_at: Option<Duration>,
    ) -> Duration {
        // `Job::step` has applied the deadline to its own sleep.
        let deadline = (!matches!(stage, Stage::Turn(..))).then(|| self.time_left(stage));
        let announcement = announce_at.map(|at| at - waited);
        let check = self.block.map(|_| waited.clamp(*BLOCK_CHECKS.start(), *BLOCK_CHECKS.end()));
        [deadline, announcement, check].into_iter().flatten().min().unwrap_or(Duration::MAX)
    }

    fn poll(&self) -> Duration {
        (self.start.elapsed() / 8).clamp(*POLLS.start(), *POLLS.end())
    }

    fn report(&self, location: &Location, acquired: &Acquired) {
        if self.args.verbose && acquired.job.is_some() {
            let waited = time::format(self.start.elapsed());
            say(format!("got {} after {waited}", shown(&location.path)));
            if acquired.owner_died {
                say("the last exclusive holder never finished");
            }
        }
    }

    fn listen(&mut self) {
        if !std::mem::replace(&mut self.listening, true) {
            self.signals.listen();
            share_one_heap();
        }
    }

    /// By default only a terminal gets messages, since cron mails any output.
    fn may_speak(&self) -> bool {
        self.args.verbose || !self.args.quiet && std::io::stderr().is_terminal()
    }
}

/// Whether a signal or `anonlock stop` has ended the wait.
fn is_cancelled() -> bool {
    signals::caught().is_some() || stop_request::is_pending()
}

/// A wait starts threads. glibc would map a heap for each, and to unmap those delays the next holder.
fn share_one_heap() {
    #[cfg(target_env = "gnu")]
    // SAFETY: the call takes no pointer.
    unsafe {
        libc::mallopt(libc::M_ARENA_MAX, 1);
    }
}
