//! The command, beside `flock(1)`.

use std::fs;
use std::io::Read;
use std::os::unix::process::CommandExt;
use std::process::{Child, Command, Stdio};
use std::thread::sleep;
use std::time::{Duration, Instant};

use nix::sys::resource::{UsageWho, getrusage};
use nix::sys::signal::{Signal, killpg};
use nix::unistd::Pid;

use crate::Setting;
use crate::report::{compare, interleave, is_chosen, row, table};

pub const COLUMNS: [&str; 4] = ["", "anonlock", "`flock`", "ratio"];

/// The words that put a command under a lock.
pub type Wrapper = Vec<String>;

pub fn wrappers(setting: &Setting) -> [Wrapper; 2] {
    let path = |name: &str| setting.scratch.path().join(name).display().to_string();
    [
        vec![
            setting.binary.display().to_string(),
            "run".into(),
            "-f".into(),
            path("anonlock"),
            "--".into(),
        ],
        vec!["/usr/bin/flock".into(), path("flock")],
    ]
}

/// In the C locale, which spares `flock` the loading of another, and without cargo's library path.
pub fn command(program: &str) -> Command {
    let mut command = Command::new(program);
    command.env_clear().env("PATH", "/usr/local/bin:/usr/bin:/bin").stdin(Stdio::null());
    command
}

pub fn job(wrapper: &Wrapper, words: &[&str]) -> Command {
    let mut job = command(&wrapper[0]);
    job.args(&wrapper[1..]).args(words);
    job
}

/// Returns once it holds the lock. It lets go when its input is closed.
pub fn holder(wrapper: &Wrapper) -> Child {
    let mut job = job(wrapper, &["/bin/sh", "-c", "echo; exec cat"]);
    let mut holder =
        job.process_group(0).stdin(Stdio::piped()).stdout(Stdio::piped()).spawn().expect("spawn");
    await_output(&mut holder);
    holder
}

pub fn await_output(child: &mut Child) {
    child.stdout.as_mut().expect("a pipe").read_exact(&mut [0]).expect("a line");
}

pub fn finish(mut child: Child) {
    assert!(child.wait().expect("wait").success());
}

pub fn start(setting: &Setting) {
    let (wrappers, output) = (wrappers(setting), setting.scratch.path().join("output"));
    let hyperfine = |wrapper: &Wrapper, locale: &str| -> f64 {
        let mut hyperfine = command("hyperfine");
        hyperfine.env("LANG", locale);
        hyperfine.args(["--shell=none", "--warmup=10", "--runs=150", "--export-json"]).arg(&output);
        assert!(
            hyperfine
                .arg(wrapper.join(" ") + " /bin/true")
                .output()
                .expect("hyperfine")
                .status
                .success()
        );
        let json: serde_json::Value =
            serde_json::from_slice(&fs::read(&output).expect("read")).expect("JSON");
        json["results"][0]["median"].as_f64().expect("a median") * 1e6
    };
    let system_calls = |wrapper: &Wrapper| -> f64 {
        let mut strace = command("strace");
        finish(
            strace.arg("-fo").arg(&output).args(wrapper).arg("/bin/true").spawn().expect("strace"),
        );
        let trace = fs::read_to_string(&output).expect("read");
        let is_call = |line: &&str| !["+++", "---", "resumed>"].iter().any(|it| line.contains(it));
        trace.lines().filter(is_call).count() as f64
    };
    let page_faults = |wrapper: &Wrapper| -> f64 {
        let so_far =
            || getrusage(UsageWho::RUSAGE_CHILDREN).expect("getrusage").minor_page_faults();
        let before = so_far();
        finish(job(wrapper, &["/bin/true"]).spawn().expect("spawn"));
        (so_far() - before) as f64
    };
    table("One job", &COLUMNS);
    for locale in ["C.UTF-8", "C"] {
        let times = interleave(&wrappers, 11, |wrapper| hyperfine(wrapper, locale));
        compare(&format!("time in the locale {locale}, µs"), &times, |&time| time);
    }
    compare("system calls, with the job's", &interleave(&wrappers, 3, system_calls), |&calls| {
        calls
    });
    compare("page faults, with the job's", &interleave(&wrappers, 21, page_faults), |&faults| {
        faults
    });
    let what = "from the holder's SIGKILL to the next job's output, ms";
    if is_chosen(what) {
        compare(what, &interleave(&wrappers, 7, recovery), |&delay| delay);
    }
    let binary = fs::metadata(&setting.binary).expect("stat");
    row(&[&"the binary, KiB", &(binary.len() / 1024), &"", &""]);
}

/// Milliseconds until the next job's output, when its holder is killed after more than a second.
fn recovery(wrapper: &Wrapper) -> f64 {
    let mut holder = holder(wrapper);
    let mut next = job(wrapper, &["/bin/echo"]).stdout(Stdio::piped()).spawn().expect("spawn");
    sleep(Duration::from_micros(fastrand::u64(1_000_000..1_500_000)));
    let killed = Instant::now();
    killpg(Pid::from_raw(holder.id() as i32), Signal::SIGKILL).expect("kill");
    await_output(&mut next);
    let delay = killed.elapsed();
    holder.wait().expect("wait");
    finish(next);
    delay.as_secs_f64() * 1e3
}

/// The nanoseconds for which these processes' present threads have run.
pub fn time_run(pids: impl IntoIterator<Item = u32>) -> f64 {
    let threads = |pid: u32| fs::read_dir(format!("/proc/{pid}/task")).expect("/proc");
    // A thread may have ended since it was listed.
    let ran = |thread: fs::DirEntry| -> Option<f64> {
        fs::read_to_string(thread.path().join("schedstat")).ok()?.split(' ').next()?.parse().ok()
    };
    pids.into_iter().flat_map(threads).flatten().filter_map(ran).sum()
}
