//! `anonlock run` and `flock` on one path exclude each other.

use crate::common::shell::Shell;
use crate::common::{HOLD, Process, Scene, eventually, text};
use anonlock::State;

fn flock_holder(scene: &Scene, kind: &str) -> Process {
    let mut holder = Process::spawn(scene.program("flock").args([kind, "lock", "sh", "-c", HOLD]));
    holder.entered();
    holder
}

fn flock_gets_it(scene: &Scene) -> bool {
    let status = scene.program("flock").args(["-xnE", "42", "lock", "true"]).status().unwrap();
    assert!(matches!(status.code(), Some(0 | 42)), "{status}");
    status.success()
}

#[test]
fn a_job_keeps_flock_out() {
    for options in ["-x", "-s", "-j2", "-o", "-F"] {
        let scene = Scene::new();
        let mut job = scene.holder(&[options]);
        assert!(!flock_gets_it(&scene), "{options}");
        assert!(job.finish().success());
        assert!(flock_gets_it(&scene), "{options}");
    }
}

#[test]
fn flock_keeps_jobs_out_and_their_limits_cover_the_wait() {
    let scene = Scene::new();
    let mut holder = flock_holder(&scene, "-x");
    for options in ["-n", "-ns", "-w50ms"] {
        let output = scene.output(&[options, "-vE", "42"], "echo ran");
        assert_eq!((output.status.code(), &*text(&output.stdout)), (Some(42), ""), "{options}");
        assert!(text(&output.stderr).contains("has a flock"), "{output:?}");
    }
    let script = "test -e released && echo \"died: $ANONLOCK_OWNER_DIED\"";
    let mut job = Process::spawn(&mut scene.run(&["-c", script]));
    scene.await_state(job.pid(), State::Holding);
    std::fs::write(scene.path("released"), "").unwrap();
    holder.finish();
    assert_eq!(job.line(), "died:", "those that gave up left no work unfinished");
}

#[test]
fn a_wait_for_flock_takes_no_thread() {
    let scene = Scene::new();
    let mut holder = flock_holder(&scene, "-x");
    let mut job = scene.start(&[]);
    eventually("it waits in the call", || {
        let locks = std::fs::read_to_string("/proc/locks").unwrap();
        locks
            .lines()
            .any(|line| line.contains("-> FLOCK") && line.contains(&format!(" {} ", job.pid())))
    });
    assert_eq!(std::fs::read_dir(format!("/proc/{}/task", job.pid())).unwrap().count(), 1);
    holder.finish();
    job.entered();
}

#[test]
fn a_shared_flock_and_an_exclusive_hold_exclude_each_other() {
    let scene = Scene::new();
    let mut shell = Shell::after(&scene, "sh", "exec 9>>lock");
    let mut reader = flock_holder(&scene, "-s");
    let (status, said) = shell.ask("anonlock run -f lock -nv true");
    assert!(status == 1 && said.contains(&format!("flock on it: pid {}", reader.pid())), "{said}");
    assert_eq!(shell.ask("hold -n 9").0, 1);
    shell.ok("anonlock run -f lock -ns true && hold -ns 9 && flock -ns lock true");
    shell.send("hold 9");
    eventually("it waits for the flock", || !scene.snapshot().obstacles.is_empty());
    reader.finish();
    shell.goes_on();
    assert_eq!(shell.ask("flock -ns lock true").0, 1);
    shell.ok("hold -u 9");
    for options in ["-x", "-o", "-F"] {
        let mut job = scene.holder(&[options]);
        assert_eq!(shell.ask("flock -ns lock true").0, 1, "{options}");
        assert!(scene.snapshot().obstacles.is_empty(), "its own flock is in nobody's way");
        job.finish();
    }
    shell.ok("flock -ns 9 && hold -n 9");
}

#[test]
fn wait_does_not_take_a_later_jobs_flock_for_another_programs() {
    let scene = Scene::new();
    let mut first = flock_holder(&scene, "-x");
    let mut wait = Process::spawn(&mut scene.anonlock(&["wait", "-f", "lock"]));
    let call = || std::fs::read_to_string(format!("/proc/{}/wchan", wait.pid())).unwrap();
    eventually("it sleeps between two looks", || call().contains("nanosleep"));
    let mut later = scene.start(&[]);
    scene.await_state(later.pid(), State::Holding);
    first.finish();
    later.entered();
    eventually("it returns", || wait.child.try_wait().unwrap().is_some());
}

/// `dump` takes such a `flock` for an instant.
#[test]
fn a_try_gives_a_shared_flock_a_moment_to_end() {
    let scene = Scene::new();
    assert!(scene.is_free());
    let _reader = flock_holder(&scene, "-s");
    let start = std::time::Instant::now();
    assert!(!scene.is_free());
    assert!(start.elapsed().as_millis() >= 100);
}

#[test]
fn jobs_and_scripts_that_truncate_the_file_count_together() {
    let scene = Scene::new();
    let script = r#"echo 0 > counter
        add='read -r n < counter; echo $((n + 1)) > counter'
        for worker in 1 2 3 4; do
            for job in $(seq 25); do "$ANONLOCK" run -f lock -c "$add" || echo "status $?"; done &
            for job in $(seq 25); do (flock 9; eval "$add") 9>lock; done &
        done
        wait; cat counter"#;
    let output = scene.program("sh").args(["-c", script]).output().unwrap();
    assert_eq!(text(&[output.stdout, output.stderr].concat()), "200\n");
}

#[test]
fn a_daemon_left_behind_keeps_no_flock() {
    let scene = Scene::new();
    let script = "exec 3<&0; (read -r line <&3; echo alive) &";
    let mut job = Process::spawn(&mut scene.run(&["-c", script]));
    let input = job.child.stdin.take();
    assert!(job.finish().success());
    assert!(flock_gets_it(&scene));
    drop(input);
    assert_eq!(job.line(), "alive");
}

#[test]
fn a_command_keeps_the_flock_after_its_wrapper_is_killed() {
    let scene = Scene::new();
    let mut job = scene.holder(&[]);
    let input = job.kill_wrapper();
    assert!(!flock_gets_it(&scene));
    drop(input);
    eventually("flock gets the lock", || flock_gets_it(&scene));
}

#[test]
fn a_job_does_not_run_on_a_file_that_flock_deleted_before_it_unlocked() {
    for replace in [":", ": > lock"] {
        let scene = Scene::new();
        let mut first = Shell::after(&scene, "sh", "exec 9>>lock; flock -x 9");
        let mut job = scene.start(&[]);
        scene.await_state(job.pid(), State::Holding);
        first.ok(&format!("rm lock; {replace}; exec 9>&-"));
        job.entered();
        assert!(!flock_gets_it(&scene), "flock got the lock beside the job, after {replace}");
    }
}

#[test]
fn a_block_fails_on_a_file_that_flock_deleted_before_it_unlocked() {
    let scene = Scene::new();
    let mut first = Shell::after(&scene, "sh", "exec 9>>lock; flock -x 9");
    let mut block = Shell::start(&scene, "sh");
    block.send("exec 9>>lock; hold 9");
    eventually("it waits for the flock", || {
        let members = anonlock::inspect(&scene.lock).map(|lock| lock.members).unwrap_or_default();
        members.iter().any(|member| member.state == State::Holding)
    });
    first.ok("rm lock; exec 9>&-");
    let (status, said) = block.answer();
    assert!(status == 65 && said.contains("open it again"), "{said}");
}
