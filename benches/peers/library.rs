//! The tables of handles, pools and the C library, alone and contended.

use std::fmt::Write as _;
use std::time::Duration;

use anonlock::{Algorithm, Order};

use crate::Setting;
use crate::locks::Rival::{self, *};
use crate::locks::{FIFO, HANDLE, ONE_REGISTER, RW};
use crate::report::{comparison, interleave, is_chosen, median, number, ratio, row, table};
use crate::trial::Kind::{Exclusive, Reads, Slot};
use crate::trial::{Kind, Trial, Work, trial};

const ALONE: Work = Work {
    kind: Exclusive,
    processes: 1,
    inside: Duration::ZERO,
    outside: Duration::ZERO,
    taken: 0,
    lasts: Duration::from_millis(25),
};

fn nanoseconds(trial: &Trial) -> f64 {
    1e9 / trial.per_second
}

pub fn alone(setting: &Setting) {
    let (reader, slot) = (Work { kind: Reads(100), ..ALONE }, Work { kind: Slot(4), ..ALONE });
    table("Alone", &["hold", "way", "peer", "ns", "the peer's", "ratio"]);
    for (hold, work, ways, peer) in [
        ("exclusive", ALONE, &[HANDLE, ONE_REGISTER, RW, Pool, CLibrary][..], RobustMutex),
        ("exclusive", ALONE, &[HANDLE], Flock),
        ("shared", reader, &[HANDLE, Pool, CLibrary], RwLock),
        ("1 of 4 slots", slot, &[HANDLE, Pool, CLibrary], Semaphore),
        (
            "1 of 100, with 90 taken",
            Work { kind: Slot(100), taken: 90, ..ALONE },
            &[HANDLE],
            Semaphore,
        ),
        ("open, lock and close", ALONE, &[HandleAnew], FlockAnew),
    ] {
        for &way in ways {
            let names = format!("{hold} | {} | {}", way.name(), peer.name());
            if is_chosen(&names) {
                let trials = interleave(&[way, peer], 15, |&rival| trial(setting, rival, work));
                row(&[&names, &comparison(&trials, nanoseconds)]);
            }
        }
    }
}

/// A row's name and kind of hold, and the microseconds of work inside each hold and after it.
type Load = (&'static str, Kind, u64, u64);

/// Prints a row for each number of processes.
fn duels(setting: &Setting, heading: &str, duels: &[(Load, &[usize], Rival, Rival)]) {
    let columns = [
        "work",
        "processes",
        "way",
        "peer",
        "M/s",
        "the peer's",
        "ratio",
        "Jain",
        "worst wait, ms",
    ];
    table(heading, &columns);
    for &((name, kind, inside, outside), crowds, way, peer) in duels {
        let [inside, outside] = [inside, outside].map(Duration::from_micros);
        for &processes in crowds {
            let names = format!("{name} | {processes} | {} | {}", way.name(), peer.name());
            if !is_chosen(&names) {
                continue;
            }
            // Shares are even only once the lock has gone round several times.
            let lasts = Duration::from_millis(250 + 8 * processes as u64);
            let work = Work { kind, processes, inside, outside, lasts, ..ALONE };
            let trials = interleave(&[way, peer], 5, |&rival| trial(setting, rival, work));
            let both = |figure: fn(&Trial) -> f64, digits: usize| {
                let [ours, theirs] = [0, 1].map(|rival| median(&trials[rival], figure));
                if ours > 0.0 {
                    format!("{ours:.digits$}/{theirs:.digits$}")
                } else {
                    String::new()
                }
            };
            let rates = comparison(&trials, |trial| trial.per_second / 1e6);
            row(&[&names, &rates, &both(|it| it.jain, 2), &both(|it| it.worst_wait_ms, 1)]);
        }
    }
}

const NO_WORK: Load = ("none", Exclusive, 0, 0);
const BOTH_SIDES: Load = ("1 µs, 2 µs outside", Exclusive, 1, 2);

pub fn contended(setting: &Setting) {
    let rows: &[(Load, &[usize], Rival, Rival)] = &[
        (NO_WORK, &[2, 8, 64], HANDLE, RobustMutex),
        (BOTH_SIDES, &[2, 8, 64], HANDLE, RobustMutex),
        (("1 µs", Exclusive, 1, 0), &[23], HANDLE, RobustMutex),
        (("100 µs", Exclusive, 100, 0), &[8], HANDLE, RobustMutex),
        (NO_WORK, &[8], RW, RobustMutex),
        (NO_WORK, &[8], CLibrary, RobustMutex),
        (NO_WORK, &[2, 8], FIFO, Flock),
        (BOTH_SIDES, &[2], FIFO, Flock),
    ];
    duels(setting, "Contended", rows);
}

pub fn readers(setting: &Setting) {
    let mixed = ("1 write in 100", Reads(99), 0, 0);
    let rows: &[(Load, &[usize], Rival, Rival)] = &[
        (("only reads", Reads(100), 0, 0), &[2, 64], HANDLE, RwLock),
        (mixed, &[2, 64], HANDLE, RwLock),
        (mixed, &[8], HANDLE, RwLockForWriters),
    ];
    duels(setting, "Readers", rows);
}

pub fn slots(setting: &Setting) {
    let no_work = ("4 slots, none", Slot(4), 0, 0);
    let rows: &[(Load, &[usize], Rival, Rival)] = &[
        (no_work, &[2, 16], HANDLE, Semaphore),
        (("4 slots, 2 µs", Slot(4), 2, 0), &[16], HANDLE, Semaphore),
        (("1 slot, 2 µs", Slot(1), 2, 0), &[8], HANDLE, Semaphore),
        (("11 slots, 30 µs", Slot(11), 30, 0), &[45], HANDLE, Semaphore),
        (no_work, &[16], CLibrary, Semaphore),
    ];
    duels(setting, "Slots", rows);
}

pub fn registers(setting: &Setting) {
    let mut data = String::new();
    table("As m grows", &["m", "`rmw`, ns", "× robust mutex", "`rw`, ns", "× robust mutex"]);
    for m in [3, 5, 13, 67, 253] {
        let with = |algorithm: Algorithm| Handle(algorithm, Order::Barge, Some((4.min(m - 1), m)));
        let rivals = [with(Algorithm::Rmw), with(Algorithm::Rw), RobustMutex];
        let trials = interleave(&rivals, 9, |&rival| trial(setting, rival, ALONE));
        let [rmw, rw, peer] = [0, 1, 2].map(|rival| median(&trials[rival], nanoseconds));
        let times = |rival: usize| ratio(&trials[rival], &trials[2], nanoseconds);
        row(&[&m, &number(rmw), &times(0), &number(rw), &times(1)]);
        let _ = writeln!(data, "{m} {rmw} {rw} {peer}");
    }
    std::fs::write(setting.built.join("registers.dat"), data).expect("write");
}
