//! Finding what somebody has appended to a lock file, so that the lock never grows over it.
//!
//! A lock ends where a chunk of members does, so appended bytes start at the next chunk's status
//! words. In a chunk that has never been used, those are free, or idle if a newcomer died there.

use std::fs::File;
use std::io;
use std::os::unix::fs::FileExt;

use crate::format::Status;
use crate::format::layout::{EPOCH_COPY, FIRST_CHUNK, Layout, PID, USED, chunks};

/// The offset from which a file of this `length` has bytes that are not the lock's own. A file that has
/// never grown costs no system call.
pub fn first_byte(file: &File, layout: &Layout, length: u64) -> io::Result<Option<u64>> {
    // What lies beyond the end reads as zeros.
    let read = |offset: u64| {
        let mut words: [u64; FIRST_CHUNK] = [0; FIRST_CHUNK];
        file.read_at(bytemuck::cast_slice_mut(&mut words), offset).map(|_| words)
    };
    for members in chunks().skip(1) {
        let [start, end] =
            [members.start, members.end].map(|it| 8 * layout.members().chunk(it) as u64);
        if start >= length {
            break;
        }
        let is_unused = |word: &u64| [Status::Free.word(), Status::Idle.word()].contains(word);
        let has_bytes = !read(start)?.iter().all(is_unused)
            || length < end && read(start.max(length.saturating_sub(8)))?[0] != 0;
        // Asked afterwards, since a newcomer may have come meanwhile. A used record keeps an epoch
        // after the file is reset, and unlike text has a small number for its pid.
        if has_bytes && read(0)?[USED] <= members.start as u64 {
            let first = read(8 * layout.members().record(members.start).start as u64)?;
            if first[PID] >> 32 != 0 || first[EPOCH_COPY] >> 32 == 0 {
                return Ok(Some(start));
            }
        }
    }
    Ok(None)
}
