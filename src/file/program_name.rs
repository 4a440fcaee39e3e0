//! What observers see of a program. Its arguments may be secret, so only its name, and for Python
//! the script or the module.

use std::ffi::OsString;
use std::os::unix::ffi::OsStringExt;

use crate::sys::process;

pub fn program_name() -> Vec<u8> {
    let mut words = Vec::from_iter(std::env::args_os().map(OsString::into_vec));
    // With musl, a library that another language has loaded is given no arguments.
    if words.is_empty() {
        let line = process::command_line();
        words.extend(line.split(|&byte| byte == 0).filter(|word| !word.is_empty()).map(Vec::from));
    }
    let mut words = words.into_iter();
    let name = words.next().unwrap_or_default();
    match is_python(&name).then(|| python_script(words)).flatten() {
        Some(script) => [name, script].join(&b' '),
        None => name,
    }
}

/// `python`, `python3.13t` or `pypy3`, but not `python-tool`.
fn is_python(path: &[u8]) -> bool {
    let name = path.rsplit(|&byte| byte == b'/').next().unwrap_or_default();
    let version = name.strip_prefix(b"python").or(name.strip_prefix(b"pypy"));
    version.is_some_and(|version| version.first().is_none_or(u8::is_ascii_digit))
}

/// `None` for a program that comes from `-c` or from standard input.
fn python_script(mut words: impl Iterator<Item = Vec<u8>>) -> Option<Vec<u8>> {
    loop {
        let word = words.next()?;
        let letters = match &word[..] {
            b"-" => return None,
            b"--" => return words.next(),
            b"--check-hash-based-pycs" => b"X",
            [b'-', letters @ ..] => letters,
            _ => return Some(word),
        };
        // These options have a value: the rest of the word, or else the next word.
        let Some(at) = letters.iter().position(|letter| b"cmWX".contains(letter)) else { continue };
        let value =
            if at + 1 < letters.len() { letters[at + 1..].to_vec() } else { words.next()? };
        match letters[at] {
            b'c' => return None,
            b'm' => return Some([b"-m ", &value[..]].concat()),
            _ => {}
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_script_is_found_and_no_argument_is_taken_for_it() {
        for (line, script) in [
            ("a.py secret", Some("a.py")),
            ("-u -W error -Xdev -- a.py secret", Some("a.py")),
            ("--check-hash-based-pycs never a.py", Some("a.py")),
            ("-um tool secret", Some("-m tool")),
            ("-mtool secret", Some("-m tool")),
            ("-Ic secret secret", None),
            ("-csecret secret", None),
            ("- secret", None),
            ("-i", None),
        ] {
            let found = python_script(line.split(' ').map(Vec::from));
            assert_eq!(found, script.map(Vec::from), "{line}");
        }
        assert!(is_python(b"/usr/bin/python3.13t") && !is_python(b"python-tool"));
    }
}
