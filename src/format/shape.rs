//! What is fixed when a lock file is made: the algorithm and its sizes.

use std::fmt;

use crate::algorithm::size::{in_m, tie};

/// With 3 registers, this is the smallest shape in which the permutations matter.
pub const DEFAULT_CONTENDERS: usize = 2;
pub const MAX_CONTENDERS: usize = 64;
pub const MAX_REGISTERS: usize = 255;

/// Which of the paper's algorithms decides who enters.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Algorithm {
    /// Algorithm 2: compare-and-swap, and the winner owns a majority of the registers.
    #[default]
    Rmw,
    /// Algorithm 1: loads and stores only, and the winner owns every register. It is slower.
    Rw,
}

/// Prints `rmw` or `rw`.
impl fmt::Display for Algorithm {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::Rmw => "rmw",
            Self::Rw => "rw",
        })
    }
}

/// An algorithm with the paper's n and m, on which it is correct.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Shape {
    pub algorithm: Algorithm,
    pub contenders: usize,
    pub registers: usize,
}

impl Shape {
    /// What [`Shape::new`] gives for the default number of contenders.
    pub const fn default_for(algorithm: Algorithm) -> Self {
        Self { algorithm, contenders: DEFAULT_CONTENDERS, registers: 3 }
    }

    /// Checks the sizes. Without `registers` it takes the smallest valid number above 1.
    pub fn new(algorithm: Algorithm, n: usize, registers: Option<usize>) -> Result<Self, String> {
        if !(2..=MAX_CONTENDERS).contains(&n) {
            return Err(format!(
                "the number of contenders must be from 2 to {MAX_CONTENDERS}, not {n}"
            ));
        }
        let valid = |m: &usize| in_m(n, *m) && (*m > 1 || algorithm == Algorithm::Rmw);
        let m = registers.or_else(|| (2..).find(valid)).unwrap_or(0);
        let reason = match tie(n, m) {
            _ if m > MAX_REGISTERS => format!("the limit is {MAX_REGISTERS}"),
            _ if m == 0 => "a lock needs a register".to_owned(),
            Some(l) => format!("{l} processes could split them evenly and tie for ever"),
            None if !valid(&m) => "with one register, rw lets two processes in".to_owned(),
            None => return Ok(Self { algorithm, contenders: n, registers: m }),
        };
        let below = (1..m.min(MAX_REGISTERS + 1)).rfind(valid);
        let above = (m..=MAX_REGISTERS).find(valid);
        let nearest: Vec<String> = below.iter().chain(&above).map(usize::to_string).collect();
        Err(format!(
            "{m} is not a valid number of registers for {algorithm} with {n} contenders: \
             {reason}; the nearest valid: {}",
            nearest.join(" and ")
        ))
    }
}

impl fmt::Display for Shape {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { algorithm, contenders, registers } = self;
        write!(f, "algorithm {algorithm}, contenders {contenders}, registers {registers}")
    }
}
