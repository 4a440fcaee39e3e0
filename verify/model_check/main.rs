//! A model checker for the shipped `src/algorithm`. `docs/internals/verification.md` says what it covers.
//!
//! ```text
//! cargo run --release --example model_check -- --algorithm rw --contenders 2 --registers 4
//! ```
//!
//! To read it, start with `replay` (one access at a time) and `process` (how the lock calls the
//! algorithms). The exhaustive check is then `table`, `state`, `search` and `progress`; `world` runs
//! single executions for `schedules`, `lock_step` and `counterexample`. `linearizability` and `cost`
//! stand apart, on `memory`.
//!
//! What the model lets processes do:
//!
//! - A process may stay out for ever, or walk away when a round tells it to wait. In a fair cycle
//!   all others keep moving, and the dead are adopted in the end.
//! - Seats (`--processes`): only the seated run rounds. In `rmw` each acquisition may begin with a
//!   first attempt. A resignation outlasts the seat and the acquisition.
//! - Giving up (`--give-ups`) can happen between any two rounds.
//! - A crash (`--crashes`) can happen at any step. An adopter withdraws that identity through its
//!   own permutation, and may crash too. A new process may then take the identity.
//! - A snapshot in `rw` is one atomic step, or fails while somebody writes. The double scan behind
//!   it is checked apart, against every interleaving of up to six writes: by two writers on two
//!   registers, and by one on three.
//!
//! The search merges process states that have the same future, and system states that differ only
//! in how the registers are numbered.

#[path = "../../src/algorithm/mod.rs"]
mod algorithm;

mod cost;
mod counterexample;
mod linearizability;
mod lock_step;
mod memory;
mod process;
mod progress;
mod replay;
mod report;
mod schedules;
mod search;
mod state;
mod table;
#[cfg(test)]
mod tests;
mod world;

use std::ops::RangeInclusive;
use std::process::ExitCode;

use clap::builder::RangedU64ValueParser;
use clap::{Arg, Command, arg};

use algorithm::size::in_m;
use process::{Algorithm, Model};

const EXIT_CUT_SHORT: u8 = 3;

fn command() -> Command {
    const MANY: u64 = 500_000_000;
    let number = |arg: Arg, range: RangeInclusive<u64>| {
        arg.value_parser(RangedU64ValueParser::<usize>::new().range(range))
    };
    Command::new("model_check")
        .about("Checks mutual exclusion and deadlock-freedom of anonlock's algorithms")
        .after_help("Exit status: 0 nothing found, 1 a counterexample, 2 usage, 3 cut short.")
        .args([
            arg!(--algorithm <NAME> "The algorithm")
                .value_parser(["rmw", "rw"])
                .default_value("rmw"),
            number(arg!(--contenders <N> "Processes, or seats"), 2..=64).default_value("2"),
            number(arg!(--processes <P> "P processes on N seats, with first attempts"), 2..=64)
                .conflicts_with("instead"),
            number(arg!(--registers <M> "Registers, valid or not"), 1..=255).default_value("3"),
            arg!(--"give-ups" "A process may give up between any two rounds"),
            arg!(--crashes "A process may crash at any step, and is then adopted"),
            number(arg!(--samples <K> "Search K sets of permutations"), 1..=MANY),
            number(arg!(--schedules <K> "Run K random schedules"), 1..=MANY)
                .conflicts_with("samples"),
            number(arg!(--seed <SEED> "For samples and schedules"), 0..=MANY).default_value("1"),
            number(arg!(--"max-states" <K> "Cut a search short here"), 1..=MANY)
                .default_value("40000000"),
            arg!(--"lock-step" "Instead, run the ring of the paper's lower bound").group("instead"),
            number(arg!(--snapshot <K> "Instead, scan against K writes"), 0..=16).group("instead"),
            arg!(--cost "Instead, count the accesses of an uncontended lock").group("instead"),
        ])
}

fn main() -> ExitCode {
    let args = command().get_matches();
    let number = |name: &str| args.get_one::<usize>(name).copied();
    let given = |name: &str| number(name).expect("a default");
    let model = Model {
        algorithm: match args.get_one::<String>("algorithm").map(String::as_str) {
            Some("rw") => Algorithm::Rw,
            _ => Algorithm::Rmw,
        },
        n: number("processes").unwrap_or(given("contenders")),
        seats: number("processes").and(number("contenders")),
        m: given("registers"),
        give_ups: args.get_flag("give-ups"),
        crashes: args.get_flag("crashes"),
    };
    if args.get_flag("cost") {
        println!("{}", cost::table());
        return ExitCode::SUCCESS;
    }
    if args.get_flag("lock-step") {
        return show_ring(&model);
    }
    if let Some(writes) = number("snapshot") {
        return show_snapshot(&model, writes);
    }

    let Model { n, m, .. } = model;
    let contenders = given("contenders");
    let side = if in_m(contenders, m) { "in" } else { "not in" };
    eprintln!("{m} is {side} M({contenders}); checking");
    let seed = given("seed") as u64;
    let report = if number("schedules").is_some() || !state::fits(&model) {
        schedules::check(&model, number("schedules").unwrap_or(1000), seed)
    } else {
        // Sample where there are too many permutations. The first one only names the registers.
        let permutations = (1..=m).product::<usize>().pow(n as u32 - 1);
        let samples = number("samples").or((permutations > 200).then_some(2));
        search::check(&model, samples, seed, given("max-states"))
    };
    if let Some(found) = report.counterexample() {
        println!("{}\n", found.show(&model));
    }
    println!("{report}");
    match report.counterexample() {
        Some(_) => ExitCode::FAILURE,
        None if report.cut_short => ExitCode::from(EXIT_CUT_SHORT),
        None => ExitCode::SUCCESS,
    }
}

fn show_ring(model: &Model) -> ExitCode {
    let (line, code) = match lock_step::on_the_ring(model) {
        lock_step::Outcome::Winner => ("a process enters", ExitCode::SUCCESS),
        lock_step::Outcome::Symmetric => ("symmetry is never broken", ExitCode::FAILURE),
        lock_step::Outcome::Stuck => ("symmetry breaks, yet nobody enters", ExitCode::FAILURE),
    };
    println!("lock step: {line}");
    code
}

fn show_snapshot(model: &Model, writes: usize) -> ExitCode {
    match linearizability::check(model.n as u8 - 1, model.m, writes) {
        Ok(tally) => {
            println!("linearizability holds: {tally}");
            ExitCode::SUCCESS
        }
        Err(counterexample) => {
            println!("{counterexample}\n\nlinearizability fails");
            ExitCode::FAILURE
        }
    }
}
