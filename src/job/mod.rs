//! What `run` and `hold` need beyond the API: a hold that other processes can carry.
//!
//! These are mechanisms. How long to wait, what to refuse and what to say is decided by the command,
//! in `bin/anonlock`.

mod alarm;
mod block;
mod descriptor_locks;
mod inherited_hold;
mod interrupt;
mod lock_order;
mod process_limit;
mod receipt;
mod request;
mod slots;
mod tag;
mod watch;

pub use alarm::Alarm;
pub use block::Block;
pub use inherited_hold::InheritedHold;
pub use interrupt::interrupt_sleep;
pub use lock_order::{Ranked, lock_order};
pub use receipt::Receipt;
pub use request::{Job, RecordedHold};
pub use tag::HoldKind;
