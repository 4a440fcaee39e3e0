//! What a lock and an unlock cost a process that is alone, counted in shared accesses.

use std::mem::take;

use crate::algorithm::snapshot::DoubleScan;
use crate::algorithm::{Round, rmw, rw, withdraw};
use crate::memory::{BLANK, Counts, Memory};
use crate::process::Algorithm;

const ME: u8 = 0;

#[derive(Debug, PartialEq, Eq)]
pub struct Cost {
    /// The registers owned on entry.
    pub owned: usize,
    pub lock: Counts,
    pub unlock: Counts,
}

/// `rmw` as the library runs it when nobody is in the way.
pub fn measure_first_attempt(m: usize) -> Cost {
    let mut words = vec![BLANK; m];
    let mut registers = Memory::new(&mut words, 0);
    assert!(rmw::first_attempt(&mut registers, ME, false), "a process that is alone did not enter");
    let owned = registers.owned(ME);
    let lock = take(&mut registers.counts);
    rmw::undo_first_attempt(&mut registers);
    Cost { owned, lock, unlock: registers.counts }
}

/// The rounds of a process that has a seat.
///
/// Algorithm 1 runs on the shipped double scan here, so each load of a snapshot counts.
pub fn measure(algorithm: Algorithm, m: usize) -> Cost {
    let mut words = vec![BLANK; m];
    let mut registers = DoubleScan {
        words: Memory::new(&mut words, 0),
        writer: ME,
        scan: &mut vec![BLANK; m],
        view: &mut vec![None; m],
    };
    let mut resigned = false;
    let entered = (0..=2 * m).any(|_| {
        Round::Entered
            == match algorithm {
                Algorithm::Rw => rw::round(&mut registers, ME),
                Algorithm::Rmw => {
                    rmw::round(&mut registers.words, ME, &mut resigned, registers.view)
                }
            }
    });
    assert!(entered, "a process that is alone did not enter");
    let owned = registers.words.owned(ME);
    let lock = take(&mut registers.words.counts);
    match algorithm {
        Algorithm::Rw => withdraw(&mut registers, ME),
        Algorithm::Rmw => withdraw(&mut registers.words, ME),
    }
    let unlock = registers.words.counts;
    Cost { owned, lock, unlock }
}

/// The costs as m grows, as a Markdown table.
pub fn table() -> String {
    let mut table: String = "\
        | algorithm | m | owned on entry | lock: loads | stores | CAS | unlock: loads | stores |\n\
        |---|--:|--:|--:|--:|--:|--:|--:|"
        .into();
    for (name, seated) in [
        ("`rmw`, first attempt", None),
        ("`rmw`", Some(Algorithm::Rmw)),
        ("`rw`", Some(Algorithm::Rw)),
    ] {
        for m in [3, 5, 7, 25, 67] {
            let Cost { owned, lock, unlock } =
                seated.map_or_else(|| measure_first_attempt(m), |algorithm| measure(algorithm, m));
            table += &format!(
                "\n| {name} | {m} | {owned} | {} | {} | {} | {} | {} |",
                lock.loads, lock.stores, lock.swaps, unlock.loads, unlock.stores
            );
        }
    }
    table
}
