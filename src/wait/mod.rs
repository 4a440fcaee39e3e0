//! What to do when an attempt fails: spin a little, and then wait in the queue. `queue/` has the
//! shared tickets and futexes, and this folder one waiter's policy for using them.
//!
//! A wait is a series of steps. None of them sleeps: each ends the wait, or says how long to sleep
//! before the next. So a thread, an async task and a job run the same steps, and each sleeps in its
//! own way. A try is a wait whose time is already up. `docs/internals/architecture.md` has the diagram.

mod acquirer;
pub mod deadline;
pub mod queued;
mod spin;
mod unresponsive;

pub use acquirer::Acquirer;
pub use deadline::{Deadline, TIME_TO_RESPOND};
