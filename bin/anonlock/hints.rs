//! What was probably meant by a command line that makes no sense.

use std::ffi::OsStr;

use clap::Error;
use clap::error::{ContextKind, ErrorKind};

use crate::quoting::quoted;

/// A hint for that usage error, if there is one. `typed` is the whole command line.
pub fn for_error(error: &Error, typed: &[&OsStr]) -> Option<String> {
    let wrong_word = match error.kind() {
        ErrorKind::InvalidValue => return value_after_options(typed),
        ErrorKind::InvalidSubcommand => error.get(ContextKind::InvalidSubcommand),
        ErrorKind::UnknownArgument => error.get(ContextKind::InvalidArg),
        _ => None,
    }?
    .to_string();
    let is_path = wrong_word.contains(['/', '.']);
    match typed.get(1)?.to_str().unwrap_or_default() {
        "run" if matches!(&*wrong_word, "-u" | "--unlock") => {
            Some("to release a descriptor of the shell, use: anonlock hold -u FD".to_owned())
        }
        "hold" if matches!(&*wrong_word, "-f" | "--file" | "--name") => {
            Some("the shell opens a block's lock, as in: exec 9>>FILE; anonlock hold 9".to_owned())
        }
        subcommand @ ("dump" | "stop" | "wait" | "stress") if !wrong_word.starts_with('-') => {
            let option = if wrong_word.contains('/') || wrong_word.ends_with(".lock") {
                "-f"
            } else {
                "--name"
            };
            Some(format!(
                "if that is the lock, use: anonlock {subcommand} {option} {}",
                quoted(wrong_word)
            ))
        }
        "run" | "hold" | "dump" | "stop" | "wait" | "list" | "prune" | "stress" | "completions" | "man" | "help" => None,
        "status" | "show" | "info" | "who" => Some(
            "to see who holds a lock, use: anonlock dump; for all your named locks: anonlock list"
                .to_owned(),
        ),
        "kill" | "cancel" | "abort" | "unlock" | "release" | "break" => Some(
            "a lock is free once its holder has ended. To see who that is, use: anonlock dump; to end a job that holds it: anonlock stop"
                .to_owned(),
        ),
        "clean" | "gc" | "rm" => Some("to remove idle locks, use: anonlock prune".to_owned()),
        _ if !is_path && error.get(ContextKind::SuggestedSubcommand).is_some() => None,
        _ => {
            Some(as_for_flock(&typed[1..], Some(wrong_word).filter(|word| !word.starts_with('-'))))
        }
    }
}

/// `-f -n FILE`, in the order of `flock(1)`, whose file follows all its options.
fn value_after_options(typed: &[&OsStr]) -> Option<String> {
    let at = typed.windows(2).position(|pair| {
        matches!(pair[0].to_str(), Some("-f" | "--file" | "--name"))
            && pair[1].as_encoded_bytes().starts_with(b"-")
    })?;
    let options = &typed[at + 1..];
    let value =
        options.iter().take_while(|&&word| word != "--").position(|word| !is_option(word))?;
    let mut words: Vec<String> = typed.iter().map(quoted).collect();
    let option = words[at].clone();
    words[at..=at + value].rotate_left(1);
    Some(format!("the lock goes right after {option}, as in: anonlock {}", words[1..].join(" ")))
}

/// An option, or a number that is probably its value.
fn is_option(word: &OsStr) -> bool {
    word.as_encoded_bytes().starts_with(b"-")
        || word.to_str().is_some_and(|word| crate::time::read(word).is_some())
}

/// There is no subcommand, so the words are probably those of `flock(1)`.
fn as_for_flock(words: &[&OsStr], file: Option<String>) -> String {
    let is_descriptor =
        |word: &OsStr| word.to_str().is_some_and(|word| word.parse::<u32>().is_ok());
    match words {
        [options @ .., last] if is_descriptor(last) && options.iter().copied().all(is_option) => {
            let words: Vec<String> = words.iter().map(quoted).collect();
            format!("to lock a descriptor of the shell, use: anonlock hold {}", words.join(" "))
        }
        _ => {
            let file = file.map_or("FILE".to_owned(), quoted);
            format!("to run a command under a lock file, use: anonlock run -f {file} COMMAND")
        }
    }
}
