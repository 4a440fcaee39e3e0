//! The library as servers use it: a pool beside a handle, and `lock_when` beside a condition
//! variable.

use std::hint::black_box;
use std::ops::DerefMut;
use std::path::Path;
use std::sync::{Arc, Barrier};
use std::time::{Duration, Instant};

use anonlock::{Lock, Mutex, Pool};
use memmap2::{MmapOptions, MmapRaw};
use nix::sched::{CpuSet, sched_getaffinity, sched_getcpu, sched_setaffinity};
use nix::sys::signal::{SIGKILL, kill};
use nix::sys::wait::{WaitStatus, waitpid};
use nix::unistd::{ForkResult, Pid, fork};
use tokio::runtime::Builder;
use tokio::task::JoinSet;

use crate::Setting;
use crate::report::{Spread, interleave, row, table};

/// Its name, and a trial on a new file, which returns the nanoseconds of one operation.
type Rival<'a> = (&'static str, &'a dyn Fn(&Path) -> f64);

const HOLDS: u64 = 1_000_000;
const TURNS: u64 = 20_000;

pub fn pool(setting: &Setting) {
    compare(
        setting,
        "One addition under the lock, alone:",
        &[
            ("handle", &|path| alone(open(path), |it| *it.lock().expect("lock") += 1)),
            ("`Pool`", &|path| alone(Pool::new(open(path)), |it| *it.lock().expect("lock") += 1)),
            ("`Pool`, async", &|path| tasks(path, 1, HOLDS)),
        ],
    );
    compare(
        setting,
        "One read, alone:",
        &[
            ("handle", &|path| alone(open(path), |it| *it.lock_shared().expect("lock"))),
            ("`Pool`", &|path| alone(Pool::new(open(path)), |it| *it.lock_shared().expect("lock"))),
        ],
    );
    compare(
        setting,
        "One addition, contended within a process:",
        &[
            ("8 threads with a handle each", &|path| {
                threads(|| open(path), |it| *it.lock().expect("lock") += 1)
            }),
            ("8 threads on a `Pool`", &|path| {
                let pool = Pool::new(open(path));
                threads(|| pool.clone(), |it| *it.lock().expect("lock") += 1)
            }),
            ("1,000 tasks on a `Pool`", &|path| tasks(path, 1000, 100)),
        ],
    );
}

pub fn tasks_beside_tokio(setting: &Setting) {
    compare(
        setting,
        "One hold, of 1,000 tasks that each yield while they hold:",
        &[
            ("`tokio::sync::Mutex`", &|_| {
                let mutex = Arc::new(tokio::sync::Mutex::new(0));
                yielding_tasks(move || Arc::clone(&mutex).lock_owned())
            }),
            ("`Pool`", &|path| {
                let pool = Pool::new(open(path));
                yielding_tasks(move || {
                    let waiting = pool.lock_async();
                    async { waiting.await.expect("lock") }
                })
            }),
        ],
    );
}

/// Each thread holds once for 1 ms, while another process writes for 50 ms, again and again.
pub fn behind_a_writer(setting: &Setting) {
    let hold = || std::thread::sleep(Duration::from_millis(1));
    let handle = |path: &Path| Lock::open(path).expect("open");
    compare(
        setting,
        "All of 60 threads have read once, behind a writer:",
        &[
            ("a handle each", &|path| {
                beside_writer(path, || handle(path), |it| it.lock_shared().map(|_guard| hold()))
            }),
            ("`Pool`", &|path| {
                let pool = Pool::new(handle(path));
                beside_writer(path, || pool.clone(), |it| it.lock_shared().map(|_guard| hold()))
            }),
        ],
    );
    compare(
        setting,
        "The same, with one of 8 slots:",
        &[
            ("a handle each", &|path| {
                beside_writer(path, || handle(path), |it| it.lock_slot(8).map(|_guard| hold()))
            }),
            ("`Pool`", &|path| {
                let pool = Pool::new(handle(path));
                beside_writer(path, || pool.clone(), |it| it.lock_slot(8).map(|_guard| hold()))
            }),
        ],
    );
}

fn beside_writer<L: Send>(
    path: &Path,
    open: impl Fn() -> L,
    hold: impl Fn(&mut L) -> anonlock::Result<()> + Sync,
) -> f64 {
    const THREADS: usize = 60;
    let (locks, mut probe) = ([(); THREADS].map(|()| open()), Lock::open(path).expect("open"));
    // SAFETY: any other thread of this process is an idle one of a pool that is gone.
    let ForkResult::Parent { child: writer } = unsafe { fork() }.expect("fork") else {
        loop {
            let _guard = probe.lock().expect("lock");
            std::thread::sleep(Duration::from_millis(50));
        }
    };
    while probe.try_lock().expect("lock").is_some() {
        std::thread::sleep(Duration::from_millis(1));
    }
    let (cue, hold) = (&Barrier::new(THREADS + 1), &hold);
    let (start, _locks) = std::thread::scope(|scope| {
        let threads = locks.map(|mut lock| {
            scope.spawn(move || {
                cue.wait();
                hold(&mut lock).expect("lock");
                lock
            })
        });
        let start = Instant::now();
        cue.wait();
        (start, threads.map(|thread| thread.join().expect("a thread")))
    });
    let time = each_of(1, start.elapsed());
    kill(writer, SIGKILL).and_then(|()| waitpid(writer, None)).expect("the writer ends");
    time
}

pub fn conditions(setting: &Setting) {
    take_turns(setting, "One turn, of two processes that take turns:");
    let (all, mut one) = (sched_getaffinity(Pid::this()).expect("affinity"), CpuSet::new());
    one.set(sched_getcpu().expect("a processor")).expect("a processor");
    sched_setaffinity(Pid::this(), &one).expect("affinity");
    take_turns(setting, "The same on one core:");
    sched_setaffinity(Pid::this(), &all).expect("affinity");
}

fn take_turns(setting: &Setting, title: &str) {
    compare(
        setting,
        title,
        &[
            ("pthread condition variable", &|_| {
                let shared = Condvar::new();
                ping_pong(|me| (0..TURNS).for_each(|_| shared.take_turn(me)))
            }),
            ("`lock_when`", &|path| {
                ping_pong(|me| {
                    let mut turn = open(path);
                    (0..TURNS).for_each(|_| *turn.lock_when(|it| it % 2 == me).expect("lock") += 1);
                })
            }),
            ("`Pool::lock_when`", &|path| {
                ping_pong(|me| {
                    let turn = Pool::new(open(path));
                    (0..TURNS).for_each(|_| *turn.lock_when(|it| it % 2 == me).expect("lock") += 1);
                })
            }),
        ],
    );
}

/// The first rival is the peer.
fn compare(setting: &Setting, title: &str, rivals: &[Rival]) {
    let trials = interleave(rivals, 11, |(_, trial)| {
        trial(&tempfile::tempdir_in(&setting.scratch).expect("a directory").path().join("lock"))
    });
    let times: Vec<Spread> = trials.iter().map(|times| Spread::of(times, |&time| time)).collect();
    table(title, &["way", "ns", "× the first"]);
    for ((name, _), time) in rivals.iter().zip(&times) {
        row(&[name, time, &time.ratio(times[0])]);
    }
}

fn open(path: &Path) -> Mutex<u64> {
    Mutex::open(path).expect("open")
}

fn each_of(operations: u64, time: Duration) -> f64 {
    time.as_secs_f64() * 1e9 / operations as f64
}

#[inline(never)]
fn alone<L, T>(mut lock: L, hold: impl Fn(&mut L) -> T) -> f64 {
    let start = Instant::now();
    for _ in 0..HOLDS {
        black_box(hold(&mut lock));
    }
    each_of(HOLDS, start.elapsed())
}

fn threads<L: Send>(open: impl Fn() -> L, hold: impl Fn(&mut L) + Sync) -> f64 {
    let (cue, hold) = (&Barrier::new(9), &hold);
    let start = std::thread::scope(|scope| {
        for lock in [(); 8].map(|()| open()) {
            scope.spawn(move || (cue.wait(), alone(lock, hold)));
        }
        let start = Instant::now();
        cue.wait();
        start
    });
    each_of(8 * HOLDS, start.elapsed())
}

fn tasks(path: &Path, tasks: u64, holds: u64) -> f64 {
    let pool = Pool::new(open(path));
    let count = |pool: Pool<Mutex<u64>>| async move {
        for _ in 0..holds {
            *pool.lock_async().await.expect("lock") += 1;
        }
    };
    let runtime = Builder::new_multi_thread().build().expect("a runtime");
    let start = Instant::now();
    runtime.block_on(async {
        JoinSet::from_iter((0..tasks).map(|_| count(pool.clone()))).join_all().await
    });
    let time = each_of(tasks * holds, start.elapsed());
    assert_eq!(*pool.lock().expect("lock"), tasks * holds);
    time
}

fn yielding_tasks<F>(lock: impl Fn() -> F + Clone + Send + 'static) -> f64
where
    F: Future<Output: DerefMut<Target = u64> + Send> + Send,
{
    const TASKS: u64 = 1000;
    const HOLDS_EACH: u64 = 200;
    let count = |_: u64| {
        let lock = lock.clone();
        async move {
            for _ in 0..HOLDS_EACH {
                let mut guard = lock().await;
                let before = *guard;
                tokio::task::yield_now().await;
                *guard = before + 1;
            }
        }
    };
    let runtime = Builder::new_multi_thread().build().expect("a runtime");
    let start = Instant::now();
    runtime.block_on(async { JoinSet::from_iter((0..TASKS).map(count)).join_all().await });
    let time = each_of(TASKS * HOLDS_EACH, start.elapsed());
    assert_eq!(*runtime.block_on(lock()), TASKS * HOLDS_EACH);
    time
}

fn ping_pong(play: impl Fn(u64)) -> f64 {
    let start = Instant::now();
    // SAFETY: any other thread of this process is an idle one of a pool that is gone.
    let players = [0, 1].map(|me| match unsafe { fork() }.expect("fork") {
        ForkResult::Parent { child } => child,
        ForkResult::Child => {
            play(me);
            std::process::exit(0)
        }
    });
    for player in players {
        assert_eq!(waitpid(player, None), Ok(WaitStatus::Exited(player, 0)));
    }
    each_of(2 * TURNS, start.elapsed())
}

/// A robust mutex, a condition variable and a count, in shared memory.
struct Condvar(MmapRaw);

type Shared = (libc::pthread_mutex_t, libc::pthread_cond_t, u64);

impl Condvar {
    fn new() -> Self {
        let file = tempfile::tempfile_in("/dev/shm").expect("a file");
        file.set_len(size_of::<Shared>() as u64).expect("room");
        let memory = MmapOptions::new().map_raw(&file).expect("map");
        let shared: *mut Shared = memory.as_mut_ptr().cast();
        // SAFETY: the attributes are ours, and the mapping is new and large enough.
        unsafe {
            let (mut mutex, mut condition) = std::mem::zeroed();
            libc::pthread_mutexattr_init(&mut mutex);
            libc::pthread_mutexattr_setpshared(&mut mutex, libc::PTHREAD_PROCESS_SHARED);
            libc::pthread_mutexattr_setrobust(&mut mutex, libc::PTHREAD_MUTEX_ROBUST);
            assert_eq!(libc::pthread_mutex_init(&raw mut (*shared).0, &mutex), 0);
            libc::pthread_condattr_init(&mut condition);
            libc::pthread_condattr_setpshared(&mut condition, libc::PTHREAD_PROCESS_SHARED);
            assert_eq!(libc::pthread_cond_init(&raw mut (*shared).1, &condition), 0);
        }
        Self(memory)
    }

    fn take_turn(&self, me: u64) {
        let shared: *mut Shared = self.0.as_mut_ptr().cast();
        // SAFETY: `new` initialised it, and the count is used only under the mutex.
        unsafe {
            let (mutex, condition) = (&raw mut (*shared).0, &raw mut (*shared).1);
            assert_eq!(libc::pthread_mutex_lock(mutex), 0);
            while (&raw const (*shared).2).read() % 2 != me {
                assert_eq!(libc::pthread_cond_wait(condition, mutex), 0);
            }
            (*shared).2 += 1;
            libc::pthread_mutex_unlock(mutex);
            libc::pthread_cond_signal(condition);
        }
    }
}
