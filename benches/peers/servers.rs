//! The library as servers use it: a pool's threads and tasks, and `lock_when`.

use std::path::Path;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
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
use crate::report::{comparison, interleave, is_chosen, row, table};

/// Its name, and a trial on a new file, which returns its time.
type Rival<'a> = (&'static str, &'a dyn Fn(&Path) -> f64);

const COLUMNS: [&str; 6] = ["work", "way", "peer", "ours", "the peer's", "ratio"];
const HOLDS: u64 = 300_000;
const TURNS: u64 = 4000;

pub fn pool(setting: &Setting) {
    table("Threads and tasks", &COLUMNS);
    let handle = |path: &Path| Lock::open(path).expect("open");
    compare(
        setting,
        "8 threads, ns",
        ("`Pool`", &|path| {
            let pool = Pool::new(open(path));
            threads(|| pool.clone(), |it| *it.lock().expect("lock") += 1)
        }),
        ("a handle each", &|path| threads(|| open(path), |it| *it.lock().expect("lock") += 1)),
    );
    compare(
        setting,
        "8 threads on 3 slots, ns",
        ("`Pool`", &|path| {
            let pool = Pool::new(handle(path));
            threads(|| pool.clone(), |it| drop(it.lock_slot(3).expect("lock")))
        }),
        ("a handle each", &|path| {
            threads(|| handle(path), |it| drop(it.lock_slot(3).expect("lock")))
        }),
    );
    for (work, count) in [("one task, ns", 1), ("1,000 tasks that yield, ns", 1000)] {
        compare(
            setting,
            work,
            ("`Pool`", &|path| {
                let pool = Pool::new(open(path));
                tasks(count, move || pool.lock_async())
            }),
            ("tokio's mutex", &|_| {
                let mutex = Arc::new(tokio::sync::Mutex::new(0));
                tasks(count, move || {
                    let mutex = Arc::clone(&mutex);
                    async { Ok(mutex.lock_owned().await) }
                })
            }),
        );
    }
    compare(
        setting,
        "1,000 tasks that yield, on 8 slots, ns",
        ("`Pool`", &|path| {
            let pool = Pool::new(handle(path));
            tasks(1000, move || pool.lock_slot_async(8))
        }),
        ("tokio's semaphore", &|_| {
            let semaphore = Arc::new(tokio::sync::Semaphore::new(8));
            tasks(1000, move || {
                let semaphore = Arc::clone(&semaphore);
                async { Ok(semaphore.acquire_owned().await.expect("a permit")) }
            })
        }),
    );
    let hold = || std::thread::sleep(Duration::from_millis(1));
    compare(
        setting,
        "60 readers behind a writer, ms",
        ("`Pool`", &|path| {
            let pool = Pool::new(handle(path));
            beside_writer(path, || pool.clone(), |it| it.lock_shared().map(|_guard| hold()))
        }),
        ("a handle each", &|path| {
            beside_writer(path, || handle(path), |it| it.lock_shared().map(|_guard| hold()))
        }),
    );
    compare(
        setting,
        "the same on 8 slots, ms",
        ("`Pool`", &|path| {
            let pool = Pool::new(handle(path));
            beside_writer(path, || pool.clone(), |it| it.lock_slot(8).map(|_guard| hold()))
        }),
        ("a handle each", &|path| {
            beside_writer(path, || handle(path), |it| it.lock_slot(8).map(|_guard| hold()))
        }),
    );
}

/// Milliseconds until each thread has held once, while another process writes for 50 ms, again and again.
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
    let time = start.elapsed().as_secs_f64() * 1e3;
    kill(writer, SIGKILL).and_then(|()| waitpid(writer, None)).expect("the writer ends");
    time
}

pub fn conditions(setting: &Setting) {
    table("Conditions", &COLUMNS);
    take_turns(setting, "one turn, ns");
    let (all, mut one) = (sched_getaffinity(Pid::this()).expect("affinity"), CpuSet::new());
    one.set(sched_getcpu().expect("a processor")).expect("a processor");
    sched_setaffinity(Pid::this(), &one).expect("affinity");
    take_turns(setting, "on one core, ns");
    sched_setaffinity(Pid::this(), &all).expect("affinity");
}

fn take_turns(setting: &Setting, work: &str) {
    let peer: Rival = ("pthread condition", &|_| {
        let shared = Condvar::new();
        ping_pong(|me| (0..TURNS).for_each(|_| shared.take_turn(me)))
    });
    let handles = |path: &Path| {
        ping_pong(|me| {
            let mut turn = open(path);
            (0..TURNS).for_each(|_| *turn.lock_when(|it| it % 2 == me).expect("lock") += 1);
        })
    };
    let pools = |path: &Path| {
        ping_pong(|me| {
            let turn = Pool::new(open(path));
            (0..TURNS).for_each(|_| *turn.lock_when(|it| it % 2 == me).expect("lock") += 1);
        })
    };
    compare(setting, work, ("`lock_when`", &handles), peer);
    compare(setting, work, ("`Pool::lock_when`", &pools), peer);
}

fn compare(setting: &Setting, work: &str, ours: Rival, peer: Rival) {
    if is_chosen(work) {
        let times = interleave(&[ours, peer], 7, |(_, trial)| {
            trial(&tempfile::tempdir_in(&setting.scratch).expect("a directory").path().join("lock"))
        });
        row(&[&work, &ours.0, &peer.0, &comparison(&times, |&time| time)]);
    }
}

fn open(path: &Path) -> Mutex<u64> {
    Mutex::open(path).expect("open")
}

fn each_of(operations: u64, time: Duration) -> f64 {
    time.as_secs_f64() * 1e9 / operations as f64
}

/// Nanoseconds for one hold, of eight threads.
fn threads<L: Send>(open: impl Fn() -> L, hold: impl Fn(&mut L) + Sync) -> f64 {
    let (cue, stop, hold) = (&Barrier::new(9), &AtomicBool::new(false), &hold);
    std::thread::scope(|scope| {
        let threads = [(); 8].map(|()| open()).map(|mut lock| {
            scope.spawn(move || {
                cue.wait();
                let mut holds: u64 = 0;
                while !stop.load(Relaxed) {
                    hold(&mut lock);
                    holds += 1;
                }
                holds
            })
        });
        let start = Instant::now();
        cue.wait();
        std::thread::sleep(Duration::from_millis(100));
        stop.store(true, Relaxed);
        let holds = threads.into_iter().map(|thread| thread.join().expect("a thread")).sum();
        each_of(holds, start.elapsed())
    })
}

/// Nanoseconds for one hold. If there are several tasks, each yields while it holds.
fn tasks<G: Send, F>(tasks: u64, lock: impl Fn() -> F + Clone + Send + 'static) -> f64
where
    F: Future<Output = anonlock::Result<G>> + Send,
{
    let holds_each = if tasks == 1 { HOLDS } else { 60 };
    let task = |_: u64| {
        let lock = lock.clone();
        async move {
            for _ in 0..holds_each {
                let _guard = lock().await.expect("lock");
                if tasks > 1 {
                    tokio::task::yield_now().await;
                }
            }
        }
    };
    let runtime = Builder::new_multi_thread().build().expect("a runtime");
    let start = Instant::now();
    runtime.block_on(async { JoinSet::from_iter((0..tasks).map(task)).join_all().await });
    each_of(tasks * holds_each, start.elapsed())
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
