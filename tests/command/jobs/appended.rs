//! What a job writes into its lock file is never written over, and the job is told.

use std::fs;

use crate::common::shell::Shell;
use crate::common::{HOLD, Process, Scene, text};
use anonlock::{ErrorKind, Lock};

/// Each prints rows: a few, and as many bytes as the lock grows by.
const ROWS: [&str; 3] = ["echo row", "yes row | head -c 5120", "head -c 200 /dev/zero; echo row"];

#[test]
fn appended_rows_stay_and_the_refusal_says_how_to_get_them_out() {
    for (rows, attached) in ROWS.into_iter().flat_map(|rows| [(rows, 0), (rows, 15)]) {
        let scene = Scene::new();
        let _others = Vec::from_iter((0..attached).map(|_| Lock::open(&scene.lock).unwrap()));
        let output = scene.output(&[], &format!("({rows}) | tee rows >> lock; exit 3"));
        assert_eq!(output.status.code(), Some(3));
        assert!(text(&output.stderr).contains("a file of its own"), "{output:?}");
        let before = fs::read(&scene.lock).unwrap();
        for _ in 0..40 {
            assert_eq!(Lock::open(&scene.lock).unwrap_err().kind(), ErrorKind::NotALock);
        }
        let mut shell = Shell::start(&scene, "sh");
        assert_eq!(shell.ask("hold 9 9>>lock").0, 65);
        let (status, said) = shell.ask("anonlock run -f lock true");
        assert!(status == 65 && fs::read(&scene.lock).unwrap() == before, "{said}");
        for remedy in said.split('`').skip(1).step_by(2) {
            shell.ok(&remedy.replace("FILE", "lock"));
        }
        shell.ok("cmp rows SAVED && anonlock run -f lock true");
    }
}

#[test]
fn a_waiter_that_needs_more_records_does_not_take_them_from_appended_rows() {
    let scene = Scene::new();
    let mut holder = Process::spawn(&mut scene.run(&["-c", &format!("{HOLD}; :")]));
    holder.entered();
    let ahead = scene.waiter(&["-s"]);
    let mut waiter = scene.waiter(&["-j40", "--slots=40"]);
    Shell::after(&scene, "sh", "echo row >> lock");
    holder.finish();
    drop(ahead);
    assert_eq!(waiter.finish().code(), Some(65));
    assert!(fs::read(&scene.lock).unwrap().ends_with(b"\0row\n"));
}

#[test]
fn a_job_that_overwrites_its_lock_is_told_and_its_waiters_change_nothing() {
    for mode in ["-x", "-j1"] {
        let scene = Scene::new();
        let script = "echo in; read -r line; seq 5000 | tee rows > lock";
        let mut job = Process::spawn(&mut scene.run(&[mode, "-c", script]));
        job.entered();
        let waiters = ["-x", "-s", "-j1"].map(|mode| scene.waiter(&[mode]));
        assert!(job.finish().success());
        assert!(job.stderr().contains("was overwritten"));
        for mut waiter in waiters {
            assert_eq!(waiter.finish().code(), Some(65));
        }
        assert!(fs::read(&scene.lock).unwrap() == fs::read(scene.path("rows")).unwrap());
    }
}
