//! A job inside a job on the same lock never deadlocks, and never gets more than the outer one has.

use crate::common::{ANONLOCK, HOLD, Process, Scene, text};
use anonlock::State;

/// Runs jobs inside each other, each with its options. The innermost prints what it is told.
fn nest(scene: &Scene, jobs: &[&str]) -> (i32, String, String) {
    let mut command = scene.program("env");
    for options in jobs {
        command.args([ANONLOCK, "run", "-w", "1m"]).args(options.split_whitespace());
        command.args((!options.contains("-f ")).then_some("-flock"));
    }
    let script = "echo slot=$ANONLOCK_SLOT died=$ANONLOCK_OWNER_DIED";
    let output = command.args(["-c", script]).output().unwrap();
    (output.status.code().unwrap(), text(&output.stdout).trim().into(), text(&output.stderr))
}

/// Starts a job, and returns it with the `ANONLOCK_HOLDS` that its descendants have.
fn outer_job(scene: &Scene, options: &[&str]) -> (Process, String) {
    let script = format!("echo $ANONLOCK_HOLDS; {HOLD}");
    let mut job = Process::spawn(scene.run(options).args(["-c", &script]));
    let holds = job.line();
    (job, holds)
}

#[test]
fn a_nested_job_fails_at_once_and_says_why() {
    let scene = Scene::new();
    std::os::unix::fs::symlink("lock", scene.path("alias")).unwrap();
    let cases: [&[&str]; 8] = [
        &["", ""],
        &["", "-s"],
        &["-s", "-s"],
        &["-j 2", "-j 2"],
        &["-F", "-n"],
        &["-o", "-q"],
        &["", "-f alias"],
        &["", "-f other", ""],
    ];
    for jobs in cases {
        let (status, stdout, stderr) = nest(&scene, jobs);
        assert_eq!((status, &*stdout), (1, ""), "{jobs:?}");
        assert!(stderr.contains("deadlock") && stderr.contains("--reentrant"), "{jobs:?} {stderr}");
    }
    assert_eq!(nest(&scene, &["", "-E 9"]).0, 9);
}

#[test]
fn a_reentrant_job_runs_under_a_hold_that_covers_it() {
    let scene = Scene::new();
    let cases: [(&[&str], &str); 9] = [
        (&["--reentrant"], ""),
        (&["", "--reentrant", "--reentrant"], ""),
        (&["-F", "--reentrant"], ""),
        (&["", "-f other", "--reentrant"], ""),
        (&["", "--reentrant -s"], ""),
        (&["", "--reentrant -j 3"], "0"),
        (&["-s", "--reentrant -s"], ""),
        (&["-j 2", "--reentrant -s"], "0"),
        (&["-j 2", "-f other"], "0"),
    ];
    for (jobs, slot) in cases {
        assert_eq!(nest(&scene, jobs), (0, format!("slot={slot} died="), "".into()), "{jobs:?}");
    }
    let _first = scene.holder(&["-j", "2"]);
    assert_eq!(nest(&scene, &["-j 2", "-f other -j 2", "--reentrant -j 2"]).1, "slot=1 died=");
    assert_eq!(nest(&scene, &["-j 2", "--reentrant -j 1"]).0, 1);
}

#[test]
fn a_reentrant_job_is_told_of_a_death_on_its_own_lock_only() {
    for (died, told) in [("lock", "slot= died=1"), ("other", "slot= died=")] {
        let scene = Scene::new();
        scene.anonlock(&["run", "-f", died, "-c", "kill -9 $$"]).status().unwrap();
        assert_eq!(nest(&scene, &["", "-f other", "--reentrant"]).1, told);
    }
}

#[test]
fn a_reentrant_job_never_upgrades_a_shared_hold() {
    let scene = Scene::new();
    for (outer, inner) in [("-s", "-x"), ("-j 1", "-x"), ("-s", "-j 2")] {
        let (status, stdout, stderr) = nest(&scene, &[outer, &format!("--reentrant {inner}")]);
        assert_eq!((status, &*stdout), (1, ""), "{outer} {inner}");
        assert!(stderr.contains("never upgrades"), "{stderr}");
    }
}

#[test]
fn a_reentrant_job_neither_queues_nor_ends_the_outer_hold() {
    let scene = Scene::new();
    let (outer, holds) = outer_job(&scene, &["-s"]);
    let _writer = scene.waiter(&[]);
    let mut inner = scene.run(&["--reentrant", "-s", "-n", "-c", "exit 3"]);
    assert_eq!(inner.env("ANONLOCK_HOLDS", holds).status().unwrap().code(), Some(3));
    scene.await_state(outer.pid(), State::Sharing);
    assert_eq!(scene.snapshot().members.len(), 2);
}

#[test]
fn a_hold_that_has_ended_gives_nothing() {
    for (mode, killed) in [("-x", false), ("-x", true), ("-s", false), ("-s", true)] {
        let scene = Scene::new();
        // This makes the outer job the second member, so that the inner one does not replace it.
        let first = anonlock::Lock::open(&scene.lock).unwrap();
        let (mut outer, holds) = outer_job(&scene, &[mode]);
        let _third = first.try_clone().unwrap();
        let inner = |mode: &str| {
            let mut job = scene.run(&["--reentrant", mode, "-c", HOLD]);
            Process::spawn(job.env("ANONLOCK_HOLDS", &holds))
        };
        drop(first);
        if killed {
            outer.kill()
        } else {
            assert!(outer.finish().success())
        }
        let mut own_hold = inner(mode);
        own_hold.entered();
        assert!(!scene.is_free(), "{mode}, killed: {killed}");
        own_hold.finish();
        assert!(scene.is_free());

        // Now another job has the lock, and the outer job's member number.
        let _first = anonlock::Lock::open(&scene.lock).unwrap();
        let _successor = scene.holder(&[]);
        assert_eq!(scene.snapshot().members[0].id, 1);
        scene.await_state(inner(mode).pid(), State::Waiting);
    }
}

#[test]
fn a_job_whose_environment_was_cleared_is_still_nested() {
    let scene = Scene::new();
    // Python also closes the descriptors.
    let clear = "import subprocess, sys; print(subprocess.run(sys.argv[1:], env={}).returncode)";
    for outer in ["-x", "-o", "-F", "-j2"].into_iter().filter(|_| super::tree::can_run("python3")) {
        for (inner, said) in [("-s", "1\n"), ("--reentrant", "0\n")] {
            let mut job = scene.run(&[outer, "python3", "-c", clear, ANONLOCK, "run", "-flock"]);
            let output = job.args(["-w1m", "-s", inner, "/bin/true"]).output().unwrap();
            assert_eq!(text(&output.stdout), said, "{outer} {inner}");
            assert_eq!(text(&output.stderr).contains("deadlock"), inner == "-s", "{outer} {inner}");
        }
    }
}

#[test]
fn a_daemon_of_a_job_that_has_no_receipt_waits_its_turn() {
    let scene = Scene::new();
    let inner =
        "until [ -e adopted ]; do sleep .01; done; exec \"$0\" run -flock --reentrant echo ran";
    let script = format!(r#"env -i setsid -f sh -c '{inner}' "$ANONLOCK"; : > adopted; {HOLD}"#);
    let mut job = Process::spawn(&mut scene.run(&["-c", &script]));
    job.entered();
    let waits = || scene.snapshot().members.iter().any(|it| it.state == State::Waiting);
    crate::common::eventually("it waits", waits);
    assert!(job.finish().success());
    assert_eq!(job.line(), "ran");
}

#[test]
fn a_garbled_list_of_holds_gives_nothing() {
    let scene = Scene::new();
    let mut lock = anonlock::Lock::open(&scene.lock).unwrap();
    let _guard = lock.lock().unwrap();
    let whole = ["0:0", "0:1", "3fff:0", "ffff:1", "10000:1"].map(|it| format!("0:{it}:1:0:0"));
    let garbled = ["", ",:,x", "0:0:1", "0:0:1:1:7fffffffffffffff:0", "0:0:1:1:0:fffff"];
    for holds in whole.iter().map(String::as_str).chain(garbled) {
        let mut job = scene.run(&["--reentrant", "-n", "echo"]);
        let output = job.env("ANONLOCK_HOLDS", holds).output().unwrap();
        assert_eq!((output.status.code(), text(&output.stderr)), (Some(1), "".into()), "{holds}");
    }
}

const CHANGES: [&str; 2] = ["rm lock", ": > lock"];

fn shell(scene: &Scene, script: &str) -> std::process::Output {
    scene.program("bash").args(["-c", script]).output().unwrap()
}

#[test]
fn what_a_finished_job_left_behind_waits_for_the_holder_of_a_lost_file() {
    for change in CHANGES {
        let scene = Scene::new();
        // With this, the next holder has the same epoch and number as the finished job.
        let first = anonlock::Lock::open(&scene.lock).unwrap();
        let late = r#"exec 3<&0; (read -r go <&3; "$ANONLOCK" run -f lock -v echo ran 2>&1) &"#;
        let mut finished = Process::spawn(&mut scene.run(&["-c", late]));
        let cue = finished.child.stdin.take();
        assert!(finished.finish().success());
        let mut holder = scene.holder(&[]);
        drop(first);
        shell(&scene, change);
        drop(cue);
        let said = finished.line();
        assert!(said.starts_with("anonlock: waiting for"), "{change}: {said}");
        holder.finish();
        assert!(finished.line().starts_with("anonlock: got"));
        assert_eq!(finished.line(), "ran");
    }
}

#[test]
fn a_nested_job_is_refused_even_when_the_file_is_lost() {
    const INNER: &str = r#""$ANONLOCK" run -f lock -w 1m -E 9 true; echo $?"#;
    let close = "exec 32>&- 33>&- 34>&-";
    let orphan = "kill -9 $PPID; while [ -e /proc/$PPID/exe ]; do :; done";
    for change in CHANGES {
        for (option, prelude) in
            [("-x", ":"), ("-o", ":"), ("-F", ":"), ("-x", close), ("-s", orphan)]
        {
            let scene = Scene::new();
            let script = format!("{prelude}; {change}; {INNER}");
            let output = scene.run(&[option, "bash", "-c", &script]).output().unwrap();
            assert_eq!(text(&output.stdout), "9\n", "{option} {script}");
            assert!(text(&output.stderr).contains("runs inside one of them"), "{output:?}");
        }
        let scene = Scene::new();
        std::os::unix::fs::symlink("lock", scene.path("link")).unwrap();
        let script = format!("{change}; {INNER}");
        let output = scene.anonlock(&["run", "-f", "link", "-c", &script]).output().unwrap();
        assert_eq!(text(&output.stdout), "9\n", "by another path: {change}");
        assert!(text(&output.stderr).contains("runs inside one of them"), "{output:?}");
        // This one has neither the descriptors nor the wrapper among its ancestors.
        let scene = Scene::new();
        let (_outer, holds) = outer_job(&scene, &[]);
        let output = shell(&scene, &format!("{change}; ANONLOCK_HOLDS={holds} {INNER}"));
        assert_eq!(text(&output.stdout), "9\n", "{change}");
    }
}
