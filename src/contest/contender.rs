//! One process of the paper: its private state, and the loop round the algorithm.

use std::ops::Range;

use super::registers::{Permuted, Tagged};
use crate::algorithm::snapshot::DoubleScan;
use crate::algorithm::{self, Round, cold_path, rmw, rw};
use crate::format::layout::SEQUENCE;
use crate::format::{Algorithm, FirstPage, Id, Table};
use crate::sys::Word;

/// How many rounds to spend on a rival before giving up. It may be dead or off the processor, and
/// only a process that owns no register may sleep or look for the dead.
const CONTESTED_ROUNDS: usize = if cfg!(loom) { 1 } else { 128 };

pub struct Contender {
    me: Id,
    resigned: bool,
    /// With room for any m, to be reached without a pointer.
    permutation: [u8; 256],
    /// The index of this member's sequence word.
    sequence: usize,
    scan: Box<[u64]>,
    view: Box<[Option<Id>]>,
    /// How many attempts have met a rival in the registers.
    pub collisions: u64,
}

impl Contender {
    pub fn new(table: &Table, me: Id, permutation: &[u8]) -> Self {
        Self {
            me,
            resigned: false,
            permutation: std::array::from_fn(|x| permutation.get(x).copied().unwrap_or(0)),
            sequence: table.members.record(me.index()).start + SEQUENCE,
            scan: vec![0; permutation.len()].into(),
            view: vec![None; permutation.len()].into(),
            collisions: 0,
        }
    }

    /// The attempt that needs no seat, for `rmw`. Unless it entered, we own no register.
    #[inline(always)]
    pub fn first_attempt(&mut self, page: FirstPage) -> bool {
        let entered =
            rmw::first_attempt(&mut permuted(page, &self.permutation), self.me, self.resigned);
        if !entered {
            cold_path();
            self.collisions += u64::from(!self.resigned);
        }
        entered
    }

    #[inline(always)]
    pub fn undo_first_attempt(&self, page: FirstPage) {
        rmw::undo_first_attempt(&mut permuted(page, &self.permutation));
    }

    /// Runs the algorithm, and says whether we entered. If not, we own no register. The caller
    /// has a seat.
    #[inline(always)]
    pub fn enter(&mut self, table: &Table, page: FirstPage) -> bool {
        let round = match page.layout.shape.algorithm {
            Algorithm::Rmw => self.rmw_round(page),
            Algorithm::Rw => self.rw_rounds(table, page, page.registers().len() + 1),
        };
        round == Round::Entered || self.contest(table, round)
    }

    /// Goes on after as many rounds as would have let us in, had we been alone.
    #[cold]
    fn contest(&mut self, table: &Table, mut round: Round) -> bool {
        self.collisions += 1;
        let page = table.first_page();
        let algorithm = page.layout.shape.algorithm;
        for _ in 0..CONTESTED_ROUNDS {
            if round != Round::Competing {
                break;
            }
            std::hint::spin_loop();
            round = match algorithm {
                Algorithm::Rmw => self.rmw_round(page),
                Algorithm::Rw => self.rw_rounds(table, page, page.registers().len().div_ceil(16)),
            };
        }
        if round == Round::Competing {
            let mut registers = permuted(page, &self.permutation);
            match algorithm {
                Algorithm::Rmw => rmw::give_up(&mut registers, self.me, &mut self.resigned),
                Algorithm::Rw => self.withdraw(table, page, self.me),
            }
        }
        round == Round::Entered
    }

    /// Clears the registers of `id`: ourselves, or a member that we have adopted.
    #[inline(always)]
    pub fn withdraw(&mut self, table: &Table, page: FirstPage, id: Id) {
        match page.layout.shape.algorithm {
            Algorithm::Rmw => algorithm::withdraw(&mut permuted(page, &self.permutation), id),
            Algorithm::Rw => algorithm::withdraw(&mut self.double_scan(table, page), id),
        }
    }

    #[inline(always)]
    fn rmw_round(&mut self, page: FirstPage) -> Round {
        let mut registers = permuted(page, &self.permutation);
        rmw::round(&mut registers, self.me, &mut self.resigned, &mut self.view)
    }

    #[inline(always)]
    fn rw_rounds(&mut self, table: &Table, page: FirstPage, rounds: usize) -> Round {
        let me = self.me;
        // Space that nothing else can see may live in the processor's registers.
        let (mut scan, mut view): ([u64; 5], [Option<Id>; 5]) = Default::default();
        let mut registers = self.double_scan(table, page);
        if page.registers().len() <= scan.len() {
            (registers.scan, registers.view) = (&mut scan, &mut view);
        }
        for _ in 0..rounds {
            match rw::round(&mut registers, me) {
                Round::Competing => {}
                round => return round,
            }
        }
        Round::Competing
    }

    #[inline(always)]
    fn double_scan<'a>(
        &'a mut self,
        table: &'a Table,
        page: FirstPage<'a>,
    ) -> DoubleScan<'a, Tagged<'a>> {
        let registers = permuted(page, &self.permutation);
        DoubleScan {
            words: Tagged { registers, sequence: table.word(self.sequence) },
            writer: self.me,
            scan: &mut self.scan,
            view: &mut self.view,
        }
    }
}

#[inline(always)]
fn permuted<'a>(page: FirstPage<'a>, permutation: &'a [u8]) -> Permuted<'a> {
    let Range { start, end } = page.layout.registers();
    let words: &[Word; 256] =
        page.words[start..].first_chunk().expect("at most 64 seats come first");
    Permuted { words, permutation: &permutation[..end - start] }
}
