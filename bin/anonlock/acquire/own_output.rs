//! Refusing a lock file that is also our stdout or stderr. An empty file is a valid new lock, so
//! nothing else would keep a new log from becoming one.

use std::fs::File;
use std::io;
use std::os::unix::fs::MetadataExt;
use std::path::Path;

use nix::sys::stat::{FileStat, fstat};
use nix::unistd::dup2_stderr;

use crate::failure::{Failure, NOT_A_LOCK};
use crate::quoting::shown;

pub fn refuse<'a>(locks: impl IntoIterator<Item = &'a Path>) -> Result<(), Failure> {
    let is_regular = |stream: &FileStat| stream.st_mode & libc::S_IFMT == libc::S_IFREG;
    let streams = [fstat(io::stdout()), fstat(io::stderr())].map(|it| it.ok().filter(is_regular));
    if streams.iter().all(Option::is_none) {
        return Ok(());
    }
    let mut refusal: Option<Failure> = None;
    for path in locks {
        let Ok(lock) = path.metadata() else { continue };
        let is_lock = |stream: FileStat| (stream.st_dev, stream.st_ino) == (lock.dev(), lock.ino());
        let [is_stdout, is_stderr] = streams.map(|stream| stream.is_some_and(is_lock));
        if is_stderr {
            // The message must not go into the file either.
            let open = |device: &str| File::options().write(true).open(device);
            let _ = open("/dev/tty").or_else(|_| open("/dev/null")).map(dup2_stderr);
        }
        if is_stdout || is_stderr {
            let message = format!(
                "{}: the output goes to this file too, so what is printed would go into the lock; give the lock a file of its own",
                shown(path)
            );
            refusal = Some(Failure::new(NOT_A_LOCK, message));
        }
    }
    refusal.map_or(Ok(()), Err)
}
