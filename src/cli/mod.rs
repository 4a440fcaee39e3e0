//! All that the `anonlock` command needs beyond the API. It may change in any release.

pub use crate::file::path::create;
pub use crate::file::{
    Arguments, Label, Location, NamedLock, line_break_at_end, named_locks, search,
};
pub use crate::format::layout::MAX_MEMBERS;
pub use crate::format::record::{JobNote, escape};
pub use crate::format::{Ending, Mode};
pub use crate::inspect::file_users::FileUsers;
pub use crate::inspect::jobs::{details, inspect};
pub use crate::inspect::json::as_text;
pub use crate::inspect::members::user_of;
pub use crate::inspect::outstanding::Outstanding;
pub use crate::inspect::process_scan::ProcessScan;
pub use crate::inspect::waiters::{Wants, behind, holders};
pub use crate::job::*;
pub use crate::member::{Grant, Outcome};
pub use crate::sys::process::{self, Process};
pub use crate::wait::deadline::{Deadline, GRACE};
pub use crate::wait::queued::Sleep;
