//! Users' names, and which user runs a member.

use std::collections::BTreeMap;
use std::fs;
use std::os::unix::fs::MetadataExt;
use std::process::{Command, Stdio};
use std::sync::{Mutex, PoisonError};

use anonlock::cli::{Process, escape};
use anonlock::{MemberInfo, State};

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

/// The name of the user who runs that member. The file has only its pid, which may be of another
/// PID namespace. So the pid is trusted only if the process has the member's command in its own
/// command line, which anyone may read.
pub fn of_member(member: &MemberInfo) -> Option<String> {
    let is_member = |&pid: &u32| {
        let line = escape(&fs::read(format!("/proc/{pid}/cmdline")).unwrap_or_default());
        let mut words = member.command.trim_end_matches("...").split_whitespace();
        // A block's pid is that of its shell, whose command line can be anything.
        let is_block = member.command.starts_with("anonlock hold ") && pid != 1;
        !line.is_empty()
            && (is_block
                || [words.next(), words.last()].into_iter().flatten().any(|it| line.contains(it)))
    };
    let own = Some(member.pid).filter(|_| member.state != State::Dead).filter(is_member);
    // Once the wrapper has gone, the pid is that of the job's work.
    let parent = || Process::of(Process::of(member.pid)?.parent);
    let keeper = || parent().filter(Process::is_keeper).map(|it| it.pid).filter(is_member);
    let pid = member.carriers.first().copied().or(own).or_else(keeper)?;
    Some(name(fs::metadata(format!("/proc/{pid}")).ok()?.uid()))
}
