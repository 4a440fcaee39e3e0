//! What `dump`, `list` and `wait` need beyond the API. This module is not part of the API, and may
//! change in any release.

use crate::error::Result;
use crate::file::{Location, ProcessScan};
use crate::inspect::{self, Snapshot};

pub use crate::file::search;
pub use crate::file::unfinished::Unfinished;

/// Inspects any number of locks, and reads `/proc` once for all of them.
#[derive(Default)]
pub struct Inspector(ProcessScan);

impl Inspector {
    /// Like [`inspect`](crate::inspect()).
    pub fn inspect(&self, location: &Location) -> Result<Snapshot> {
        inspect::read(location, &self.0)
    }
}
