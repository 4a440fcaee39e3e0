//! A job that is cut short keeps its hold until the work that it started has ended.

use std::io::Write;
use std::os::unix::process::CommandExt;
use std::process::{ChildStdin, Command};

use crate::common::terminal::{Terminal, with_signals};
use crate::common::{ANONLOCK, Process, Scene, eventually, skip};
use anonlock::{ErrorKind, Lock};
use nix::sys::signal::Signal::{self, *};

/// Starts a child that works until the job's input ends, and ignores signals.
pub const WORKER: &str = r#"exec 3<&0; (trap '' HUP INT QUIT TERM; echo in; read -r line <&3) &"#;
/// Starts a daemon, whose pid is then in the file `daemon`. It ends when the scene does.
pub const DAEMON: &str = r#": "$(setsid -f sh -c 'echo $$ > daemon; exec >&- 2>&-
    while [ -e "$0" ]; do sleep .05; done' "$PWD")"; echo in;"#;
/// Waits in short steps, since a shell can miss a trap that comes just before it blocks.
pub const IDLE: &str = "while :; do sleep .02; done";

pub fn start(command: &mut Command, entries: usize) -> (Process, ChildStdin) {
    let mut job = Process::spawn(with_signals(command, &[], &[]));
    (0..entries).for_each(|_| _ = job.entered());
    let input = job.child.stdin.take().unwrap();
    (job, input)
}

pub fn stop(job: &mut Process, signal: Signal) -> Option<i32> {
    job.signal(signal);
    job.finish().code()
}

fn flock_gets_it(scene: &Scene) -> bool {
    scene.program("flock").args(["-xn", "lock", "true"]).status().unwrap().success()
}

#[track_caller]
fn await_release(scene: &Scene) {
    eventually("the lock is free", || scene.is_free() && flock_gets_it(scene));
}

/// `unshare` with these options, if we may.
pub fn unshare(scene: &Scene, options: &[&str]) -> Option<Command> {
    let command = || {
        let mut command = scene.program("unshare");
        command.args((!nix::unistd::geteuid().is_root()).then_some("-r")).args(options);
        command
    };
    let works = command().arg("true").output().is_ok_and(|output| output.status.success());
    works.then(command).or_else(|| {
        skip("cannot make namespaces");
        None
    })
}

#[test]
fn the_work_of_a_killed_command_keeps_the_hold_and_its_end_is_a_death() {
    for mode in ["-x", "-s", "-j1"] {
        let scene = Scene::new();
        let (mut job, work) = start(&mut scene.run(&[mode, "-c", &format!("{WORKER} wait")]), 1);
        assert_eq!(stop(&mut job, SIGTERM), Some(143));
        assert!(!scene.is_free() && !flock_gets_it(&scene), "{mode}");
        let mut next = Process::spawn(&mut scene.run(&["-c", "echo died=$ANONLOCK_OWNER_DIED"]));
        scene.await_state(next.pid(), anonlock::State::Waiting);
        drop(work);
        assert_eq!(next.line(), if mode == "-x" { "died=1" } else { "died=" });
    }
}

#[test]
fn so_does_the_work_of_a_command_that_exits_when_it_is_told_to_stop() {
    let script = format!("trap 'exit 3' HUP INT QUIT TERM; {WORKER} {IDLE}");
    for signal in [SIGHUP, SIGINT, SIGQUIT, SIGTERM] {
        let scene = Scene::new();
        let (mut job, work) = start(&mut scene.run(&["-c", &script]), 1);
        assert_eq!(stop(&mut job, signal), Some(3));
        assert!(!scene.is_free(), "{signal}");
        drop(work);
        eventually("the hold ends", || flock_gets_it(&scene));
        assert!(!scene.snapshot().owner_died, "{signal}");
    }
}

#[test]
fn so_does_work_that_outlives_ctrl_c_and_the_terminal() {
    let scene = Scene::new();
    let worker = "(trap '' HUP INT; echo in; while [ -e work ]; do sleep .02; done) &";
    std::fs::write(scene.path("work"), "").unwrap();
    let mut terminal =
        Terminal::start(scene.run(&["-c", &format!("trap 'exit 3' INT; {worker} {IDLE}")]));
    terminal.expect("in");
    terminal.press("\x03");
    crate::common::await_kernel_state(terminal.pid(), "Z");
    terminal.hang_up();
    assert_eq!(terminal.finish().0.code(), Some(3));
    assert!(!scene.is_free());
    std::fs::remove_file(scene.path("work")).unwrap();
    await_release(&scene);
}

#[test]
fn a_job_that_ends_by_itself_frees_the_lock_whatever_else_it_heard() {
    let script = format!("trap 'exit 3' USR1; {WORKER} {IDLE}");
    let scene = Scene::new();
    let mut job = Process::spawn(with_signals(&mut scene.run(&["-c", &script]), &[SIGHUP], &[]));
    job.entered();
    let _work = job.child.stdin.take();
    job.signal(SIGHUP);
    assert_eq!(stop(&mut job, SIGUSR1), Some(3));
    assert!(scene.is_free());
}

#[test]
fn a_status_that_reports_a_kill_cuts_the_job_short_but_is_no_death() {
    for (status, cut_short) in [
        (123, false),
        (124, true),
        (125, false),
        (128, false),
        (129, true),
        (192, true),
        (193, false),
    ] {
        let scene = Scene::new();
        let (mut job, work) = start(&mut scene.run(&["-c", &format!("{WORKER} exit {status}")]), 1);
        assert_eq!(job.finish().code(), Some(status));
        assert_eq!(scene.is_free(), !cut_short, "{status}");
        drop(work);
        eventually("the hold ends", || flock_gets_it(&scene));
        assert!(!scene.snapshot().owner_died, "{status}");
    }
}

/// Makes this program a worker whose descriptors are hard to see. It ends when its input does.
#[used]
#[unsafe(link_section = ".init_array")]
static BEFORE_MAIN: extern "C" fn() = {
    extern "C" fn divert() {
        let Ok(how) = std::env::var("ANONLOCK_TEST_WORKER") else { return };
        let work = || {
            println!("in");
            let _ = std::io::stdin().read_line(&mut String::new());
            std::process::exit(0)
        };
        // SAFETY: the calls take no pointer, and this thread uses no descriptor after them.
        unsafe {
            if how == "undumpable" {
                nix::sys::prctl::set_dumpable(false).unwrap();
                work();
            }
            let main = nix::unistd::getpid();
            let ended = how == "main-thread-ends";
            std::thread::spawn(move || {
                let lock = format!("/proc/{main}/fd/32");
                eventually("it is hidden", || !std::path::Path::new(&lock).exists());
                work()
            });
            if ended {
                libc::syscall(libc::SYS_exit, 0);
            }
            libc::unshare(libc::CLONE_FILES);
            (32..64).rev().for_each(|descriptor| _ = libc::close(descriptor));
            loop {
                libc::pause();
            }
        }
    }
    divert
};

/// Cuts short a job that has a daemon and such a worker. Returns once that worker has ended.
fn assert_held_by_hidden_worker(scene: &Scene, command: &mut Command, how: &str) {
    let script = format!(r#"{DAEMON} exec 3<&0; ANONLOCK_TEST_WORKER={how} "$1" <&3 & wait"#);
    command.args(["sh", "-c", &script, "sh"]).arg(std::env::current_exe().unwrap());
    let (mut job, _work) = start(command, 2);
    stop(&mut job, SIGTERM);
    assert!(!scene.is_free(), "{how}");
}

#[test]
fn a_daemon_does_not_free_the_lock_beside_a_thread_that_works_on() {
    for how in ["main-thread-ends", "main-thread-closes"] {
        let scene = Scene::new();
        assert_held_by_hidden_worker(&scene, &mut scene.run(&[]), how);
        await_release(&scene);
    }
}

#[test]
fn a_daemon_does_not_free_the_lock_beside_work_that_proc_hides() {
    for hidepid in 0..3 {
        let scene = Scene::new();
        let mount = format!("mount -t proc -o hidepid={hidepid},gid=1 proc /proc");
        let script = format!(r#"{mount} && exec setpriv --bounding-set=-sys_ptrace "$@""#);
        let hiding = || {
            let mut command = scene.program("unshare");
            command.args(["--mount", "sh", "-c", &script, "sh"]);
            command
        };
        if !hiding().arg("true").output().is_ok_and(|output| output.status.success()) {
            return skip("cannot mount /proc");
        }
        assert_held_by_hidden_worker(
            &scene,
            hiding().args([ANONLOCK, "run", "-flock"]),
            "undumpable",
        );
    }
}

#[test]
fn a_daemon_holds_nothing_with_or_without_other_work() {
    let scene = Scene::new();
    let (mut job, work) = start(&mut scene.run(&["-c", &format!("{DAEMON} {WORKER} wait")]), 2);
    stop(&mut job, SIGTERM);
    assert!(!scene.is_free());
    drop(work);
    await_release(&scene);

    let (mut job, _input) = start(&mut scene.run(&["-c", &format!("{DAEMON} read -r line")]), 1);
    stop(&mut job, SIGTERM);
    await_release(&scene);
    std::fs::remove_file(&scene.lock).unwrap();
    await_release(&scene);
}

#[test]
fn work_that_makes_a_session_after_the_cut_stays_work() {
    let scene = Scene::new();
    let script =
        "exec 3<&0; (echo in; read -r go <&3; exec setsid sh -c 'echo in; exec cat' <&3) & wait";
    let (mut job, mut input) = start(&mut scene.run(&["-c", script]), 1);
    stop(&mut job, SIGTERM);
    assert!(!scene.is_free());
    input.write_all(b"go\n").unwrap();
    job.entered();
    assert_eq!(scene.output(&["-w", ".1"], "true").status.code(), Some(1));
    drop(input);
    await_release(&scene);
}

#[test]
fn a_session_that_the_command_made_for_itself_is_the_jobs() {
    let scene = Scene::new();
    let (mut job, work) =
        start(&mut scene.run(&["setsid", "sh", "-c", &format!("{WORKER} wait")]), 1);
    stop(&mut job, SIGTERM);
    assert!(!scene.is_free());
    drop(work);
    await_release(&scene);
}

#[test]
fn work_that_keeps_moving_to_a_new_process_is_not_missed() {
    let scene = Scene::new();
    std::fs::write(
        scene.path("hop"),
        r#"if [ -e hop ] && [ "$1" -gt 0 ]; then sh hop $(($1 - 1)) & else : > done; fi"#,
    )
    .unwrap();
    let script = format!("{DAEMON} sh hop 1000; echo in; read -r line");
    let (mut job, _input) = start(&mut scene.run(&["-c", &script]), 2);
    stop(&mut job, SIGTERM);
    assert!(scene.output(&[], "test -e done").status.success());
}

#[test]
fn the_name_stays_marked_as_long_as_the_hold_lasts() {
    let scene = Scene::new();
    let (mut job, work) = start(&mut scene.run(&["-c", &format!("{WORKER} wait")]), 1);
    stop(&mut job, SIGTERM);
    std::fs::remove_file(&scene.lock).unwrap();
    assert_eq!(Lock::open(&scene.lock).unwrap_err().kind(), ErrorKind::InUse);
    drop(work);
    await_release(&scene);
}

#[test]
fn the_callers_pipes_end_with_the_wrapper_and_no_record_stays() {
    let scene = Scene::new();
    let worker = "exec 3<&0; (echo in; exec >&- 2>&- 7>&-; read -r secret <&3) & wait";
    let mut shell = scene.program("sh");
    shell.args(["-c", r#"exec "$ANONLOCK" run -f lock -c "$0" 7>&1"#, worker]);
    let (mut job, work) = start(&mut shell, 1);
    stop(&mut job, SIGTERM);
    assert_eq!([job.line(), job.stderr()], ["", ""]);
    assert!(!scene.snapshot().members.is_empty());
    drop(work);
    eventually("the record is cleared", || scene.snapshot().members.is_empty());
    assert!(scene.snapshot().owner_died);
}

/// Makes `pidfd_open` fail as it does before Linux 5.3.
pub fn without_pidfd(command: &mut Command) -> &mut Command {
    let step = |code: u32, k: u32, jf: u8| libc::sock_filter { code: code as u16, jt: 0, jf, k };
    let mut filter = [
        step(libc::BPF_LD | libc::BPF_W | libc::BPF_ABS, 0, 0),
        step(libc::BPF_JMP | libc::BPF_JEQ, libc::SYS_pidfd_open as u32, 1),
        step(libc::BPF_RET, libc::SECCOMP_RET_ERRNO | libc::ENOSYS as u32, 0),
        step(libc::BPF_RET, libc::SECCOMP_RET_ALLOW, 0),
    ];
    // SAFETY: the closure only makes system calls, with pointers to its own variables.
    unsafe {
        command.pre_exec(move || {
            nix::sys::prctl::set_no_new_privs()?;
            let program = libc::sock_fprog { len: 4, filter: filter.as_mut_ptr() };
            let result = libc::prctl(libc::PR_SET_SECCOMP, libc::SECCOMP_MODE_FILTER, &program);
            Ok(nix::errno::Errno::result(result).map(drop)?)
        })
    }
}

#[test]
fn it_works_without_pidfd() {
    let scene = Scene::new();
    let script = format!("{DAEMON} {WORKER} wait");
    let (mut job, work) = start(without_pidfd(&mut scene.run(&["-c", &script])), 2);
    stop(&mut job, SIGTERM);
    assert!(!scene.is_free());
    drop(work);
    await_release(&scene);
}

#[test]
fn without_proc_the_hold_lasts_as_long_as_the_descriptors() {
    let scene = Scene::new();
    let Some(mut command) = unshare(&scene, &["--mount"]) else { return };
    let script = format!("trap 'exit 3' TERM; {WORKER} {IDLE}");
    let hide = r#"mount -t tmpfs none /proc && exec "$ANONLOCK" run -f lock -c "$0""#;
    let (mut job, work) = start(command.args(["sh", "-c", hide, &script]), 1);
    assert_eq!(stop(&mut job, SIGTERM), Some(3));
    assert!(!scene.is_free());
    drop(work);
    eventually("the hold ends", || flock_gets_it(&scene));
    assert!(!scene.snapshot().owner_died);
}

#[test]
fn as_the_first_process_it_waits_for_the_work_which_the_kernel_would_kill() {
    let scene = Scene::new();
    let Some(mut command) = unshare(&scene, &["--pid", "--fork", "--mount-proc"]) else { return };
    let worker = "while kill -0 $$; do sleep .01; done 2>&-; echo in; read -r x <&3; : > done";
    let script = format!("exec 3<&0; ({worker}) & kill -TERM 1; wait");
    let (mut job, work) = start(command.args([ANONLOCK, "run", "-f", "lock", "-c", &script]), 1);
    assert!(!scene.is_free());
    drop(work);
    assert_eq!(job.finish().code(), Some(143));
    assert!(scene.path("done").exists() && scene.snapshot().owner_died && scene.is_free());
}

#[test]
fn as_the_first_process_it_reaps_orphans() {
    let scene = Scene::new();
    let Some(mut command) = unshare(&scene, &["--pid", "--fork", "--mount-proc", "--kill-child"])
    else {
        return;
    };
    let script = r#"orphan=$(sh -c 'sleep 1000 >&- & echo $!'); kill $orphan
        while [ -e /proc/$orphan ]; do sleep .01; done; exit 7"#;
    let mut job = Process::spawn(command.args([ANONLOCK, "run", "-f", "lock", "-c", script]));
    eventually("the orphan is reaped", || job.child.try_wait().unwrap().is_some());
    assert_eq!(job.finish().code(), Some(7));
}
