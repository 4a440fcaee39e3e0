//! Trying an open again while the file is not ready.

use std::time::{Duration, Instant};

use crate::error::{NotReady, Result};

/// How long the users of a replaced or overwritten file get to notice that, and leave.
const OLD_USERS_TIMEOUT: Duration = Duration::from_millis(100);

/// Calls `open` until it succeeds, fails for good, or has not been ready for one reason all through
/// `timeout`.
pub fn until_ready<T>(timeout: Duration, open: impl Fn() -> Result<T>) -> Result<T> {
    let mut first_seen: Option<(NotReady, Instant)> = None;
    loop {
        let error = match open() {
            Err(error) => error,
            opened => return opened,
        };
        let Some(reason) = error.not_ready() else { return Err(error) };
        first_seen.take_if(|(earlier, _)| *earlier != reason);
        let waited = first_seen.get_or_insert((reason, Instant::now())).1.elapsed();
        if waited >= if reason.is_brief() { timeout } else { timeout.min(OLD_USERS_TIMEOUT) } {
            return Err(error);
        }
        std::thread::sleep(waited.clamp(Duration::from_micros(50), Duration::from_millis(25)));
    }
}
