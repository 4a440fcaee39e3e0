//! One process of the paper: its private state, and the loop round the algorithm.

use crate::algorithm::snapshot::DoubleScan;
use crate::algorithm::{self, Round, rmw, rw};
use crate::id::Id;
use crate::layout::SEQUENCE;
use crate::registers::{Permuted, Tagged};
use crate::shape::Algorithm;
use crate::table::Table;

/// How many rounds to spend on a rival before giving up. It may be dead or off the processor, and
/// only a process that owns no register may sleep or look for the dead.
const CONTESTED_ROUNDS: usize = if cfg!(loom) { 1 } else { 128 };

pub struct Contender {
    me: Id,
    permutation: Box<[u8]>,
    resigned: bool,
    /// The index of this member's sequence word.
    sequence: usize,
    scan: Box<[u64]>,
    view: Box<[Option<Id>]>,
    /// How many attempts have met a rival in the registers.
    pub collisions: u64,
}

impl Contender {
    pub fn new(table: &Table, me: Id, permutation: Box<[u8]>) -> Self {
        Self {
            me,
            resigned: false,
            sequence: table.layout.record(me.index()).start + SEQUENCE,
            scan: vec![0; permutation.len()].into(),
            view: vec![None; permutation.len()].into(),
            permutation,
            collisions: 0,
        }
    }

    /// Runs the algorithm, and says whether we entered. If not, we own no register. The caller
    /// has a seat.
    #[inline(always)]
    pub fn enter(&mut self, table: &Table) -> bool {
        let round: Round = match table.layout.shape.algorithm {
            Algorithm::Rmw => self.rmw_round(table),
            Algorithm::Rw => self.rw_rounds(table, self.permutation.len() + 1),
        };
        round == Round::Entered || self.contest(table, round)
    }

    /// Goes on after as many rounds as would have let us in, had we been alone.
    #[cold]
    fn contest(&mut self, table: &Table, mut round: Round) -> bool {
        self.collisions += 1;
        let algorithm: Algorithm = table.layout.shape.algorithm;
        for _ in 0..CONTESTED_ROUNDS {
            if round != Round::Competing {
                break;
            }
            std::hint::spin_loop();
            round = match algorithm {
                Algorithm::Rmw => self.rmw_round(table),
                Algorithm::Rw => self.rw_rounds(table, self.permutation.len().div_ceil(16)),
            };
        }
        if round == Round::Competing {
            let mut registers: Permuted = permuted(table, &self.permutation);
            match algorithm {
                Algorithm::Rmw => rmw::give_up(&mut registers, self.me, &mut self.resigned),
                Algorithm::Rw => self.rw_withdraw(table, self.me),
            }
        }
        round == Round::Entered
    }

    /// Clears the registers of `id`: ourselves, or a member that we have adopted.
    #[inline(always)]
    pub fn withdraw(&mut self, table: &Table, id: Id) {
        match table.layout.shape.algorithm {
            Algorithm::Rmw => algorithm::withdraw(&mut permuted(table, &self.permutation), id),
            Algorithm::Rw => self.rw_withdraw(table, id),
        }
    }

    #[inline(always)]
    fn rmw_round(&mut self, table: &Table) -> Round {
        let mut registers: Permuted = permuted(table, &self.permutation);
        rmw::round(&mut registers, self.me, &mut self.resigned, &mut self.view)
    }

    #[inline(never)]
    fn rw_rounds(&mut self, table: &Table, rounds: usize) -> Round {
        let me: Id = self.me;
        let mut registers: DoubleScan<Tagged> = self.double_scan(table);
        let mut outcomes = (0..rounds).map(|_| rw::round(&mut registers, me));
        outcomes.find(|&round| round != Round::Competing).unwrap_or(Round::Competing)
    }

    #[inline(never)]
    fn rw_withdraw(&mut self, table: &Table, id: Id) {
        algorithm::withdraw(&mut self.double_scan(table), id);
    }

    #[inline(always)]
    fn double_scan<'a>(&'a mut self, table: &'a Table) -> DoubleScan<'a, Tagged<'a>> {
        let registers: Permuted = permuted(table, &self.permutation);
        DoubleScan {
            words: Tagged { registers, sequence: table.word(self.sequence) },
            writer: self.me,
            scan: &mut self.scan,
            view: &mut self.view,
        }
    }
}

#[inline(always)]
fn permuted<'a>(table: &'a Table, permutation: &'a [u8]) -> Permuted<'a> {
    Permuted { words: table.registers(), permutation }
}
