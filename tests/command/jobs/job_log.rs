//! `--joblog` has one line for each job, however it ended.

use std::ffi::OsStr;
use std::fs;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::PermissionsExt;
use std::time::Duration;

use super::cut_short::{WORKER, start, stop};
use crate::common::{HOLD, Process, Scene, eventually, text};
use nix::sys::signal::Signal::SIGTERM;
use serde_json::{Value, json};

fn lines(scene: &Scene) -> Vec<Value> {
    let log = fs::read_to_string(scene.path("log")).unwrap();
    log.lines().map(|line| serde_json::from_str(line).expect(line)).collect()
}

#[track_caller]
fn assert_last(scene: &Scene, end: &str, status: u8) {
    let last = lines(scene).pop().unwrap();
    assert_eq!((&last["end"], &last["status"]), (&json!(end), &json!(status)), "{last}");
}

#[test]
fn a_line_says_who_ran_what_and_for_how_long() {
    let scene = Scene::new();
    let mut holder = scene.holder(&[]);
    let mut job = scene.waiter(&["--joblog=log", "-j3", "--slots=2"]);
    std::thread::sleep(Duration::from_millis(200));
    holder.kill();
    assert_eq!(job.line(), "in 0,1");
    std::thread::sleep(Duration::from_millis(100));
    job.finish();

    let mut line = lines(&scene).remove(0);
    let [waited, held] = ["waited", "held"].map(|key| line[key].take().as_f64().unwrap());
    assert!(waited >= 0.2 && held >= 0.1, "{waited} {held}");
    let date = ["+%s", "-d", line["queued_at"].as_str().unwrap()];
    let queued: u64 =
        text(&scene.program("date").args(date).output().unwrap().stdout).trim().parse().unwrap();
    assert!(std::time::UNIX_EPOCH.elapsed().unwrap().as_secs() - queued < 600);
    let user = text(&scene.program("id").arg("-un").output().unwrap().stdout);
    let expected = json!({
        "locks": [scene.lock], "command": ["/bin/sh", "-c", HOLD], "pid": job.child.id(),
        "user": user.trim(), "slots": [0, 1], "queued_at": line["queued_at"], "waited": null,
        "held": null, "owner_died": true, "status": 0, "end": "exited",
    });
    assert_eq!(line, expected);
    assert_eq!(scene.path("log").metadata().unwrap().permissions().mode() & 0o777, 0o600);
}

#[test]
fn each_end_has_its_word() {
    for option in ["-x", "-o"] {
        let scene = Scene::new();
        let run = |more: &[&str]| scene.run(&["--joblog=log", option]).args(more).output().unwrap();
        for (words, end, status) in [
            (&["-c", "exit 3"][..], "exited", 3),
            (&["missing"], "exited", 127),
            (&["-c", "kill -KILL $$"], "killed", 137),
            (&["--time-limit=50ms", "sleep", "600"], "time_limit", 124),
        ] {
            assert_eq!(run(words).status.code(), Some(status.into()));
            assert_last(&scene, end, status);
        }
        let mut holder = scene.holder(&["--joblog=log", option]);
        run(&["-n", "-E0", "true"]);
        assert_last(&scene, "gave_up", 0);
        stop(&mut scene.waiter(&["--joblog=log"]), SIGTERM);
        assert_last(&scene, "gave_up", 143);
        scene.anonlock(&["stop", "-f", "lock"]).output().unwrap();
        holder.finish();
        assert_last(&scene, "stopped", 143);
        assert_eq!(lines(&scene).len(), 7);
    }
}

#[test]
fn the_line_of_a_job_that_was_cut_short_comes_when_its_work_has_gone() {
    let scene = Scene::new();
    let (mut job, work) =
        start(&mut scene.run(&["--joblog=log", "-c", &format!("{WORKER} wait")]), 1);
    stop(&mut job, SIGTERM);
    assert!(lines(&scene).is_empty());
    drop(work);
    eventually("it is written", || !lines(&scene).is_empty());
    assert_last(&scene, "killed", 143);
}

#[test]
fn lines_never_mix_and_any_bytes_stay_text() {
    let scene = Scene::new();
    let word = [&b"\xff\"\n\x1b\\ \xc3\xa9"[..], &[b'x'; 100_000]].concat();
    let job =
        || Process::spawn(scene.run(&["--joblog=log", "-s", "true"]).arg(OsStr::from_bytes(&word)));
    [(); 16].map(|()| job()).iter_mut().for_each(|job| assert!(job.finish().success()));
    let expected = json!(["true", format!("\\xff\"\n\x1b\\ é{}", "x".repeat(100_000))]);
    assert_eq!(lines(&scene).iter().filter(|line| line["command"] == expected).count(), 16);
}

#[test]
fn a_log_that_cannot_be_used_is_refused_before_the_wait() {
    let scene = Scene::new();
    let _holder = scene.holder(&[]);
    for (options, status) in [
        (&["--joblog=no/log"][..], 66),
        (&["--joblog=."], 73),
        (&["--joblog=lock"], 65),
        (&["--joblog=log", "-F"], 64),
    ] {
        assert_eq!(scene.output(options, "true").status.code(), Some(status), "{options:?}");
    }
    assert!(!scene.path("log").exists());
}

#[test]
fn a_write_that_fails_is_only_a_warning() {
    let scene = Scene::new();
    let output = scene.output(&["--joblog=/dev/full"], "exit 3");
    assert!(output.status.code() == Some(3) && scene.is_free());
    assert!(text(&output.stderr).contains("cannot write to the job log"));

    // Nobody reads this pipe, which is full.
    let script =
        r#"mkfifo log; exec 3<>log; timeout .2 yes >&3; "$ANONLOCK" run -f lock --joblog log true"#;
    let output = scene.program("sh").args(["-c", script]).output().unwrap();
    assert!(
        output.status.success() && text(&output.stderr).contains("cannot write to the job log")
    );
}

#[test]
fn a_new_log_gets_the_mode_of_the_lock_and_an_old_one_keeps_its_own() {
    let scene = Scene::new();
    let mode = || fs::metadata(scene.path("log")).unwrap().permissions().mode() & 0o777;
    for asked in ["--mode=0666", "--mode=0640"] {
        assert!(scene.output(&["--joblog=log", asked], "true").status.success());
        assert_eq!(mode(), 0o666);
    }
}

#[test]
fn a_line_starts_afresh_after_a_partial_one() {
    let scene = Scene::new();
    fs::write(scene.path("log"), r#"{"locks":["#).unwrap();
    assert!(scene.output(&["--joblog=log"], "true").status.success());
    let log = fs::read_to_string(scene.path("log")).unwrap();
    let (partial, line) = log.split_once('\n').unwrap();
    assert_eq!(partial, r#"{"locks":["#);
    assert_eq!(serde_json::from_str::<Value>(line).unwrap()["end"], "exited");
}
