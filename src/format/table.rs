//! The words of a lock file by name, within the bounds of the file.

use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::{Acquire, Relaxed};
use std::time::{SystemTime, UNIX_EPOCH};

use super::id::Id;
use super::layout::{self, Data, EPOCH_COPY, Layout, MAGIC, USED};
use super::shape::Shape;
use super::status::Status;
use crate::sys::{Mapping, Word};

pub struct Table {
    pub mapping: Mapping,
    pub layout: Layout,
    /// The random value that was drawn when the first of the present members attached.
    pub epoch: u64,
    /// How many members the file had room for when we last looked.
    capacity: AtomicUsize,
}

impl Table {
    pub fn new(mapping: Mapping, layout: Layout, epoch: u64, file_bytes: u64) -> Self {
        let capacity = AtomicUsize::new(layout.capacity(file_bytes));
        Self { mapping, layout, epoch, capacity }
    }

    /// The same words, for somebody who is not a member. It keeps them mapped.
    #[cfg(not(loom))]
    pub fn share(&self) -> Self {
        Self::new(self.mapping.clone(), self.layout, self.epoch, 0)
    }

    #[inline(always)]
    pub fn word(&self, index: usize) -> &Word {
        &self.mapping.words()[index]
    }

    #[inline(always)]
    pub fn first_page(&self) -> FirstPage<'_> {
        self.first_page_as(self.shape())
    }

    /// The masks change nothing. They show the compiler that no position needs a bounds check.
    #[inline(always)]
    pub fn shape(&self) -> Shape {
        let Shape { algorithm, contenders, registers } = self.layout.shape;
        Shape { algorithm, contenders: contenders & 0x7f, registers: registers & 0xff }
    }

    /// `shape` is the file's own. Given as a constant, it makes every position one.
    #[inline(always)]
    pub fn first_page_as(&self, shape: Shape) -> FirstPage<'_> {
        let layout = Layout { shape, data: Data::NONE };
        FirstPage { words: self.mapping.first_page(), layout, epoch: self.epoch }
    }

    pub fn seats(&self) -> &[Word] {
        self.first_page().seats()
    }

    pub fn registers(&self) -> &[Word] {
        self.first_page().registers()
    }

    pub fn intact(&self) -> bool {
        self.first_page().intact()
    }

    /// Whether the members' records are intact as well. Any truncation among them cuts the last one.
    pub fn records_intact(&self) -> bool {
        let last_is_ours = |used: usize| -> bool {
            used == 0
                || self.has_room_for(used)
                    && self.record(Id::from_index(used - 1))[EPOCH_COPY].load(Relaxed) == self.epoch
        };
        self.intact() && last_is_ours(self.word(USED).load(Acquire) as usize)
    }

    pub fn has_room_for(&self, members: usize) -> bool {
        if members > self.capacity.load(Relaxed) {
            self.capacity.store(self.layout.capacity(self.mapping.backed()), Relaxed);
        }
        members <= self.capacity.load(Relaxed)
    }

    /// No record from this one on has been used in this epoch.
    pub fn used(&self) -> usize {
        // Acquire: pairs with the release by which a new member publishes its record.
        let used = self.word(USED).load(Acquire) as usize;
        if self.has_room_for(used) { used } else { self.capacity.load(Relaxed) }
    }

    /// For an id that was read from the file, check [`Table::has_room_for`] first.
    pub fn status(&self, id: Id) -> &Word {
        self.word(self.layout.status(id.index()))
    }

    /// For an id that was read from the file, check [`Table::has_room_for`] first.
    pub fn record(&self, id: Id) -> &[Word] {
        &self.mapping.words()[self.layout.record(id.index())]
    }

    pub fn statuses(&self) -> impl Iterator<Item = (Id, Status)> {
        let used = self.used();
        let chunks = layout::chunks().take_while(move |members| members.start < used);
        chunks.flat_map(move |members| {
            let words = &self.mapping.words()[self.layout.chunk(members.start)..];
            // Acquire: pairs with the release by which a sharer ends its hold.
            (members.start..members.end.min(used))
                .zip(words)
                .map(|(index, word)| (Id::from_index(index), Status::from_word(word.load(Acquire))))
        })
    }
}

/// The first 4 KiB: all that an uncontended lock and unlock touches. It is a value, so
/// that it stays in the processor's registers across atomic operations.
#[derive(Clone, Copy)]
pub struct FirstPage<'a> {
    pub words: &'a [Word; 512],
    pub layout: Layout,
    epoch: u64,
}

impl<'a> FirstPage<'a> {
    #[inline(always)]
    pub fn seats(self) -> &'a [Word] {
        &self.words[self.layout.seats()]
    }

    /// The registers in physical order. The algorithms never see them this way.
    #[inline(always)]
    pub fn registers(self) -> &'a [Word] {
        &self.words[self.layout.registers()]
    }

    /// The cheaper half of [`FirstPage::intact`], which is enough to check before a write.
    #[inline(always)]
    pub fn same_epoch(self) -> bool {
        self.words[self.layout.epoch()].load(Relaxed) == self.epoch
    }

    /// Whether the registers are still those that we attached to. `echo > file` zeroes them with
    /// no signal, and zeroed registers look free.
    #[inline(always)]
    pub fn intact(self) -> bool {
        self.words[0].load(Relaxed) == u64::from_ne_bytes(MAGIC) && self.same_epoch()
    }
}

/// The time as the file stores it: microseconds since 1970. Unlike the monotonic clock, this one
/// is the same in every namespace. It serves displays and hints, never exclusion.
pub fn timestamp() -> u64 {
    SystemTime::now().duration_since(UNIX_EPOCH).map_or(0, |time| time.as_micros() as u64)
}
