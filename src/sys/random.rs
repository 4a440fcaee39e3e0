//! The kernel's random source.

use std::io;

use rustix::io::Errno;
use rustix::rand::{GetRandomFlags, getrandom};

/// Fills `bytes` from the kernel's random source.
pub fn fill_random(mut bytes: &mut [u8]) -> io::Result<()> {
    while !bytes.is_empty() {
        match getrandom(&mut *bytes, GetRandomFlags::empty()) {
            Ok(filled) => bytes = &mut bytes[filled..],
            Err(Errno::INTR) => {}
            Err(errno) => return Err(errno.into()),
        }
    }
    Ok(())
}

/// A random word that is not zero.
pub fn random_word() -> io::Result<u64> {
    let mut bytes: [u8; 8] = [0; 8];
    fill_random(&mut bytes)?;
    Ok(u64::from_ne_bytes(bytes) | 1)
}
