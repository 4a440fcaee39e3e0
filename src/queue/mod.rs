//! Whose turn it is, and who is woken. The queue advises: exclusion holds without it.

mod change;
mod line;
mod order;

pub use change::{Interest, LONGEST_SLEEP};
pub use line::{CLOSED, QUEUED, Queue, Waiter};
pub use order::Order;
