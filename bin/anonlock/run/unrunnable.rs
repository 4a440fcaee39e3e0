//! Saying why a command cannot be run, or was probably not meant as one.

use std::env;
use std::ffi::{OsStr, OsString};
use std::io::IsTerminal;
use std::path::Path;

use nix::errno::Errno;
use nix::unistd::{AccessFlags, access};

use crate::failure::{Failure, OS_ERROR};
use crate::quoting::{quoted, shown};
use crate::stderr::say;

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
    let word = quoted(program);
    let is_shell_syntax = |byte: &u8| b" \t\n;|&<>$*".contains(byte);
    let remedy = if is_number(program) {
        format!("\nTo lock a descriptor of the shell, use: anonlock hold {word}")
    } else if flock_style {
        format!("\nIf that is the lock file, give it with -f: anonlock run -f {word} COMMAND")
    } else if program.as_encoded_bytes().iter().any(is_shell_syntax) && !Path::new(program).exists()
    {
        format!("\nIf that is a line for the shell, give it with -c: anonlock run -c {word}")
    } else {
        String::new()
    };
    Failure::new(status, format!("cannot run {}: {cause}{remedy}", shown(program)))
}

/// Catches a lock that was typed where the command goes, before the job waits for the wrong lock.
pub fn check_for_mistaken_lock(words: &[OsString], flock_style: bool) -> Result<(), Failure> {
    let program = &words[0];
    // `run FILE.lock COMMAND`
    if let Some(errno) = flock_style.then(|| is_lock_file(program)).flatten() {
        return Err(explain(program, errno, true));
    }
    // `run -n 9`
    if words.len() == 1 && is_number(program) && missing_from_path(program) {
        return Err(explain(program, Errno::ENOENT, false));
    }
    // `run NAME -- COMMAND`, which is valid if there is a program of that name.
    if flock_style && words[1] == "--" && std::io::stderr().is_terminal() {
        let word = quoted(program);
        say(format!(
            "{word} is taken for the command, under the lock named \"default\"; if it is the lock's name, use: --name {word}"
        ));
    }
    Ok(())
}

fn is_number(program: &OsStr) -> bool {
    !program.is_empty() && program.as_encoded_bytes().iter().all(u8::is_ascii_digit)
}

/// If `program` is named like a lock file and cannot be run, why not. Any other program may yet be
/// made by the job ahead.
fn is_lock_file(program: &OsStr) -> Option<Errno> {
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
