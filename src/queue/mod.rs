//! Whose turn it is, and who is woken. The queue only advises: exclusion holds without it.

mod change;
mod order;
mod tickets;

pub use change::ChangeRequest;
pub use order::Order;
#[cfg(any(feature = "cli", loom))]
pub use tickets::LAST_URGENT_TICKET;
pub use tickets::{NO_BARGING, QUEUED, Queue, Waiter};
