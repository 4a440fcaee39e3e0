//! The lock file: finding, creating, validating, growing and marking it, and the kernel locks on it
//! that prove a member alive.

pub mod appended;
mod checks;
mod label;
pub mod liveness;
mod location;
mod lock_file;
pub mod name_mark;
mod open_request;
pub mod path;
pub mod path_mark;
mod retry;
mod search;
mod trust;

pub use checks::check_file_system;
pub use label::{Arguments, Label};
#[cfg(feature = "cli")]
pub use location::line_break_at_end;
pub use location::{Location, names};
#[cfg(feature = "cli")]
pub use location::{NamedLock, named_locks};
pub use lock_file::{LockFile, decode_header};
pub use open_request::OpenRequest;
pub use retry::until_ready;
pub use search::{search, starts_as_lock};
