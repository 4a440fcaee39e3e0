//! Standard output, for every subcommand but `run`.

use std::io::{self, ErrorKind, Write};

use nix::sys::signal::{SigHandler, Signal, signal};

use crate::failure::{Failure, IO_ERROR};

/// From now on a closed pipe fails the write, and does not end the process.
pub fn survive_closed_pipe() {
    // SAFETY: no handler is installed.
    let _ = unsafe { signal(Signal::SIGPIPE, SigHandler::SigIgn) };
}

/// Returns whether anybody still reads.
pub fn print(text: impl AsRef<[u8]>) -> Result<bool, Failure> {
    survive_closed_pipe();
    let mut stdout = io::stdout().lock();
    match stdout.write_all(text.as_ref()).and_then(|()| stdout.flush()) {
        Ok(()) => Ok(true),
        Err(error) if error.kind() == ErrorKind::BrokenPipe => Ok(false),
        Err(error) => Err(Failure::new(IO_ERROR, format!("cannot write the output: {error}"))),
    }
}
