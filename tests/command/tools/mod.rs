//! The other subcommands, the help, and the answers to bad input.

mod completions;
mod dump;
mod help;
mod list;
mod mode;
mod obstacles;
mod prune;
mod refusals;
mod remedies;
mod stress;
mod typed;
mod wait;
