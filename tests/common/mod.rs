//! What the tests share: a lock in a temporary directory, and real processes on it.

#![allow(dead_code, reason = "each test program uses only some of this")]

pub mod bindings;
pub mod client;
pub mod forks;
pub mod futures;
pub mod mounts;
pub mod seccomp;
pub mod shell;
pub mod survival;
pub mod terminal;

use std::io::{BufRead, BufReader, Read};
use std::os::unix::process::CommandExt;
use std::path::PathBuf;
use std::process::{Child, ChildStdin, ChildStdout, Command, ExitStatus, Output, Stdio};
use std::time::{Duration, Instant};

use anonlock::{Snapshot, State};
use nix::sys::signal::{Signal, kill, killpg};
use nix::unistd::Pid;
use tempfile::TempDir;

pub const ANONLOCK: &str = env!("CARGO_BIN_EXE_anonlock");
pub const ALGORITHMS: [&str; 2] = ["rmw", "rw"];

/// Prints one line once it runs, and ends when its input does.
pub const HOLD: &str = "echo \"in $ANONLOCK_SLOT\"; read -r line; exit 0";

/// Polls for an event. The limit only turns a hang into a failure.
#[track_caller]
pub fn eventually(what: &str, mut happened: impl FnMut() -> bool) {
    let start = Instant::now();
    while !happened() {
        assert!(start.elapsed() < Duration::from_secs(120), "this never happened: {what}");
        std::thread::sleep(Duration::from_millis(2));
    }
}

/// Says that a test lacks a privilege or a tool, past the harness's capture of output. CI then fails,
/// unless `.ci/allowed-skips` has the line.
pub fn skip(why: &str) {
    let test = std::thread::current().name().unwrap_or("a test").to_owned();
    pass_on_skips(&format!("SKIPPED {test}: {why}"));
}

/// Repeats the skips in the output of tests that ran in another process.
pub fn pass_on_skips(output: &str) {
    for line in output.lines().filter_map(|line| Some(&line[line.find("SKIPPED ")?..])) {
        std::io::Write::write_all(&mut std::io::stderr(), format!("{line}\n").as_bytes()).unwrap();
    }
}

pub fn text(bytes: &[u8]) -> String {
    String::from_utf8_lossy(bytes).into_owned()
}

/// A directory with the path of a lock file, which does not exist yet. Named locks go there too.
pub struct Scene {
    pub directory: TempDir,
    pub lock: PathBuf,
}

impl Scene {
    pub fn new() -> Self {
        let directory = tempfile::tempdir().unwrap();
        Self { lock: directory.path().join("lock"), directory }
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.directory.path().join(name)
    }

    /// Any program, in the scene's directory. Scripts find the command in `$ANONLOCK`.
    pub fn program(&self, program: &str) -> Command {
        let mut command = Command::new(program);
        command.current_dir(self.directory.path()).stdin(Stdio::null());
        command.env("ANONLOCK", ANONLOCK).env("ANONLOCK_DIR", self.directory.path());
        for inherited in
            ["ANONLOCK_HOLDS", "ANONLOCK_SLOT", "ANONLOCK_OWNER_DIED", "NO_COLOR", "SHELL"]
        {
            command.env_remove(inherited);
        }
        command
    }

    pub fn anonlock(&self, args: &[&str]) -> Command {
        let mut command = self.program(ANONLOCK);
        command.args(args);
        command
    }

    /// `anonlock run` on the scene's lock.
    pub fn run(&self, args: &[&str]) -> Command {
        let mut command = self.anonlock(&["run", "-f"]);
        command.arg(&self.lock).args(args);
        command
    }

    /// Runs a shell script under the lock, to its end.
    pub fn output(&self, options: &[&str], script: &str) -> Output {
        self.run(options).args(["-c", script]).output().unwrap()
    }

    /// Whether `anonlock run -n` gets the lock.
    #[track_caller]
    pub fn is_free(&self) -> bool {
        let output = self.output(&["-n", "-E", "42"], "true");
        assert!(matches!(output.status.code(), Some(0 | 42)), "{output:?}");
        output.status.success()
    }

    /// Starts a job that runs [`HOLD`].
    pub fn start(&self, options: &[&str]) -> Process {
        Process::spawn(self.run(options).args(["-c", HOLD]))
    }

    /// Starts such a job, and returns once it has the lock.
    #[track_caller]
    pub fn holder(&self, options: &[&str]) -> Process {
        let mut job = self.start(options);
        job.entered();
        job
    }

    /// Starts such a job, and returns once it is in the queue.
    #[track_caller]
    pub fn waiter(&self, options: &[&str]) -> Process {
        let job = self.start(options);
        self.await_state(job.pid(), State::Waiting);
        job
    }

    pub fn snapshot(&self) -> Snapshot {
        anonlock::inspect(&self.lock).unwrap()
    }

    #[track_caller]
    pub fn await_state(&self, pid: Pid, state: State) {
        eventually(&format!("process {pid} is {state}"), || {
            let members =
                anonlock::inspect(&self.lock).map(|lock| lock.members).unwrap_or_default();
            members.iter().any(|member| member.pid == pid.as_raw() as u32 && member.state == state)
        });
    }
}

/// A child in its own process group, with its streams piped. Dropping it kills the group.
pub struct Process {
    pub child: Child,
    stdout: BufReader<ChildStdout>,
}

impl Process {
    pub fn spawn(command: &mut Command) -> Self {
        command
            .process_group(0)
            .stdin(Stdio::piped())
            .stdout(Stdio::piped())
            .stderr(Stdio::piped());
        let mut child = command.spawn().unwrap();
        Self { stdout: BufReader::new(child.stdout.take().unwrap()), child }
    }

    pub fn pid(&self) -> Pid {
        Pid::from_raw(self.child.id() as i32)
    }

    /// The next line of its output, or an empty string at the end.
    pub fn line(&mut self) -> String {
        let mut line = String::new();
        self.stdout.read_line(&mut line).unwrap();
        line.trim_end().to_owned()
    }

    /// Waits for [`HOLD`] to run, and returns its slot.
    #[track_caller]
    pub fn entered(&mut self) -> Option<usize> {
        let line = self.line();
        assert!(line.starts_with("in"), "it did not enter: {line:?} {}", self.stderr());
        line[2..].trim().parse().ok()
    }

    /// All that it writes to stderr, up to its end.
    pub fn stderr(&mut self) -> String {
        let mut bytes = Vec::new();
        self.child.stderr.as_mut().unwrap().read_to_end(&mut bytes).unwrap();
        text(&bytes)
    }

    /// Signals this process alone.
    pub fn signal(&self, signal: Signal) {
        kill(self.pid(), signal).unwrap();
    }

    /// Closes its input, and waits for it to end.
    pub fn finish(&mut self) -> ExitStatus {
        self.child.wait().unwrap()
    }

    /// Kills this process alone. A [`HOLD`] that it started lives until the result is dropped.
    #[must_use]
    pub fn kill_wrapper(&mut self) -> Option<ChildStdin> {
        let input = self.child.stdin.take();
        self.signal(Signal::SIGKILL);
        self.finish();
        input
    }

    /// Kills it with all its descendants, and returns when each has closed its descriptors.
    pub fn kill(&mut self) {
        killpg(self.pid(), Signal::SIGKILL).unwrap();
        self.finish();
        eventually("the process group is gone", || !group_runs(self.pid()));
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        // Once it has been waited for, its number may be another's.
        if let Ok(None) = self.child.try_wait() {
            let _ = killpg(self.pid(), Signal::SIGKILL);
            let _ = self.child.wait();
        }
    }
}

/// The fields of `/proc/PID/stat` from the state on, or none if the process is gone.
pub fn stat(pid: impl std::fmt::Display) -> Vec<String> {
    let stat = std::fs::read_to_string(format!("/proc/{pid}/stat")).unwrap_or_default();
    stat.rsplit_once(')').map_or("", |(_, rest)| rest).split_whitespace().map(Into::into).collect()
}

/// Waits for a state of `/proc/PID/stat`: `S` for asleep, `T` for stopped.
#[track_caller]
pub fn await_kernel_state(pid: Pid, state: &str) {
    eventually(&format!("process {pid} is in state {state}"), || stat(pid)[0] == state);
}

/// Whether the group has a process that is not yet a zombie.
pub fn group_runs(group: Pid) -> bool {
    std::fs::read_dir("/proc").unwrap().flatten().any(|entry| {
        let fields = stat(entry.file_name().to_string_lossy());
        fields.len() > 2 && fields[0] != "Z" && fields[2] == group.to_string()
    })
}
