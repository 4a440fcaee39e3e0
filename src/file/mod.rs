//! The lock file: finding, creating, validating, growing and marking it, and the kernel locks on it
//! that prove a member alive.

pub mod carriers;
mod checks;
pub mod life;
mod lock_file;
mod name_mark;
mod path;
mod place;
mod request;
mod set_up;
pub mod tag;
mod watch;

pub use lock_file::LockFile;
pub use path::Access;

pub use place::{Place, names};
pub use request::Request;
pub use set_up::set_up;
pub use watch::Watches;
