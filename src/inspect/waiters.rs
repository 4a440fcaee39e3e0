//! What a waiter wants, and whom it is behind.

use std::fmt;

use super::jobs::details;
use super::members::{MemberInfo, State};
use super::snapshot::Snapshot;
use crate::format::Mode;

/// What a waiter has asked for.
#[allow(missing_docs, reason = "the names say it, and it is not API")]
pub enum Wants {
    Exclusive,
    Shared,
    Slots { slots: usize, of: usize },
}

impl Wants {
    /// `None` for a member that does not wait.
    pub fn of(member: &MemberInfo) -> Option<Self> {
        let slots = usize::from(details(member).note.slots.max(1));
        Some(match details(member).queued_for? {
            Mode::Exclusive => Self::Exclusive,
            Mode::Shared => Self::Shared,
            Mode::Slot(queued) => Self::Slots { slots, of: usize::from(queued) + slots - 1 },
        })
    }
}

impl fmt::Display for Wants {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Exclusive => f.write_str("exclusive"),
            Self::Shared => f.write_str("shared"),
            Self::Slots { slots, of } => write!(f, "{slots} of {of} slots"),
        }
    }
}

/// The exclusive holder, or the sharers.
pub fn holders(lock: &Snapshot) -> impl Iterator<Item = &MemberInfo> {
    lock.members.iter().take_while(|it| matches!(it.state, State::Holding | State::Sharing))
}

/// The ids of those whom the member at `index` waits for: the waiter just ahead, or else the holders. A
/// stopped waiter is in nobody's way.
pub fn behind(lock: &Snapshot, index: usize) -> Vec<usize> {
    if lock.members[index].state != State::Waiting {
        return Vec::new();
    }
    match lock.members[..index].iter().rfind(|it| it.state == State::Waiting && !it.stopped) {
        Some(ahead) => vec![ahead.id],
        None => holders(lock).map(|holder| holder.id).collect(),
    }
}
