//! The subcommands that only look at locks.

pub mod dump;
mod json;
pub mod list;
mod picture;
pub mod queue;
mod text;
