//! The words of a lock file by name, within the bounds of the file.

use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::{Acquire, Relaxed};
use std::time::{SystemTime, UNIX_EPOCH};

use super::id::Id;
use super::layout::{self, Data, EPOCH_COPY, Layout, MAGIC, MemberLayout, USED};
use super::shape::Shape;
use super::status::Status;
use crate::sys::{Mapping, Word};

pub struct Table {
    pub mapping: Mapping,
    pub layout: Layout,
    pub members: MemberLayout,
    /// The random value that was drawn when the first of the present members attached.
    pub epoch: u64,
    /// How many members the file had room for when we last looked.
    capacity: AtomicUsize,
}

impl Table {
    pub fn new(mapping: Mapping, layout: Layout, epoch: u64, file_bytes: u64) -> Self {
        let capacity = AtomicUsize::new(layout.capacity(file_bytes));
        Self { mapping, layout, members: layout.members(), epoch, capacity }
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
        self.intact() && self.last_record_intact()
    }

    /// The half of [`Table::records_intact`] that [`FirstPage::intact`] leaves out.
    #[inline(always)]
    pub fn last_record_intact(&self) -> bool {
        let used = self.mapping.first_page()[USED].load(Acquire) as usize;
        used == 0
            || self.has_room_for(used)
                && self.word(self.members.record(used - 1).start + EPOCH_COPY).load(Relaxed)
                    == self.epoch
    }

    #[inline(always)]
    pub fn has_room_for(&self, members: usize) -> bool {
        members <= self.capacity.load(Relaxed) || members <= self.measure_capacity()
    }

    #[cold]
    fn measure_capacity(&self) -> usize {
        let capacity = self.layout.capacity(self.mapping.backed());
        self.capacity.store(capacity, Relaxed);
        capacity
    }

    /// No record from this one on has been used in this epoch.
    #[inline]
    pub fn used(&self) -> usize {
        // Acquire: pairs with the release by which a new member publishes its record.
        let used = self.mapping.first_page()[USED].load(Acquire) as usize;
        if self.has_room_for(used) { used } else { self.capacity.load(Relaxed) }
    }

    /// For an id that was read from the file, check [`Table::has_room_for`] first.
    pub fn status(&self, id: Id) -> &Word {
        self.word(self.members.status(id.index()))
    }

    /// For an id that was read from the file, check [`Table::has_room_for`] first.
    pub fn record(&self, id: Id) -> &[Word] {
        &self.mapping.words()[self.members.record(id.index())]
    }

    /// The status words that are in use, in order, chunk by chunk.
    #[inline(always)]
    pub fn status_chunks(&self) -> impl Iterator<Item = &[Word]> {
        let used = self.used();
        layout::chunks().take_while(move |members| members.start < used).map(move |members| {
            let start = self.members.chunk(members.start);
            &self.mapping.words()[start..start + members.end.min(used) - members.start]
        })
    }

    pub fn statuses(&self) -> impl Iterator<Item = (Id, Status)> {
        let words = self.status_chunks().flatten().enumerate();
        words.map(|(index, word)| (Id::from_index(index), Status::read(word)))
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
