//! The lock file: finding, creating, validating, growing and marking it, and the kernel locks on it
//! that prove a member alive.

pub mod life;
mod lock_file;
mod name_mark;
mod place;
mod request;
mod set_up;

pub use lock_file::{Access, LockFile};
pub use name_mark::NameMark;
pub use place::{Place, names};
pub use request::Request;
pub use set_up::set_up;
