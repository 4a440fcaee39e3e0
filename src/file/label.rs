//! What a member's record says of its program: the name, and where `/proc` has the arguments. The
//! arguments themselves may be secret, so they never reach the file.

use std::os::unix::ffi::OsStringExt;

use crate::sys::process;

/// A program's name, and how to find its arguments.
pub struct Label {
    /// As it was typed. For a block, the process name of its shell.
    pub name: Vec<u8>,
    /// Where its arguments are.
    pub arguments: Arguments,
}

/// Where a member's arguments are. Words count from the end of a command line, since a loader or an
/// emulator may add some at its start.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Arguments {
    /// A program's: its own command line.
    Own,
    /// A block's: the command line of its shell.
    Shell,
    /// A job's: so many last words of its wrapper's command line.
    Last(usize),
    /// Those of `run -c`: this word of its wrapper's command line, without so many first bytes.
    Script(usize, usize),
}

impl Label {
    pub(crate) fn of_this_program() -> Self {
        // With musl, a library that another language has loaded is given no arguments.
        let from_proc = || process::command_line("self").into_iter().next();
        let name = std::env::args_os().next().map(OsStringExt::into_vec).or_else(from_proc);
        Self { name: name.unwrap_or_default(), arguments: Arguments::Own }
    }

    /// The name, a NUL, and a note in ASCII.
    pub fn encode(&self) -> Vec<u8> {
        let note = match self.arguments {
            Arguments::Own => String::new(),
            Arguments::Shell => "shell".to_owned(),
            Arguments::Last(words) => format!("last {words}"),
            Arguments::Script(word, skip) => format!("script {word} {skip}"),
        };
        [&self.name, note.as_bytes()].join(&0)
    }

    pub(crate) fn decode(bytes: &[u8]) -> Self {
        let mut parts = bytes.split(|&byte| byte == 0);
        let name = parts.next().unwrap_or_default().to_vec();
        let note = String::from_utf8_lossy(parts.next().unwrap_or_default());
        let numbers = Vec::from_iter(note.split(' ').flat_map(str::parse::<usize>));
        let arguments = match (note.split(' ').next(), &numbers[..]) {
            (Some("shell"), []) => Arguments::Shell,
            (Some("last"), &[words]) => Arguments::Last(words),
            (Some("script"), &[word, skip]) => Arguments::Script(word, skip),
            _ => Arguments::Own,
        };
        Self { name, arguments }
    }
}
