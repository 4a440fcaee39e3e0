//! Blocks of a shell script, under `anonlock hold` and under `flock FD`.

use std::fs;
use std::io::Write;
use std::process::Stdio;
use std::thread::sleep;
use std::time::{Duration, Instant};

use crate::Setting;
use crate::command::{COLUMNS, await_output, command, finish};
use crate::report::{compare, interleave, table};

const BLOCKS: usize = 100;
const TIME_TO_QUEUE: Duration = Duration::from_millis(250);

/// Milliseconds for the blocks to run, each adding to a counter with `add`. If they are `queued`,
/// they first wait behind a holder for a while, and the time counts from its release.
fn run(setting: &Setting, locker: &str, opening: &str, add: &str, queued: bool) -> f64 {
    let directory = tempfile::tempdir_in(setting.scratch.path()).expect("a directory");
    let count = directory.path().join("count");
    fs::write(&count, "0\n").expect("write");
    let start = format!(
        "for block in $(seq {BLOCKS}); do
            ( {locker} 9 && read -r n < count && {add} > count ) {opening}lock 8>&- &
        done"
    );
    let script = match queued {
        true => format!("exec 8>>lock; {locker} 8; {start}; echo; read -r go; exec 8>&-; wait"),
        false => format!("echo; read -r go; {start}; wait"),
    };
    let mut shell = command("/bin/sh");
    shell.args(["-c", &script]).current_dir(&directory);
    let mut shell = shell.stdin(Stdio::piped()).stdout(Stdio::piped()).spawn().expect("spawn");
    await_output(&mut shell);
    sleep(TIME_TO_QUEUE * u32::from(queued));
    let released = Instant::now();
    shell.stdin.as_mut().expect("a pipe").write_all(b"\n").expect("write");
    finish(shell);
    let time = released.elapsed();
    assert_eq!(fs::read_to_string(count).expect("read"), format!("{BLOCKS}\n"));
    time.as_secs_f64() * 1e3
}

pub fn blocks(setting: &Setting) {
    let lockers = [format!("'{}' hold", setting.binary.display()), "/usr/bin/flock".to_owned()];
    let (expr, builtins) = ("expr $n + 1", "echo $((n + 1))");
    table("Blocks", &COLUMNS);
    for (what, opening, add, queued) in [
        ("queued, `expr`", "9>>", expr, true),
        ("started at once, `expr`", "9>>", expr, false),
        ("queued, builtins", "9>>", builtins, true),
        ("started at once, builtins", "9>>", builtins, false),
        ("the same with `9>`", "9>", builtins, false),
    ] {
        let times = interleave(&lockers, 9, |locker| run(setting, locker, opening, add, queued));
        compare(&format!("{what}, ms"), &times, |&time| time);
    }
}
