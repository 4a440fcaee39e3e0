//! Spelling users' paths and words, so that they stay text wherever we print them.

use std::ffi::OsStr;

/// A path or a word, safe to print.
pub fn shown(text: impl AsRef<OsStr>) -> String {
    anonlock::cli::escape(text.as_ref().as_encoded_bytes())
}

/// Like [`shown`], as one word of a command that can be pasted into a shell.
pub fn quoted(text: impl AsRef<OsStr>) -> String {
    let (bytes, text) = (text.as_ref().as_encoded_bytes(), shown(&text));
    if text.as_bytes() != bytes {
        return printed(bytes);
    }
    // zsh expands a word that starts with `=`.
    let is_plain = |c: char| c.is_alphanumeric() || "/._-+:,=@%".contains(c);
    if !text.is_empty() && !text.starts_with('=') && text.chars().all(is_plain) {
        text
    } else {
        format!("'{}'", text.replace('\'', r"'\''"))
    }
}

/// A word that is not safe to print. Not every shell has `$'…'`, so `printf` makes it.
fn printed(bytes: &[u8]) -> String {
    let spell = |&byte: &u8| match byte {
        b'/' | b'.' | b'_' | b' ' => char::from(byte).to_string(),
        _ if byte.is_ascii_alphanumeric() => char::from(byte).to_string(),
        _ => format!("\\{byte:03o}"),
    };
    // `$(…)` drops the newlines at the end.
    let newlines = bytes.iter().rev().take_while(|&&byte| byte == b'\n').count();
    let format: String = bytes[..bytes.len() - newlines].iter().map(spell).collect();
    format!("\"$(printf '{format}'){}\"", "\n".repeat(newlines))
}
