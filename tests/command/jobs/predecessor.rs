//! A newcomer waits for the jobs and blocks that hold a deleted file of its path.

use std::fs;
use std::os::unix::fs::symlink;

use crate::common::shell::Shell;
use crate::common::{HOLD, Process, Scene, await_kernel_state, eventually, skip};
use anonlock::{ObstacleKind, State};
use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;

#[test]
fn a_script_that_deletes_the_file_after_failing_lets_nobody_in() {
    for mode in ["-x", "-s"] {
        let scene = Scene::new();
        let mut first = Shell::after(&scene, "sh", &format!("exec 9>>lock; hold {mode} 9"));
        let mut others = Shell::start(&scene, "sh");
        for attempt in ["hold -n 9 9>>lock", "hold -n 9 9>lock", "anonlock run -nf lock true"] {
            assert_eq!(others.ask(&format!("rm lock; {attempt}")).0, 1, "{attempt}");
        }
        for change in [":", "rm lock"] {
            others.ok(change);
            let obstacles = scene.snapshot().obstacles;
            assert_eq!(obstacles[0].kind, ObstacleKind::Deleted);
            assert_eq!(obstacles[0].pids, [first.pid()]);
            assert_eq!(others.ask("anonlock wait -nf lock").0, 1);
        }
        let (status, said) = others.ask("anonlock run -nvf lock true");
        assert!(status == 1 && said.contains(&format!("pid {}", first.pid())), "{said}");
        others.send("hold 9 9>>lock");
        first.ok("hold -u 9");
        others.goes_on();
    }
}

#[test]
fn a_job_is_waited_for_after_its_directory_was_made_anew() {
    let scene = Scene::new();
    fs::create_dir(scene.path("locks")).unwrap();
    symlink("locks", scene.path("link")).unwrap();
    let mut job = Process::spawn(&mut scene.anonlock(&["run", "-f", "link/a", "-c", HOLD]));
    job.entered();
    let mut shell = Shell::after(&scene, "sh", "rm -r locks; mkdir locks");
    assert_eq!(shell.ask("anonlock run -nf locks/a true").0, 1);
    assert_eq!(shell.ask("hold -n 9 9>>link/a").0, 1);
    shell.ok("anonlock run -nf locks/b true");
    shell.send("anonlock run -f link/a true");
    job.finish();
    shell.goes_on();
}

#[test]
fn a_command_whose_wrapper_and_keeper_were_killed_is_waited_for() {
    let scene = Scene::new();
    let mut job = Process::spawn(&mut scene.run(&["-c", &format!("kill -9 $PPID; {HOLD}")]));
    job.entered();
    let input = job.child.stdin.take();
    job.finish();
    fs::remove_file(&scene.lock).unwrap();
    assert!(!scene.is_free());
    drop(input);
    eventually("the lock is free", || scene.is_free());
}

#[test]
fn what_runs_inside_the_old_files_holder_fails_instead_of_waiting_for_it() {
    let scene = Scene::new();
    let mut shell = Shell::after(&scene, "sh", "mkdir locks");
    let inner = r#"rm -r locks; mkdir locks; "$ANONLOCK" run -f locks/a --reentrant -w 9 true"#;
    for line in [
        format!("anonlock run -f locks/a -c '{inner}'"),
        format!("( hold 9 && {inner} ) 9>>locks/a"),
    ] {
        let (status, said) = shell.ask(&line);
        assert!(status == 1 && said.contains("runs inside one of them"), "{line}: {said}");
    }
}

#[test]
fn a_block_that_wins_a_file_which_was_moved_aside_does_not_run_beside_its_successor() {
    let scene = Scene::new();
    let mut first = Shell::after(&scene, "sh", "exec 9>>lock; hold 9");
    let mut second = Shell::after(&scene, "sh", "exec 9>>lock");
    second.send("hold 9");
    let waiter = || scene.snapshot().members.into_iter().find(|it| it.state == State::Waiting);
    eventually("it waits", || waiter().is_some());
    let waiter = Pid::from_raw(waiter().unwrap().pid as i32);
    kill(waiter, Signal::SIGSTOP).unwrap();
    await_kernel_state(waiter, "T");
    first.ok("mv lock old; hold -u 9; exec 9>>lock; hold 9");
    kill(waiter, Signal::SIGCONT).unwrap();
    let (status, said) = second.answer();
    assert!(status == 65 && said.contains("open it again"), "{said}");
}

#[test]
fn a_block_in_a_service_with_mounts_of_its_own_is_waited_for() {
    let scene = Scene::new();
    let Some(mut service) = super::cut_short::unshare(&scene, &["--mount"]) else { return };
    let script = format!(r#"exec 9>>lock; "$ANONLOCK" hold 9 && {HOLD}"#);
    let mut block = Process::spawn(service.args(["sh", "-c", &script]));
    block.entered();
    fs::remove_file(&scene.lock).unwrap();
    assert!(!scene.is_free());
}

#[test]
fn two_containers_with_one_path_for_different_files_do_not_wait_for_each_other() {
    let scene = Scene::new();
    let contained = |volume: &str, script: &str| {
        let line = r#"mkdir -p locks "$0" && mount --bind "$0" locks &&
            exec "$ANONLOCK" run -nf locks/a -c "$1""#;
        let mut program = scene.program("unshare");
        program.args(["-rm", "sh", "-c", line, volume, script]);
        program
    };
    if !contained("probe", "true").output().is_ok_and(|it| it.status.success()) {
        return skip("cannot make namespaces");
    }
    let mut first = Process::spawn(&mut contained("one", HOLD));
    first.entered();
    assert!(contained("two", "true").status().unwrap().success());
}
