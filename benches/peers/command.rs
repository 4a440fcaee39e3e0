//! The command, beside `flock(1)`.

use std::fmt::Write as _;
use std::fs;
use std::io::Read;
use std::os::unix::fs::MetadataExt;
use std::os::unix::process::CommandExt;
use std::process::{Child, Command, Stdio};
use std::thread::sleep;
use std::time::{Duration, Instant};

use nix::sys::resource::{Resource, UsageWho, getrlimit, getrusage, setrlimit};
use nix::sys::signal::{Signal, killpg};
use nix::unistd::Pid;

use crate::Setting;
use crate::report::{Spread, interleave, row, table};

pub const COLUMNS: [&str; 4] = ["", "anonlock", "`flock`", "ratio"];

/// The words that put a command under a lock.
type Wrapper = Vec<String>;

fn wrappers(setting: &Setting) -> [Wrapper; 2] {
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

fn job(wrapper: &Wrapper, words: &[&str]) -> Command {
    let mut job = command(&wrapper[0]);
    job.args(&wrapper[1..]).args(words);
    job
}

/// Returns once it holds the lock. It lets go when its input is closed.
fn holder(wrapper: &Wrapper) -> Child {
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

pub fn compare<T>(what: &str, results: &[Vec<T>], figure: impl Fn(&T) -> f64) -> [Spread; 2] {
    let [ours, theirs] = [0, 1].map(|rival| Spread::of(&results[rival], &figure));
    let ratio = if theirs.median > 0.0 { ours.ratio(theirs) } else { String::new() };
    row(&[&what, &ours, &theirs, &ratio]);
    [ours, theirs]
}

pub fn start(setting: &Setting) {
    let (wrappers, output) = (wrappers(setting), setting.scratch.path().join("output"));
    let hyperfine = |wrapper: &Wrapper, locale: &str| -> f64 {
        let mut hyperfine = command("hyperfine");
        hyperfine.env("LANG", locale);
        hyperfine.args(["--shell=none", "--warmup=20", "--runs=200", "--export-json"]).arg(&output);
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
    table("One job, `/bin/true`, on a free lock:", &COLUMNS);
    for locale in ["C.UTF-8", "C"] {
        let times = interleave(&wrappers, 21, |wrapper| hyperfine(wrapper, locale));
        compare(&format!("time in the locale {locale}, µs"), &times, |&time| time);
    }
    compare("system calls, with the job's", &interleave(&wrappers, 3, system_calls), |&calls| {
        calls
    });
    compare("page faults, with the job's", &interleave(&wrappers, 21, page_faults), |&faults| {
        faults
    });
}

pub fn recovery(setting: &Setting) {
    let measure = |wrapper: &Wrapper| -> f64 {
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
    };
    table("The holder is killed after more than a second:", &COLUMNS);
    compare(
        "until the next job's output, ms",
        &interleave(&wrappers(setting), 21, measure),
        |&delay| delay,
    );
}

struct Drain {
    microseconds_to_queue: f64,
    microseconds_per_job: f64,
    percent_of_a_core: f64,
    wake_ups_per_second: f64,
    kib_per_job: f64,
}

/// The number after `key` in a file of `/proc/PID`.
fn from_proc(child: &Child, file: &str, key: &str) -> f64 {
    let text = fs::read_to_string(format!("/proc/{}/{file}", child.id())).expect("/proc");
    text.split_once(key)
        .and_then(|(_, rest)| rest.split_whitespace().next()?.parse().ok())
        .expect(key)
}

/// The sums over every thread of these processes: nanoseconds run, and times given a processor.
fn scheduling(processes: &[Child]) -> [f64; 2] {
    let threads =
        |child: &Child| fs::read_dir(format!("/proc/{}/task", child.id())).expect("/proc");
    processes.iter().flat_map(threads).flatten().fold([0.0; 2], |[ran, runs], thread| {
        let text = fs::read_to_string(thread.path().join("schedstat")).expect("/proc");
        let fields: Vec<f64> = text.split_whitespace().flat_map(str::parse).collect();
        [ran + fields[0], runs + fields[2]]
    })
}

fn drain(wrapper: &Wrapper, jobs: usize) -> Drain {
    let holder = holder(wrapper);
    let started = Instant::now();
    let waiters: Vec<Child> =
        (0..jobs).map(|_| job(wrapper, &["/bin/true"]).spawn().expect("spawn")).collect();
    let blocked = |waiter: &Child| {
        [libc::SYS_futex, libc::SYS_flock].map(|call| format!("{call} ")).iter().any(|call| {
            fs::read_to_string(format!("/proc/{}/syscall", waiter.id()))
                .is_ok_and(|state| state.starts_with(call))
        })
    };
    for waiter in &waiters {
        while !blocked(waiter) {
            sleep(Duration::from_millis(1));
        }
    }
    let microseconds_to_queue = started.elapsed().as_secs_f64() * 1e6 / jobs as f64;
    let (began, before) = (Instant::now(), scheduling(&waiters));
    sleep(Duration::from_secs(8));
    let (waited, after) = (began.elapsed(), scheduling(&waiters));
    let percent_of_a_core = 100.0 * (after[0] - before[0]) / waited.as_nanos() as f64;
    let wake_ups_per_second = (after[1] - before[1]) / waited.as_secs_f64();
    let kib_per_job = from_proc(&waiters[jobs / 2], "smaps_rollup", "Pss:");

    let released = Instant::now();
    finish(holder);
    waiters.into_iter().for_each(finish);
    let microseconds_per_job = released.elapsed().as_secs_f64() * 1e6 / jobs as f64;
    Drain {
        microseconds_to_queue,
        microseconds_per_job,
        percent_of_a_core,
        wake_ups_per_second,
        kib_per_job,
    }
}

pub fn queue(setting: &Setting) {
    let mut data = String::new();
    table("Jobs queue behind a holder for eight seconds, and then all run `/bin/true`:", &COLUMNS);
    for (jobs, rounds) in [(1, 3), (10, 3), (100, 3), (1000, 5), (3000, 3), (10_000, 3)] {
        let drains = interleave(&wrappers(setting), rounds, |wrapper| drain(wrapper, jobs));
        let [ours, theirs] = compare(&format!("draining {jobs}, µs a job"), &drains, |drain| {
            drain.microseconds_per_job
        });
        let _ = writeln!(data, "{jobs} {} {}", ours.median, theirs.median);
        if jobs == 1 {
            compare("one waiting, wake-ups a second", &drains, |drain| drain.wake_ups_per_second);
        }
        if jobs == 1000 || jobs == 10_000 {
            compare(&format!("queueing {jobs}, µs a job"), &drains, |drain| {
                drain.microseconds_to_queue
            });
            compare(&format!("{jobs} waiting, % of one core"), &drains, |drain| {
                drain.percent_of_a_core
            });
            compare(&format!("one of {jobs} waiting, KiB (PSS)"), &drains, |drain| {
                drain.kib_per_job
            });
        }
    }
    fs::write(setting.plots.join("waiters.dat"), data).expect("write");
}

pub fn list(setting: &Setting) {
    let binary = setting.binary.display().to_string();
    let measure = |locks: usize, options: &[&str]| -> Vec<f64> {
        let directory = tempfile::tempdir_in(&setting.scratch).expect("a directory");
        let hold = |lock: usize| {
            let file = directory.path().join(lock.to_string()).display().to_string();
            holder(
                &[&binary, "run", "-f", &file].iter().chain(options).map(|&it| it.into()).collect(),
            )
        };
        let holders: Vec<Child> = (0..locks).map(hold).collect();
        let milliseconds = |_| {
            let start = Instant::now();
            let output = command(&binary).arg("list").arg(directory.path()).output().expect("list");
            assert_eq!(String::from_utf8_lossy(&output.stdout).matches(" held ").count(), locks);
            start.elapsed().as_secs_f64() * 1e3
        };
        let times = (0..5).map(milliseconds).collect();
        holders.into_iter().for_each(finish);
        times
    };
    // Each holder has two pipes.
    let (_, hard) = getrlimit(Resource::RLIMIT_NOFILE).expect("getrlimit");
    setrlimit(Resource::RLIMIT_NOFILE, hard, hard).expect("setrlimit");
    table("`list`, with a job on each lock:", &["", "1,000 locks", "100 locks", "ratio"]);
    for (what, options) in [("time, ms", &[][..]), ("time with `-F` jobs, ms", &["-F"])] {
        compare(what, &[1000, 100].map(|locks| measure(locks, options)), |&time| time);
    }
}

pub fn size(setting: &Setting) {
    let path = setting.scratch.path().join("size");
    let _members: Vec<anonlock::Lock> =
        (0..16).map(|_| anonlock::Lock::open(&path).expect("open")).collect();
    table("Size:", &["", "KiB"]);
    row(&[&"the binary", &(fs::metadata(&setting.binary).expect("stat").len() / 1024)]);
    row(&[
        &"a lock file with 16 members, on disk",
        &(fs::metadata(&path).expect("stat").blocks() / 2),
    ]);
}
