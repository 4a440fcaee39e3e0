//! Saying why a command cannot be run.

use std::env;
use std::ffi::{OsStr, OsString};
use std::path::Path;

use anonlock::job::escape;
use nix::errno::Errno;
use nix::unistd::{AccessFlags, access};

use crate::failure::{Failure, OS_ERROR};

/// `flock_style`: the command line could be flock's, with `program` as its lock file.
pub fn explain(program: &OsStr, errno: Errno, flock_style: bool) -> Failure {
    let (status, cause) = match errno {
        Errno::ENOENT if is_path(program) && Path::new(program).exists() => {
            (127, "its interpreter was not found; check its first line, and its line ends")
        }
        Errno::ENOENT | Errno::ENOTDIR => (127, "command not found"),
        // `execvp` also says this when it could not search one of the directories.
        Errno::EACCES if missing_from_path(program) => (127, "command not found"),
        Errno::EAGAIN | Errno::ENOMEM => (OS_ERROR, errno.desc()),
        _ => (126, errno.desc()),
    };
    let program = escape(program.as_encoded_bytes());
    let mut message = format!("cannot run {program}: {cause}");
    if flock_style {
        message += &format!(
            "\nIf that is the lock file, give it with -f: anonlock run -f {program} COMMAND"
        );
    }
    Failure::new(status, message)
}

/// If `program` is named like a lock file and cannot be run, why not. That is worth saying before
/// waiting for the wrong lock. Any other program may yet be made by the job ahead.
pub fn lock_file(program: &OsStr) -> Option<Errno> {
    if !program.as_encoded_bytes().ends_with(b".lock") {
        None
    } else if is_path(program) {
        access(program, AccessFlags::X_OK).err()
    } else {
        missing_from_path(program).then_some(Errno::ENOENT)
    }
}

fn is_path(program: &OsStr) -> bool {
    program.as_encoded_bytes().contains(&b'/')
}

fn missing_from_path(program: &OsStr) -> bool {
    let lacks = |path: OsString| env::split_paths(&path).all(|dir| !dir.join(program).exists());
    !is_path(program) && env::var_os("PATH").is_some_and(lacks)
}
