//! Those who wait for the data to change. A few threads watch the file by themselves, as handles
//! do. For all the rest, and for tasks, one thread watches with one member.

use std::io;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use super::mailbox::locked;
use super::roster::{Entry, Roster};
use super::stock::{Hold, Lease, Stock};
use super::worker::Worker;
use crate::queue::{Interest, LONGEST_SLEEP};

/// How many look at the data when no change was announced. One look finds a dead writer, and its
/// adoption wakes the rest. They take turns, for a writer may also die just before it announces.
const LOOKOUTS: usize = 32;

/// How many threads may watch by themselves, each with a member.
const LONERS: usize = 3;

/// The mark that sleepers last asked with.
#[derive(Default)]
struct Asking {
    /// `None` while the worker is not watching.
    interest: Option<Interest>,
    /// How many marks there have been. It is a sleeper's key in the roster.
    round: u64,
}

pub struct Sleepers {
    roster: Arc<Roster<u64>>,
    asking: Arc<Mutex<Asking>>,
    worker: Worker,
    loners: AtomicUsize,
}

impl Sleepers {
    pub fn new() -> Self {
        let (roster, worker) = (Roster::new(), Worker::default());
        Self { roster, asking: Arc::default(), worker, loners: 0.into() }
    }

    /// If there is room: ends an exclusive hold as untouched, and sleeps until it is time to look
    /// again. That is quicker than to be woken by the worker.
    pub fn sleep_alone(&self, lease: &mut Lease, timeout: Duration) -> bool {
        let room = self.loners.fetch_add(1, Relaxed) < LONERS;
        if room {
            let interest = lease.member().queue().ask_for_change();
            lease.release();
            lease.member().queue().await_change(interest, timeout);
        }
        self.loners.fetch_sub(1, Relaxed);
        room
    }

    /// Ends an exclusive hold as untouched. The entry is called when it is time to look again.
    pub fn join(&self, stock: &Arc<Stock>, hold: Hold) -> io::Result<Entry<u64>> {
        let interest = hold.lease().member().queue().ask_for_change();
        let mut asking = locked(&self.asking);
        if asking.interest.is_none() {
            let (roster, asking) = (Arc::clone(&self.roster), Arc::clone(&self.asking));
            let stock = Arc::clone(stock);
            self.worker.run(move || watch(&roster, &asking, &stock))?;
        }
        asking.round += u64::from(asking.interest.replace(interest) != Some(interest));
        Ok(self.roster.join(asking.round).0)
    }
}

fn watch(roster: &Roster<u64>, asking: &Mutex<Asking>, stock: &Arc<Stock>) {
    loop {
        let mut asking = locked(asking);
        let Some(interest) = asking.interest.filter(|_| !roster.is_empty()) else {
            return asking.interest = None;
        };
        let round = asking.round;
        drop(asking);
        // Their mark was replaced, so they have missed a change.
        roster.call_off(usize::MAX, |asked| asked < round);
        let most = if await_change(stock, interest) { usize::MAX } else { LOOKOUTS };
        roster.call_off(most, |asked| asked <= round);
    }
}

/// Without a member it is a timer. The sleepers meet the error themselves when they look.
fn await_change(stock: &Arc<Stock>, interest: Interest) -> bool {
    let Ok(lease) = stock.take() else {
        std::thread::sleep(LONGEST_SLEEP);
        return false;
    };
    lease.member().queue().await_change(interest, Duration::MAX)
}
