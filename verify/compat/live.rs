//! A released build and today's share one live file. `scripts/check-compat live` runs this.

#[path = "../../tests/common/mod.rs"]
mod common;

use std::fs;
use std::path::Path;
use std::process::Command;
use std::sync::LazyLock;
use std::sync::mpsc::{self, RecvTimeoutError};
use std::time::Duration;

use anonlock::{Options, State};
use common::{ALGORITHMS, Process, Scene, text};
use itertools::iproduct;
use nix::sys::signal::{Signal, kill, killpg};
use nix::unistd::Pid;
use serde_json::Value;

/// What `peer.rs` does for `hold`.
const HOLD: &str = r#"echo "in${ANONLOCK_SLOT:+ slot $ANONLOCK_SLOT}${ANONLOCK_OWNER_DIED:+ after a death}"
    read -r line; exit 0"#;
/// The same in a block, which is not told of a death. `$0` is the command.
const BLOCK: &str = r#"exec 9>>lock; "$0" hold "$@" 9 > slot.$$ || exit; read -r slot < slot.$$
    echo "in${slot:+ slot $slot}"; read -r line; exit 0"#;
/// What it does in one round of `work`.
const WRITE: &str = "read -r n < board; echo $((n + 1)) 1<> board; echo $((n + 2)) 1<> board
    exit $((n % 2))";

/// The interpreter itself, since a version manager's wrapper takes far longer to start.
static PYTHON: LazyLock<String> = LazyLock::new(|| {
    let mut python = Command::new("python3");
    text(&python.args(["-c", "import sys; print(end=sys.executable)"]).output().unwrap().stdout)
});

#[derive(Clone, Copy, Debug)]
enum Build {
    Released,
    Today,
}

#[derive(Clone, Copy, Debug)]
enum Party {
    Job(Build),
    Program(Build),
    Block(Build),
    Pool(Build),
    C(Build),
    Python(Build),
}

use Build::{Released, Today};
use Party::{Block, C, Job, Pool, Program, Python};

type Kind = fn(Build) -> Party;

const BOTH_WAYS: [(Build, Build); 2] = [(Released, Today), (Today, Released)];
/// The kinds that came with the second release.
const ALL: [Kind; 4] = [Block, Pool, C, Python];

impl Build {
    fn file(self, name: &str) -> String {
        let variable = match self {
            Released => "RELEASED_BUILD",
            Today => "TODAYS_BUILD",
        };
        format!("{}/{name}", std::env::var(variable).expect("run scripts/check-compat live"))
    }
}

/// The first release has only jobs and programs. The script gives it no `lib`.
fn is_first_release() -> bool {
    !Path::new(&Released.file("lib")).exists()
}

/// A lock of one algorithm, which whoever comes first creates.
struct Shared {
    scene: Scene,
    algorithm: &'static str,
}

impl Shared {
    fn command(&self, build: Build, args: &[&str]) -> Command {
        let mut command = self.scene.program(&build.file("anonlock"));
        command.args(args);
        command
    }

    fn peer(&self, build: Build, args: &[&str]) -> Process {
        let mut command = self.scene.program(&build.file("compat_peer"));
        Process::spawn(command.args(["--algorithm", self.algorithm]).args(args))
    }

    fn start(&self, party: Party, options: &[&str]) -> Process {
        match party {
            Job(build) => {
                let mut run = self.command(build, &["run", "-f", "lock", "-c", HOLD]);
                Process::spawn(run.args(["--algorithm", self.algorithm]).args(options))
            }
            Program(build) => self.peer(build, &[&["hold"], options].concat()),
            Pool(build) => self.peer(build, &[&["hold", "--pool"], options].concat()),
            Block(build) => {
                let mut shell = self.scene.program("sh");
                shell.args(["-c", BLOCK, &build.file("anonlock"), "--algorithm", self.algorithm]);
                Process::spawn(shell.args(options))
            }
            C(build) => {
                let mut c = self.binding(build, &Released.file("peer"));
                Process::spawn(c.env("LD_LIBRARY_PATH", build.file("lib")).args(options))
            }
            Python(build) => {
                let mut python = self.binding(build, &PYTHON);
                python.args(["-S", "-c", include_str!("peer.py")]);
                Process::spawn(python.env("PYTHONPATH", build.file("site")).args(options))
            }
        }
    }

    /// The bindings cannot choose the algorithm, so a job creates the file for them.
    fn binding(&self, build: Build, program: &str) -> Command {
        if !self.scene.lock.exists() {
            leave(self.holder(Job(build), &[], "in"));
        }
        self.scene.program(program)
    }

    #[track_caller]
    fn holder(&self, party: Party, options: &[&str], line: &str) -> Process {
        let mut process = self.start(party, options);
        says(&mut process, line);
        process
    }

    #[track_caller]
    fn waiter(&self, party: Party, options: &[&str]) -> Process {
        let process = self.start(party, options);
        common::eventually("it is in the queue", || self.queued(&process).is_some());
        process
    }

    /// The member of its process group that is in the queue: for a block, that is `hold`.
    fn queued(&self, process: &Process) -> Option<Pid> {
        let group = process.pid().to_string();
        let mut members = anonlock::inspect(&self.scene.lock).ok()?.members.into_iter();
        let member = members
            .find(|it| it.state == State::Waiting && common::stat(it.pid).get(2) == Some(&group))?;
        Some(Pid::from_raw(member.pid as i32))
    }

    #[track_caller]
    fn refuses(&self, party: Party, options: &[&str]) {
        let mut process = self.start(party, &[&["-n"], options].concat());
        assert_eq!(process.line(), "", "{party:?} got in with {options:?}");
        assert_eq!((process.finish().code(), process.stderr().as_str()), (Some(1), ""));
    }
}

/// Its next line. The limit only turns a hang into a failure.
fn hear(process: &mut Process) -> String {
    let (heard, silence) = mpsc::channel::<()>();
    let group = process.pid();
    std::thread::spawn(move || {
        if silence.recv_timeout(Duration::from_secs(120)) == Err(RecvTimeoutError::Timeout) {
            killpg(group, Signal::SIGKILL).unwrap();
        }
    });
    let line = process.line();
    drop(heard);
    assert!(!line.is_empty(), "it failed or hung: {} {}", process.finish(), process.stderr());
    line
}

#[track_caller]
fn says(process: &mut Process, line: &str) {
    assert_eq!(hear(process), line);
}

#[track_caller]
fn leave(mut process: Process) {
    assert!(process.finish().success(), "{}", process.stderr());
}

/// Lets peers that `work` or `add` go on until each has had enough. Returns how many holds each had.
fn stop<const N: usize>(mut peers: [Process; N]) -> [u64; N] {
    peers.iter_mut().for_each(|peer| says(peer, "enough"));
    peers.iter_mut().for_each(|peer| drop(peer.child.stdin.take()));
    peers.map(|mut peer| {
        let holds = hear(&mut peer).parse().unwrap();
        leave(peer);
        holds
    })
}

/// Runs a scenario on a new lock of each algorithm, with the builds in either role.
fn each_way(scenario: impl Fn(&Shared, Build, Build)) {
    for (algorithm, (one, other)) in iproduct!(ALGORITHMS, BOTH_WAYS) {
        println!("{algorithm}: {one:?} and {other:?}");
        scenario(&Shared { scene: Scene::new(), algorithm }, one, other);
    }
}

/// The same, with a job or a program in each role. If the release has the `later` kinds, each of
/// them also meets its own kind, a job and a program.
fn each_pair(later: &[Kind], scenario: impl Fn(&Shared, Party, Party)) {
    let earliest: [Kind; 2] = [Job, Program];
    let later = later.iter().filter(|_| !is_first_release());
    let later = later.flat_map(|&kind| [(kind, kind), (kind, earliest[0]), (earliest[1], kind)]);
    for (first, second) in iproduct!(earliest, earliest).chain(later) {
        each_way(|lock, one, other| {
            println!("    {:?} and {:?}", first(one), second(other));
            scenario(lock, first(one), second(other));
        });
    }
}

#[test]
fn a_holder_keeps_the_other_out_until_it_leaves() {
    each_pair(&ALL, |lock, one, other| {
        let holder = lock.holder(one, &[], "in");
        for options in [&[][..], &["-s"], &["-j", "2"]] {
            lock.refuses(other, options);
        }
        let mut waiter = lock.waiter(other, &[]);
        leave(holder);
        says(&mut waiter, "in");
    });
}

/// Each build has a writer and a reader with these options, and a shell that repeats `job`.
fn contend(options: &[&str], job: &str) {
    const JOBS: u64 = 15;
    each_way(|lock, one, other| {
        fs::write(lock.scene.path("board"), "0\n").unwrap();
        leave(lock.holder(Job(one), &[], "in"));
        let peers = |args: &[&str]| [one, other].map(|it| lock.peer(it, &[args, options].concat()));
        let (writers, readers) = (peers(&["work", "300"]), peers(&["work", "30", "-s"]));
        let script = format!("for job in $(seq {JOBS}); do {job} || exit; done; echo done");
        let shells = [one, other].map(|build| {
            let mut shell = lock.scene.program("sh");
            Process::spawn(shell.args(["-c", &script, &build.file("anonlock"), WRITE]))
        });
        shells.into_iter().for_each(|mut shell| says(&mut shell, "done"));
        stop(readers);
        let writes = stop(writers).iter().sum::<u64>() + 2 * JOBS;
        let board = fs::read_to_string(lock.scene.path("board")).unwrap();
        assert_eq!(board, format!("{}\n", 2 * writes));
    });
}

#[test]
fn jobs_and_programs_of_both_never_overlap_under_contention() {
    contend(&[], r#""$0" run -f lock -c "$1""#);
}

#[test]
fn blocks_and_pools_of_both_never_overlap_under_contention() {
    if !is_first_release() {
        contend(&["--pool"], r#"("$0" hold 9 && eval "$1") 9>>lock"#);
    }
}

#[test]
fn a_block_of_one_is_recognized_and_released_by_the_other() {
    // `$0` takes the hold. `$1` asks for it again, finds the lock busy, and releases it.
    let script = |opening: &str| {
        format!(
            r#"exec 9>>lock; "$0" hold --algorithm "$2" -j 2 9; {opening}
            "$1" hold -n -j 2 9; "$1" run -n -f lock true || echo busy
            "$1" hold -u 9; "$0" run -n -f lock echo free"#
        )
    };
    for opening in [":", ": > lock"].into_iter().filter(|_| !is_first_release()) {
        each_way(|lock, one, other| {
            let mut shell = lock.scene.program("sh");
            shell.args(["-ec", &script(opening), &one.file("anonlock"), &other.file("anonlock")]);
            let output = shell.arg(lock.algorithm).output().unwrap();
            assert_eq!(text(&output.stdout), "0\n0\nbusy\nfree\n", "{output:?}");
        });
    }
}

/// A writer that only tries never queues, so both sides stay on their fastest paths.
#[test]
fn a_reader_and_a_writer_never_overlap_with_nobody_queued() {
    each_way(|lock, one, other| {
        fs::write(lock.scene.path("board"), "0\n").unwrap();
        let reader = lock.peer(one, &["work", "5000", "-s", "-n"]);
        stop([reader, lock.peer(other, &["work", "5000", "-n"])]);
    });
}

#[test]
fn both_see_the_same_data_and_lose_no_update() {
    for options in [&["add", "5000"][..], &["add", "5000", "-n"]] {
        each_way(|lock, one, other| {
            says(&mut lock.peer(one, &["total"]), "0 0");
            let adders = [one, other, one, other].map(|build| lock.peer(build, options));
            let total = stop(adders).iter().sum::<u64>();
            // The recovery from a death leaves the data as it was.
            lock.holder(Job(one), &[], "in").kill();
            for build in [other, one] {
                says(&mut lock.peer(build, &["total"]), &format!("{total} {total}"));
            }
        });
    }
}

#[test]
fn a_released_writer_wakes_those_who_wait_for_a_change() {
    let lock = Shared { scene: Scene::new(), algorithm: "rmw" };
    let open = || Options::new().align(128).open_slice::<u64>(&lock.scene.lock, 1024).unwrap();
    let (mut mutex, pool) = (open(), anonlock::Pool::new(open()));
    let (looked, has_looked) = mpsc::channel();
    let looks = |who: usize| {
        let looked = looked.clone();
        move |counts: &[u64]| (looked.send(who), counts[1023] > 0).1
    };
    let runtime = tokio::runtime::Builder::new_current_thread().build().unwrap();
    std::thread::scope(|scope| {
        scope.spawn(|| drop(mutex.lock_when(looks(0)).unwrap()));
        scope.spawn(|| drop(runtime.block_on(pool.lock_when_async(looks(1))).unwrap()));
        let first = has_looked.recv().unwrap();
        has_looked.iter().find(|&who| who != first);
        stop([lock.peer(Released, &["add", "1"])]);
    });
}

#[test]
fn readers_share_and_a_waiting_writer_is_not_overtaken() {
    each_pair(&ALL, |lock, one, other| {
        // The second reader of each build finds the lock shared already.
        let [first, second, third] = [one, other, one].map(|who| lock.holder(who, &["-s"], "in"));
        leave(first);
        leave(second);
        lock.refuses(other, &[]);
        let mut writer = lock.waiter(other, &[]);
        lock.refuses(one, &["-s"]);
        let mut reader = lock.waiter(one, &["-s"]);
        leave(third);
        says(&mut writer, "in");
        leave(writer);
        says(&mut reader, "in");
    });
}

/// In the first release, a try passes a first waiter whose heartbeat is older than 200 ms.
#[test]
fn a_writer_that_has_waited_long_is_not_overtaken_by_a_try() {
    each_way(|lock, one, other| {
        let _reader = lock.holder(Job(one), &["-s"], "in");
        let _writer = lock.waiter(Job(other), &[]);
        std::thread::sleep(Duration::from_millis(400));
        lock.refuses(Job(one), &["-s"]);
    });
}

#[test]
fn slots_are_counted_together_and_never_given_twice() {
    each_pair(&ALL, |lock, one, other| {
        let first = lock.holder(one, &["-j", "3"], "in slot 0");
        let _second = lock.holder(other, &["-j", "3"], "in slot 1");
        let _reader = lock.holder(one, &["-s"], "in");
        lock.refuses(other, &["-j", "3"]);
        let mut waiter = lock.waiter(other, &["-j", "3"]);
        leave(first);
        says(&mut waiter, "in slot 0");
    });
}

#[test]
fn a_job_with_several_slots_counts_as_that_many_sharers() {
    const THREE_OF_FOUR: [&str; 4] = ["-j", "4", "--slots", "3"];
    for (algorithm, released) in iproduct!(ALGORITHMS, [Job(Released), Program(Released)]) {
        let lock = Shared { scene: Scene::new(), algorithm };
        let mut job = lock.holder(Job(Today), &THREE_OF_FOUR, "in slot 0,1,2");
        lock.refuses(released, &["-j", "3"]);
        let _last = lock.holder(released, &["-j", "4"], "in slot 3");
        let mut waiter = lock.waiter(released, &["-j", "4"]);
        let mut next = lock.waiter(Job(Today), &THREE_OF_FOUR);
        job.kill();
        says(&mut waiter, "in slot 0");
        assert!(lock.queued(&next).is_some(), "it entered with only two slots free");
        leave(waiter);
        says(&mut next, "in slot 0,1,2");
        leave(next);
        lock.holder(released, &["-n", "-j", "2"], "in slot 0");
    }
}

#[test]
fn waiters_enter_in_the_order_that_they_came() {
    // The bindings have no strict order.
    each_pair(&[Block, Pool], |lock, one, other| {
        let mut holder = lock.holder(one, &[], "in");
        for mut next in [other, one, one, other, other, one].map(|who| lock.waiter(who, &[])) {
            leave(holder);
            says(&mut next, "in");
            holder = next;
        }
    });
}

#[test]
fn the_other_is_told_of_a_holders_death_and_clears_it() {
    each_pair(&[Pool, C, Python], |lock, one, other| {
        let mut holder = lock.holder(one, &[], "in");
        let mut waiter = lock.waiter(other, &[]);
        holder.kill();
        says(&mut waiter, "in after a death");
        leave(waiter);

        lock.holder(one, &["-n"], "in").kill();
        // A reader repairs nothing, so the news outlasts it.
        leave(lock.holder(other, &["-n", "-s"], "in after a death"));
        leave(lock.holder(one, &["-n"], "in after a death"));
        leave(lock.holder(other, &["-n"], "in"));
    });
}

#[test]
fn dead_readers_and_dead_waiters_are_passed_over() {
    each_pair(&ALL, |lock, one, other| {
        let mut reader = lock.holder(one, &["-s"], "in");
        let [mut dead, mut last] = [one, other].map(|who| lock.waiter(who, &[]));
        dead.kill();
        reader.kill();
        says(&mut last, "in");
    });
}

#[test]
fn a_stopped_waiter_is_passed_over_and_enters_later() {
    each_pair(&ALL, |lock, one, other| {
        let holder = lock.holder(other, &[], "in");
        let [first, mut stopped, mut last] = [one, one, other].map(|who| lock.waiter(who, &[]));
        // It is not the head, so it is not stopped in the middle of an attempt, owning registers.
        let member = lock.queued(&stopped).unwrap();
        kill(member, Signal::SIGSTOP).unwrap();
        common::await_kernel_state(member, "T");
        leave(holder);
        leave(first);
        says(&mut last, "in");
        kill(member, Signal::SIGCONT).unwrap();
        leave(last);
        says(&mut stopped, "in");
    });
}

#[test]
fn deleting_the_file_does_not_let_the_other_in() {
    for party in [Job, Program] {
        each_way(|lock, one, other| {
            let holder = lock.holder(party(one), &[], "in");
            fs::remove_file(&lock.scene.lock).unwrap();
            let mut job = lock.start(Job(other), &["-n"]);
            assert_eq!((job.line().as_str(), job.finish().code()), ("", Some(1)));
            leave(holder);
            lock.holder(Job(other), &[], "in");
        });
    }
}

#[test]
fn a_job_knows_that_it_is_nested_in_the_others_on_a_named_lock() {
    each_way(|lock, one, other| {
        let inner = other.file("anonlock");
        for (option, status) in [("--quiet", 1), ("--reentrant", 0)] {
            let mut outer = lock.command(one, &["run", "--algorithm", lock.algorithm, "--"]);
            let output = outer.args([&inner, "run", "-w", "120", option, "true"]).output().unwrap();
            assert_eq!(output.status.code(), Some(status), "{output:?}");
            assert_eq!(output.stderr.is_empty(), status == 0, "{output:?}");
        }
    });
}

#[test]
fn dump_shows_the_others_members() {
    for party in [Job, Program] {
        each_way(|lock, one, other| {
            let members = [lock.holder(party(one), &[], "in"), lock.waiter(party(one), &[])];
            let output = lock.command(other, &["dump", "--json", "-f", "lock"]).output().unwrap();
            let dump: Value = serde_json::from_str(&text(&output.stdout)).unwrap();
            for (place, state) in ["holding", "waiting"].into_iter().enumerate() {
                assert_eq!(dump["members"][place]["pid"], members[place].child.id(), "{dump}");
                assert_eq!(dump["members"][place]["state"], state, "{dump}");
            }
        });
    }
}
