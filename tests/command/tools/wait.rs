//! `anonlock wait` returns when those who were there have finished, and disturbs nobody.

use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::os::unix::process::CommandExt;

use anonlock::Lock;
use nix::sys::signal::Signal;

use super::remedies::typed;
use crate::common::shell::Shell;
use crate::common::{ANONLOCK, HOLD, Process, Scene, await_kernel_state, eventually, skip};

#[track_caller]
fn is_busy(scene: &Scene) -> bool {
    let (status, said) = typed(scene, "anonlock wait -f lock -n -E 42");
    assert!(matches!((status, &*said), (0 | 42, "")), "{status} {said}");
    status == 42
}

/// How often it has gone to sleep, if it is between two looks now.
fn sleeps(wait: &Process) -> Option<u64> {
    let read = |file: &str| fs::read_to_string(format!("/proc/{}/{file}", wait.pid())).ok();
    read("wchan").filter(|call| call.contains("nanosleep"))?;
    read("status")?
        .split_once("\nvoluntary_ctxt_switches:")?
        .1
        .split_whitespace()
        .next()?
        .parse()
        .ok()
}

/// Returns once it has looked at the lock anew, and still waits.
#[track_caller]
fn goes_on(wait: &mut Process) {
    let mut seen: Vec<u64> = Vec::new();
    eventually("it has looked again", || {
        assert!(wait.child.try_wait().unwrap().is_none(), "it has returned");
        seen.extend(sleeps(wait));
        seen.dedup();
        seen.len() > 2
    });
}

#[track_caller]
fn start(scene: &Scene) -> Process {
    let mut wait = Process::spawn(&mut scene.anonlock(&["wait", "-f", "lock"]));
    goes_on(&mut wait);
    wait
}

#[test]
fn it_waits_for_the_holder_and_the_queue_but_not_for_later_jobs() {
    let scene = Scene::new();
    let (mut first, mut second) = (scene.holder(&[]), scene.waiter(&["-j", "2"]));
    let mut wait = start(&scene);
    let mut later = scene.waiter(&[]);
    first.finish();
    second.entered();
    goes_on(&mut wait);
    second.finish();
    later.entered();
    assert!(wait.finish().success() && is_busy(&scene));
}

#[test]
fn it_follows_a_block_from_the_queue_into_its_hold_and_not_into_the_next() {
    let scene = Scene::new();
    let mut holder = scene.holder(&[]);
    let mut shell = Shell::after(&scene, "sh", "exec 9>>lock");
    shell.send("hold 9");
    eventually("the block waits", || {
        scene.snapshot().members.iter().any(|it| it.state == anonlock::State::Waiting)
    });
    let mut wait = start(&scene);
    holder.finish();
    shell.goes_on();
    goes_on(&mut wait);
    shell.ok("hold -u 9; hold 9");
    assert!(wait.finish().success());
}

#[test]
fn it_follows_a_job_whose_pid_changes_before_it_looks_again() {
    let scene = Scene::new();
    let mut holder = scene.holder(&[]);
    let mut job = Process::spawn(&mut scene.run(&["-c", "exec 3<&0; cat <&3 & exit 124"]));
    scene.await_state(job.pid(), anonlock::State::Waiting);
    let (mut wait, input) = (start(&scene), job.child.stdin.take());
    wait.signal(Signal::SIGSTOP);
    await_kernel_state(wait.pid(), "T");
    holder.finish();
    assert_eq!(job.finish().code(), Some(124));
    wait.signal(Signal::SIGCONT);
    goes_on(&mut wait);
    drop(input);
    assert!(wait.finish().success());
}

#[test]
fn every_lock_that_is_named_counts_from_the_start() {
    let scene = Scene::new();
    let mut first = scene.holder(&[]);
    let mut second = Process::spawn(&mut scene.anonlock(&["run", "-f", "other", "-c", HOLD]));
    second.entered();
    for locks in ["-f lock -f free", "-f free -f lock", "--name free -f lock"] {
        assert_eq!(typed(&scene, &format!("anonlock wait -n {locks}")), (1, "".into()));
    }
    let mut wait = Process::spawn(&mut scene.anonlock(&["wait", "-f", "other", "-f", "lock"]));
    goes_on(&mut wait);
    first.finish();
    let _later = scene.holder(&[]);
    goes_on(&mut wait);
    second.finish();
    assert!(wait.finish().success());

    assert_eq!(typed(&scene, "anonlock dump --json -f lock -f other | wc -l"), (0, "2\n".into()));
    assert_eq!(typed(&scene, "anonlock stress -f lock -f other").0, 64);
}

#[test]
fn a_handle_counts_only_while_it_holds() {
    let scene = Scene::new();
    let mut lock = Lock::open(&scene.lock).unwrap();
    assert!(!is_busy(&scene));
    let guard = lock.lock().unwrap();
    let mut wait = start(&scene);
    drop(guard);
    assert!(wait.finish().success());
}

#[test]
fn it_creates_and_changes_nothing_and_leaves_the_notice_of_a_death() {
    let scene = Scene::new();
    assert!(!is_busy(&scene) && !scene.lock.exists());
    let mut holder = scene.holder(&[]);
    let before = fs::read(&scene.lock).unwrap();
    assert_eq!(typed(&scene, "anonlock wait -f lock -w 10ms"), (1, "".into()));
    let mut wait = start(&scene);
    assert_eq!(fs::read(&scene.lock).unwrap(), before);
    holder.kill();
    assert!(wait.finish().success() && scene.snapshot().owner_died);
}

#[test]
fn the_holder_of_a_lost_file_or_of_a_flock_still_counts() {
    for harm in [": > lock", "rm lock", "rm lock; : > lock"] {
        let scene = Scene::new();
        let mut holder = scene.holder(&[]);
        let mut before = start(&scene);
        typed(&scene, harm);
        let mut after = start(&scene);
        goes_on(&mut before);
        holder.finish();
        assert!(before.finish().success() && after.finish().success(), "{harm}");
    }
    let scene = Scene::new();
    let mut flock = Process::spawn(scene.program("flock").args(["lock", "-c", HOLD]));
    flock.entered();
    assert!(is_busy(&scene));
    flock.finish();
    assert!(!is_busy(&scene));
}

#[test]
fn it_refuses_a_foreign_file_and_to_wait_for_its_own_job() {
    let scene = Scene::new();
    assert_eq!(typed(&scene, "echo text > notes; anonlock wait -f notes").0, 65);
    let (status, said) = typed(&scene, r#"anonlock run -f lock "$ANONLOCK" wait -f lock"#);
    assert!(status == 1 && said.contains("deadlock"), "{said}");
}

#[test]
fn another_user_needs_only_read_access_and_sees_whose_job_it_is() {
    if !nix::unistd::geteuid().is_root() {
        return skip("only root can be another user");
    }
    let scene = Scene::new();
    fs::set_permissions(scene.directory.path(), fs::Permissions::from_mode(0o755)).unwrap();
    assert_eq!(typed(&scene, &format!("install -m 755 {ANONLOCK} anonlock")).0, 0);
    let as_nobody = |args: &[&str]| {
        scene.program("./anonlock").args(args).uid(65534).gid(65534).output().unwrap()
    };
    let mut holder = scene.holder(&["--mode", "644"]);
    assert_eq!(as_nobody(&["wait", "-nf", "lock"]).status.code(), Some(1));
    let lock: serde_json::Value =
        serde_json::from_slice(&as_nobody(&["dump", "--json", "-f", "lock"]).stdout).unwrap();
    assert_eq!(lock["members"][0]["user"], "root");
    holder.finish();
    assert_eq!(as_nobody(&["wait", "-nf", "lock"]).status.code(), Some(0));
}

#[test]
fn it_does_not_wait_for_its_own_job_when_the_file_is_lost() {
    for change in ["rm lock", ": > lock", ": > new; mv new lock"] {
        let script = format!(r#"{change}; "$ANONLOCK" wait -f lock -w 20"#);
        let output = Scene::new().output(&[], &script);
        assert!(
            crate::common::text(&output.stderr).contains("would deadlock"),
            "{change}: {output:?}"
        );
    }
}
