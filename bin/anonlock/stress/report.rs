//! The figures of a run, for people and as JSON.

use anonlock::Snapshot;
use indicatif::HumanCount;
use serde_json::json;

use super::board::{Board, Tally};
use super::histogram;
use super::supervisor::{Cut, Outcome};
use super::word::Word;
use crate::time;

pub struct Report<'a> {
    pub lock: &'a Snapshot,
    pub board: &'a Board,
    pub outcome: &'a Outcome,
}

impl Report<'_> {
    pub fn passed(&self) -> bool {
        self.violations() == 0 && !self.stalled()
    }

    pub fn json(&self) -> String {
        let (board, [p50, p99, max]) = (self.board, self.waits());
        let mut report = json!({
            "algorithm": self.lock.algorithm.to_string(),
            "contenders": self.lock.contenders,
            "registers": self.lock.registers.len(),
            "workers": board.tallies.len(),
            "seconds": self.outcome.elapsed.as_secs_f64(),
            "per_second": self.per_second(),
            "fairness": self.fairness(),
            "wait_ns": {"p50": p50, "p99": p99, "max": max},
            "violations": self.violations(),
            "stalled": self.stalled(),
        });
        let counts = [
            ("acquisitions", board.total(|tally| &tally.acquisitions)),
            ("shared", board.total(|tally| &tally.shared)),
            ("gave_up", board.total(|tally| &tally.gave_up)),
            ("collisions", board.total(|tally| &tally.collisions)),
            ("kills", self.outcome.kills),
            ("deaths_inside", board.total(|tally| &tally.deaths_inside)),
            ("recoveries", board.total(|tally| &tally.recoveries)),
        ];
        for (key, count) in counts.into_iter().chain(self.violations_by_kind()) {
            report[key] = count.into();
        }
        format!("{report}\n")
    }

    pub fn text(&self) -> String {
        let total = |figure: fn(&Tally) -> &Word| HumanCount(self.board.total(figure));
        let [p50, p99, max] = self.waits().map(nanoseconds);
        let mut text = format!(
            "workers       {} for {}\n\
             lock          algorithm {}, contenders {}, registers {}\n\
             acquisitions  {} ({} a second), {} of them shared\n\
             gave up       {}\n\
             collisions    {}\n\
             fairness      {:.3} (Jain's index: 1 is equal shares)\n\
             wait          median {p50}, 99% within {p99}, longest {max}\n\
             kills         {} ({} inside the critical section), {} recoveries\n\
             violations    {}\n",
            self.board.tallies.len(),
            time::format(self.outcome.elapsed),
            self.lock.algorithm,
            self.lock.contenders,
            self.lock.registers.len(),
            total(|tally| &tally.acquisitions),
            HumanCount(self.per_second()),
            total(|tally| &tally.shared),
            total(|tally| &tally.gave_up),
            total(|tally| &tally.collisions),
            self.fairness(),
            HumanCount(self.outcome.kills),
            total(|tally| &tally.deaths_inside),
            total(|tally| &tally.recoveries),
            HumanCount(self.violations()),
        );
        for (kind, count) in self.violations_by_kind().into_iter().filter(|&(_, count)| count > 0) {
            text += &format!("              {} {}\n", HumanCount(count), kind.replace('_', " "));
        }
        text + match self.outcome.cut {
            Some(Cut::Stall) => "\nFAILED: a stall. Workers waited, and none got the lock.\n",
            _ if !self.passed() => "\nFAILED: the critical section was not protected.\n",
            Some(_) => "\nInterrupted, with no violation so far.\n",
            None => "\nPassed: no violation and no stall.\n",
        }
    }

    fn stalled(&self) -> bool {
        matches!(self.outcome.cut, Some(Cut::Stall))
    }

    fn violations(&self) -> u64 {
        self.violations_by_kind().iter().map(|(_, count)| count).sum()
    }

    fn violations_by_kind(&self) -> [(&'static str, u64); 4] {
        let board = self.board;
        let (_, lost) = board.audit(board.room.writer.get() != 0);
        [
            ("overlaps", board.total(|tally| &tally.overlaps)),
            ("lost_updates", board.total(|tally| &tally.lost_updates) + lost),
            ("bad_slots", board.total(|tally| &tally.bad_slots)),
            ("untold_deaths", board.total(|tally| &tally.untold_deaths)),
        ]
    }

    fn per_second(&self) -> u64 {
        let acquisitions = self.board.total(|tally| &tally.acquisitions) as f64;
        (acquisitions / self.outcome.elapsed.as_secs_f64()) as u64
    }

    fn fairness(&self) -> f64 {
        let shares = || self.board.tallies.iter().map(|tally| tally.acquisitions.get() as f64);
        let squares: f64 = shares().map(|share| share * share).sum();
        shares().sum::<f64>().powi(2) / (shares().len() as f64 * squares).max(1.0)
    }

    fn waits(&self) -> [u64; 3] {
        histogram::summary(self.board.tallies.iter().map(|tally| &tally.waits))
    }
}

fn nanoseconds(count: u64) -> String {
    match count {
        ..10_000 => format!("{count}ns"),
        10_000..10_000_000 => format!("{}us", count / 1000),
        _ => time::format(std::time::Duration::from_nanos(count)),
    }
}
