//! A hold that forked children share.

use std::fmt;
use std::fs::File;

/// A hold that survives `fork` and `daemon(3)`, from [`Guard::carry`](crate::Guard::carry).
///
/// It lasts until every process that has a copy has dropped it, has ended, or has called `exec`.
/// Its end never counts as a death. It is kept by open descriptors, so a daemon that closes all
/// its descriptors gives it up.
#[must_use = "the lock is released at once if this is not kept"]
pub struct Carried {
    pub(crate) _descriptions: Vec<File>,
    pub(crate) owner_died: bool,
    pub(crate) slot: Option<usize>,
}

impl Carried {
    /// Like [`Guard::owner_died`](crate::Guard::owner_died). A carried hold does not clear it.
    pub fn owner_died(&self) -> bool {
        self.owner_died
    }

    /// Like [`Guard::slot`](crate::Guard::slot).
    pub fn slot(&self) -> Option<usize> {
        self.slot
    }
}

impl fmt::Debug for Carried {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut fields = f.debug_struct("Carried");
        fields.field("owner_died", &self.owner_died).field("slot", &self.slot).finish()
    }
}
