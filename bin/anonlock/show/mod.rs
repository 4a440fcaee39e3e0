//! The subcommands that only look at locks.

pub mod dump;
pub mod list;
mod picture;
mod text;
