//! One job with many locks: its time and memory must grow no faster than their number.

use std::fs;
use std::process::{Command, Stdio};
use std::time::Instant;

use crate::Setting;
use crate::command::{await_output, command, compare, finish};
use crate::report::{interleave, table};

pub fn one_job(setting: &Setting) {
    let directory = tempfile::tempdir_in(&setting.scratch).expect("a directory");
    let job = |locks: usize, words: &[&str]| -> Command {
        let mut job = command(&setting.binary.display().to_string());
        job.arg("run").args((0..locks).map(|lock| format!("-f{lock}")));
        job.args(words).current_dir(&directory);
        job
    };
    let milliseconds = |&locks: &usize| -> f64 {
        let start = Instant::now();
        finish(job(locks, &["/bin/true"]).spawn().expect("spawn"));
        start.elapsed().as_secs_f64() * 1e3
    };
    let peak_kib = |&locks: &usize| -> f64 {
        let mut job = job(locks, &["/bin/sh", "-c", "echo; exec cat"]);
        let mut job = job.stdin(Stdio::piped()).stdout(Stdio::piped()).spawn().expect("spawn");
        await_output(&mut job);
        let status = fs::read_to_string(format!("/proc/{}/status", job.id())).expect("/proc");
        finish(job);
        let peak = status.split_once("VmHWM:").and_then(|(_, it)| it.split_whitespace().next());
        peak.and_then(|kib| kib.parse().ok()).expect("VmHWM")
    };
    let sizes = [1000, 100];
    table("One job with many locks, in one directory:", &["", "1,000 locks", "100 locks", "ratio"]);
    compare("the wrapper's peak memory, KiB", &interleave(&sizes, 3, peak_kib), |&kib| kib);
    compare("time, ms", &interleave(&sizes, 7, milliseconds), |&time| time);
}
