//! The lock file as an array of atomic words.

use std::io;
use std::ops::{Deref, Range};
use std::os::unix::fs::FileExt;
use std::sync::Arc;

use memmap2::{MmapOptions, MmapRaw};

use super::checked_file::CheckedFile;
use super::sigbus::Catcher;

/// The unit of shared memory. Other processes may change any word at any time.
pub type Word = std::sync::atomic::AtomicU64;

/// Memory as long as the file can ever become, so that growth needs no new mapping. To touch a
/// page beyond the end of the file is a SIGBUS: stay within [`Mapping::backed`].
#[derive(Clone)]
pub struct Mapping {
    /// The start of `region`, to be reached without following a pointer.
    start: Address,
    words: usize,
    region: Arc<Region>,
    file: Arc<CheckedFile>,
}

#[derive(Clone, Copy)]
struct Address(*mut Word);

// SAFETY: it points to atomics, and never changes.
unsafe impl Send for Address {}
// SAFETY: as above.
unsafe impl Sync for Address {}

struct Region {
    /// Before the memory, so that it is dropped first.
    catcher: Option<Catcher>,
    memory: MmapRaw,
}

/// One word of a mapping, which it keeps mapped: for a thread to sleep on.
pub struct SharedWord(Arc<Region>, usize);

impl Deref for SharedWord {
    type Target = Word;

    fn deref(&self) -> &Word {
        // SAFETY: as in `Mapping::words`, and `Mapping::share` has checked the index.
        unsafe { &*self.0.memory.as_ptr().cast::<Word>().add(self.1) }
    }
}

impl Mapping {
    /// The file has the first `backed` of those bytes.
    pub fn shared(
        file: &Arc<CheckedFile>,
        bytes: usize,
        backed: u64,
        catch_sigbus: bool,
    ) -> io::Result<Self> {
        let memory = MmapOptions::new().len(bytes).map_raw(&***file)?;
        let catcher = catch_sigbus.then(|| Catcher::new(memory.as_ptr(), bytes, backed as usize));
        Ok(Self::new(Region { catcher, memory }, file))
    }

    fn new(region: Region, file: &Arc<CheckedFile>) -> Self {
        let (start, words) = (Address(region.memory.as_mut_ptr().cast()), region.memory.len() / 8);
        Self { start, words, region: Arc::new(region), file: Arc::clone(file) }
    }

    pub fn share(&self, index: usize) -> SharedWord {
        assert!(index < self.words);
        SharedWord(Arc::clone(&self.region), index)
    }

    /// A private copy of `parts` of the file, with zeros elsewhere. It needs only read access, and
    /// nothing that happens to the file can fault it.
    pub fn copy(file: &Arc<CheckedFile>, bytes: usize, parts: &[Range<usize>]) -> io::Result<Self> {
        let mut memory = MmapOptions::new().len(bytes).no_reserve_swap().map_anon()?;
        for mut part in parts.iter().cloned() {
            while !part.is_empty() {
                match file.read_at(&mut memory[part.clone()], part.start as u64)? {
                    0 => break,
                    read => part.start += read,
                }
            }
        }
        Ok(Self::new(Region { catcher: None, memory: memory.into() }, file))
    }

    #[inline(always)]
    pub fn words(&self) -> &[Word] {
        // SAFETY: the memory is page-aligned and lives as long as `self`. Any bits are a valid
        // atomic, and atomics allow others to write at the same time.
        unsafe { std::slice::from_raw_parts(self.start.0, self.words) }
    }

    /// The first 4 KiB.
    #[inline(always)]
    pub fn first_page(&self) -> &[Word; 512] {
        // SAFETY: as in `words`, and no mapping is shorter than a page.
        unsafe { &*self.start.0.cast() }
    }

    /// The offset of the fault after which all of it became private zeros.
    pub fn fault(&self) -> Option<usize> {
        self.region.catcher.as_ref()?.fault()
    }

    /// The address of the byte at `offset`.
    pub fn address(&self, offset: usize) -> *mut u8 {
        self.start.0.cast::<u8>().wrapping_add(offset)
    }

    /// How many bytes the file has now.
    pub fn backed(&self) -> u64 {
        self.file.metadata().map_or(0, |metadata| metadata.len())
    }
}
