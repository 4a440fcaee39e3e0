//! `--background` waits its turn, starts the command, and leaves the job running.

use std::fs;

use super::time_limit::{alive, status};
use super::tree::start_ticking;
use crate::common::{Process, Scene, eventually, skip, text};
use nix::sys::signal::{Signal::SIGTERM, kill};
use nix::unistd::Pid;

#[test]
fn a_loop_starts_every_job_in_order_four_at_a_time_and_wait_returns_after_the_last() {
    let scene = Scene::new();
    // A job's slot is a directory while it runs. Its pid shows when it was started.
    let job = "mkdir slot$ANONLOCK_SLOT && sleep .01 && rmdir slot$ANONLOCK_SLOT && echo $0 $ANONLOCK_SLOT $(cut -d' ' -f22 /proc/$$/stat)";
    let script = r#"for n in $(seq 40); do "$ANONLOCK" run -f lock -j 4 --background sh -c "$0" $n >> log || exit; done
        "$ANONLOCK" wait -f lock && sort -n log"#;
    let output = scene.program("sh").args(["-c", script, job]).output().unwrap();
    let numbers = |line: &str| Vec::from_iter(line.split(' ').map(|it| it.parse::<u64>().unwrap()));
    let jobs = Vec::from_iter(text(&output.stdout).lines().map(numbers));
    assert_eq!((jobs.len(), text(&output.stderr)), (40, String::new()));
    assert!(jobs.iter().all(|job| job[1] < 4) && jobs.is_sorted_by_key(|job| job[2]), "{jobs:?}");
}

#[test]
fn a_failure_to_get_the_lock_or_to_start_has_its_usual_status() {
    let scene = Scene::new();
    let output = scene.run(&["--background", "no-such-program"]).output().unwrap();
    assert_eq!(output.status.code(), Some(127));
    assert!(text(&output.stderr).contains("command not found") && scene.is_free());
    assert_eq!(scene.output(&["--background"], "exit 3").status.code(), Some(0));
    assert_eq!(scene.output(&["--background", "-F"], "true").status.code(), Some(64));
    assert_eq!(scene.output(&["--background", "--reentrant"], "true").status.code(), Some(64));
    if let Some(mut first) = super::cut_short::unshare(&scene, &["--pid", "--fork"]) {
        first.args([crate::common::ANONLOCK, "run", "-flock", "--background", "true"]);
        assert_eq!(first.output().unwrap().status.code(), Some(64));
    }
    let _holder = scene.holder(&[]);
    assert_eq!(scene.output(&["--background", "-n", "-E9"], "true").status.code(), Some(9));
}

#[test]
fn the_job_keeps_its_streams_its_limit_and_its_log() {
    let scene = Scene::new();
    let mut job = scene.start(&["--background"]);
    job.entered();
    let input = job.child.stdin.take();
    assert!(job.finish().success() && !scene.is_free());
    drop(input);
    assert_eq!(text(&scene.output(&[], "echo $ANONLOCK_OWNER_DIED").stdout), "\n");

    let limited = ["--background", "--time-limit=50ms", "--joblog=log", "sleep", "600"];
    let mut job = Process::spawn(&mut scene.run(&limited));
    assert!(status(&mut job) == Some(0) && job.stderr().contains("time limit of 50ms"));
    assert!(fs::read_to_string(scene.path("log")).unwrap().contains(r#""end":"time_limit""#));
    assert!(scene.snapshot().owner_died);
}

#[test]
fn stop_ends_it_and_so_does_a_signal_to_the_pid_that_dump_shows() {
    for stops in [true, false] {
        let scene = Scene::new();
        let mut job = start_ticking(&scene, &mut scene.run(&["--background", "./tick"]));
        assert_eq!(status(&mut job), Some(0));
        if stops {
            assert!(scene.anonlock(&["stop", "-f", "lock"]).output().unwrap().status.success());
        } else {
            kill(Pid::from_raw(scene.snapshot().members[0].pid as i32), SIGTERM).unwrap();
        }
        eventually("the job ends", || alive(&scene, "work").is_empty());
        assert_eq!(text(&scene.output(&[], "echo $ANONLOCK_OWNER_DIED").stdout), "1\n");
    }
}

#[test]
fn a_stop_just_before_the_command_starts_ends_the_job_and_not_its_caller() {
    let scene = Scene::new();
    let strace = |words: &str| {
        let mut program = scene.program("sh");
        program.args(["-c", &format!("exec strace -o trace {words}")]);
        program
    };
    if !strace("true").status().unwrap().success() {
        return skip("strace cannot be run");
    }
    // It is suspended as it makes the pipe to its child, and the request continues it.
    let line = r#"-e inject=pipe2:signal=STOP "$ANONLOCK" run -f lock --background sleep 600"#;
    let mut job = Process::spawn(&mut strace(line));
    let trace = || fs::read_to_string(scene.path("trace")).unwrap();
    eventually("it is suspended", || trace().contains("stopped by SIGSTOP"));
    assert!(scene.anonlock(&["stop", "-f", "lock"]).output().unwrap().status.success());
    assert!(status(&mut job) == Some(0) && job.stderr().contains("was stopped by"));
    assert!(scene.is_free());
}
