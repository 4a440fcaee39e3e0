//! The three things that a job or a block may wait for, in order: a file that it can attach to, its
//! turn, and the end of another program's `flock`. Each has a step, a sleep and a reason.

use std::ops::ControlFlow::{Break, Continue};
use std::os::fd::RawFd;
use std::time::{Duration, Instant};

use anonlock::cli::{Deadline, GRACE, Grant, HoldKind, Job, JobNote, Location, Outcome, Sleep};
use anonlock::{Error, ErrorKind};
use nix::sys::time::TimeSpec;

use super::lock_args::LockArgs;
use super::{nesting, reasons};
use crate::failure::Failure;

/// One lock that we may now work under.
pub struct Acquired {
    /// `None` with `--reentrant`, if an enclosing job or block has the hold.
    pub job: Option<Job>,
    pub kind: HoldKind,
    /// With `-j`, in rising order.
    pub slots: Vec<u16>,
    pub owner_died: bool,
}

/// What we are waiting for.
pub enum Stage {
    /// The file is being set up, or was emptied or deleted while others still use it.
    File(Error),
    Turn(Job, Sleep),
    /// We won the lock at that time, but somebody's `flock` on its file keeps ours out.
    Flock(Job, Grant, Instant),
    /// Nothing: the deadline has passed, and the lock is busy.
    Refused(Job),
}

/// The lock, or the stage at which we must wait for it.
pub enum Step {
    Acquired(Acquired),
    Wait(Stage),
}

/// A request for one lock.
pub struct Request<'a> {
    args: &'a LockArgs,
    location: &'a Location,
    deadline: Deadline,
    first_descriptor: RawFd,
    /// How long the next attach may wait for a process that is setting the file up.
    grace: Duration,
    has_attached: bool,
}

impl<'a> Request<'a> {
    pub fn new(
        args: &'a LockArgs,
        location: &'a Location,
        deadline: Deadline,
        first_descriptor: RawFd,
    ) -> Self {
        let grace = if args.timeout.is_zero() { GRACE } else { GRACE.min(args.timeout) };
        Self { args, location, deadline, first_descriptor, grace, has_attached: false }
    }

    /// Goes as far as it can from `stage`, or from the start.
    pub fn step(&mut self, mut stage: Option<Stage>) -> Result<Step, Failure> {
        loop {
            let step = match stage.take() {
                None | Some(Stage::File(_)) => self.attach()?,
                Some(Stage::Turn(job, _) | Stage::Refused(job)) => self.take_turn(job)?,
                Some(Stage::Flock(job, grant, won)) => self.take_flock(job, grant, won)?,
            };
            // `None`: the file was emptied or replaced. The job has been dropped, and we start again.
            if let Some(step) = step {
                return Ok(step);
            }
        }
    }

    fn attach(&mut self) -> Result<Option<Step>, Failure> {
        let attached = attach(self.args, self.location, self.first_descriptor, self.grace)?;
        // A job that waits tries again after each sleep. With `-n` the grace is the only retry, so
        // each attach gets it.
        if !self.args.timeout.is_zero() {
            self.grace = Duration::ZERO;
        }
        if attached.is_ok() && !std::mem::replace(&mut self.has_attached, true) {
            self.args.warn_of_other_mode(self.location);
        }
        if let Some((kind, slots)) =
            nesting::covering_hold(self.args, self.location, attached.as_ref())?
        {
            let owner_died = attached.is_ok_and(|job| job.owner_died());
            return Ok(Some(Step::Acquired(Acquired { job: None, kind, slots, owner_died })));
        }
        let mut job = match attached {
            Ok(job) => job,
            Err(error) => return Ok(Some(Step::Wait(Stage::File(error)))),
        };
        let LockArgs { identity, slots, time_limit, urgent, .. } = *self.args;
        job.introduce(identity, JobNote { slots, time_limit, ..JobNote::default() }, urgent)?;
        self.take_turn(job)
    }

    fn take_turn(&self, mut job: Job) -> Result<Option<Step>, Failure> {
        match job.step(self.args.queued_mode(), self.deadline)? {
            Continue(sleep) => Ok(Some(Step::Wait(Stage::Turn(job, sleep)))),
            Break(Outcome::Busy) => Ok(Some(Step::Wait(Stage::Refused(job)))),
            Break(Outcome::Granted(grant)) => self.take_flock(job, grant, Instant::now()),
            Break(Outcome::FileLost) => Ok(job.check_space().map(|()| None)?),
        }
    }

    /// For a job that has won the lock.
    fn take_flock(&self, job: Job, grant: Grant, won: Instant) -> Result<Option<Step>, Failure> {
        if !job.take_flock(Duration::ZERO)? {
            return Ok(Some(Step::Wait(Stage::Flock(job, grant, won))));
        }
        let Grant { owner_died, slot } = grant;
        let slots = match slot {
            Some(first) if self.args.slots > 1 => job.slots_beside(first),
            _ => Vec::from_iter(slot),
        };
        let was_emptied = slot.is_some() && slots.len() != usize::from(self.args.slots);
        if was_emptied || !job.claim_path() {
            return Ok(None);
        }
        let kind = HoldKind::granted(self.args.mode, slot);
        Ok(Some(Step::Acquired(Acquired { job: Some(job), kind, slots, owner_died })))
    }
}

/// Whether an enclosing hold covers that lock at this moment. It fails if the lock cannot be used, or
/// if to wait for it would deadlock.
pub fn is_covered(args: &LockArgs, location: &Location) -> Result<bool, Failure> {
    // Any number above 0 will do, since no command inherits these descriptors.
    let job = attach(args, location, 1, Duration::ZERO)?;
    Ok(nesting::covering_hold(args, location, job.as_ref())?.is_some())
}

/// The inner error is one that may pass: the file is being set up, or was lost while in use.
fn attach(
    args: &LockArgs,
    location: &Location,
    first_descriptor: RawFd,
    timeout: Duration,
) -> Result<anonlock::Result<Job>, Failure> {
    match Job::attach(location, &args.options, &args.label, first_descriptor, timeout) {
        Err(error) if error.kind() != ErrorKind::InUse => Err(error.into()),
        attached => Ok(attached),
    }
}

impl Stage {
    /// Sleeps until the next step is due, or a signal comes, and for at most `limit`. Where nothing
    /// would wake us, the sleep lasts `poll`.
    pub fn sleep(&mut self, limit: Duration, poll: Duration) -> Result<(), Failure> {
        match self {
            Self::File(_) => {
                let time = TimeSpec::from(poll.min(limit));
                // SAFETY: the first pointer is to a local, and the second may be null.
                unsafe { libc::nanosleep(time.as_ref(), std::ptr::null_mut()) };
            }
            Self::Turn(job, sleep) => job.sleep(&std::mem::take(sleep).at_most(limit)),
            Self::Flock(job, ..) => _ = job.take_flock(poll.min(limit))?,
            Self::Refused(_) => {}
        }
        Ok(())
    }

    /// Why we wait, for a message.
    pub fn reason(&self, location: &Location, args: &LockArgs) -> String {
        match self {
            Self::File(error) => reasons::in_use(error, location),
            Self::Turn(job, _) | Self::Refused(job) => reasons::busy(location, job, args),
            Self::Flock(..) => reasons::flock(location),
        }
    }

    /// Leaves the queue, and ends any hold.
    pub fn leave(self) {
        if let Self::Turn(mut job, _) = self {
            job.leave_queue();
        }
    }
}
