//! Growing a file that others use.

use std::fs::File;
use std::io::{self, IoSlice};

use rustix::fs::{FallocateFlags, fallocate};
use rustix::io::{Errno, ReadWriteFlags, pwritev2, retry_on_intr};

/// Makes the file at least this long. A late `ftruncate` could shrink it, and would leave holes,
/// which fault on a full disk.
pub fn allocate(file: &File, bytes: u64) -> io::Result<()> {
    match retry_on_intr(|| fallocate(file, FallocateFlags::empty(), 0, bytes)) {
        Err(Errno::OPNOTSUPP | Errno::NOSYS) => append_zeros(file, bytes),
        result => Ok(result?),
    }
}

/// An append overwrites nothing. Two at once only make the file a little longer than it need be.
fn append_zeros(file: &File, bytes: u64) -> io::Result<()> {
    let zeros = vec![0_u8; 1 << 16];
    while let missing @ 1.. = bytes.saturating_sub(file.metadata()?.len()) {
        let part = [IoSlice::new(&zeros[..zeros.len().min(missing as usize)])];
        retry_on_intr(|| pwritev2(file, &part, 0, ReadWriteFlags::APPEND))?;
    }
    Ok(())
}
