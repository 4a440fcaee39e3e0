//! What to do when an attempt fails: spin a little, and then take a turn in the queue.
//!
//! There is one way to wait. A try is a wait whose time is already up.

mod arrival;
mod patience;
mod roll_call;
mod spin;
mod turn;

pub use arrival::Arrivals;
pub use patience::{Deadline, Patience};
pub use turn::GRACE;
