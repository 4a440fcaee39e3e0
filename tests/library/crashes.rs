//! Whatever happens to a process, the lock is neither left stale nor taken from the living.

use std::os::unix::process::CommandExt;
use std::process::Command;
use std::time::Duration;

use crate::common::client::{BOTH, Via};
use crate::common::{
    ALGORITHMS, ANONLOCK, HOLD, Process, Scene, await_kernel_state, eventually, group_runs, skip,
    text,
};
use anonlock::{Lock, State};
use nix::errno::Errno;
use nix::sys::signal::Signal::{SIGCONT, SIGKILL, SIGSTOP};
use nix::sys::signal::killpg;
use nix::sys::wait::{Id, WaitPidFlag, WaitStatus, waitid};

/// Leaves a process behind that lasts as long as the job's input.
const DAEMON: &str = "exec 3<&0; cat <&3 & echo in";

/// While the handle is attached, the dead must be adopted: the file cannot be set up afresh.
fn scene_in_use(algorithm: &str) -> (Scene, Lock) {
    let scene = Scene::new();
    assert!(scene.output(&["--algorithm", algorithm], "true").status.success());
    let handle = Lock::open(&scene.lock).unwrap();
    (scene, handle)
}

/// Whether a job is told of a death. It must get the lock at the first try.
#[track_caller]
fn told(scene: &Scene, options: &[&str]) -> bool {
    let mut job = scene.run(options);
    job.args(["-n", "-c", "echo ${ANONLOCK_OWNER_DIED-no}"]).env("ANONLOCK_OWNER_DIED", "stale");
    let output = job.output().unwrap();
    assert!(matches!(&output.stdout[..], b"1\n" | b"no\n"), "{output:?}");
    output.stdout == b"1\n"
}

/// Runs `step`, which ends the job's first process. The rest of the job lives until `check` returns.
fn outliving(mut job: Process, step: impl FnOnce(&Process), check: impl FnOnce()) {
    let input = job.child.stdin.take();
    job.entered();
    step(&job);
    job.finish();
    check();
    assert!(group_runs(job.pid()));
    drop(input);
    eventually("the rest of the job has ended", || !group_runs(job.pid()));
}

/// Kills a job before one of its system calls. Returns false if it made fewer.
fn kill_at_system_call(job: &mut Command, call: usize) -> bool {
    let mut job = Process::spawn(traced(job));
    let flags = WaitPidFlag::WEXITED | WaitPidFlag::WSTOPPED | WaitPidFlag::WNOWAIT;
    let pid = job.pid();
    let stopped = || !matches!(waitid(Id::Pid(pid), flags).unwrap(), WaitStatus::Exited(..));
    // It stops after `exec`, and then on the way into each call and on the way out.
    let reached = (0..=2 * call).all(|_| {
        // SAFETY: this request uses neither pointer.
        stopped() && unsafe { libc::ptrace(libc::PTRACE_SYSCALL, pid, 0usize, 0usize) } == 0
    }) && stopped();
    job.kill();
    reached
}

fn traced(command: &mut Command) -> &mut Command {
    // Without Cargo's search path, the loader makes far fewer calls.
    command.env_remove("LD_LIBRARY_PATH");
    // SAFETY: the closure makes one system call, which uses no pointer.
    unsafe {
        command.pre_exec(|| {
            Ok(Errno::result(libc::ptrace(libc::PTRACE_TRACEME, 0, 0usize, 0usize)).map(drop)?)
        })
    }
}

#[test]
fn a_job_killed_at_any_system_call_blocks_nobody_and_hides_no_death() {
    let Ok(mut probe) = traced(&mut Command::new("true")).spawn() else {
        return skip("ptrace is not allowed");
    };
    nix::sys::wait::waitpid(nix::unistd::Pid::from_raw(probe.id() as i32), None).unwrap();
    probe.kill().and_then(|()| probe.wait()).unwrap();
    for algorithm in ALGORITHMS {
        let job = ["--algorithm", algorithm, "-c", ": > ran"];
        let creating = (0..).take_while(|&call| {
            let scene = Scene::new();
            let killed = kill_at_system_call(&mut scene.run(&job), call);
            assert!(scene.is_free(), "{algorithm}, creating, call {call}");
            killed
        });
        assert!(creating.count() > 20);

        let (scene, _handle) = scene_in_use(algorithm);
        let adopting = (0..).take_while(|&call| {
            scene.output(&["-o"], "kill -KILL $PPID");
            let killed = kill_at_system_call(&mut scene.run(&job), call);
            let ran = std::fs::remove_file(scene.path("ran")).is_ok();
            assert!(told(&scene, &[]) || ran, "{algorithm}, adopting, call {call}");
            killed
        });
        assert!(adopting.count() > 20);
    }
}

#[test]
fn busy_processes_killed_at_random_instants_block_nobody() {
    let kinds = ["--barge", "--barge", "--barge -n", "-x", "-s", "-j 2"];
    for algorithm in ALGORITHMS {
        let (scene, _handle) = scene_in_use(algorithm);
        for _ in 0..40 {
            let start = || Via::Library.holder(&scene, &["--churn", kinds[fastrand::usize(..6)]]);
            let [mut first, mut second, mut third] = [start(), start(), start()];
            let any_instant = || std::thread::sleep(Duration::from_micros(fastrand::u64(..3000)));
            any_instant();
            first.signal(SIGKILL);
            assert!(scene.output(&["-w", "2m"], "true").status.success(), "{algorithm}");
            any_instant();
            second.signal(SIGKILL);
            third.signal(SIGKILL);
            for process in [&mut first, &mut second, &mut third] {
                process.finish();
                assert_eq!(process.stderr(), "");
            }
            assert!(scene.is_free(), "{algorithm}: {:?}", scene.snapshot());
        }
    }
}

#[test]
fn a_waiter_takes_over_from_a_killed_holder_and_is_told() {
    for (algorithm, via) in ALGORITHMS.into_iter().flat_map(|each| BOTH.map(|via| (each, via))) {
        let (scene, _handle) = scene_in_use(algorithm);
        let mut holder = via.holder(&scene, &[]);
        let mut waiter = Process::spawn(&mut scene.run(&["printenv", "ANONLOCK_OWNER_DIED"]));
        scene.await_state(waiter.pid(), State::Waiting);
        holder.kill();
        assert_eq!(waiter.line(), "1");
    }
}

#[test]
fn every_holder_is_told_of_a_death_until_an_exclusive_one_finishes() {
    let (in_use, _handle) = scene_in_use("rw");
    for scene in [in_use, Scene::new()] {
        assert!(!told(&scene, &[]));
        scene.holder(&[]).kill();
        for options in [&["-s"][..], &["-j", "2"], &["-F"], &["-s"]] {
            assert!(told(&scene, options), "{options:?}");
        }
        assert_eq!(scene.run(&["missing"]).output().unwrap().status.code(), Some(127));
        assert!(told(&scene, &[]));
        assert!(!told(&scene, &[]));

        scene.output(&[], "kill -KILL $$");
        assert!(told(&scene, &["-s"]), "a command that a signal ended did not finish");
        scene.output(&[], "exit 1");
        assert!(!told(&scene, &[]), "a command that failed did finish");

        let mut holder = scene.holder(&[]);
        scene.waiter(&[]).kill();
        holder.finish();
        assert!(!told(&scene, &[]), "a waiter had begun nothing");
    }
}

#[test]
fn the_lock_lasts_as_long_as_the_command_if_only_the_wrapper_is_killed() {
    let scene = Scene::new();
    let script = format!("exec 3>&- 4>&- 5>&- 6>&- 7>&- 8>&- 9>&-; {HOLD}");
    let job = Process::spawn(&mut scene.run(&["-c", &script]));
    outliving(job, |wrapper| wrapper.signal(SIGKILL), || assert!(!scene.is_free()));
    assert!(told(&scene, &[]));
}

#[test]
fn a_daemon_left_behind_holds_nothing() {
    let scene = Scene::new();
    let check = || {
        assert!(scene.snapshot().members.is_empty());
        assert!(!told(&scene, &[]));
        assert!(scene.program("flock").args(["-n", "lock", "true"]).status().unwrap().success());
        std::fs::remove_file(&scene.lock).unwrap();
        assert!(scene.is_free());
    };
    outliving(Process::spawn(&mut scene.run(&["-c", DAEMON])), |_| (), check);
}

#[test]
fn with_no_fork_the_lock_lasts_as_long_as_the_descriptors() {
    let scene = Scene::new();
    let mut job = Process::spawn(&mut scene.run(&["-F", "-c", &format!("echo $$; {DAEMON}")]));
    assert_eq!(job.line(), job.pid().to_string());
    outliving(job, |_| (), || assert!(!scene.is_free()));
    assert!(!told(&scene, &[]));

    let mut holder = scene.holder(&["-F"]);
    let mut waiter = scene.waiter(&[]);
    holder.kill();
    waiter.entered();
    assert!(!scene.snapshot().owner_died);
}

#[test]
fn a_stopped_holder_is_never_robbed() {
    let cases = BOTH.map(|via| {
        let scene = Scene::new();
        let holder = via.holder(&scene, &[]);
        killpg(holder.pid(), SIGSTOP).unwrap();
        await_kernel_state(holder.pid(), "T");
        (via.start(&scene, &["-w", "1.5"]), holder, scene)
    });
    for (mut rival, mut holder, scene) in cases {
        assert_eq!(rival.finish().code(), Some(1));
        assert!(!scene.is_free());
        killpg(holder.pid(), SIGCONT).unwrap();
        assert!(holder.finish().success());
        assert!(!told(&scene, &[]));
    }
}

#[test]
fn a_holder_in_another_pid_namespace_is_neither_robbed_nor_taken_for_alive() {
    let (scene, _handle) = scene_in_use("rmw");
    let works = |how: &&str| {
        let output = scene.program("unshare").args([how, "true"]).output();
        output.is_ok_and(|output| output.status.success())
    };
    let Some(how) = ["-pf", "-rpf"].into_iter().find(works) else {
        return skip("no PID namespace can be made");
    };
    let start = |option: &str| {
        let job = [how, ANONLOCK, "run", "-f", "lock", option, "-c", HOLD];
        Process::spawn(scene.program("unshare").args(job))
    };
    let mut holder = start("-x");
    holder.entered();
    assert_eq!(crate::common::client::members(&scene, State::Holding), [1]);
    assert_eq!(start("-n").finish().code(), Some(1));
    assert!(!scene.is_free());

    let mut waiter = start("-x");
    eventually("another pid 1 waits", || {
        crate::common::client::members(&scene, State::Waiting) == [1]
    });
    holder.kill();
    waiter.entered();
    waiter.kill();
    assert_eq!(text(&scene.output(&["-n"], "echo $ANONLOCK_OWNER_DIED").stdout), "1\n");
}

#[test]
fn of_simultaneous_tries_exactly_one_runs() {
    for algorithm in ALGORITHMS {
        let (scene, _handle) = scene_in_use(algorithm);
        for _ in 0..5 {
            assert_eq!(Via::Run.race(&Scene::new(), &["--algorithm", algorithm]).len(), 1);
            for via in BOTH {
                assert_eq!(via.race(&scene, &[]).len(), 1, "{algorithm} {via:?}");
                scene.holder(&[]).kill();
                assert_eq!(via.race(&scene, &[]).len(), 1, "{algorithm} {via:?}, after a death");
            }
        }
    }
}
