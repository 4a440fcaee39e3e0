//! Users' names.

use std::collections::BTreeMap;
use std::fs;
use std::process::{Command, Stdio};
use std::sync::{Mutex, PoisonError};

use anonlock::cli::escape;

/// The user's name, safe to print, or the number if it has none. It may run `getent`.
pub fn name(uid: u32) -> String {
    static NAMES: Mutex<BTreeMap<u32, String>> = Mutex::new(BTreeMap::new());
    let mut names = NAMES.lock().unwrap_or_else(PoisonError::into_inner);
    names.entry(uid).or_insert_with(|| look_up(uid.to_string())).clone()
}

/// Not `getpwuid`: a static program cannot load the modules for LDAP and the like.
fn look_up(uid: String) -> String {
    let find = |entries: Vec<u8>| {
        let entries = String::from_utf8_lossy(&entries);
        let entry = entries.lines().find(|entry| entry.split(':').nth(2) == Some(&uid))?;
        entry.split(':').next().map(|name| escape(name.as_bytes()))
    };
    let mut getent = Command::new("/usr/bin/getent");
    getent.args(["passwd", &uid]).stdin(Stdio::null());
    let local = fs::read("/etc/passwd").ok().and_then(find);
    local.or_else(|| find(getent.output().ok()?.stdout)).unwrap_or(uid)
}
