//! However a job is cut short, each of its steps is work, and none of its daemons is.

use std::fs;
use std::os::unix::process::CommandExt;
use std::process::Command;

use super::time_limit::{alive, status, when_ready};
use super::tree::{add_tick, can_run, start_ticking};
use crate::common::terminal::with_signals;
use crate::common::{ANONLOCK, Process, Scene, eventually, skip, stat, text};
use nix::sys::signal::Signal::*;
use nix::sys::signal::kill;
use nix::unistd::{Pid, geteuid};

#[derive(Clone, Copy, Debug, PartialEq)]
enum Cut {
    TermToWrapper,
    KillToWrapper,
    KillToCommand,
    Timeout,
    Limit,
    Stop,
}

const CUTS: [Cut; 6] = [
    Cut::TermToWrapper,
    Cut::KillToWrapper,
    Cut::KillToCommand,
    Cut::Timeout,
    Cut::Limit,
    Cut::Stop,
];

/// Each runs `./tick` in a session of its own, where only SIGKILL ends it.
const STEPS: [&str; 8] = [
    "setsid -w ./stubborn",
    r#"python3 -c 'import subprocess; subprocess.run(["./stubborn"], start_new_session=True)'"#,
    "su nobody -s /bin/sh -c './stubborn; true'",
    "runuser nobody -s /bin/sh -c './stubborn; true'",
    "sudo -u nobody sh -c './stubborn; true'",
    "script -qec './stubborn; true' /dev/null",
    "setsid ./stubborn & wait",
    r#"env "$ANONLOCK" run -f inner setsid -w sh -c 'setsid ./stubborn & wait'"#,
];

const SERVER: &str = "python3 -c 'import os, subprocess, time
subprocess.Popen([\"./tick\"], start_new_session=True)
while not os.path.exists(\"serving\"): time.sleep(.01)'";

const DAEMONS: [&str; 6] = [
    "setsid -f ./tick",
    "python3 -c 'import os; os.fork() or (os.setsid(), os.fork() or os.execl(\"./tick\", \"tick\"))'",
    "start-stop-daemon -S -b -d . -p none -a ./tick",
    "su nobody -s /bin/sh -c 'setsid -f ./tick'",
    SERVER,
    r#"env "$ANONLOCK" run -f inner -c 'setsid -f ./tick; until [ -e serving ]; do sleep .01; done'"#,
];

fn add_stubborn(scene: &Scene) {
    let make =
        r#"printf '#!/bin/sh\ntrap "" HUP TERM; exec ./tick\n' > stubborn; chmod 777 stubborn"#;
    assert!(scene.program("sh").args(["-c", make]).status().unwrap().success());
}

fn pid_in(scene: &Scene, file: &str) -> Pid {
    Pid::from_raw(fs::read_to_string(scene.path(file)).unwrap().trim().parse().unwrap())
}

/// Returns when the keeper, which only its own timer wakes, has taken that many more looks.
fn await_looks(scene: &Scene, looks: u64) {
    let sleeps = || {
        let status =
            fs::read_to_string(format!("/proc/{}/status", pid_in(scene, "keeper"))).unwrap();
        let count = status.lines().find_map(|line| line.strip_prefix("voluntary_ctxt_switches:"));
        count.unwrap().trim().parse::<u64>().unwrap()
    };
    let before = sleeps();
    eventually("the keeper looks", || sleeps() > before + looks);
}

/// A job whose command notes its own pid and the keeper's, and then runs the script.
fn job(scene: &Scene, options: &[&str], cut: Cut, script: &str) -> Command {
    add_stubborn(scene);
    let timeout = if cut == Cut::Timeout { "timeout 1h" } else { "" };
    let command = format!(r#"echo $$ > command; echo $PPID > keeper; exec {timeout} sh -c "$0""#);
    let mut job = scene.run(options);
    job.args(["sh", "-c", &command, &format!("{script}; true")]);
    job
}

/// Runs the script, calls `prepare` once it ticks, and cuts it short. The wrapper has then gone.
fn cut_short(script: &str, cut: Cut, prepare: impl Fn(&Scene)) -> Scene {
    if cut == Cut::Limit {
        let (scene, mut job) = when_ready(|scene, limit| {
            add_tick(scene);
            job(scene, &[limit, "--kill-after=50ms"], cut, script)
        });
        assert_eq!(status(&mut job), Some(124), "{script}");
        return scene;
    }
    let scene = Scene::new();
    let mut job = start_ticking(&scene, &mut job(&scene, &[], cut, script));
    prepare(&scene);
    let command = pid_in(&scene, "command");
    match cut {
        Cut::TermToWrapper => job.signal(SIGTERM),
        Cut::KillToWrapper => {
            job.signal(SIGKILL);
            scene.await_state(command, anonlock::State::Holding);
            kill(command, SIGKILL).unwrap();
        }
        Cut::KillToCommand => kill(command, SIGKILL).unwrap(),
        // That is how `timeout` learns that its time is up.
        Cut::Timeout => kill(command, SIGALRM).unwrap(),
        Cut::Limit | Cut::Stop => stop(&scene),
    }
    status(&mut job);
    scene
}

fn stop(scene: &Scene) {
    let output = scene.anonlock(&["stop", "-f", "lock", "--kill-after=50ms"]).output().unwrap();
    assert!(output.status.success(), "{output:?}");
}

#[track_caller]
fn assert_held_until_stopped(scene: &Scene, what: &str) {
    let refused = scene.output(&["-w", "30ms"], "true").status.code();
    assert_eq!((refused, alive(scene, "work").len()), (Some(1), 1), "{what}");
    stop(scene);
    assert!(alive(scene, "work").is_empty() && scene.is_free(), "{what}");
}

#[test]
fn a_step_keeps_the_hold_until_the_limit_or_stop_ends_it() {
    for step in STEPS.into_iter().filter(|step| can_run(step)) {
        for cut in CUTS {
            let (scene, what) = (cut_short(step, cut, |_| ()), format!("{cut:?}: {step}"));
            if !matches!(cut, Cut::Limit | Cut::Stop) {
                assert_held_until_stopped(&scene, &what);
            }
            assert!(alive(&scene, "work").is_empty() && scene.is_free(), "{what}");
        }
    }
}

#[test]
fn what_a_step_leaves_when_its_leader_dies_stays_work() {
    let step = r#"su nobody -s /bin/sh -c 'exec timeout 1h sh -c "./stubborn & wait"'"#;
    if !can_run(step) {
        return;
    }
    let scene = cut_short(&format!("{step}; exec sleep 600"), Cut::TermToWrapper, |scene| {
        await_looks(scene, 4);
        let leader = stat(alive(scene, "work")[0])[3].clone();
        kill(Pid::from_raw(leader.parse().unwrap()), SIGALRM).unwrap();
        eventually("the leader has gone", || stat(&leader).is_empty());
        await_looks(scene, 6);
    });
    assert_held_until_stopped(&scene, step);
}

#[test]
fn a_step_keeps_the_hold_when_its_runner_is_killed() {
    for step in STEPS[..6].iter().filter(|step| can_run(step)) {
        let scene = Scene::new();
        let script = format!("{step} & echo $! > runner; wait $!; exit");
        let mut job = start_ticking(&scene, &mut job(&scene, &[], Cut::Stop, &script));
        eventually("its pid is known", || {
            fs::read(scene.path("runner")).is_ok_and(|it| !it.is_empty())
        });
        // `setsid -w` has become the step itself.
        if pid_in(&scene, "runner") != alive(&scene, "work")[0] {
            kill(pid_in(&scene, "runner"), SIGKILL).unwrap();
            assert_eq!(status(&mut job), Some(137));
        }
        assert_held_until_stopped(&scene, step);
    }
}

#[test]
fn a_daemon_holds_nothing_and_is_never_signalled() {
    let check = |daemon: &str, cut: Cut| {
        let script = format!("{daemon}; : > started; exec sleep 600");
        // The limit must not come before the starter has let go.
        let script = match cut {
            Cut::Limit => format!(
                ": > serving; mv tick slow; sed 's/: > ready;//' slow > tick; chmod 777 tick; {daemon}; until [ -s work ]; do sleep .01; done; : > ready; exec sleep 600"
            ),
            _ => script,
        };
        let scene = cut_short(&script, cut, |scene| {
            await_looks(scene, if daemon.contains("serving") { 4 } else { 0 });
            fs::write(scene.path("serving"), "").unwrap();
            eventually("its starter has exited", || scene.path("started").exists());
            await_looks(scene, 5);
        });
        let next = scene.output(&["-w", "1m"], "true").status.code();
        assert_eq!((next, alive(&scene, "work").len()), (Some(0), 1), "{cut:?}: {daemon}");
    };
    for daemon in DAEMONS.into_iter().filter(|daemon| can_run(daemon)) {
        std::thread::scope(|scope| {
            CUTS.map(|cut| scope.spawn(move || check(daemon, cut))).map(drop)
        });
    }
}

/// Whether the kernel tells how a process that is not our child has ended.
fn kernel_tells_exits() -> bool {
    let release = fs::read_to_string("/proc/sys/kernel/osrelease").unwrap();
    let version = Vec::from_iter(
        release.split(['.', '-']).take(2).map(|it| it.trim().parse::<u32>().unwrap()),
    );
    let tells = version >= vec![6, 15];
    if !tells {
        skip("the kernel is older than 6.15");
    }
    tells
}

#[test]
fn a_step_whose_starter_was_killed_stays_work_while_the_job_runs_on() {
    for step in STEPS[1..3].iter().filter(|step| can_run(step) && kernel_tells_exits()) {
        let script = format!("{step} & echo $! > runner; wait; exec sleep 600");
        let scene = cut_short(&script, Cut::TermToWrapper, |scene| {
            await_looks(scene, 4);
            kill(pid_in(scene, "runner"), SIGKILL).unwrap();
            await_looks(scene, 6);
        });
        assert_held_until_stopped(&scene, step);
    }
}

#[test]
fn a_service_that_a_step_leaves_when_it_exits_with_0_is_a_daemon() {
    let step = "su nobody -s /bin/sh -c 'nohup ./tick & until [ -e serving ]; do sleep .01; done'";
    if can_run(step) && kernel_tells_exits() {
        let scene = cut_short(
            &format!("{step}; : > started; exec sleep 600"),
            Cut::TermToWrapper,
            |scene| {
                await_looks(scene, 4);
                fs::write(scene.path("serving"), "").unwrap();
                eventually("the step has exited", || scene.path("started").exists());
            },
        );
        assert!(
            scene.output(&["-w", "1m"], "true").status.success()
                && alive(&scene, "work").len() == 1
        );
    }
}

#[test]
fn a_command_that_survives_a_hang_up_can_start_daemons_again() {
    let scene = Scene::new();
    add_tick(&scene);
    let script =
        "trap 'echo in' HUP; echo $PPID > keeper; echo in; until [ -e go ]; do sleep .01; done
        setsid -f ./tick; read -r line";
    let mut job = Process::spawn(with_signals(&mut scene.run(&["-c", script]), &[], &[]));
    job.entered();
    job.signal(SIGHUP);
    job.entered();
    await_looks(&scene, 6);
    fs::write(scene.path("go"), "").unwrap();
    eventually("it ticks", || scene.path("ready").exists());
    await_looks(&scene, 5);
    job.finish();
    assert!(
        scene.output(&["-w", "1m"], "true").status.success() && alive(&scene, "work").len() == 1
    );
}

#[test]
fn many_steps_leave_the_keeper_descriptors_to_find_and_signal_them() {
    for limit in ["32", "33"] {
        let scene = Scene::new();
        let script =
            "echo $PPID > keeper; for n in $(seq 20); do setsid sleep 600 & echo $! >> work; done
            echo in; wait";
        let mut job = scene.program("prlimit");
        job.arg(format!("--nofile={limit}")).args([ANONLOCK, "run", "-flock", "-c", script]);
        let mut job = Process::spawn(&mut job);
        job.entered();
        await_looks(&scene, 3);
        scene.anonlock(&["stop", "-f", "lock", "--kill-after=20s"]).output().unwrap();
        let left = alive(&scene, "work");
        left.iter().for_each(|&pid| kill(pid, SIGKILL).unwrap());
        assert!(left.is_empty() && status(&mut job) == Some(143), "{limit}");
    }
}

#[test]
fn a_daemon_that_starts_just_before_a_status_such_as_141_holds_nothing() {
    let scene = Scene::new();
    let mut job = start_ticking(&scene, &mut scene.run(&["-c", "setsid -f ./tick; exit 141"]));
    assert_eq!(status(&mut job), Some(141));
    assert!(scene.output(&["-w", "1m"], "true").status.success());
    assert_eq!(alive(&scene, "work").len(), 1);
}

#[test]
fn with_close_the_hold_outlives_the_wrapper() {
    for signal in [SIGTERM, SIGKILL] {
        let scene = Scene::new();
        let mut job = start_ticking(&scene, &mut scene.run(&["-o", "-c", "./tick; true"]));
        job.signal(signal);
        job.finish();
        assert_held_until_stopped(&scene, signal.as_str());
    }
}

#[test]
fn a_waiter_is_told_of_leftover_work_and_of_stop() {
    let scene = cut_short(STEPS[0], Cut::TermToWrapper, |_| ());
    let said = text(&scene.output(&["-nv"], "true").stderr);
    let dump = text(&scene.anonlock(&["dump", "-f", "lock"]).output().unwrap().stdout);
    for text in [said, dump] {
        let work = format!("left running: pid {} (tick)", alive(&scene, "work")[0]);
        assert!(text.contains(&work) && text.contains("anonlock stop -f "), "{text}");
    }
}

#[test]
fn only_a_command_without_a_keeper_gets_the_directory() {
    let scene = Scene::new();
    let count = "n=0; for fd in /proc/$$/fd/*; do [ -d $fd ] && n=$((n + 1)); done; echo $n";
    assert_eq!(text(&scene.output(&[], count).stdout), "0\n");
    assert_eq!(text(&scene.output(&["-F"], count).stdout), "1\n");
}

#[test]
fn a_new_pid_namespace_for_the_wrappers_children_is_no_death() {
    let scene = Scene::new();
    for (script, code) in [("true", 0), ("sleep .05 & exit 143", 143)] {
        let Some(mut command) = super::cut_short::unshare(&scene, &["--pid"]) else { return };
        let output = command.args([ANONLOCK, "run", "-flock", "-c", script]).output().unwrap();
        assert_eq!((output.status.code(), text(&output.stderr)), (Some(code), String::new()));
        assert!(!scene.snapshot().owner_died && scene.is_free());
    }
}

#[test]
fn the_wrapper_and_the_log_agree_when_the_limit_follows_a_kill() {
    let scene = Scene::new();
    let script = "echo $$ > command; ./tick & wait";
    let mut job = start_ticking(&scene, &mut scene.run(&["--joblog=log", "-c", script]));
    // The keeper reports twice before the wrapper can read either report.
    job.signal(SIGSTOP);
    crate::common::await_kernel_state(job.pid(), "T");
    let stopped = super::time_limit::Frozen::process(job.pid());
    kill(pid_in(&scene, "command"), SIGKILL).unwrap();
    scene.await_state(alive(&scene, "work")[0], anonlock::State::Holding);
    stop(&scene);
    drop(stopped);
    job.signal(SIGCONT);
    let logged: serde_json::Value =
        serde_json::from_slice(&fs::read(scene.path("log")).unwrap()).unwrap();
    assert_eq!((status(&mut job), logged["status"].as_i64()), (Some(137), Some(137)));
}

#[test]
fn the_limit_reaches_a_grandchild_that_proc_hides() {
    let mount = "mount -t proc -o hidepid=2,gid=1 proc /proc";
    let hide = format!(r#"{mount} && exec setpriv --bounding-set=-sys_ptrace "$@""#);
    let hiding = |scene: &Scene| {
        let mut command = scene.program("unshare");
        command.args(["--mount", "sh", "-c", &hide, "sh"]);
        command
    };
    if !geteuid().is_root() || !hiding(&Scene::new()).arg("true").status().unwrap().success() {
        return skip("cannot mount /proc");
    }
    let worker =
        "import ctypes, signal; ctypes.CDLL(None).prctl(4, 0); open('ready', 'w'); signal.pause()";
    let (scene, mut job) = when_ready(|scene, limit| {
        let script = r#"trap : TERM; python3 -c "$0"; echo $? > status"#;
        let mut job = hiding(scene);
        job.args([ANONLOCK, "run", "-flock", limit, "--kill-after=1m", "sh", "-c", script, worker]);
        job
    });
    assert_eq!(status(&mut job), Some(124));
    assert_eq!(fs::read_to_string(scene.path("status")).unwrap(), "143\n");
}

#[test]
fn an_inherited_timers_signals_and_a_queued_value_are_passed_on() {
    let scene = Scene::new();
    let ticks = "import signal as s\nfor _ in range(3): assert s.sigtimedwait([s.SIGALRM], 60)";
    let mut job = scene.run(&["python3", "-c", ticks]);
    let period = libc::timeval { tv_sec: 0, tv_usec: 20_000 };
    let timer = libc::itimerval { it_interval: period, it_value: period };
    // SAFETY: the closure makes one system call, with a pointer to its own variable.
    unsafe {
        with_signals(&mut job, &[], &[SIGALRM]).pre_exec(move || {
            libc::syscall(libc::SYS_setitimer, libc::ITIMER_REAL, &timer, 0);
            Ok(())
        })
    };
    assert!(job.status().unwrap().success());

    // Python shows the value in the place of a child's status.
    let values = "import signal as s\nprint('in', flush=True)\n\
                  for _ in range(50): print(s.sigwaitinfo([40]).si_status, flush=True)";
    let mut job = scene.program("env");
    job.args(["--block-signal=40", ANONLOCK, "run", "-flock", "python3", "-c", values]);
    let mut job = Process::spawn(&mut job);
    job.entered();
    for value in 1..=50_usize {
        // SAFETY: the value is only a number.
        unsafe { libc::sigqueue(job.pid().as_raw(), 40, libc::sigval { sival_ptr: value as _ }) };
    }
    (1..=50).for_each(|value| assert_eq!(job.line(), value.to_string()));
}
