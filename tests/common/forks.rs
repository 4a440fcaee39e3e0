//! Tests that fork, or that change their whole process.

use std::io::{Read, Write};
use std::os::unix::net::UnixStream;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::time::Duration;

use nix::sys::signal::{Signal, kill};
use nix::sys::wait::{WaitStatus, waitpid};
use nix::unistd::{ForkResult, Pid};

use crate::common::{Scene, pass_on_skips};

/// Runs the calling test again in a process of its own, so that its forks copy no other test's
/// pipes. The working directory is a scene's, and named locks go there too.
pub fn alone(test: impl FnOnce(&Scene)) {
    if std::env::var_os("TEST_IS_ALONE").is_some() {
        return test(&Scene::new());
    }
    let (scene, thread) = (Scene::new(), std::thread::current());
    let program = std::env::current_exe().unwrap();
    let mut command = scene.program(program.to_str().unwrap());
    command.args(["--exact", thread.name().unwrap(), "--include-ignored", "--nocapture"]);
    let output = command.env("TEST_IS_ALONE", "1").output().unwrap();
    let said = String::from_utf8_lossy(&[output.stdout, output.stderr].concat()).into_owned();
    assert!(output.status.success() && said.contains(" 1 passed"), "{}\n{said}", output.status);
    pass_on_skips(&said);
}

/// One end of a connection between a parent and its child.
pub struct Line(UnixStream);

impl Line {
    pub fn tell(&mut self) {
        self.0.write_all(b".").unwrap();
    }

    #[track_caller]
    pub fn hear(&mut self) {
        self.0.read_exact(&mut [0]).expect("the other process has failed or hangs");
    }

    /// Tells, and waits for the answer.
    #[track_caller]
    pub fn ask(&mut self) {
        self.tell();
        self.hear();
    }
}

/// A forked child. Dropping it kills it, and waits until it is dead.
pub struct Fork {
    pub pid: Pid,
    pub line: Line,
    reaped: bool,
}

impl Fork {
    /// The child exits with 0 when `work` returns, and with 101 if it panics.
    pub fn new(work: impl FnOnce(&mut Line)) -> Self {
        let (ours, theirs) = UnixStream::pair().unwrap();
        ours.set_read_timeout(Some(Duration::from_secs(120))).unwrap();
        // SAFETY: callers are `alone`, and the child never returns into the test harness.
        match unsafe { nix::unistd::fork() }.unwrap() {
            ForkResult::Parent { child } => Self { pid: child, line: Line(ours), reaped: false },
            ForkResult::Child => {
                drop(ours);
                let outcome = catch_unwind(AssertUnwindSafe(|| work(&mut Line(theirs))));
                // SAFETY: it only ends the process.
                unsafe { libc::_exit(if outcome.is_ok() { 0 } else { 101 }) }
            }
        }
    }

    /// Waits for its end, and returns its status as a shell would.
    pub fn status(mut self) -> i32 {
        self.reaped = true;
        match waitpid(self.pid, None).unwrap() {
            WaitStatus::Exited(_, status) => status,
            WaitStatus::Signaled(_, signal, _) => 128 + signal as i32,
            other => panic!("{other:?}"),
        }
    }

    #[track_caller]
    pub fn succeeds(self) {
        assert_eq!(self.status(), 0);
    }
}

impl Drop for Fork {
    fn drop(&mut self) {
        if !self.reaped {
            let _ = kill(self.pid, Signal::SIGKILL);
            let _ = waitpid(self.pid, None);
        }
    }
}
