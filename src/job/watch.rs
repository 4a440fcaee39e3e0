//! Learning of a member's end the moment that it comes. A *watch* is a thread that waits in the kernel
//! for that member's proof of life to be unlocked, and then sends this process SIGURG.

use std::cell::LazyCell;
use std::fs::File;
use std::io;
use std::sync::{Arc, OnceLock};
use std::time::Instant;

use nix::sys::signal::{SIGURG, kill};
use nix::unistd::getpid;

use super::process_limit::process_limit;
use crate::file::LockFile;
use crate::file::liveness::{self, Health};
use crate::format::Id;
use crate::member::Member;
use crate::queue::Waiter;
use crate::sys::{Descriptors, PrivateFile, range_lock, thread};
use crate::wait::queued::Sleep;

/// Waiters further back in the queue than this start no watch, and poll instead.
const MOST_WATCHERS: usize = 1024;

/// The watches of one wait. Once this is dropped they send no signal.
pub struct Watches {
    file: Arc<LockFile>,
    /// How many threads the jobs of this lock may have between them. Nothing cancels a watch, so one
    /// on a member that stays lasts as long as our process.
    budget: LazyCell<usize>,
    /// Each watched member, and a cell that its thread sets: true if the member ended, false if the
    /// call failed.
    started: Vec<(Id, Arc<OnceLock<bool>>)>,
    head_since: Option<Instant>,
}

impl Watches {
    pub fn new(file: Arc<LockFile>) -> Self {
        // Threads count against the user's limit on processes. So we take none under a low limit,
        // and a small share of a high one.
        let budget = || MOST_WATCHERS.min((process_limit().saturating_sub(512) / 32) as usize);
        Self { file, budget: LazyCell::new(budget), started: Vec::new(), head_since: None }
    }

    /// The head watches the holders, and any other waiter the one just ahead of it. Returns whether
    /// all of those are watched, or `None` if one was dead, so that there is no need to sleep.
    pub fn watch_blockers(
        &mut self,
        member: &mut Member,
        me: Waiter,
        sleep: &Sleep,
    ) -> Option<bool> {
        let epoch = member.table().epoch;
        if sleep.position == 0 {
            let as_head = self.head_since.get_or_insert_with(Instant::now).elapsed();
            // Among thousands of members, a watch costs more than a short hold takes. Benchmark row:
            // "draining 10,000".
            let pays = member.table().used() <= MOST_WATCHERS || as_head >= sleep.time;
            // With n slots, each of n holders may have watched n others.
            let allowed = pays && (1..=self.budget.isqrt()).contains(&sleep.holders.len());
            return Some(allowed && sleep.holders.iter().all(|&id| self.watch(epoch, id)));
        }
        let allowed = sleep.position < MOST_WATCHERS && sleep.position < *self.budget;
        let ahead = allowed.then(|| member.queue().ahead_of(me).max_by_key(Waiter::rank)).flatten();
        match ahead.map(|ahead| (ahead.id, member.adopt_if_dead(ahead.id))) {
            Some((_, Health::Dead)) => None,
            Some((id, Health::Alive)) => Some(self.watch(epoch, id)),
            // A watch would end at once, again and again: an adopter's lock does not block it.
            Some((_, Health::BeingAdopted)) | None => Some(false),
        }
    }

    /// Returns false if no signal will come when `id` has gone.
    fn watch(&mut self, epoch: u64, id: Id) -> bool {
        self.started.retain(|(_, result)| result.get() != Some(&true));
        match self.started.iter().find(|(watched, _)| *watched == id) {
            Some((_, result)) => result.get() != Some(&false),
            None => self.started.len() < self.budget.isqrt() && self.start(epoch, id).is_ok(),
        }
    }

    fn start(&mut self, epoch: u64, id: Id) -> io::Result<()> {
        // Not one of the member's descriptions: its command will share those.
        let description = PrivateFile::open(Descriptors::Private, |flags| self.file.reopen(flags))?;
        let result = Arc::new(OnceLock::new());
        let while_waiting = Arc::downgrade(&result);
        // The thread must not touch the mapping, which may be gone by the time that it wakes.
        thread::spawn(move || {
            let ended = await_end(description.file(), epoch, id).is_ok();
            if let Some(result) = while_waiting.upgrade() {
                let _ = result.set(ended);
                let _ = kill(getpid(), SIGURG);
            }
        })?;
        self.started.push((id, result));
        Ok(())
    }
}

/// Blocks until `id` could be adopted. For an instant, `description` shares its bytes.
fn await_end(description: &File, epoch: u64, id: Id) -> io::Result<()> {
    let bytes = liveness::bytes(epoch, id, 2);
    while !range_lock::share_when_free(description, bytes.clone())? {}
    range_lock::release(description, bytes);
    Ok(())
}
