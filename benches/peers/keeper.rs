//! What it costs to watch over a running job.

use std::io::{BufRead, BufReader};
use std::os::unix::process::CommandExt;
use std::process::{Child, Stdio};
use std::thread::sleep;
use std::time::{Duration, Instant};

use nix::sys::signal::{Signal, killpg};
use nix::unistd::Pid;

use crate::Setting;
use crate::command::{command, job, time_run, wrappers};
use crate::report::{is_chosen, number, row, table};

const SETTLING: Duration = Duration::from_secs(1);
const MEASURED: Duration = Duration::from_secs(4);

/// The percentage of a core that the wrapper and the keeper take. `script` prints the keeper's pid
/// once its processes have started.
fn share_of_a_core(setting: &Setting, option: &str, script: &str) -> f64 {
    let [mut wrapper, _] = wrappers(setting);
    wrapper.insert(2, option.into());
    let mut job = job(&wrapper, &["/bin/sh", "-c", script]);
    let mut job = job.process_group(0).stdout(Stdio::piped()).spawn().expect("spawn");
    let mut lines = BufReader::new(job.stdout.take().expect("a pipe")).lines();
    let keeper: u32 = lines.next().and_then(|line| line.ok()?.parse().ok()).expect("a pid");
    sleep(SETTLING);
    let (began, before) = (Instant::now(), time_run([job.id(), keeper]));
    sleep(MEASURED);
    let share = 100.0 * (time_run([job.id(), keeper]) - before) / began.elapsed().as_nanos() as f64;
    killpg(Pid::from_raw(job.id() as i32), Signal::SIGTERM).expect("kill");
    job.wait().expect("wait");
    share
}

pub fn keeper(setting: &Setting) {
    let many = "for _ in $(seq 199); do sleep 60 & done; echo $PPID; wait";
    let orphans = "echo $PPID; while sleep .1; do (for _ in 1 2 3 4 5; do sleep .05 & done) & done";
    let rows = [
        ("it sleeps", "-x", "echo $PPID; exec sleep 60"),
        ("it has 200 processes", "-x", many),
        ("`--whole-tree`, and it leaves 50 orphans a second", "--whole-tree", orphans),
    ];
    let sleeper = |_: usize| command("sleep").arg("60").spawn().expect("spawn");
    let others: Vec<Child> = (0..2000).map(sleeper).collect();
    table("A running job", &["the job", "% of a core"]);
    for (what, option, script) in rows.into_iter().filter(|row| is_chosen(row.0)) {
        row(&[&what, &number(share_of_a_core(setting, option, script))]);
    }
    for mut other in others {
        other.kill().and_then(|()| other.wait()).expect("a sleeper ends");
    }
}
