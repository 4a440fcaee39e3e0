//! Signals and the terminal treat a command as they would without the wrapper.

use std::fs::File;
use std::io::Write;
use std::os::unix::process::ExitStatusExt;
use std::process::Command;

use crate::common::terminal::{CTRL_C, Terminal, with_signals};
use crate::common::{ANONLOCK, HOLD, Process, Scene, await_kernel_state};
use anonlock::State;
use nix::sys::signal::Signal::{self, *};
use nix::sys::signal::{SigSet, kill, killpg};

const FORWARDED: [Signal; 6] = [SIGHUP, SIGINT, SIGQUIT, SIGUSR1, SIGUSR2, SIGTERM];
const CTRL_BACKSLASH: &str = "\x1c";

/// Makes this program a command that names each signal that it gets, and exits with 7 after
/// SIGTERM. A shell would not do: it can miss a trap that comes just before it blocks.
#[used]
#[unsafe(link_section = ".init_array")]
static BEFORE_MAIN: extern "C" fn() = {
    extern "C" fn divert() {
        if std::env::var_os("ANONLOCK_TEST_REPORTER").is_some() {
            nix::sys::prctl::set_pdeathsig(SIGKILL).unwrap();
            let signals = SigSet::from_iter(FORWARDED);
            signals.thread_block().unwrap();
            println!("in");
            loop {
                match signals.wait().unwrap() {
                    SIGTERM => std::process::exit(7),
                    signal => println!("{signal}"),
                }
            }
        }
    }
    divert
};

fn reporter(scene: &Scene, prefix: &[&str]) -> Command {
    let mut job = scene.run(prefix);
    job.arg(std::env::current_exe().unwrap()).env("ANONLOCK_TEST_REPORTER", "1");
    job
}

fn spawn(job: &mut Command) -> Process {
    Process::spawn(with_signals(job, &[], &[]))
}

#[test]
fn each_signal_reaches_the_command_once_and_the_wrapper_waits_for_it() {
    for waits_first in [false, true] {
        let scene = Scene::new();
        let holder = waits_first.then(|| scene.holder(&[]));
        let mut job = spawn(&mut reporter(&scene, &[]));
        if let Some(mut holder) = holder {
            scene.await_state(job.pid(), State::Waiting);
            holder.finish();
        }
        job.entered();
        for &signal in FORWARDED[..5].iter().cycle().take(50) {
            job.signal(signal);
            assert_eq!(job.line(), signal.as_str());
        }
        assert!(!scene.is_free());
        job.signal(SIGTERM);
        assert_eq!((job.line(), job.finish().code()), (String::new(), Some(7)));
        assert!(!scene.snapshot().owner_died);
    }
}

#[test]
fn a_signal_to_the_group_or_to_each_process_of_that_name_reaches_the_command_once() {
    let scene = Scene::new();
    let mut job = spawn(&mut reporter(&scene, &[]));
    job.entered();
    let wrapper = job.pid();
    let keeper =
        std::fs::read_to_string(format!("/proc/{wrapper}/task/{wrapper}/children")).unwrap();
    let canary = || {
        let children = format!("/proc/{0}/task/{0}/children", keeper.trim());
        let last = std::fs::read_to_string(children)
            .unwrap()
            .split_whitespace()
            .last()
            .unwrap()
            .to_owned();
        std::fs::read(format!("/proc/{last}/cmdline"))
            .is_ok_and(|line| line.iter().all(|&it| it == 0))
    };
    crate::common::eventually("the keeper has a child that no name matches", canary);
    let by_name =
        |pids: String| scene.program("sh").args(["-c", &format!("kill -HUP {pids}")]).status();
    for round in 0..24 {
        match round % 6 {
            4 => assert!(by_name(format!("-{wrapper}")).unwrap().success()),
            5 => [wrapper, nix::unistd::Pid::from_raw(keeper.trim().parse().unwrap())]
                .into_iter()
                .for_each(|pid| kill(pid, SIGHUP).unwrap()),
            0 => killpg(wrapper, SIGHUP).unwrap(),
            1 => assert!(by_name(format!("{wrapper} {keeper}")).unwrap().success()),
            2 => assert!(by_name(keeper.clone()).unwrap().success()),
            _ => job.signal(SIGHUP),
        }
        assert_eq!(job.line(), "SIGHUP");
        // The second of these cannot be passed on before any copy of the SIGHUP.
        for _ in 0..2 {
            job.signal(SIGUSR1);
            assert_eq!(job.line(), "SIGUSR1", "round {round}");
        }
    }
}

#[test]
fn a_keeper_that_cannot_start_its_canary_signals_no_other_process() {
    let scene = Scene::new();
    // In a PID namespace, so that a stray signal cannot reach further.
    let options = ["--pid", "--fork", "--mount-proc", "--kill-child"];
    let Some(mut command) = super::cut_short::unshare(&scene, &options) else { return };
    if !super::tree::can_run("strace") {
        return;
    }
    // A keeper's first `clone` starts the command, which starts no process here.
    let script = r#"sleep 600 & bystander=$!
        strace -f -o trace -e trace=clone -e inject=clone:error=EAGAIN:when=2 "$ANONLOCK" run -f lock \
            sh -c 'until [ -e seen ]; do :; done; exit 7' & job=$!
        until grep -qs INJECTED trace || ! kill -0 $job; do sleep .01; done; : > seen
        wait $job; echo $?; kill $bystander; wait $bystander; echo $?"#;
    let output = command.args(["sh", "-c", script]).output().unwrap();
    assert_eq!(crate::common::text(&output.stdout), "7\n143\n");
}

#[test]
fn a_sigchld_that_the_canary_has_pending_does_not_hang_the_keeper() {
    let scene = Scene::new();
    let script = "until set -- $(cat /proc/$PPID/task/$PPID/children); [ $2 ]; do sleep .01; done
        echo in $2; exec sleep 600";
    let mut job = spawn(&mut scene.run(&["-c", script]));
    let canary = nix::unistd::Pid::from_raw(job.entered().unwrap() as i32);
    await_kernel_state(canary, "S");
    kill(canary, SIGSTOP).unwrap();
    await_kernel_state(canary, "T");
    kill(canary, SIGCHLD).unwrap();
    let keeper = crate::common::stat(canary)[1].parse().unwrap();
    kill(nix::unistd::Pid::from_raw(keeper), SIGTERM).unwrap();
    assert_eq!(super::time_limit::status(&mut job), Some(143));
}

#[test]
fn under_timeout_a_command_that_dies_at_a_second_sigterm_finishes_its_clean_up() {
    let script = "trap 'trap - TERM; sleep .05; echo clean; exit' TERM; echo in; while :; do sleep .01; done";
    // The signal also kills a shell that stands between `timeout` and the wrapper.
    for between in [&[][..], &["sh", "-c", r#""$@"; true"#, "sh"]].repeat(4) {
        let scene = Scene::new();
        let mut timeout = scene.program("timeout");
        timeout.arg("1h").args(between).args([ANONLOCK, "run", "-flock", "-c"]);
        let mut job = spawn(timeout.arg(format!("sleep .1; {script}")));
        job.entered();
        job.signal(SIGALRM);
        assert_eq!(job.line(), "clean");
    }
}

#[test]
fn a_command_that_dies_of_the_signal_frees_the_lock_unfinished() {
    for signal in FORWARDED {
        let scene = Scene::new();
        let mut job = spawn(&mut scene.run(&["cat"]));
        let mut input = job.child.stdin.take().unwrap();
        input.write_all(b"in\n").unwrap();
        job.entered();
        job.signal(signal);
        let status = job.finish();
        match signal {
            SIGINT => assert_eq!(status.signal(), Some(SIGINT as i32)),
            _ => assert_eq!(status.code(), Some(128 + signal as i32)),
        }
        assert!(scene.snapshot().members.is_empty() && scene.snapshot().owner_died);
    }
}

#[test]
fn the_command_starts_with_the_mask_and_dispositions_that_the_wrapper_got() {
    const MANY: &[Signal] = &[SIGHUP, SIGINT, SIGTERM, SIGPIPE, SIGCHLD, SIGBUS, SIGTSTP, SIGALRM];
    const STATUS: [&str; 2] = ["cat", "/proc/self/status"];
    let signals = |mut process: Process| {
        let lines = std::iter::repeat_with(|| process.line()).take_while(|line| !line.is_empty());
        let kinds = ["SigBlk", "SigIgn", "SigPnd", "ShdPnd"];
        let lines: Vec<_> =
            lines.filter(|line| kinds.iter().any(|k| line.starts_with(k))).collect();
        assert_eq!((lines.len(), process.finish().code()), (4, Some(0)));
        lines
    };
    let scene = Scene::new();
    for (ignored, blocked) in [(&[][..], &[][..]), (MANY, &[]), (&[], MANY), (MANY, MANY)] {
        let start = |command: &mut Command| Process::spawn(with_signals(command, ignored, blocked));
        let expected = signals(start(scene.program("env").args(STATUS)));
        for options in [&[][..], &["-F"], &[ANONLOCK, "run", "-f", "lock", "--reentrant"]] {
            assert_eq!(signals(start(scene.run(options).args(STATUS))), expected, "{options:?}");
            let mut holder = scene.holder(&[]);
            let waiter = start(scene.run(options).args(STATUS));
            scene.await_state(waiter.pid(), State::Waiting);
            holder.finish();
            assert_eq!(signals(waiter), expected, "{options:?}, after a wait");
        }
    }
}

#[test]
fn under_nohup_a_hang_up_ends_neither_the_wait_nor_the_command() {
    let scene = Scene::new();
    let mut holder = scene.holder(&[]);
    let mut job = spawn(scene.program("nohup").args([ANONLOCK, "run", "-f", "lock", "-c", HOLD]));
    scene.await_state(job.pid(), State::Waiting);
    job.signal(SIGHUP);
    holder.finish();
    job.entered();
    job.signal(SIGHUP);
    assert!(job.finish().success());
}

#[test]
fn a_signal_ends_a_wait_and_leaves_nothing_behind() {
    let scene = Scene::new();
    let mut holder = scene.holder(&[]);
    let end = |signal: Signal, state: State| {
        let mut job = spawn(&mut scene.run(&["echo", "secret"]));
        scene.await_state(job.pid(), state);
        job.signal(signal);
        assert_eq!(job.finish().signal(), Some(signal as i32));
        assert_eq!([job.line(), job.stderr()], ["", ""]);
        assert!(!crate::common::text(&std::fs::read(&scene.lock).unwrap()).contains("secret"));
    };
    FORWARDED.into_iter().for_each(|signal| end(signal, State::Waiting));
    assert_eq!(scene.snapshot().members.len(), 1);
    holder.finish();

    // A job that waits for `flock -x` has already won the registers.
    let file = File::open(&scene.lock).unwrap();
    let _flock = nix::fcntl::Flock::lock(file, nix::fcntl::FlockArg::LockExclusive).unwrap();
    end(SIGTERM, State::Holding);
    assert!(scene.snapshot().members.is_empty() && !scene.snapshot().owner_died);
}

#[test]
fn a_key_signals_the_command_once() {
    let scene = Scene::new();
    let mut terminal = Terminal::start(reporter(&scene, &[]));
    terminal.expect("in");
    for (key, signal) in [(CTRL_C, "SIGINT"), (CTRL_BACKSLASH, "SIGQUIT")] {
        // With the wrapper held back, a second signal cannot merge with the first.
        kill(terminal.pid(), SIGSTOP).unwrap();
        await_kernel_state(terminal.pid(), "T");
        terminal.press(key);
        terminal.expect(signal);
        kill(terminal.pid(), SIGCONT).unwrap();
        kill(terminal.pid(), SIGUSR1).unwrap();
        assert!(!terminal.expect("SIGUSR1").contains("SIG"));
    }
    kill(terminal.pid(), SIGTERM).unwrap();
    assert_eq!(terminal.finish().0.code(), Some(7));
}

#[test]
fn what_the_terminal_tells_only_the_wrapper_is_passed_on() {
    let scene = Scene::new();
    let mut terminal = Terminal::start(reporter(&scene, &["setsid"]));
    terminal.expect("in");
    terminal.press(CTRL_C);
    terminal.expect("SIGINT");
    kill(terminal.pid(), SIGTERM).unwrap();
    terminal.finish();

    let mut terminal = Terminal::start(scene.run(&["-c", "echo in; exec sleep 100"]));
    terminal.expect("in");
    terminal.hang_up();
    assert_eq!(terminal.finish().0.code(), Some(128 + SIGHUP as i32));
}
