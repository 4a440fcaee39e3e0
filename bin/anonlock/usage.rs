//! Reporting a command line that clap refused.

use std::ffi::{OsStr, OsString};

use clap::builder::StyledStr;
use clap::error::{ContextKind, ContextValue, ErrorKind};
use clap::{Command, Error};

use crate::failure::USAGE;
use crate::hints;
use crate::quoting::{quoted, shown};
use crate::stderr::say;

/// Prints the mistake, or the help that was asked for, and returns the exit status. `typed` is the
/// whole command line.
pub fn report(mut error: Error, typed: &[&OsStr], definition: fn() -> Command) -> u8 {
    let parse = |words: Vec<OsString>| definition().try_get_matches_from(words).err();
    let is_about_a_value = |error: &Error| {
        matches!(error.kind(), ErrorKind::ValueValidation | ErrorKind::InvalidValue)
    };
    let mut hint = hints::for_error(&error, typed);
    // For bytes that are not UTF-8, and for a value that starts with a dash, clap's error names no
    // option. So we reword the command line and parse it again, for an error that does.
    if error.kind() == ErrorKind::InvalidUtf8 {
        let as_text =
            |word: &&OsStr| word.to_str().map_or_else(|| shown(word), str::to_owned).into();
        error = parse(typed.iter().map(as_text).collect()).unwrap_or(error);
    } else if let Some((at, words)) = with_value_attached(&error, typed) {
        let attached = quoted(&words[at]);
        match parse(words) {
            Some(better) if is_about_a_value(&better) => error = better,
            Some(_) => {}
            None => {
                error.remove(ContextKind::Suggested);
                hint = Some(format!("a value that starts with a dash is written {attached}"));
            }
        }
    }
    if hint.is_some() {
        error.remove(ContextKind::SuggestedSubcommand);
    }
    escape(&mut error);
    let _ = error.print();
    hint.into_iter().for_each(say);
    if error.use_stderr() { USAGE } else { 0 }
}

/// If clap took the value of `-j -1` for an option: the same words with `-j=-1`, and where that is.
fn with_value_attached(error: &Error, typed: &[&OsStr]) -> Option<(usize, Vec<OsString>)> {
    let unknown = error.get(ContextKind::InvalidArg)?.to_string();
    let starts = |word: &OsStr, start: &str| word.as_encoded_bytes().starts_with(start.as_bytes());
    let at = typed.windows(2).position(|pair| starts(pair[0], "-") && starts(pair[1], &unknown))?;
    let mut words: Vec<OsString> = typed.iter().map(Into::into).collect();
    words.splice(at..at + 2, [typed[at..at + 2].join("=".as_ref())]);
    (error.kind() == ErrorKind::UnknownArgument).then_some((at, words))
}

/// clap repeats what was typed as it is, escape sequences included.
fn escape(error: &mut Error) {
    let tip = |tip: &StyledStr| shown(tip.to_string()).into();
    let safe = |(kind, value): (ContextKind, &ContextValue)| match value {
        ContextValue::String(text) => Some((kind, ContextValue::String(shown(text)))),
        ContextValue::StyledStrs(tips) => {
            Some((kind, ContextValue::StyledStrs(tips.iter().map(tip).collect())))
        }
        _ => None,
    };
    for (kind, value) in Vec::from_iter(error.context().filter_map(safe)) {
        error.insert(kind, value);
    }
}
