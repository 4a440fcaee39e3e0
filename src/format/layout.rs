//! Format 1: the header, and where each word lies. `docs/internals/format.md` has the picture.

use std::fmt;
use std::ops::Range;

use super::shape::{Algorithm, Shape};

pub const FORMAT: u32 = 1;
pub const MAGIC: [u8; 8] = *b"\x7fANONLCK";
pub const HEADER_BYTES: usize = 64;

/// How many handles may be attached at once.
pub const MAX_MEMBERS: usize = 16_384;
pub const MAX_DATA_BYTES: usize = 1 << 30;
/// A mapping is aligned to a page, and no page is smaller than this.
pub const MAX_DATA_ALIGN: usize = 4096;

// Indexes of the words after the header. With the default shape, these, the seats, the registers
// and the epoch fill two cache lines.
pub const HOLD: usize = 8;
pub const SHARED: usize = 9;
pub const QUEUE: usize = 10;
pub const WAKE_REQUESTS: usize = 11;
pub const HEARTBEAT: usize = 12;
pub const USED: usize = 13;
const SEATS: usize = 14;

// Indexes of the words of a member's record. Its permutation follows the label.
pub const FUTEX: usize = 0;
pub const PID: usize = 1;
pub const SINCE: usize = 2;
pub const TOKEN: usize = 3;
pub const SEQUENCE: usize = 4;
pub const EPOCH_COPY: usize = 5;
pub const LABEL: Range<usize> = 6..38;

/// The member table grows by doubling, from this size.
pub const FIRST_CHUNK: usize = 16;

/// Why a header was refused.
#[derive(Debug, PartialEq, Eq)]
pub enum BadHeader {
    Foreign,
    Newer(u32),
    Damaged,
}

/// The size and alignment of the value that a `Mutex` keeps in the file.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Data {
    pub size: usize,
    pub align: usize,
}

impl Data {
    pub const NONE: Self = Self { size: 0, align: 1 };

    pub fn within_limits(self) -> bool {
        self.size <= MAX_DATA_BYTES && self.align <= MAX_DATA_ALIGN && self.align.is_power_of_two()
    }
}

impl fmt::Display for Data {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "data of size {} and alignment {}", self.size, self.align)
    }
}

/// What the header says. Every position in the file follows from it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Layout {
    pub shape: Shape,
    pub data: Data,
}

impl Layout {
    pub fn encode(&self) -> [u8; HEADER_BYTES] {
        let algorithm = match self.shape.algorithm {
            Algorithm::Rw => 1,
            Algorithm::Rmw => 2,
        };
        let Shape { contenders, registers, .. } = self.shape;
        let fields =
            [FORMAT as usize, algorithm, contenders, registers, self.data.size, self.data.align];
        let mut header: [u8; HEADER_BYTES] = [0; HEADER_BYTES];
        header[..8].copy_from_slice(&MAGIC);
        for (bytes, field) in header[8..].chunks_exact_mut(4).zip(fields) {
            bytes.copy_from_slice(&(field as u32).to_le_bytes());
        }
        let checksum = fnv1a(&header[..56]);
        header[56..].copy_from_slice(&checksum.to_le_bytes());
        header
    }

    /// Reads the first bytes of a file.
    pub fn decode(bytes: &[u8]) -> Result<Self, BadHeader> {
        let fields = bytes.strip_prefix(&MAGIC).ok_or(BadHeader::Foreign)?;
        let field = |index: usize| -> Result<u32, BadHeader> {
            let bytes = fields.get(4 * index..).and_then(<[u8]>::first_chunk);
            bytes.map(|bytes| u32::from_le_bytes(*bytes)).ok_or(BadHeader::Damaged)
        };
        // A later format may lay out the rest in another way, its checksum included.
        if field(0)? > FORMAT {
            return Err(BadHeader::Newer(field(0)?));
        }
        let algorithm = if field(1)? == 1 { Algorithm::Rw } else { Algorithm::Rmw };
        let shape = Shape::new(algorithm, field(2)? as usize, Some(field(3)? as usize))
            .map_err(|_| BadHeader::Damaged)?;
        let data = Data { size: field(4)? as usize, align: field(5)? as usize };
        let layout = Self { shape, data };
        if data.within_limits() && bytes.starts_with(&layout.encode()) {
            Ok(layout)
        } else {
            Err(BadHeader::Damaged)
        }
    }

    #[inline(always)]
    pub fn seats(&self) -> Range<usize> {
        SEATS..SEATS + self.shape.contenders
    }

    #[inline(always)]
    pub fn registers(&self) -> Range<usize> {
        self.seats().end..self.epoch()
    }

    /// The epoch comes last, so that no truncation can reach a register and spare it.
    #[inline(always)]
    pub fn epoch(&self) -> usize {
        self.seats().end + self.shape.registers
    }

    /// Where the data lies, in bytes.
    #[inline(always)]
    pub fn data_bytes(&self) -> Range<usize> {
        let mask = self.data.align.max(64) - 1;
        let start = (8 * (self.epoch() + 1) + mask) & !mask;
        start..start + self.data.size
    }

    pub fn members(&self) -> MemberLayout {
        let start = self.data_bytes().end.next_multiple_of(64) / 8;
        MemberLayout { start, record_words: LABEL.end + self.shape.registers.div_ceil(8) }
    }

    /// The length of a file with room for `members`, of which there is at least one.
    pub fn file_bytes(&self, members: usize) -> usize {
        8 * self.members().chunk(chunk_members(members - 1).end)
    }

    /// How many members a file of that length has room for.
    pub fn capacity(&self, file_bytes: u64) -> usize {
        let ends = chunks().map(|members| members.end);
        ends.take_while(|&end| self.file_bytes(end) as u64 <= file_bytes).last().unwrap_or(0)
    }
}

/// Where the members' words lie.
#[derive(Clone, Copy)]
pub struct MemberLayout {
    start: usize,
    record_words: usize,
}

impl MemberLayout {
    /// Where the chunk that begins with member `first` lies. A chunk has its members' status words
    /// side by side, to be quick to scan, and then their records.
    pub fn chunk(self, first: usize) -> usize {
        self.start + first * (1 + self.record_words)
    }

    pub fn status(self, index: usize) -> usize {
        let members = chunk_members(index);
        self.chunk(members.start) + (index - members.start)
    }

    #[inline]
    pub fn record(self, index: usize) -> Range<usize> {
        let members = chunk_members(index);
        let records = self.chunk(members.start) + members.len();
        let start = records + (index - members.start) * self.record_words;
        start..start + self.record_words
    }
}

/// The members of each chunk: 0..16, 16..32, 32..64 and so on.
#[inline]
pub fn chunks() -> impl Iterator<Item = Range<usize>> {
    let next = |chunk: &Range<usize>| (chunk.end < MAX_MEMBERS).then(|| chunk_members(chunk.end));
    std::iter::successors(Some(chunk_members(0)), next)
}

/// The members that share a chunk with member `index`.
#[inline]
fn chunk_members(index: usize) -> Range<usize> {
    if index < FIRST_CHUNK { 0..FIRST_CHUNK } else { 1 << index.ilog2()..2 << index.ilog2() }
}

/// The 64-bit FNV-1a hash. Its values are part of the format.
pub fn fnv1a(bytes: &[u8]) -> u64 {
    bytes.iter().fold(0xcbf2_9ce4_8422_2325, |hash, &byte| {
        (hash ^ u64::from(byte)).wrapping_mul(0x100_0000_01b3)
    })
}
