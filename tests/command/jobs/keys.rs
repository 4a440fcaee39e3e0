//! In an interactive shell, Ctrl-Z and Ctrl-C act on a job as they would without the wrapper.

use std::os::unix::process::ExitStatusExt;

use crate::common::terminal::{CTRL_C, CTRL_Z, Terminal, with_signals};
use crate::common::{Process, Scene, await_kernel_state, eventually, skip, stat};
use nix::sys::signal::Signal::*;
use nix::sys::signal::kill;
use nix::unistd::Pid;

const TO_KEEPER: i32 = libc::PTRACE_O_TRACEFORK;
const TO_COMMAND: i32 = TO_KEEPER | libc::PTRACE_O_TRACEVFORK;

/// An interactive shell, at its prompt. `$job` is `run` on the scene's lock.
pub fn shell(scene: &Scene) -> Terminal {
    let mut bash = scene.program("bash");
    bash.args(["--norc", "--noediting", "-i"]).env("PS1", "prompt>").env("LC_ALL", "C");
    bash.env("HISTFILE", "").env("job", "run -f lock").env_remove("PROMPT_COMMAND");
    let mut terminal = Terminal::start(bash);
    terminal.expect("prompt>");
    terminal
}

/// Waits for the prompt, and returns the status of the last command.
pub fn last_status(shell: &mut Terminal) -> String {
    shell.expect("prompt>");
    shell.press("echo status$((0))=$?\n");
    shell.expect("status0=");
    shell.expect("prompt>").trim().to_owned()
}

/// Waits until the foreground job's `tr a-z A-Z` answers.
fn await_answer(shell: &mut Terminal) {
    shell.press("running\n");
    shell.expect("RUNNING");
}

/// Reads what a command printed with `echo pid$((0))=$$.`.
fn printed_pid(shell: &mut Terminal) -> Pid {
    shell.expect("pid0=");
    Pid::from_raw(shell.expect(".").parse().unwrap())
}

/// A job that is paused at a system call, which its shell cannot see. It follows the wrapper into
/// the keeper, and perhaps on into the command. Dropping it lets the job go on.
struct Paused(Pid);

impl Paused {
    /// Starts the job, and pauses it before its first instruction.
    fn start(shell: &mut Terminal, words: &str, follow: i32) -> Option<Self> {
        let script = format!("echo pid$((0))=$$.; read -r go; exec \"$ANONLOCK\" $job {words}");
        shell.press(&format!("sh -c '{script}'\n"));
        let pid = printed_pid(shell);
        let options = libc::PTRACE_O_TRACESYSGOOD | libc::PTRACE_O_TRACEEXEC | follow;
        if ptrace(libc::PTRACE_SEIZE as _, pid, options as usize) != 0 {
            skip("cannot trace a process");
            return None;
        }
        shell.press("\n");
        assert_eq!(await_pause(pid) >> 8, libc::PTRACE_EVENT_EXEC);
        Some(Self(pid))
    }

    /// Goes on to the start or the end of a system call. Returns false once the command has started.
    fn step(&mut self) -> bool {
        ptrace(libc::PTRACE_SYSCALL as _, self.0, 0);
        let event = await_pause(self.0) >> 8;
        if [libc::PTRACE_EVENT_FORK, libc::PTRACE_EVENT_VFORK].contains(&event) {
            let mut child: libc::c_ulong = 0;
            ptrace(libc::PTRACE_GETEVENTMSG as _, self.0, (&raw mut child) as usize);
            *self = Self(Pid::from_raw(child as i32));
            await_pause(self.0);
        }
        event != libc::PTRACE_EVENT_EXEC
    }

    fn is_in_call(&self, number: libc::c_long) -> bool {
        let call = std::fs::read_to_string(format!("/proc/{}/syscall", self.0)).unwrap();
        call.starts_with(&format!("{number} "))
    }

    fn press(self, shell: &mut Terminal, key: &str) {
        shell.press(key);
        // The terminal echoes the key after it has sent the signal.
        shell.expect("^");
    }
}

impl Drop for Paused {
    fn drop(&mut self) {
        ptrace(libc::PTRACE_DETACH as _, self.0, 0);
    }
}

fn ptrace(request: i64, pid: Pid, data: usize) -> i64 {
    // SAFETY: `data` is a pointer only for a request that writes one word to it.
    unsafe { libc::syscall(libc::SYS_ptrace, request, pid.as_raw() as i64, 0_usize, data) }
}

/// The signal and the event of the next pause.
fn await_pause(pid: Pid) -> i32 {
    let mut status = 0;
    // SAFETY: the pointer is to our own variable.
    unsafe { libc::waitpid(pid.as_raw(), &mut status, libc::__WALL) };
    assert!(libc::WIFSTOPPED(status), "{status:x}");
    status >> 8
}

/// Presses the key after each system call, from the wrapper's start to the command's.
fn at_every_instant(key: &str, check: impl Fn(&Scene, &mut Terminal)) {
    let scene = Scene::new();
    let mut shell = shell(&scene);
    for calls in 0.. {
        let Some(mut job) = Paused::start(&mut shell, "tr a-z A-Z", TO_COMMAND) else { return };
        let started = !(0..2 * calls).all(|_| job.step());
        job.press(&mut shell, key);
        check(&scene, &mut shell);
        if started {
            return assert!(calls > 30);
        }
    }
}

#[test]
fn ctrl_z_at_any_instant_of_the_start_stops_the_job_and_fg_resumes_it() {
    at_every_instant(CTRL_Z, |scene, shell| {
        assert_eq!(last_status(shell), "148");
        shell.press("fg\n");
        await_answer(shell);
        assert!(!scene.is_free());
        shell.press("\x04");
        assert_eq!(last_status(shell), "0");
    });
}

#[test]
fn ctrl_c_at_any_instant_of_the_start_ends_the_job() {
    at_every_instant(CTRL_C, |scene, shell| {
        assert_eq!(last_status(shell), "130");
        assert!(scene.is_free());
    });
}

#[test]
fn a_key_that_comes_while_the_lock_is_released_is_not_lost() {
    let scene = Scene::new();
    let mut shell = shell(&scene);
    for (key, status) in [(CTRL_C, "130"), (CTRL_Z, "148")] {
        let _ = std::fs::remove_file(scene.path("ran"));
        let Some(mut job) = Paused::start(&mut shell, "touch ran", TO_KEEPER) else { return };
        while !(scene.path("ran").exists() && job.is_in_call(libc::SYS_flock)) {
            job.step();
        }
        job.press(&mut shell, key);
        assert_eq!(last_status(&mut shell), status);
        assert!(scene.is_free() && !scene.snapshot().owner_died);
    }
    shell.press("fg\n");
    assert_eq!(last_status(&mut shell), "0");
}

#[test]
fn ctrl_z_is_not_lost_on_a_job_that_does_not_get_the_lock() {
    let scene = Scene::new();
    let _holder = scene.holder(&[]);
    std::fs::write(scene.path("notes"), "text").unwrap();
    let mut shell = shell(&scene);
    for (words, status) in [("-qn true", "1"), ("-f notes true", "65")] {
        let Some(mut job) = Paused::start(&mut shell, words, 0) else { return };
        while !job.is_in_call(libc::SYS_pread64) {
            job.step();
        }
        job.press(&mut shell, CTRL_Z);
        assert_eq!(last_status(&mut shell), "148", "{words}");
        shell.press("fg\n");
        assert_eq!(last_status(&mut shell), status);
    }
}

#[test]
fn a_key_that_the_command_has_ignored_is_not_obeyed_after_its_end() {
    let scene = Scene::new();
    let mut shell = shell(&scene);
    let script = r#"-c "trap \"\" TSTP; echo pid$((0))=\$\$.; read -r x; exit 5""#;
    let Some(mut job) = Paused::start(&mut shell, script, TO_KEEPER) else { return };
    while !job.is_in_call(libc::SYS_prctl) {
        job.step();
    }
    while !job.is_in_call(libc::SYS_rt_sigtimedwait) {
        job.step();
    }
    let command = printed_pid(&mut shell);
    shell.press(CTRL_Z);
    shell.expect("^Z");
    shell.press("\n");
    await_kernel_state(command, "Z");
    drop(job);
    assert_eq!(last_status(&mut shell), "5");
}

/// The keeper learns that the command has stopped before it reads its own copy of the key.
#[test]
fn a_ctrl_z_that_was_obeyed_is_not_obeyed_again_at_the_end() {
    let scene = Scene::new();
    let mut shell = shell(&scene);
    let script = r#"-c "echo pid$((0))=\$\$.; read -r x; exit 5""#;
    let Some(mut keeper) = Paused::start(&mut shell, script, TO_KEEPER) else { return };
    for call in [libc::SYS_prctl, libc::SYS_rt_sigtimedwait] {
        while !keeper.is_in_call(call) {
            keeper.step();
        }
    }
    let (command, wrapper) = (printed_pid(&mut shell), shell.foreground());
    shell.press(CTRL_Z);
    await_kernel_state(command, "T");
    let status = || std::fs::read_to_string(format!("/proc/{wrapper}/status")).unwrap();
    eventually("the wrapper has read the key", || {
        status().contains("ShdPnd:\t0000000000000000") && stat(wrapper)[0] == "S"
    });
    drop(keeper);
    assert_eq!(last_status(&mut shell), "148");
    shell.press("fg\n");
    await_kernel_state(command, "S");
    shell.press("\n");
    assert_eq!(last_status(&mut shell), "5");
}

#[test]
fn the_keys_reach_a_command_that_has_a_process_group_of_its_own() {
    let scene = Scene::new();
    let mut shell = shell(&scene);
    shell.press("\"$ANONLOCK\" $job timeout 600 sh -c 'echo pid$((0))=$$.; exec sleep 600'\n");
    let sleep = printed_pid(&mut shell);
    for _ in 0..2 {
        shell.press(CTRL_Z);
        assert_eq!(last_status(&mut shell), "148");
        await_kernel_state(sleep, "T");
        shell.press("fg\n");
        await_kernel_state(sleep, "S");
    }
    shell.press(CTRL_C);
    assert_eq!(last_status(&mut shell), "130");
    eventually("the lock is free", || scene.is_free());
}

#[test]
fn the_shell_gets_its_prompt_however_the_command_answers_ctrl_z() {
    let scene = Scene::new();
    if !scene.program("perl").args(["-MPOSIX", "-e1"]).status().is_ok_and(|it| it.success()) {
        return skip("there is no perl");
    }
    let mut shell = shell(&scene);
    for (setup, key) in [
        ("$SIG{TSTP} = sub { kill STOP, $$ }", CTRL_Z),
        ("$SIG{TTOU} = IGNORE; setpgid(0, 0); tcsetpgrp(0, $$); $SIG{TTOU} = DEFAULT", CTRL_Z),
        // It reads the key itself, as an editor does.
        ("", "suspend\n"),
    ] {
        // It never blocks for long, since perl runs a handler only between two operations.
        let read =
            "select($in = chr 1, undef, undef, .02) > 0 or next; sysread STDIN, $_, 99 or exit";
        let script = format!("{setup}; for (;;) {{ {read}; /susp/ ? kill TSTP, $$ : print uc }}");
        shell.press(&format!("\"$ANONLOCK\" $job perl -MPOSIX -e '{script}'\n"));
        await_answer(&mut shell);
        shell.press(key);
        assert_eq!(last_status(&mut shell), "148", "{setup}");
        shell.press("fg\n");
        await_answer(&mut shell);
        shell.press("\x04");
        assert_eq!(last_status(&mut shell), "0");
    }
}

#[test]
fn an_ignored_ctrl_z_does_not_stop_the_wrapper_later() {
    let scene = Scene::new();
    let mut shell = shell(&scene);
    shell.press("\"$ANONLOCK\" $job -c 'trap \"\" TSTP; echo pid$((0))=$$.; read -r x; exit 5'\n");
    let (command, wrapper) = (printed_pid(&mut shell), shell.foreground());
    let await_wrapper = || {
        let status = || std::fs::read_to_string(format!("/proc/{wrapper}/status")).unwrap();
        eventually("the wrapper has acted", || {
            status().contains("ShdPnd:\t0000000000000000") && stat(wrapper)[0] != "R"
        });
    };
    shell.press(CTRL_Z);
    shell.expect("^Z");
    await_wrapper();
    kill(command, SIGSTOP).unwrap();
    await_kernel_state(command, "T");
    await_wrapper();
    kill(command, SIGCONT).unwrap();
    shell.press("\n");
    assert_eq!(last_status(&mut shell), "5");
}

#[test]
fn a_stop_and_a_continue_that_are_sent_to_the_wrapper_reach_the_command() {
    let scene = Scene::new();
    let mut job =
        Process::spawn(with_signals(&mut scene.run(&["-c", "echo $$; exec cat"]), &[], &[]));
    let command = Pid::from_raw(job.line().parse().unwrap());
    job.signal(SIGTSTP);
    [command, job.pid()].into_iter().for_each(|pid| await_kernel_state(pid, "T"));
    job.signal(SIGCONT);
    assert!(job.finish().success());
}

#[test]
fn the_time_limit_ends_a_job_that_was_left_stopped() {
    let scene = Scene::new();
    let mut shell = shell(&scene);
    shell.press("\"$ANONLOCK\" $job --time-limit 2 -c 'kill -TSTP 0; exec sleep 600'\n");
    shell.expect("time limit of 2.0s");
    assert!(scene.is_free());
}

#[test]
fn ctrl_z_stops_the_job_with_its_lock_and_fg_resumes_it() {
    let scene = Scene::new();
    let mut shell = shell(&scene);
    shell.press("\"$ANONLOCK\" $job tr a-z A-Z\n");
    for _ in 0..3 {
        await_answer(&mut shell);
        shell.press(CTRL_Z);
        assert_eq!(last_status(&mut shell), "148");
        assert!(!scene.is_free());
        // In the background, it stops again when it reads from the terminal.
        shell.press("bg; wait %1\n");
        assert_eq!(last_status(&mut shell), "149");
        shell.press("fg\n");
    }
    await_answer(&mut shell);
    shell.press(CTRL_C);
    assert_eq!(last_status(&mut shell), "130");
    assert!(scene.is_free());
}

#[test]
fn a_command_that_ignores_ctrl_z_keeps_the_terminal() {
    let scene = Scene::new();
    let mut shell = shell(&scene);
    shell.press("\"$ANONLOCK\" $job -c 'trap \"\" TSTP; echo in$((0)); read -r x; exit 5'\n");
    shell.expect("in0");
    shell.press(CTRL_Z);
    shell.expect("^Z");
    shell.press("\n");
    assert_eq!(last_status(&mut shell), "5");
}

#[test]
fn a_waiting_job_can_be_stopped_resumed_and_interrupted() {
    let scene = Scene::new();
    let _holder = scene.holder(&[]);
    let mut shell = shell(&scene);
    shell.press("\"$ANONLOCK\" $job -v true\n");
    shell.expect("waiting for");
    let wrapper = shell.foreground();
    shell.press(CTRL_Z);
    assert_eq!(last_status(&mut shell), "148");
    shell.press("fg\n");
    eventually("it is resumed", || stat(wrapper)[0] != "T");
    shell.press(CTRL_C);
    assert_eq!(last_status(&mut shell), "130");
    assert_eq!(scene.snapshot().members.len(), 1);
}

#[test]
fn ctrl_c_stops_a_shell_loop() {
    let scene = Scene::new();
    let mut bash = scene.program("bash");
    bash.args(["-c", r#"for _ in 1 2; do "$ANONLOCK" run -f lock tr a-z A-Z; echo next; done"#]);
    let mut terminal = Terminal::start(bash);
    terminal.press("running\n");
    terminal.expect("RUNNING");
    await_kernel_state(terminal.pid(), "S");
    terminal.press(CTRL_C);
    let (status, shown) = terminal.finish();
    assert_eq!((status.signal(), shown.contains("next")), (Some(SIGINT as i32), false));
}
