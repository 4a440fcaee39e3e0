//! What `anonlock run` needs beyond the API: a hold that a child process can carry.
//!
//! This module belongs to the command. It is not part of the API, and may change in any release.

use std::os::fd::{AsFd, BorrowedFd, RawFd};
use std::os::unix::ffi::OsStrExt;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::time::Duration;

use crate::attach::attach;
use crate::error::Result;
use crate::file::life::Vital;
use crate::file::{LockFile, Request, Watches};
use crate::format::layout::{self, SINCE, TOKEN};
use crate::format::{Front, Id, Table, timestamp};
use crate::inspect::{self, MemberInfo, State};
use crate::member::{Member, sharers};
use crate::options::Options;
use crate::queue::Order;
use crate::sys;
use crate::wait::{self, Arrivals};

pub use crate::file::{KEEPER, Place, Trace};
pub use crate::format::layout::MAX_MEMBERS;
pub use crate::format::record::escape;
pub use crate::format::{Ending, Mode};
pub use crate::member::{Grant, Outcome};
pub use crate::remains::Remains;
pub use crate::sys::process::Process;
pub use crate::wait::GRACE;

/// Scripts use the low descriptors as they please: `exec 3>log` would close ours.
const FIRST_INHERITED: RawFd = 32;

/// Asked before each sleep how long that may last, with a way to list the holders. With zero the
/// wait goes on as a try, and with `None` it ends at once.
pub type Patience<'a> = &'a mut dyn FnMut(&dyn Fn() -> Vec<MemberInfo>) -> Option<Duration>;

/// A job can spare threads to learn of deaths, and so needs hardly any timer.
struct Watchful<'a> {
    patience: Patience<'a>,
    watches: Watches,
}

impl wait::Patience for Watchful<'_> {
    fn left(&mut self, table: &Table) -> Option<Duration> {
        (self.patience)(&|| holders(table))
    }

    fn watches(&self) -> bool {
        true
    }

    fn watch(&mut self, id: Id) -> bool {
        self.watches.watch(id)
    }
}

/// Ends the sleep that a job is about to begin. A signal handler may ring it.
pub struct Bell<'a> {
    front: Front<'a>,
    word: &'a AtomicU64,
}

impl Bell<'_> {
    pub fn ring(&self) {
        if self.front.intact() {
            self.word.fetch_or(1, SeqCst);
        }
    }
}

/// Tells a command's descendants which hold they run under. A member's number alone would not do,
/// for it is reused.
#[derive(Clone, Copy, Debug)]
pub struct Receipt {
    /// See [`fingerprint`].
    pub place: u64,
    pub member: u16,
    pub token: u64,
    /// Its pid. The first release left that out.
    pub wrapper: Option<u32>,
}

/// A hash of the lock's path, which outlasts the file itself.
pub fn fingerprint(place: &Place) -> u64 {
    let path = std::path::absolute(&place.path).unwrap_or_default();
    layout::fnv1a(path.as_os_str().as_bytes())
}

/// A member that takes strict turns. Dropping it unlocks its descriptors for all who share them.
pub struct Job {
    member: Member,
    file: Arc<LockFile>,
}

impl Job {
    /// `patience` is how long to wait for a process that is setting the file up.
    pub fn attach(
        place: &Place,
        options: &Options,
        label: &[u8],
        patience: Duration,
    ) -> Result<Self> {
        let request =
            Request { label: Some(label.to_vec()), floor: FIRST_INHERITED, ..options.request() };
        let (file, mut member) = attach(&|| request.open_file(place), &request, patience)?;
        member.untrack();
        Ok(Self { member, file })
    }

    pub fn try_lock(&mut self, mode: Mode) -> Outcome {
        Arrivals::new(Order::Fifo).try_now(&mut self.member, mode)
    }

    /// The outcome is also `Lost` if, while we waited, another file of this name came into use.
    /// Unless it is granted, the job has no mark on the name, and must not lock again.
    ///
    /// Another thread calls `wake` when a member that we wait for has gone, perhaps long after we have
    /// returned. It must end our sleep even if the file was cut, so it takes a signal.
    pub fn lock(&mut self, mode: Mode, patience: Patience, wake: fn()) -> Outcome {
        let (member, mut arrivals) = (&mut self.member, Arrivals::new(Order::Fifo));
        match arrivals.attempt(member, mode) {
            Outcome::Busy => {}
            outcome => return outcome,
        }
        // Each `close` of the directory walks all its marks, so a long queue would slow every job.
        member.life().lift_marks();
        let watches = Watches::new(Arc::clone(&self.file), member.table().epoch, wake);
        match arrivals.wait(member, mode, &mut Watchful { patience, watches }) {
            Outcome::Granted(_) if !member.life().place_marks().unwrap_or(false) => {
                member.release(Ending::Untouched);
                Outcome::Lost
            }
            outcome => outcome,
        }
    }

    /// After [`Outcome::Lost`]: fails if the cause is a full disk, so that to try again is no use.
    pub fn check_space(&self) -> Result<()> {
        self.file.out_of_space(self.member.table(), false).map_or(Ok(()), Err)
    }

    pub fn holders(&self) -> Vec<MemberInfo> {
        holders(self.member.table())
    }

    pub fn bell(&self) -> Bell<'_> {
        Bell {
            front: self.member.table().front(),
            word: self.member.queue().bell(self.member.id()),
        }
    }

    /// What the command inherits. The first carries our locks on the file itself.
    ///
    /// The mapped one carries none, but to close it walks every member's lock. At `exec` it would
    /// have to wait for the last job, which is closing its own just then.
    pub fn descriptors(&self) -> impl Iterator<Item = BorrowedFd<'_>> {
        self.member.life().descriptions().chain([&**self.file.file]).map(AsFd::as_fd)
    }

    /// Notes the time of the hold that we were just granted, and makes its receipt.
    pub fn receipt(&self) -> Result<Receipt> {
        let (table, id) = (self.member.table(), self.member.id());
        let token = sys::random_word().map_err(self.file.place.cannot("get random bytes"))?;
        if table.intact() {
            table.record(id)[SINCE].store(timestamp(), Relaxed);
            table.record(id)[TOKEN].store(token, Relaxed);
        }
        let (place, wrapper) = (fingerprint(&self.file.place), Some(std::process::id()));
        Ok(Receipt { place, member: id.index() as u16, token, wrapper })
    }

    /// If the receipt's hold is on this lock and still lasts: whether it is exclusive, and what
    /// its holder was told.
    pub fn outer_hold(&self, receipt: Receipt) -> Option<(bool, Grant)> {
        let member = &self.member;
        let id = Id::from_index(usize::from(receipt.member));
        let (exclusive, slot) = if member.hold().holder() == Some(id) {
            (true, None)
        } else {
            (false, sharers::list(member.table()).find(|&(sharer, _)| sharer == id)?.1)
        };
        // A hold that has no receipt has a token of 0.
        let lasts = receipt.token != 0
            && id.index() < member.table().used()
            && member.life().probe(id) == Vital::Alive
            && member.table().record(id)[TOKEN].load(Relaxed) == receipt.token;
        lasts.then_some((exclusive, Grant { owner_died: member.hold().owner_died(), slot }))
    }

    /// From now on, to die in an exclusive hold is to leave work unfinished.
    pub fn begin(&self) {
        self.member.begin();
    }

    pub fn release(&mut self, ending: Ending) {
        self.member.release(ending);
    }

    /// Leaves the hold to the descriptors. If the job has `finished`, its end is not a death.
    pub fn hand_on(self, finished: bool) -> Remains {
        Remains::new(self.member, self.file, finished)
    }
}

fn holders(table: &Table) -> Vec<MemberInfo> {
    inspect::members(table, |state| matches!(state, State::Holding | State::Sharing), |_| true)
}
