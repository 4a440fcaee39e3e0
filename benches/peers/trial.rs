//! One trial of the library or a peer: forked processes take turns at a counter.

use std::fs::File;
use std::hint::black_box;
use std::io::Read;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::time::{Duration, Instant};

use anonlock::Lock;
use memmap2::{MmapOptions, MmapRaw};
use nix::sys::wait::{WaitPidFlag, WaitStatus, waitpid};
use nix::unistd::{ForkResult, Pid, fork};

use crate::Setting;
use crate::locks::{Holds, Peers, Rival, Workload};

#[derive(Clone, Copy)]
pub enum Kind {
    Exclusive,
    /// So many holds in a hundred are shared, and the rest exclusive.
    Reads(u64),
    /// One of so many slots.
    Slot(usize),
}

#[derive(Clone, Copy)]
pub struct Work {
    pub kind: Kind,
    pub processes: usize,
    /// How long each hold keeps the processor busy, and the pause before the next.
    pub inside: Duration,
    pub outside: Duration,
    /// How many slots other members have throughout.
    pub taken: usize,
    pub lasts: Duration,
}

#[repr(align(128))]
struct OwnLine<T>(T);

#[repr(C)]
struct Board {
    stop: OwnLine<AtomicBool>,
    /// Loaded and then stored, so that any overlap loses a count.
    counter: OwnLine<AtomicU64>,
    ready: AtomicU64,
    /// The holds that allowed others in, and so did not add to the counter.
    uncounted: AtomicU64,
    worst_wait_ns: AtomicU64,
    turns: [AtomicU64; 64],
}

pub struct Trial {
    pub per_second: f64,
    pub jain: f64,
    pub worst_wait_ms: f64,
}

struct Worker<'a> {
    index: usize,
    work: Work,
    board: &'a Board,
    start: &'a File,
}

impl Workload for Worker<'_> {
    fn run(mut self, mut lock: impl Holds) {
        let board = self.board;
        board.ready.fetch_add(1, Relaxed);
        assert_eq!(self.start.read(&mut [0]).expect("read"), 0);
        let own = AtomicU64::new(0);
        let turns = match self.work.kind {
            Kind::Reads(reads) => self.read(&mut lock, reads),
            Kind::Exclusive => self.repeat::<false>(&mut lock, 0, &board.counter.0),
            Kind::Slot(1) => self.repeat::<true>(&mut lock, 1, &board.counter.0),
            Kind::Slot(slots) => self.repeat::<true>(&mut lock, slots, &own),
        };
        board.uncounted.fetch_add(own.into_inner(), Relaxed);
        board.turns[self.index].store(turns, Relaxed);
    }
}

#[inline(always)]
fn count(counter: &AtomicU64) {
    counter.store(counter.load(Relaxed) + 1, Relaxed);
}

#[inline(always)]
fn hold<const SLOT: bool>(lock: &mut impl Holds, slots: usize, critical_section: impl FnOnce()) {
    if SLOT { lock.slot(slots, critical_section) } else { lock.exclusive(critical_section) }
}

impl Worker<'_> {
    /// Returns the number of holds, as does [`Worker::repeat`].
    #[inline(never)]
    fn read(&self, lock: &mut impl Holds, reads: u64) -> u64 {
        let (board, mut rounds) = (self.board, 0);
        while !board.stop.0.load(Relaxed) {
            (0..reads).for_each(|_| lock.shared(|| _ = black_box(board.counter.0.load(Relaxed))));
            (reads..100).for_each(|_| lock.exclusive(|| count(&board.counter.0)));
            rounds += 1;
        }
        board.uncounted.fetch_add(rounds * reads, Relaxed);
        rounds * 100
    }

    #[inline(never)]
    fn repeat<const SLOT: bool>(
        &self,
        lock: &mut impl Holds,
        slots: usize,
        counter: &AtomicU64,
    ) -> u64 {
        let (board, work) = (self.board, self.work);
        let (mut turns, mut worst) = (0, Duration::ZERO);
        // A clock reading costs more than the lock, so a hold with no work has none.
        while work.inside.is_zero() && !board.stop.0.load(Relaxed) {
            hold::<SLOT>(lock, slots, || count(counter));
            turns += 1;
        }
        while !board.stop.0.load(Relaxed) {
            let asked = Instant::now();
            hold::<SLOT>(lock, slots, || {
                let entered = Instant::now();
                worst = worst.max(entered - asked);
                count(counter);
                while entered.elapsed() < work.inside {}
            });
            turns += 1;
            if !work.outside.is_zero() {
                let left = Instant::now();
                while left.elapsed() < work.outside {}
            }
        }
        board.worst_wait_ns.fetch_max(worst.as_nanos() as u64, Relaxed);
        turns
    }
}

pub fn trial(setting: &Setting, rival: Rival, work: Work) -> Trial {
    let shared = |name: &str, bytes: usize| -> MmapRaw {
        let file = tempfile::tempfile_in(&setting.scratch).expect(name);
        file.set_len(bytes as u64).and_then(|()| MmapOptions::new().map_raw(&file)).expect(name)
    };
    let memory = [shared("board", size_of::<Board>()), shared("peers", size_of::<Peers>())];
    let slots = if let Kind::Slot(slots) = work.kind { slots } else { 1 };
    let peers: *mut Peers = memory[1].as_mut_ptr().cast();
    // SAFETY: both mappings are new, zeroed and large enough, and a board is all atomics.
    let board: &Board = unsafe {
        Peers::initialise(peers, slots - work.taken);
        &*memory[0].as_ptr().cast()
    };
    let path = setting.scratch.path().join("library");
    let mut others: Vec<Lock> = (0..work.taken).map(|_| Lock::open(&path).expect("open")).collect();
    others.iter_mut().for_each(|other| std::mem::forget(other.lock_slot(slots).expect("lock")));
    let (start, go) = nix::unistd::pipe().expect("pipe");
    let start = File::from(start);
    let mut workers: Vec<Pid> = Vec::new();
    for index in 0..work.processes {
        // SAFETY: this process has one thread.
        match unsafe { fork() }.expect("fork") {
            ForkResult::Parent { child } => workers.push(child),
            ForkResult::Child => {
                drop(go);
                // SAFETY: the peers were initialised above.
                unsafe {
                    rival.run(setting, &path, peers, Worker { index, work, board, start: &start })
                };
                std::process::exit(0);
            }
        }
    }
    while board.ready.load(Relaxed) < work.processes as u64 {
        for &worker in &workers {
            assert_eq!(waitpid(worker, Some(WaitPidFlag::WNOHANG)), Ok(WaitStatus::StillAlive));
        }
        std::thread::sleep(Duration::from_millis(1));
    }
    let began = Instant::now();
    drop(go);
    std::thread::sleep(work.lasts);
    board.stop.0.store(true, Relaxed);
    let seconds = began.elapsed().as_secs_f64();
    for worker in workers {
        assert_eq!(waitpid(worker, None), Ok(WaitStatus::Exited(worker, 0)));
    }
    let _ = std::fs::remove_file(path);

    let turns: Vec<f64> =
        board.turns[..work.processes].iter().map(|turns| turns.load(Relaxed) as f64).collect();
    let total: f64 = turns.iter().sum();
    let counted = board.counter.0.load(Relaxed) + board.uncounted.load(Relaxed);
    assert_eq!(counted as f64, total, "{} lost a count", rival.name());
    Trial {
        per_second: total / seconds,
        jain: total * total
            / (turns.len() as f64 * turns.iter().map(|turns| turns * turns).sum::<f64>()),
        worst_wait_ms: board.worst_wait_ns.load(Relaxed) as f64 / 1e6,
    }
}
