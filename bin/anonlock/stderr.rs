//! Writing messages to stderr.

use std::fmt::Display;
use std::io::{self, Write};
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use crate::signals;

/// How long a message may wait for room in stderr, or 0 for as long as it takes.
static PATIENCE_MS: AtomicU64 = AtomicU64::new(0);

/// From now on, a message that stderr does not take at once is dropped. A hung job's stderr may be
/// a full pipe, which must not delay a release or an exit.
pub fn never_wait_for_stderr() {
    PATIENCE_MS.store(50, Relaxed);
}

/// Writes a line to stderr in one piece, so that it does not mix with other jobs' lines.
pub fn say(message: impl Display) {
    let line = format!("anonlock: {message}\n");
    match PATIENCE_MS.load(Relaxed) {
        0 => _ = io::stderr().write_all(line.as_bytes()),
        patience => {
            let write = || nix::unistd::write(io::stderr(), line.as_bytes());
            if signals::interrupted_after(Duration::from_millis(patience), write).is_err() {
                // With many locks there may be many more lines.
                PATIENCE_MS.store(1, Relaxed);
            }
        }
    }
}
