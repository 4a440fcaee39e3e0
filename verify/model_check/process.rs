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
    pub n: usize,
    pub m: usize,
    pub give_ups: bool,
    pub crashes: bool,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub enum Phase {
    /// No process has this identity.
    #[default]
    Vacant,
    /// Not asking for the lock, or told `Round::Waiting`. It may run a round or stay out for ever.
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
    GiveUp,
    Crash,
    /// A fresh process takes a vacant identity, or an adopter a dead one, with its own permutation.
    Attach,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub struct Process {
    pub phase: Phase,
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

    /// The moves open to it besides [`Move::Step`].
    pub fn choices(&self, model: &Model) -> Vec<Move> {
        let running = self.access.is_some();
        let between_rounds =
            self.between_calls() && matches!(self.phase, Phase::Outside | Phase::Competing);
        let offers = [
            (Move::Attach, !running),
            (Move::Disturbed, self.access == Some(Access::Snapshot)),
            (Move::GiveUp, model.give_ups && between_rounds),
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
                self.phase = match self.phase {
                    Phase::Outside => Phase::Competing,
                    Phase::Critical => Phase::Unlocking,
                    phase => phase,
                };
            }
            Move::Disturbed => return self.advance(model, Move::Step, &[DISTURBED]),
            Move::GiveUp => self.phase = Phase::GivingUp,
            Move::Crash => self.begin(Phase::Dead, false),
            Move::Attach if self.phase == Phase::Dead => self.phase = Phase::Adopting,
            Move::Attach => self.phase = Phase::Outside,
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
                    Phase::Outside
                }
            }
        })?;
        Ok((phase, resigned))
    }
}
