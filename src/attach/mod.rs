//! Becoming a member of an open lock file, and becoming one again after a fork or a truncation.

mod attacher;
mod join;
mod set_up;

pub use attacher::Attacher;
#[cfg(feature = "cli")]
pub use join::add_companion;
pub use join::attach;
