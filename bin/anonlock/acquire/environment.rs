//! What a command is told of its holds, and how a nested job learns of the holds around it.

use std::collections::HashSet;
use std::sync::LazyLock;

use anonlock::cli::{Location, Receipt};

/// The receipt of each enclosing hold, with commas between.
const HOLDS: &str = "ANONLOCK_HOLDS";

/// The receipts that this process was started with.
pub fn receipts() -> &'static [Receipt] {
    static RECEIPTS: LazyLock<Vec<Receipt>> = LazyLock::new(|| {
        std::env::var(HOLDS).unwrap_or_default().split(',').filter_map(Receipt::parse).collect()
    });
    &RECEIPTS
}

/// How many of our receipts are of other locks than these.
pub fn receipts_of_others(locations: &[Location]) -> usize {
    if receipts().is_empty() {
        return 0;
    }
    receipts_but(locations.iter().map(Receipt::path_hash_of).collect()).count()
}

/// Call it once, with all of the job's own receipts.
pub fn export_receipts(own: &[Receipt]) {
    // An earlier hold at the same path has ended. Without it, a job that starts its own successor
    // does not grow the list for ever.
    let holds = receipts_but(own.iter().map(Receipt::path_hash).collect())
        .chain(own.iter().map(Receipt::of_this_wrapper));
    if !own.is_empty() {
        set(HOLDS, Some(&Vec::from_iter(holds.map(|hold| hold.to_string())).join(",")));
    }
}

fn receipts_but(path_hashes: HashSet<u64>) -> impl Iterator<Item = Receipt> {
    receipts().iter().copied().filter(move |receipt| !path_hashes.contains(&receipt.path_hash()))
}

pub fn export_grant(owner_died: bool, slots: &[u16]) {
    set("ANONLOCK_OWNER_DIED", owner_died.then_some("1"));
    // Otherwise it stays: a job that has a slot of one lock keeps it while it takes another.
    if !slots.is_empty() {
        set("ANONLOCK_SLOT", Some(&Vec::from_iter(slots.iter().map(u16::to_string)).join(",")));
    }
}

fn set(name: &str, value: Option<&str>) {
    // SAFETY: our only other threads watch locks, and never read the environment.
    unsafe {
        match value {
            Some(value) => std::env::set_var(name, value),
            None => std::env::remove_var(name),
        }
    }
}
