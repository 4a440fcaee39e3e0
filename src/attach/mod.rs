//! Becoming a member of an open lock file, and becoming one again after a fork or a truncation.

mod attacher;
pub mod join;
mod set_up;

pub use attacher::Attacher;
