//! `run` and `hold`.

mod appended;
mod background;
mod carriers;
mod cut_short;
mod exclusion;
mod flock;
mod hold;
mod job_log;
mod keys;
mod nesting;
mod own_output;
mod predecessor;
mod reasons;
mod reentrant;
mod run;
mod secrets;
mod several;
mod signals;
mod slots;
mod stop;
mod time_limit;
pub mod tree;
mod urgent;
mod watches;
mod work;
