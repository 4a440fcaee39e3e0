//! `--time-limit` ends all of a job's work, and nothing else.

use std::process::Command;
use std::time::{Duration, Instant};

use super::cut_short::{IDLE, WORKER, unshare, without_pidfd};
use crate::common::terminal::with_signals;
use crate::common::{ANONLOCK, Process, Scene, eventually, stat, text};
use nix::sys::ptrace::{self, Event, Options};
use nix::sys::signal::{Signal, kill};
use nix::sys::wait::{WaitPidFlag, WaitStatus, waitpid};
use nix::unistd::Pid;

/// A process that a debugger has stopped, so that no signal continues it. Dropping this does.
pub struct Frozen(Pid);

impl Frozen {
    pub fn process(pid: Pid) -> Self {
        ptrace::seize(pid, Options::empty()).unwrap();
        ptrace::interrupt(pid).unwrap();
        waitpid(pid, Some(WaitPidFlag::__WALL)).unwrap();
        Self(pid)
    }

    /// Lets a process that we trace run until that event.
    fn at(pid: Pid, event: Event) -> Self {
        loop {
            match waitpid(pid, Some(WaitPidFlag::__WALL)).unwrap() {
                WaitStatus::PtraceEvent(_, _, seen) if seen == event as i32 => return Self(pid),
                WaitStatus::Stopped(_, signal) => ptrace::cont(pid, signal).unwrap(),
                _ => ptrace::cont(pid, None).unwrap(),
            }
        }
    }
}

impl Drop for Frozen {
    fn drop(&mut self) {
        let _ = ptrace::detach(self.0, None);
    }
}

/// Runs what `job` makes of `--time-limit=…`, on the scene's lock. The limit takes effect only once
/// the job has created the file `ready`, however slow the machine is.
pub fn when_ready(job: impl Fn(&Scene, &str) -> Command) -> (Scene, Process) {
    let (scene, process, _keeper) = ready_and_frozen(job);
    (scene, process)
}

/// The same, but only once the keeper is let go. It is frozen just after it has started the command.
pub fn ready_and_frozen(job: impl Fn(&Scene, &str) -> Command) -> (Scene, Process, Frozen) {
    let scene = Scene::new();
    let mut lock = anonlock::Options::new().mode(0o666).open(&scene.lock).unwrap();
    let guard = lock.lock().unwrap();
    let process = Process::spawn(with_signals(&mut job(&scene, "--time-limit=20ms"), &[], &[]));
    scene.await_state(process.pid(), anonlock::State::Waiting);
    ptrace::seize(process.pid(), Options::PTRACE_O_TRACEFORK | Options::PTRACE_O_TRACEVFORKDONE)
        .unwrap();
    drop(guard);
    drop(lock);
    let wrapper = Frozen::at(process.pid(), Event::PTRACE_EVENT_FORK);
    let keeper = Pid::from_raw(ptrace::getevent(wrapper.0).unwrap() as i32);
    drop(wrapper);
    let keeper = Frozen::at(keeper, Event::PTRACE_EVENT_VFORK_DONE);
    eventually("the job is ready", || scene.path("ready").exists());
    (scene, process, keeper)
}

/// Waits for its status, with its input still open.
pub fn status(job: &mut Process) -> Option<i32> {
    let _input = job.child.stdin.take();
    eventually("the job ends", || job.child.try_wait().unwrap().is_some());
    job.finish().code()
}

/// The processes whose pids are in that file, and that still run.
pub fn alive(scene: &Scene, file: &str) -> Vec<Pid> {
    let pids = std::fs::read_to_string(scene.path(file)).unwrap();
    let runs = |pid: &&str| stat(pid).first().is_some_and(|state| state != "Z");
    pids.split_whitespace().filter(runs).map(|pid| Pid::from_raw(pid.parse().unwrap())).collect()
}

#[test]
fn a_job_within_its_limit_is_left_alone_and_its_wait_does_not_count() {
    let scene = Scene::new();
    for limit in ["1h", "infinity", "1e15"] {
        let output = scene.output(&["--time-limit", limit], "exit 3");
        assert_eq!((output.status.code(), text(&output.stderr)), (Some(3), "".into()));
    }
    let mut holder = scene.holder(&[]);
    let mut job = scene.waiter(&["--time-limit", "300ms"]);
    std::thread::sleep(Duration::from_millis(400));
    let released = Instant::now();
    holder.finish();
    assert_eq!(status(&mut job), Some(124));
    assert!(released.elapsed() >= Duration::from_millis(300));
    assert!(job.stderr().contains("time limit of 300ms"));
    assert!(scene.snapshot().owner_died && scene.is_free());
}

#[test]
fn sigterm_reaches_all_the_work_and_no_daemon() {
    let script = r#"note() { echo $! >> "$1"; }
        sleep 600 & note work
        ( sleep 600 32>&- 33>&- 34>&- & note work )
        timeout 600 sh -c 'echo $$ >> work; : > grouped; exec sleep 600' & note work
        sleep 600 & note work; kill -STOP $!
        setsid -f sh -c 'echo $$ > spared; : > daemon; while [ -e "$0" ]; do sleep .05; done' "$PWD" >&- 2>&-
        until [ -e daemon ] && [ -e grouped ]; do sleep .01; done
        : > ready; kill -STOP $$"#;
    for (option, pidfd) in [("-x", true), ("-o", true), ("-s", false)] {
        let (scene, mut job) = when_ready(|scene, limit| {
            let mut job = scene.run(&[option, limit, "--kill-after=1h", "bash", "-c", script]);
            if !pidfd {
                without_pidfd(&mut job);
            }
            job
        });
        assert_eq!(status(&mut job), Some(124), "{option}");
        assert_eq!((alive(&scene, "work").len(), alive(&scene, "spared").len()), (0, 1));
        let next = scene.output(&["-w2m"], "echo died=$ANONLOCK_OWNER_DIED");
        assert_eq!(text(&next.stdout), if option == "-s" { "died=\n" } else { "died=1\n" });
    }
}

#[test]
fn the_lock_is_held_while_work_cleans_up_even_without_the_descriptors() {
    let clean_up = "trap 'echo cleaning; cat <&3 && : > cleaned; exit' TERM";
    let script = format!("exec 3<&0; ({clean_up}; : > ready; {IDLE}) & wait");
    let (scene, mut job) =
        when_ready(|scene, limit| scene.run(&["-o", limit, "--kill-after=1h", "-c", &script]));
    assert_eq!(job.line(), "cleaning");
    assert!(!scene.is_free());
    assert_eq!(job.finish().code(), Some(124));
    assert!(scene.path("cleaned").exists() && scene.snapshot().owner_died && scene.is_free());
}

#[test]
fn what_ignores_sigterm_is_killed_and_what_keeps_forking_does_not_escape() {
    for (prelude, grace) in [("trap '' TERM", "--kill-after=50ms"), (":", "--kill-after=1h")] {
        let fork = "while :; do sleep 600 & echo $! >> work; : > ready; sleep .005; done";
        let script = format!("{prelude}; ({fork}) & wait");
        let (scene, mut job) = when_ready(|scene, limit| scene.run(&[limit, grace, "-c", &script]));
        assert_eq!(status(&mut job), Some(124));
        assert!(alive(&scene, "work").is_empty() && scene.is_free());
    }
}

#[test]
fn an_enclosing_jobs_limit_reaches_a_nested_command_once() {
    let script = format!(
        "trap 'trap - TERM; sleep .1; : > cleaned; exit' TERM; until [ $(wc -w < /proc/$PPID/task/$PPID/children) = 2 ]; do sleep .01; done; : > ready; {IDLE}"
    );
    let (scene, mut job) = when_ready(|scene, limit| {
        scene.run(&[limit, ANONLOCK, "run", "-f", "inner", "setsid", "sh", "-c", &script])
    });
    assert!(status(&mut job) == Some(124) && scene.path("cleaned").exists());
}

#[test]
fn the_callers_own_children_and_their_orphans_are_spared() {
    // The caller's child leaves an orphan once the job has begun.
    let script = r#"( until [ -e begun ]; do sleep .01; done
            ( sleep 600 & echo $! >> spared ); : > ready; exec sleep 600 ) >&- 2>&- &
        echo $! >> spared; exec "$ANONLOCK" run -f lock "$0" -c ': > begun; exec sleep 600'"#;
    let (scene, mut job) = when_ready(|scene, limit| {
        let mut shell = scene.program("sh");
        shell.args(["-c", script, limit]);
        shell
    });
    assert_eq!(status(&mut job), Some(124));
    let spared = alive(&scene, "spared");
    spared.iter().for_each(|&pid| kill(pid, Signal::SIGKILL).unwrap());
    assert_eq!(spared.len(), 2);
}

#[test]
fn it_also_ends_the_work_of_a_job_that_was_cut_short_before() {
    let script = format!("trap '' TERM; {WORKER} echo $! > work; : > ready; exit 143");
    let (scene, mut job) =
        when_ready(|scene, limit| scene.run(&[limit, "--kill-after=50ms", "-c", &script]));
    let _work = job.child.stdin.take();
    assert!(matches!(status(&mut job), Some(143 | 124)));
    let next = scene.output(&["-w2m"], "echo $ANONLOCK_OWNER_DIED");
    assert_eq!((text(&next.stdout), alive(&scene, "work")), ("1\n".into(), vec![]));
}

#[test]
fn it_applies_under_an_outer_hold_which_it_leaves_alone() {
    let scene = Scene::new();
    let inner = r#""$ANONLOCK" run -f lock --reentrant --time-limit 50ms sleep 600; echo $?"#;
    assert_eq!(text(&scene.output(&[], inner).stdout), "124\n");
    assert!(!scene.snapshot().owner_died);
}

#[test]
fn it_works_as_the_first_process_and_without_proc() {
    let scene = Scene::new();
    let job = [ANONLOCK, "run", "-flock", "--time-limit=50ms", "sleep", "600"];
    let hide = ["--mount", "sh", "-c", r#"mount -t tmpfs none /proc && exec "$@""#, "sh"];
    for options in [&["--pid", "--fork", "--mount-proc"][..], &hide] {
        let Some(mut command) = unshare(&scene, options) else { return };
        assert_eq!(command.args(job).output().unwrap().status.code(), Some(124));
        assert!(scene.snapshot().owner_died && scene.is_free());
    }
}

#[test]
fn work_that_is_stopped_while_it_cleans_up_is_continued() {
    let work = format!("trap 'kill -STOP $BASHPID; : > cleaned; exit' TERM; : > ready; {IDLE}");
    for script in [format!("({work}) & wait"), work] {
        let (scene, mut job) = when_ready(|scene, limit| {
            scene.run(&[limit, "--kill-after=30", "bash", "-c", &script])
        });
        assert_eq!(status(&mut job), Some(124));
        assert!(scene.path("cleaned").exists(), "{script}");
    }
}

#[test]
fn a_waiting_job_that_is_killed_never_runs_even_if_its_caller_had_children() {
    let scene = Scene::new();
    let _holder = scene.holder(&[]);
    let script = r#"cat <&0 & exec "$ANONLOCK" run -f lock --time-limit 1h true"#;
    let job = Process::spawn(scene.program("bash").args(["-c", script]));
    let waits = || scene.snapshot().members.iter().any(|it| it.state == anonlock::State::Waiting);
    eventually("it waits", waits);
    job.signal(Signal::SIGKILL);
    eventually("it has left the queue", || !waits());
}
