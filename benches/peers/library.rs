//! The library: forked processes take turns at a counter.

use std::fmt::Write as _;
use std::io::{PipeReader, Read};
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::time::{Duration, Instant};

use anonlock::{Algorithm, Order};
use memmap2::{MmapOptions, MmapRaw};
use nix::sys::wait::{WaitStatus, waitpid};
use nix::unistd::{ForkResult, Pid, fork};

use crate::Setting;
use crate::locks::{Exclusive, FIFO, Peers, RMW, RW, Rival, Workload};
use crate::report::{Spread, interleave, row, table};

const MICROSECOND: Duration = Duration::from_micros(1);

#[derive(Clone, Copy)]
struct Work {
    processes: usize,
    inside: Duration,
    outside: Duration,
    lasts: Duration,
}

const ALONE: Work = Work {
    processes: 1,
    inside: Duration::ZERO,
    outside: Duration::ZERO,
    lasts: Duration::from_millis(100),
};

#[repr(align(128))]
struct OwnLine<T>(T);

#[repr(C)]
struct Board {
    stop: OwnLine<AtomicBool>,
    /// Loaded and then stored, so that any overlap loses a count.
    counter: OwnLine<AtomicU64>,
    ready: AtomicU64,
    worst_wait_ns: AtomicU64,
    turns: [AtomicU64; 64],
}

struct Trial {
    per_second: f64,
    jain: f64,
    worst_wait_ms: f64,
}

struct Worker<'a> {
    index: usize,
    work: Work,
    board: &'a Board,
    start: &'a PipeReader,
}

impl Workload for Worker<'_> {
    #[inline(never)]
    fn run(mut self, mut lock: impl Exclusive) {
        let (board, work) = (self.board, self.work);
        board.ready.fetch_add(1, Relaxed);
        assert_eq!(self.start.read(&mut [0]).expect("read"), 0);
        let count = || board.counter.0.store(board.counter.0.load(Relaxed) + 1, Relaxed);
        let (mut turns, mut worst): (u64, Duration) = (0, Duration::ZERO);
        // A clock reading costs more than the lock, so the tiny section has none.
        while work.inside.is_zero() && !board.stop.0.load(Relaxed) {
            lock.with(count);
            turns += 1;
        }
        while !board.stop.0.load(Relaxed) {
            let asked = Instant::now();
            lock.with(|| {
                let entered = Instant::now();
                worst = worst.max(entered - asked);
                count();
                while entered.elapsed() < work.inside {}
            });
            turns += 1;
            if !work.outside.is_zero() {
                let left = Instant::now();
                while left.elapsed() < work.outside {}
            }
        }
        board.turns[self.index].store(turns, Relaxed);
        board.worst_wait_ns.fetch_max(worst.as_nanos() as u64, Relaxed);
    }
}

fn trial(setting: &Setting, rival: Rival, work: Work) -> Trial {
    let shared = |name: &str, bytes: usize| -> MmapRaw {
        let file = tempfile::tempfile_in(&setting.scratch).expect(name);
        file.set_len(bytes as u64).and_then(|()| MmapOptions::new().map_raw(&file)).expect(name)
    };
    let memory = [shared("board", size_of::<Board>()), shared("peers", size_of::<Peers>())];
    let peers: *mut Peers = memory[1].as_mut_ptr().cast();
    // SAFETY: both mappings are new, zeroed and large enough, and a board is all atomics.
    let board: &Board = unsafe {
        Peers::initialise(peers);
        &*memory[0].as_ptr().cast()
    };
    let path = setting.scratch.path().join("library");
    let (start, go) = std::io::pipe().expect("pipe");
    let mut workers: Vec<Pid> = Vec::new();
    for index in 0..work.processes {
        // SAFETY: this process has one thread.
        match unsafe { fork() }.expect("fork") {
            ForkResult::Parent { child } => workers.push(child),
            ForkResult::Child => {
                drop(go);
                // SAFETY: the peers were initialised above.
                unsafe { rival.run(&path, peers, Worker { index, work, board, start: &start }) };
                std::process::exit(0);
            }
        }
    }
    while board.ready.load(Relaxed) < work.processes as u64 {
        std::thread::sleep(Duration::from_millis(1));
    }
    let began = Instant::now();
    drop(go);
    std::thread::sleep(work.lasts);
    board.stop.0.store(true, Relaxed);
    let (counted, seconds) = (board.counter.0.load(Relaxed), began.elapsed().as_secs_f64());
    for worker in workers {
        assert_eq!(waitpid(worker, None), Ok(WaitStatus::Exited(worker, 0)));
    }
    let _ = std::fs::remove_file(path);

    let turns: Vec<f64> =
        board.turns[..work.processes].iter().map(|turns| turns.load(Relaxed) as f64).collect();
    let total: f64 = turns.iter().sum();
    assert_eq!(board.counter.0.load(Relaxed) as f64, total, "{} lost a count", rival.name());
    Trial {
        per_second: counted as f64 / seconds,
        jain: total * total
            / (turns.len() as f64 * turns.iter().map(|turns| turns * turns).sum::<f64>()),
        worst_wait_ms: board.worst_wait_ns.load(Relaxed) as f64 / 1e6,
    }
}

fn nanoseconds(setting: &Setting, rivals: &[Rival]) -> Vec<Spread> {
    let trials = interleave(rivals, 21, |&rival| trial(setting, rival, ALONE));
    trials.iter().map(|trials| Spread::of(trials, |trial| 1e9 / trial.per_second)).collect()
}

pub fn uncontended(setting: &Setting) {
    let rivals = [
        Rival::RobustMutex,
        RMW,
        RW,
        Rival::Semaphore,
        Rival::Flock,
        Rival::Fcntl,
        Rival::MajorityAlone,
        Rival::MajoritySeatAndFence,
    ];
    let times = nanoseconds(setting, &rivals);
    table("One uncontended lock and unlock:", &["lock", "ns", "× robust mutex"]);
    for (rival, time) in rivals.iter().zip(&times) {
        row(&[&rival.name(), time, &time.ratio(times[0])]);
    }
}

pub fn contended(setting: &Setting) {
    let rivals = [Rival::RobustMutex, RMW, RW, FIFO, Rival::Semaphore, Rival::Flock, Rival::Fcntl];
    let sections = [
        ("tiny", Duration::ZERO, Duration::ZERO),
        ("1 µs", MICROSECOND, Duration::ZERO),
        ("100 µs", 100 * MICROSECOND, Duration::ZERO),
        ("1 µs, 2 µs outside", MICROSECOND, 2 * MICROSECOND),
    ];
    let mut others = String::new();
    table(
        "Contended, for one second:",
        &[
            "section",
            "processes",
            "anonlock, M/s",
            "robust mutex, M/s",
            "ratio",
            "Jain's index",
            "the mutex's",
            "worst wait, ms: ours / the mutex's",
        ],
    );
    for (name, inside, outside) in sections {
        for processes in [2, 8, 64] {
            let work = Work { processes, inside, outside, lasts: Duration::from_secs(1) };
            let trials = interleave(&rivals, 5, |&rival| trial(setting, rival, work));
            let rate = |rival: usize| Spread::of(&trials[rival], |trial| trial.per_second / 1e6);
            let jain = |rival: usize| Spread::of(&trials[rival], |trial| trial.jain);
            let [ours, theirs] =
                [1, 0].map(|rival| Spread::of(&trials[rival], |trial| trial.worst_wait_ms).median);
            let worst =
                if inside.is_zero() { String::new() } else { format!("{ours:.1} / {theirs:.1}") };
            row(&[
                &name,
                &processes,
                &rate(1),
                &rate(0),
                &rate(1).ratio(rate(0)),
                &jain(1),
                &format!("{:.3}", jain(0).median),
                &worst,
            ]);
            let ratios: Vec<String> =
                (2..rivals.len()).map(|rival| rate(rival).ratio(rate(0))).collect();
            let _ = writeln!(others, "| {name} | {processes} | {} |", ratios.join(" | "));
        }
    }
    let names = rivals[2..].iter().map(|rival| rival.name());
    let columns: Vec<&str> = ["section", "processes"].into_iter().chain(names).collect();
    table(
        "The other locks in the same runs, as a ratio to the robust mutex's throughput:",
        &columns,
    );
    print!("{others}");
}

pub fn registers(setting: &Setting) {
    let mut data = String::new();
    table(
        "Uncontended, as m grows:",
        &["m", "`rmw`, ns", "× robust mutex", "`rw`, ns", "× robust mutex"],
    );
    for m in [5, 7, 13, 25, 67, 127, 253] {
        let with = |algorithm: Algorithm| Rival::Anonlock(algorithm, Order::Barge, Some(m));
        let times =
            nanoseconds(setting, &[Rival::RobustMutex, with(Algorithm::Rmw), with(Algorithm::Rw)]);
        row(&[&m, &times[1], &times[1].ratio(times[0]), &times[2], &times[2].ratio(times[0])]);
        let _ = writeln!(data, "{m} {} {} {}", times[1].median, times[2].median, times[0].median);
    }
    std::fs::write(setting.plots.join("registers.dat"), data).expect("write");
}
