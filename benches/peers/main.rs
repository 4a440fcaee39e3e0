//! anonlock beside its peers. Run it through `scripts/bench`.
//!
//! Arguments: the directory in which that script has put what it built, and the parts to run.

mod blocks;
mod c_library;
mod command;
mod growth;
mod holder_death;
mod keeper;
mod library;
mod locks;
mod python;
mod queues;
mod report;
mod servers;
mod trial;

use std::path::{Path, PathBuf};
use std::time::Instant;

/// What every part is given.
pub struct Setting {
    /// It has the C library and Python's environment, and gets the data of the plots.
    pub built: PathBuf,
    pub binary: PathBuf,
    /// On tmpfs, where named locks live.
    pub scratch: tempfile::TempDir,
}

type Part = (&'static str, fn(&Setting));

/// Each prints one table, in the order of `docs/performance.md`.
const PARTS: &[Part] = &[
    ("alone", library::alone),
    ("contended", library::contended),
    ("readers", library::readers),
    ("slots", library::slots),
    ("registers", library::registers),
    ("pool", servers::pool),
    ("conditions", servers::conditions),
    ("holder-death", holder_death::handles),
    ("python", python::peers),
    ("start", command::start),
    ("keeper", keeper::keeper),
    ("queue", queues::queue),
    ("several-slots", queues::several_slots),
    ("blocks", blocks::blocks),
    ("growth", growth::subcommands),
];

fn main() {
    let arguments: Vec<String> =
        std::env::args().skip(1).filter(|word| word != "--bench").collect();
    let [built, chosen @ ..] = &arguments[..] else {
        return println!("Run the benchmarks with scripts/bench.");
    };
    let scratch = tempfile::tempdir_in(Path::new("/dev/shm")).expect("a directory in /dev/shm");
    let built = PathBuf::from(built);
    let setting = Setting { binary: built.join("bin/anonlock"), built, scratch };
    let names: Vec<&str> = PARTS.iter().map(|part| part.0).collect();
    assert!(chosen.iter().all(|name| names.contains(&name.as_str())), "the parts are {names:?}");
    let started = Instant::now();
    for &(name, run) in PARTS {
        if chosen.is_empty() || chosen.iter().any(|word| word == name) {
            run(&setting);
        }
    }
    eprintln!("\nMeasured in {} s.", started.elapsed().as_secs());
}
