//! `run` and `hold`.

mod carriers;
mod cut_short;
mod exclusion;
mod flock;
mod hold;
mod keys;
mod nesting;
mod own_output;
mod reasons;
mod reentrant;
mod run;
mod several;
mod signals;
mod time_limit;
mod tree;
mod watches;
