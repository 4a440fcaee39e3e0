//! What a check found, and the line that says so.

use std::fmt;

use crate::counterexample::Counterexample;
use crate::replay::Value;

/// How much of the model a check covers.
#[derive(Clone, Copy, Default)]
pub enum Scope {
    /// Every schedule of every permutation.
    #[default]
    Every,
    /// Every schedule of this many choices of permutations.
    Samples(usize),
    /// This many random schedules.
    Schedules(usize),
}

#[derive(Default)]
pub struct Report {
    pub scope: Scope,
    pub cut_short: bool,
    /// A counterexample to mutual exclusion.
    pub exclusion: Option<Counterexample>,
    /// A counterexample to deadlock-freedom.
    pub progress: Option<Counterexample>,
    pub states: usize,
    pub moves: usize,
    pub entries: usize,
    /// The fewest registers that a process owned as it entered.
    pub fewest_owned: Option<usize>,
}

impl Report {
    /// Notes that process `p` has entered.
    pub fn entry(&mut self, registers: &[Value], p: usize) {
        let owned = registers.iter().filter(|&&v| v == p as Value + 1).count();
        self.entries += 1;
        self.fewest_owned = Some(self.fewest_owned.map_or(owned, |least| least.min(owned)));
    }

    pub fn counterexample(&self) -> Option<&Counterexample> {
        self.exclusion.as_ref().or(self.progress.as_ref())
    }

    /// Only a search that reached every state may say "holds".
    fn verdict(&self, counterexample: &Option<Counterexample>) -> &'static str {
        match self.scope {
            _ if counterexample.is_some() => "fails",
            _ if self.cut_short => "unknown",
            Scope::Schedules(_) => "unrefuted",
            Scope::Every | Scope::Samples(_) => "holds",
        }
    }
}

impl fmt::Display for Report {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        let exclusion = self.verdict(&self.exclusion);
        let progress = self.verdict(&self.progress);
        write!(f, "exclusion {exclusion}, progress {progress}: ")?;
        let states = self.states;
        match self.scope {
            _ if self.cut_short => write!(f, "search cut short at {states} states")?,
            Scope::Every => write!(f, "every permutation, {states} states")?,
            Scope::Samples(k) => write!(f, "sampled permutations ({k}), {states} states")?,
            Scope::Schedules(k) => write!(f, "seeded schedules ({k})")?,
        }
        write!(f, ", {} moves, {} entries", self.moves, self.entries)?;
        match self.fewest_owned {
            Some(owned) => write!(f, ", at least {owned} owned on entry"),
            None => Ok(()),
        }
    }
}
