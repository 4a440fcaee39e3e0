//! A job is its tree of processes, whether or not they have the lock's descriptors.

use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::os::unix::process::{CommandExt, ExitStatusExt};
use std::process::Command;

use super::cut_short::{DAEMON, IDLE, WORKER, start, stop, unshare};
use super::time_limit::{alive, ready_and_frozen, status, when_ready};
use crate::common::shell::Shell;
use crate::common::terminal::{CTRL_C, CTRL_Z, with_signals};
use crate::common::{ANONLOCK, Process, Scene, await_kernel_state, eventually, skip, stat, text};
use nix::sys::signal::Signal::*;
use nix::sys::signal::{kill, killpg};
use nix::unistd::{Pid, geteuid};

pub const NOBODY: u32 = 65534;
const PYTHON: &str = r#"python3 -c 'import subprocess; subprocess.run(["./tick"])'"#;
const SU: &str = "su nobody -s /bin/sh -c './tick; true'; true";

/// Lets every user work in the scene, and puts `./tick` there. That adds its pid to `work`, creates
/// `ready`, and runs until it is itself removed.
pub fn add_tick(scene: &Scene) {
    let tick = "#!/bin/sh\necho $$ >> work; : > ready; while [ -e tick ]; do sleep .02; done\n";
    // Not `fs::write`: a child that another test forks meanwhile would keep the script busy.
    let make = r#"printf %s "$0" > tick && chmod 777 tick . && : > work && chmod 666 work"#;
    assert!(scene.program("sh").args(["-c", make, tick]).status().unwrap().success());
}

/// Starts the job, and returns once `./tick` runs.
pub fn start_ticking(scene: &Scene, job: &mut Command) -> Process {
    add_tick(scene);
    let job = Process::spawn(with_signals(job, &[], &[]));
    eventually("it ticks", || scene.path("ready").exists());
    job
}

/// The lock is held for as long as `./tick` runs, which it still does.
#[track_caller]
fn assert_held_until_the_last_tick(scene: &Scene, what: &str) {
    let refused = scene.output(&["-w", ".1"], "true").status.code();
    assert_eq!((refused, alive(scene, "work").len()), (Some(1), 1), "{what}");
    fs::remove_file(scene.path("tick")).unwrap();
    assert!(
        scene.output(&["-w", "2m"], "true").status.success() && alive(scene, "work").is_empty()
    );
}

/// Whether we may run the first program of that script, and change user with it.
pub fn can_run(script: &str) -> bool {
    let program = script.split(' ').next().unwrap();
    let found = Command::new("sh").args(["-c", "command -v $0", program]).output().unwrap();
    match (found.status.success(), geteuid().is_root()) {
        (false, _) => skip(&format!("there is no {program}")),
        (_, false) if script.contains("nobody") => skip("only root can be another user"),
        _ => return true,
    }
    false
}

/// A copy of the command, run by an unprivileged user.
pub fn unprivileged(scene: &Scene, args: &[&str]) -> Command {
    if !scene.path("anonlock").exists() {
        assert!(scene.program("cp").args([ANONLOCK, "."]).status().unwrap().success());
        fs::set_permissions(scene.directory.path(), fs::Permissions::from_mode(0o777)).unwrap();
    }
    let mut command = scene.program("./anonlock");
    if geteuid().is_root() {
        command.uid(NOBODY).gid(NOBODY);
    }
    command.args(args);
    command
}

#[test]
fn work_that_has_closed_the_descriptors_keeps_the_hold() {
    for kills_command in [false, true].into_iter().filter(|_| can_run(PYTHON)) {
        let scene = Scene::new();
        let script = format!("echo $$; exec {PYTHON}");
        let mut job = start_ticking(&scene, &mut scene.run(&["-c", &script]));
        let command = Pid::from_raw(job.line().parse().unwrap());
        let (target, signal) =
            if kills_command { (command, SIGKILL) } else { (job.pid(), SIGTERM) };
        kill(target, signal).unwrap();
        assert_eq!(job.finish().code(), Some(128 + signal as i32));
        assert_held_until_the_last_tick(&scene, signal.as_str());
    }
}

#[test]
fn a_step_keeps_the_hold_when_a_signal_to_the_group_ends_su() {
    for prefix in [&["env"][..], &["timeout", "1h"]].into_iter().filter(|_| can_run(SU)) {
        let scene = Scene::new();
        let mut command = scene.program(prefix[0]);
        command.args(&prefix[1..]).args([ANONLOCK, "run", "-f", "lock", "-c", SU]);
        let mut job = start_ticking(&scene, &mut command);
        let shell = stat(alive(&scene, "work")[0])[1].clone();
        let su = stat(shell)[1].clone();
        // `timeout` signals the group when it is itself signalled, as it does at its limit.
        if prefix[0] == "env" { killpg(job.pid(), SIGTERM) } else { kill(job.pid(), SIGTERM) }
            .unwrap();
        job.finish();
        eventually("su has gone", || stat(&su).is_empty());
        assert_held_until_the_last_tick(&scene, prefix[0]);
    }
}

/// Forks and exits for as long as `tick` exists, or for two minutes. It has no descriptor but a
/// lock of its own on `hopping`, which shows that it still runs.
const HOPPER: &str = r#"python3 -c '
import fcntl, os, time
os.closerange(0, 100)
fcntl.flock(os.open("hopping", os.O_CREAT), fcntl.LOCK_EX)
os.close(os.open("ready", os.O_CREAT))
end = time.time() + 120
while os.path.exists("tick") and time.time() < end:
    if os.fork(): os._exit(0)
'; exec sleep 600"#;

fn is_hopping(scene: &Scene) -> bool {
    !scene.program("flock").args(["-n", "hopping", "true"]).status().unwrap().success()
}

#[test]
fn work_that_forks_and_exits_in_a_loop_keeps_the_hold_and_the_limit_ends_it() {
    if !can_run(HOPPER) {
        return;
    }
    for nested in [&[][..], &[ANONLOCK, "run", "-f", "inner"]] {
        let scene = Scene::new();
        let mut job =
            start_ticking(&scene, scene.run(nested).args(["-c", &format!("{DAEMON} {HOPPER}")]));
        assert_eq!(stop(&mut job, SIGTERM), Some(143));
        assert!(scene.output(&["-w", ".5"], "true").status.code() == Some(1) && is_hopping(&scene));
        fs::remove_file(scene.path("tick")).unwrap();
        assert!(scene.output(&["-w", "2m"], "true").status.success() && !is_hopping(&scene));
    }

    let (scene, mut job) = when_ready(|scene, limit| {
        add_tick(scene);
        scene.run(&[limit, "--kill-after=.2", "-c", HOPPER])
    });
    assert!(status(&mut job) == Some(124) && !is_hopping(&scene));
}

#[test]
fn whole_tree_waits_for_every_descendant_and_gives_the_commands_status() {
    for (options, script, code) in [
        ("-x", "setsid -f ./tick; exit 3", 3),
        ("-o", "./tick & exit 0", 0),
        ("-x", "setsid -f ./tick; kill $$", 143),
    ] {
        let scene = Scene::new();
        let mut job =
            start_ticking(&scene, &mut scene.run(&["--whole-tree", options, "-c", script]));
        assert!(scene.output(&["-w", ".1"], "true").status.code() == Some(1));
        assert!(job.child.try_wait().unwrap().is_none(), "{script}");
        assert_held_until_the_last_tick(&scene, script);
        assert_eq!(job.finish().code(), Some(code));
    }
    assert_eq!(Scene::new().output(&["--whole-tree", "-F"], "true").status.code(), Some(64));
}

#[test]
fn with_whole_tree_the_limit_and_signals_reach_what_the_command_has_left() {
    let (scene, mut job) = when_ready(|scene, limit| {
        add_tick(scene);
        scene.run(&["--whole-tree", limit, "setsid", "-f", "setsid", "-f", "./tick"])
    });
    assert_eq!((status(&mut job), alive(&scene, "work")), (Some(124), vec![]));

    let scene = Scene::new();
    let script = "echo $$; setsid -f ./tick; exit 3";
    let mut job =
        start_ticking(&scene, &mut scene.run(&["--whole-tree", "--joblog=log", "-c", script]));
    let command = job.line();
    eventually("the command has gone", || stat(&command).is_empty());
    assert_eq!((stop(&mut job, SIGTERM), alive(&scene, "work")), (Some(143), vec![]));
    assert!(fs::read_to_string(scene.path("log")).unwrap().contains(r#""end":"killed""#));
    assert!(scene.snapshot().owner_died);
}

#[test]
fn with_whole_tree_the_keys_work_after_the_command_has_gone() {
    let scene = Scene::new();
    add_tick(&scene);
    let mut shell = super::keys::shell(&scene);
    let script = "(while kill -0 $$; do sleep .01; done 2>&-; exec env --default-signal ./tick) &";
    shell.press(&format!("\"$ANONLOCK\" $job --whole-tree -c '{script}'\n"));
    eventually("it ticks", || scene.path("ready").exists());
    shell.press(CTRL_Z);
    assert_eq!(super::keys::last_status(&mut shell), "148");
    let wrapper = Pid::from_raw(scene.snapshot().members[0].pid as i32);
    shell.press("fg\n");
    await_kernel_state(wrapper, "S");
    shell.press(CTRL_C);
    super::keys::last_status(&mut shell);
    assert!(alive(&scene, "work").is_empty() && scene.is_free());
}

#[test]
fn a_daemon_that_cannot_be_inspected_holds_nothing() {
    let agent = "ssh-agent -a $PWD/socket | sed -n 's/^echo Agent pid \\(.*\\);/\\1/p' > agent";
    for (ending, code) in
        [("exit 141", 141), ("sleep 600", 124)].into_iter().filter(|_| can_run(agent))
    {
        let (scene, mut job) = when_ready(|scene, limit| {
            let script = format!("{agent}; : > ready; {ending}");
            let limit = if code == 124 { limit } else { "-x" };
            unprivileged(scene, &["run", "-f", "lock", "--mode=666", limit, "-c", &script])
        });
        let ended = (status(&mut job), scene.output(&["-w", "1m"], "true").status.code());
        let agent = alive(&scene, "agent");
        agent.iter().for_each(|&pid| kill(pid, SIGKILL).unwrap());
        assert_eq!((ended, agent.len()), ((Some(code), Some(0)), 1));
    }
}

#[test]
fn the_limit_outlives_the_wrapper() {
    for option in ["-x", "-o"] {
        let (scene, mut job, keeper) = ready_and_frozen(|scene, limit| {
            add_tick(scene);
            scene.run(&[option, limit, "-c", "./tick; true"])
        });
        let _input = job.kill_wrapper();
        drop(keeper);
        eventually("the work is ended", || alive(&scene, "work").is_empty());
        let next = scene.output(&["-w", "2m"], "echo $ANONLOCK_OWNER_DIED");
        assert_eq!(text(&next.stdout), "1\n");
    }
}

#[test]
fn the_limit_ends_a_job_whose_whole_group_is_stopped() {
    let (scene, mut job) = when_ready(|scene, limit| {
        scene.run(&[limit, "-c", ": > ready; kill -STOP 0; exec sleep 600"])
    });
    assert!(status(&mut job) == Some(124) && scene.is_free());
}

#[test]
fn after_the_wrapper_is_killed_the_work_keeps_the_hold_and_a_daemon_does_not() {
    let scene = Scene::new();
    let script = format!("{DAEMON} exec 32>&- 33>&- 34>&-; ./tick & read -r line");
    let mut job = start_ticking(&scene, &mut scene.run(&["bash", "-c", &script]));
    drop(job.kill_wrapper());
    assert_held_until_the_last_tick(&scene, "");
}

#[test]
fn a_full_stderr_delays_neither_the_release_nor_the_exit() {
    let scene = Scene::new();
    let mut job = Process::spawn(&mut scene.run(&["--time-limit=.3", "-c", "yes >&2"]));
    assert!(status(&mut job) == Some(124) && scene.is_free());

    let _holder = scene.holder(&[]);
    let fill = r#"timeout .2 yes >&2; exec "$ANONLOCK" run -f lock -v true"#;
    let mut job = Process::spawn(with_signals(scene.program("sh").args(["-c", fill]), &[], &[]));
    scene.await_state(job.pid(), anonlock::State::Waiting);
    job.signal(SIGTERM);
    eventually("it ends", || job.child.try_wait().unwrap().is_some());
    assert_eq!(job.finish().signal(), Some(SIGTERM as i32));
}

#[test]
fn past_the_limit_a_signal_ends_the_wrapper_and_the_work_keeps_the_hold() {
    for option in ["-x", "-o"] {
        let (scene, mut job) = when_ready(|scene, limit| {
            add_tick(scene);
            scene.run(&[
                option,
                limit,
                "--kill-after=1h",
                "-c",
                "echo $$; (trap '' TERM; exec ./tick) & wait",
            ])
        });
        let command = job.line();
        eventually("the limit has ended the command", || stat(&command).is_empty());
        job.signal(SIGTERM);
        assert_eq!(status(&mut job), Some(124));
        assert_held_until_the_last_tick(&scene, "");
    }
}

#[test]
fn stopped_work_that_no_shell_will_continue_is_hung_up() {
    let scene = Scene::new();
    let mut job = start_ticking(&scene, &mut scene.run(&["-c", "timeout 600 ./tick; true"]));
    let tick = alive(&scene, "work")[0];
    kill(tick, SIGSTOP).unwrap();
    await_kernel_state(tick, "T");
    assert_eq!(stop(&mut job, SIGTERM), Some(143));
    assert!(scene.output(&["-w", "30"], "true").status.success());
}

#[test]
fn under_a_blocks_hold_the_limit_ends_the_work_of_a_job_that_was_cut_short() {
    let scene = Scene::new();
    let mut shell = Shell::after(&scene, "bash", "exec 9>>lock; hold 9");
    let job = "anonlock run -f lock --reentrant --time-limit .5 sh -c";
    shell.ask(&format!("{job} 'sleep 600 >&- 2>&- & echo $! > work; kill $$'; exec 9>&-"));
    assert!(scene.output(&["-w", "1m"], "true").status.success());
    eventually("the work has gone", || alive(&scene, "work").is_empty());
}

/// Sends each signal to the process that its argument names, and prints those that do not come back.
const ECHO: &str = "import os, signal as s, sys
every = s.valid_signals() - {s.SIGKILL, s.SIGSTOP, s.SIGCHLD, s.SIGBUS}
s.pthread_sigmask(s.SIG_BLOCK, every)
for each in sorted(every):
    os.kill(eval(sys.argv[1]), each)
    if not s.sigtimedwait([each], 30): sys.exit(print(each))";

#[test]
fn every_signal_is_passed_on_by_the_first_process_and_by_the_commands_parent() {
    let scene = Scene::new();
    let Some(mut command) = unshare(&scene, &["--pid", "--fork", "--mount-proc"]) else { return };
    command.args([ANONLOCK, "run", "-f", "lock", "python3", "-c", ECHO, "1"]);
    for mut job in [command, scene.run(&["python3", "-c", ECHO, "os.getppid()"])] {
        let output = with_signals(&mut job, &[], &[]).output().unwrap();
        assert_eq!((output.status.code(), text(&output.stdout)), (Some(0), String::new()));
    }
}

#[test]
fn as_the_first_process_a_waiting_job_ends_at_a_containers_stop_signal() {
    let scene = Scene::new();
    let _holder = scene.holder(&[]);
    for signal in [libc::SIGPWR, 37] {
        let Some(mut command) = unshare(&scene, &["--pid", "--fork", "--kill-child"]) else {
            return;
        };
        let mut job = Process::spawn(command.args([ANONLOCK, "run", "-f", "lock", "-w1m", "true"]));
        scene.await_state(Pid::from_raw(1), anonlock::State::Waiting);
        let wrapper =
            fs::read_to_string(format!("/proc/{0}/task/{0}/children", job.pid())).unwrap();
        // SAFETY: the call takes no pointer.
        unsafe { libc::kill(wrapper.trim().parse().unwrap(), signal) };
        assert_eq!(job.finish().code(), Some(128 + signal));
    }
}

#[test]
fn signals_to_the_commands_parent_act_on_the_wrapper() {
    let scene = Scene::new();
    let script = format!("trap 'exit 3' TERM; {WORKER} kill $PPID; {IDLE}");
    let (mut job, work) = start(&mut scene.run(&["-c", &script]), 1);
    assert!(job.finish().code() == Some(3) && !scene.is_free());
    drop(work);

    for signal in ["TSTP", "STOP"] {
        let script = format!("echo in $PPID; kill -{signal} $PPID; read -r line; kill -KILL $PPID");
        let mut job = Process::spawn(with_signals(&mut scene.run(&["-c", &script]), &[], &[]));
        let parent = Pid::from_raw(job.entered().unwrap() as i32);
        await_kernel_state(job.pid(), "T");
        kill(parent, SIGCONT).unwrap();
        // A keeper that is killed cannot continue the wrapper any more, so this comes first.
        await_kernel_state(job.pid(), "S");
        assert_eq!(job.finish().signal(), Some(SIGKILL as i32));
    }
}
