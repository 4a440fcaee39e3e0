//! Obtaining the lock, for `run` and for `hold`: the options, the wait, and what is said meanwhile.
//! Start reading at `Wait::obtain`, in `wait.rs`.

pub mod enclosing;
pub mod environment;
mod limits;
pub mod lock_args;
pub mod nesting;
pub mod own_output;
pub mod reasons;
pub mod signals;
mod stage;
mod wait;

pub use stage::Acquired;
pub use wait::Wait;
