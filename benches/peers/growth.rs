//! The subcommands on many jobs or many locks: time and memory must grow no faster than their number.

use std::fs::{self, File};
use std::io::Read;
use std::os::fd::OwnedFd;
use std::path::Path;
use std::process::{Child, Command, Stdio};
use std::time::{Duration, Instant};

use nix::fcntl::OFlag;
use nix::sys::resource::{UsageWho, getrusage};
use nix::sys::time::TimeValLike;
use nix::unistd::pipe2;

use crate::Setting;
use crate::command::{command, finish};
use crate::report::{is_chosen, median, number, ratio, row, table};

const SIZES: [usize; 3] = [100, 300, 1000];
const ROUNDS: usize = 3;

/// What one run of a subcommand took.
struct Cost {
    milliseconds: f64,
    processor_milliseconds: f64,
    peak_kib: f64,
}

/// A directory of its own, in which a subcommand is measured.
struct Stage<'a> {
    binary: &'a Path,
    directory: tempfile::TempDir,
}

/// Running jobs. They end when `input` is closed.
struct Jobs {
    input: OwnedFd,
    children: Vec<Child>,
}

impl Jobs {
    fn end(self) {
        drop(self.input);
        self.children.into_iter().for_each(|mut child| _ = child.wait().expect("wait"));
    }
}

fn processor_milliseconds() -> f64 {
    let usage = getrusage(UsageWho::RUSAGE_CHILDREN).expect("getrusage");
    (usage.user_time() + usage.system_time()).num_microseconds() as f64 / 1e3
}

impl Stage<'_> {
    fn command(&self, program: &Path) -> Command {
        let mut command = command(&program.display().to_string());
        command.current_dir(&self.directory);
        command
    }

    /// Starts a job with each of these options, and returns when all hold their locks.
    fn start(&self, options: impl Iterator<Item = String>) -> Jobs {
        let [(stdin, input), (output, stdout)] =
            [(); 2].map(|()| pipe2(OFlag::O_CLOEXEC).expect("pipe"));
        let copy = |end: &OwnedFd| end.try_clone().expect("dup");
        let start = |option: String| {
            let mut job = self.command(self.binary);
            job.args(["run", &option, "/bin/sh", "-c", "echo; exec cat"]).stderr(Stdio::null());
            job.stdin(copy(&stdin)).stdout(copy(&stdout)).spawn().expect("spawn")
        };
        let children: Vec<Child> = options.map(start).collect();
        drop(stdout);
        File::from(output).read_exact(&mut vec![0; children.len()]).expect("a line from each");
        Jobs { input, children }
    }

    fn sharers(&self, count: usize) -> Jobs {
        self.start((0..count).map(|_| "-sflock".into()))
    }

    /// Runs a subcommand, and `meanwhile` beside it. GNU time reports its peak memory: to `wait4`,
    /// a child of ours would seem to have had all of our own.
    fn measure<S: AsRef<str>>(&self, words: &[S], meanwhile: impl FnOnce()) -> Cost {
        let report = tempfile::NamedTempFile::new().expect("a file");
        let mut time = self.command(Path::new("/usr/bin/time"));
        time.args(["-f", "%M", "-o"]).args([report.path(), self.binary]);
        time.args(words.iter().map(AsRef::as_ref)).stdout(Stdio::null()).stderr(Stdio::null());
        let started = Instant::now();
        let child = time.spawn().expect("spawn");
        meanwhile();
        let before = processor_milliseconds();
        finish(child);
        Cost {
            milliseconds: started.elapsed().as_secs_f64() * 1e3,
            processor_milliseconds: processor_milliseconds() - before,
            peak_kib: fs::read_to_string(report).expect("read").trim().parse().expect("KiB"),
        }
    }

    fn repeat<S: AsRef<str>>(&self, words: &[S]) -> Vec<Cost> {
        (0..ROUNDS).map(|_| self.measure(words, || ())).collect()
    }
}

fn each_lock(locks: usize) -> impl Iterator<Item = String> {
    (0..locks).map(|lock| format!("-f{lock}"))
}

fn run_words(locks: usize) -> Vec<String> {
    ["run".into()].into_iter().chain(each_lock(locks)).chain(["/bin/true".into()]).collect()
}

fn run(stage: &Stage, locks: usize) -> Vec<Cost> {
    stage.repeat(&run_words(locks))
}

fn list(stage: &Stage, locks: usize) -> Vec<Cost> {
    let jobs = stage.start(each_lock(locks));
    let costs = stage.repeat(&["list", "."]);
    jobs.end();
    costs
}

fn prune(stage: &Stage, locks: usize) -> Vec<Cost> {
    let round = |_: usize| {
        finish(stage.command(stage.binary).args(run_words(locks)).spawn().expect("spawn"));
        let cost = stage.measure(&["prune", "."], || ());
        assert_eq!(fs::read_dir(&stage.directory).expect("the directory").count(), 0);
        cost
    };
    (0..ROUNDS).map(round).collect()
}

fn dump(stage: &Stage, sharers: usize) -> Vec<Cost> {
    let jobs = stage.sharers(sharers);
    let costs = stage.repeat(&["dump", "-flock"]);
    jobs.end();
    costs
}

/// The jobs run on for half a second, so only the processor time is `wait`'s own.
fn wait(stage: &Stage, sharers: usize) -> Vec<Cost> {
    let jobs = stage.sharers(sharers);
    let cost = stage.measure(&["wait", "-flock"], || {
        std::thread::sleep(Duration::from_millis(500));
        jobs.end();
    });
    vec![Cost { milliseconds: cost.processor_milliseconds, ..cost }]
}

fn stop(stage: &Stage, sharers: usize) -> Vec<Cost> {
    let jobs = stage.sharers(sharers);
    let cost = stage.measure(&["stop", "-flock"], || ());
    jobs.end();
    vec![cost]
}

type Subcommand = fn(&Stage, usize) -> Vec<Cost>;

pub fn subcommands(setting: &Setting) {
    let rows: [(&str, Subcommand); 6] = [
        ("`run` with N locks", run),
        ("`list` of N held locks", list),
        ("`prune` of N idle locks", prune),
        ("`dump` of N sharers", dump),
        ("`wait` for N sharers, processor time", wait),
        ("`stop` of N sharers", stop),
    ];
    let columns = ["", "100, ms", "300, ms", "1,000, ms", "1,000 ÷ 100", "100, KiB", "1,000, KiB"];
    table("Many jobs or locks", &columns);
    for (what, measure) in rows.into_iter().filter(|(what, _)| is_chosen(what)) {
        let costs = SIZES.map(|size| {
            let directory = tempfile::tempdir_in(&setting.scratch).expect("a directory");
            measure(&Stage { binary: &setting.binary, directory }, size)
        });
        let times = costs.each_ref().map(|costs| number(median(costs, |it| it.milliseconds)));
        let [small, _, large] = costs.each_ref().map(|costs| median(costs, |it| it.peak_kib));
        let growth = ratio(&costs[2], &costs[0], |it| it.milliseconds);
        row(&[&what, &times.join(" | "), &growth, &small, &large]);
    }
}
