//! The life of one identity: which shipped function it calls when, as the lock does.

use crate::algorithm::{Round, rmw, rw, withdraw};
use crate::replay::{Access, DISTURBED, Value, replay};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Algorithm {
    Rw,
    Rmw,
}

/// What is being checked.
#[derive(Clone, Copy, Debug)]
pub struct Model {
    pub algorithm: Algorithm,
    /// The number of processes.
    pub n: usize,
    /// How many of them may run rounds at once. `None` is the paper's model, which has neither
    /// seats nor first attempts.
    pub seats: Option<usize>,
    pub m: usize,
    pub give_ups: bool,
    pub crashes: bool,
}

impl Model {
    /// Whether one more process may sit down. Seats are all alike, so only their number matters.
    pub fn has_free_seat(&self, seated: impl Iterator<Item = bool>) -> bool {
        self.seats.is_none_or(|seats| seated.filter(|&seated| seated).count() < seats)
    }

    fn has_first_attempts(&self) -> bool {
        self.seats.is_some() && self.algorithm == Algorithm::Rmw
    }

    /// Where an acquisition begins.
    fn start(&self) -> Phase {
        if self.has_first_attempts() { Phase::Idle } else { Phase::Outside }
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub enum Phase {
    /// No process has this identity.
    #[default]
    Vacant,
    /// Between acquisitions. It may make a first attempt, skip that, or stay out for ever.
    Idle,
    FirstAttempt,
    /// With no first attempt left. It may take a seat and run a round, or stay out for ever.
    Outside,
    Competing,
    Critical,
    Unlocking,
    GivingUp,
    /// Crashed, and not yet adopted.
    Dead,
    Adopting,
}

/// What can happen to a process.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Move {
    /// It makes its next access.
    Step,
    /// Its snapshot fails.
    Disturbed,
    /// It begins an acquisition without a first attempt.
    Skip,
    GiveUp,
    /// It ends an acquisition while it is outside, so that the next has a first attempt again.
    Abandon,
    Crash,
    /// A fresh process takes a vacant identity, or an adopter a dead one, with its own permutation.
    Attach,
}

impl Move {
    /// Whether it is the process's next access, made or failed.
    pub fn is_access(self) -> bool {
        matches!(self, Move::Step | Move::Disturbed)
    }
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub struct Process {
    pub phase: Phase,
    /// A seat is taken with the first access of a round, and freed with the last of a withdrawal.
    /// To keep it any longer, as the lock does, only leaves the others fewer moves.
    pub seated: bool,
    /// As it was when the current call began.
    resigned: bool,
    /// The replies that the current call has had.
    log: Vec<Value>,
    /// Its next access. A vacant or dead identity has none.
    pub access: Option<Access>,
}

impl Process {
    pub fn between_calls(&self) -> bool {
        self.log.is_empty()
    }

    /// Whether a fair execution may leave it here for ever.
    pub fn may_rest(&self) -> bool {
        matches!(self.phase, Phase::Vacant | Phase::Idle | Phase::Outside)
    }

    /// Whether its next access must wait for a free seat.
    pub fn needs_seat(&self, model: &Model) -> bool {
        model.seats.is_some() && self.phase == Phase::Outside
    }

    /// The moves open to it besides [`Move::Step`].
    pub fn choices(&self, model: &Model) -> Vec<Move> {
        let running = self.access.is_some();
        let between_rounds =
            self.between_calls() && matches!(self.phase, Phase::Outside | Phase::Competing);
        let may_abandon = model.has_first_attempts() && self.phase == Phase::Outside;
        let offers = [
            (Move::Attach, !running),
            (Move::Disturbed, self.access == Some(Access::Snapshot)),
            (Move::Skip, self.phase == Phase::Idle),
            (Move::GiveUp, model.give_ups && between_rounds),
            (Move::Abandon, model.give_ups && may_abandon),
            (Move::Crash, model.crashes && running),
        ];
        let open = offers.into_iter().filter(|offer| offer.1);
        open.map(|offer| offer.0).collect()
    }

    /// Makes a move. `reply` is the answer to a step's access.
    pub fn advance(&mut self, model: &Model, action: Move, reply: &[Value]) {
        match action {
            Move::Step => {
                self.log.extend(reply);
                self.seated |= self.needs_seat(model);
                self.phase = match self.phase {
                    Phase::Idle => Phase::FirstAttempt,
                    Phase::Outside => Phase::Competing,
                    Phase::Critical => Phase::Unlocking,
                    phase => phase,
                };
            }
            Move::Disturbed => return self.advance(model, Move::Step, &[DISTURBED]),
            Move::Skip => self.phase = Phase::Outside,
            Move::GiveUp => self.phase = Phase::GivingUp,
            Move::Crash => self.begin(Phase::Dead, false),
            Move::Attach if self.phase == Phase::Dead => self.phase = Phase::Adopting,
            Move::Attach | Move::Abandon => self.phase = model.start(),
        }
        self.access = None;
        while self.access.is_none() && !matches!(self.phase, Phase::Vacant | Phase::Dead) {
            match self.call(model) {
                Ok((phase, resigned)) => self.begin(phase, resigned),
                Err(access) => self.access = Some(access),
            }
        }
    }

    fn begin(&mut self, phase: Phase, resigned: bool) {
        (self.phase, self.resigned) = (phase, resigned);
        self.seated &= !self.may_rest();
        self.log.clear();
    }

    /// Replays this phase's function: where it leaves the process, or else its next access.
    fn call(&self, model: &Model) -> Result<(Phase, bool), Access> {
        const ME: u8 = 0;
        let after = |round: Round| match round {
            Round::Entered => Phase::Critical,
            Round::Competing => Phase::Competing,
            Round::Waiting => Phase::Outside,
        };
        let mut resigned = self.resigned;
        let phase = replay(model.m, &self.log, |registers| {
            match (self.phase, model.algorithm) {
                (Phase::Idle | Phase::FirstAttempt, _) => {
                    let won = rmw::first_attempt(registers, ME, resigned);
                    if won { Phase::Critical } else { Phase::Outside }
                }
                (Phase::Critical | Phase::Unlocking, _)
                    if model.has_first_attempts() && !self.seated =>
                {
                    rmw::undo_first_attempt(registers);
                    Phase::Idle
                }
                (Phase::Outside | Phase::Competing, Algorithm::Rw) => {
                    after(rw::round(registers, ME))
                }
                (Phase::Outside | Phase::Competing, Algorithm::Rmw) => {
                    after(rmw::round(registers, ME, &mut resigned, &mut [None; 255]))
                }
                (Phase::GivingUp, Algorithm::Rmw) => {
                    rmw::give_up(registers, ME, &mut resigned);
                    Phase::Outside
                }
                (Phase::Adopting, _) => {
                    withdraw(registers, ME);
                    Phase::Vacant
                }
                // Unlocking, and giving up in Algorithm 1.
                _ => {
                    withdraw(registers, ME);
                    model.start()
                }
            }
        })?;
        Ok((phase, resigned))
    }
}
