//! Futures that wait to be called, in an order. One that is dropped leaves the list.

use std::collections::BTreeMap;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicU64, AtomicUsize};
use std::sync::{Arc, Mutex};

use super::mailbox::{Mailbox, locked};

type Entries<K> = BTreeMap<(K, u64), Arc<Mailbox<()>>>;

/// Ordered by key, and then by arrival.
pub struct Roster<K> {
    entries: Mutex<Entries<K>>,
    tickets: AtomicU64,
    length: AtomicUsize,
}

pub struct Entry<K: Ord + Copy> {
    roster: Arc<Roster<K>>,
    place: (K, u64),
    pub call: Arc<Mailbox<()>>,
}

impl<K: Ord + Copy> Roster<K> {
    pub fn new() -> Arc<Self> {
        Arc::new(Self { entries: Mutex::default(), tickets: 0.into(), length: 0.into() })
    }

    #[inline(always)]
    pub fn is_empty(&self) -> bool {
        self.length.load(Relaxed) == 0
    }

    /// Also says whether the new entry is the first.
    pub fn join(self: &Arc<Self>, key: K) -> (Entry<K>, bool) {
        let call = Arc::new(Mailbox::new());
        self.change(|entries| {
            let place = (key, self.tickets.fetch_add(1, Relaxed));
            entries.insert(place, Arc::clone(&call));
            let first = entries.keys().next() == Some(&place);
            (Entry { roster: Arc::clone(self), place, call }, first)
        })
    }

    pub fn first(&self) -> Option<K> {
        locked(&self.entries).keys().next().map(|&(key, _)| key)
    }

    /// Calls the first, and leaves it on the list.
    pub fn call_first(&self) {
        let first = locked(&self.entries).values().next().cloned();
        first.inspect(|call| call.send(()));
    }

    /// Takes up to `most` off the front while their key is `due`, and calls them.
    pub fn call_off(&self, most: usize, due: impl Fn(K) -> bool) {
        let called: Vec<_> = self.change(|entries| {
            let next = || Some(entries.first_entry().filter(|it| due(it.key().0))?.remove());
            std::iter::from_fn(next).take(most).collect()
        });
        called.iter().for_each(|call| call.send(()));
    }

    fn change<R>(&self, work: impl FnOnce(&mut Entries<K>) -> R) -> R {
        let mut entries = locked(&self.entries);
        let result = work(&mut entries);
        self.length.store(entries.len(), Relaxed);
        result
    }
}

impl<K: Ord + Copy> Drop for Entry<K> {
    fn drop(&mut self) {
        self.roster.change(|entries| entries.remove(&self.place));
    }
}
