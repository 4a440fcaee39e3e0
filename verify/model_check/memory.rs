//! Plain memory that counts accesses, for running shipped code straight through.

use crate::algorithm::snapshot::Words;
use crate::algorithm::{CompareAndSwap, Registers};

/// The paper's triple: a value, its writer and a sequence number.
pub type Word = (Option<u8>, u8, u64);
/// A register that was never written.
pub const BLANK: Word = (None, 0, 0);

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Counts {
    pub loads: usize,
    pub stores: usize,
    pub swaps: usize,
}

/// The registers as one process uses them.
pub struct Memory<'a> {
    pub words: &'a mut [Word],
    pub sequence: u64,
    pub counts: Counts,
}

impl Memory<'_> {
    pub fn new(words: &mut [Word], sequence: u64) -> Memory<'_> {
        let counts = Counts::default();
        Memory { words, sequence, counts }
    }

    pub fn owned(&self, id: u8) -> usize {
        self.words.iter().filter(|word| word.0 == Some(id)).count()
    }
}

impl Words for Memory<'_> {
    type Id = u8;
    type Word = Word;

    fn size(&self) -> usize {
        self.words.len()
    }

    fn load(&mut self, x: usize) -> Word {
        self.counts.loads += 1;
        self.words[x]
    }

    fn store(&mut self, x: usize, word: Word) {
        self.counts.stores += 1;
        self.words[x] = word;
    }

    fn next_sequence(&mut self) -> u64 {
        self.sequence += 1;
        self.sequence
    }

    fn pack(value: Option<u8>, writer: u8, sequence: u64) -> Word {
        (value, writer, sequence)
    }

    fn value(word: Word) -> Option<u8> {
        word.0
    }
}

impl Registers for Memory<'_> {
    type Id = u8;

    fn size(&self) -> usize {
        self.words.len()
    }

    fn read(&mut self, x: usize) -> Option<u8> {
        self.load(x).0
    }

    fn write(&mut self, x: usize, value: Option<u8>) {
        self.store(x, (value, 0, 0));
    }
}

impl CompareAndSwap for Memory<'_> {
    fn compare_and_swap(&mut self, x: usize, old: Option<u8>, new: Option<u8>) -> bool {
        self.counts.swaps += 1;
        let found = self.words[x].0 == old;
        if found {
            self.words[x].0 = new;
        }
        found
    }
}
