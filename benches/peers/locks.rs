//! The locks that are compared, behind one interface.

use std::fs::File;
use std::os::fd::AsRawFd;
use std::path::Path;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::{Release, SeqCst};

use anonlock::{Algorithm, Lock, Options, Order};

#[derive(Clone, Copy, PartialEq)]
pub enum Rival {
    /// With so many registers, if not the default.
    Anonlock(Algorithm, Order, Option<usize>),
    RobustMutex,
    Semaphore,
    Flock,
    Fcntl,
    /// No lock: only the locked instructions of a fast path, for one process. It is a floor.
    MajorityAlone,
    MajoritySeatAndFence,
}

pub const RMW: Rival = Rival::Anonlock(Algorithm::Rmw, Order::Barge, None);
pub const RW: Rival = Rival::Anonlock(Algorithm::Rw, Order::Barge, None);
pub const FIFO: Rival = Rival::Anonlock(Algorithm::Rmw, Order::Fifo, None);

/// The peers that live in shared memory.
#[repr(C, align(128))]
pub struct Peers {
    mutex: libc::pthread_mutex_t,
    semaphore: libc::sem_t,
    words: [AtomicU64; 5],
}

/// A loop that is compiled anew for each lock, so that no call in it is indirect.
pub trait Workload {
    fn run(self, lock: impl Exclusive);
}

pub trait Exclusive {
    fn with(&mut self, critical_section: impl FnOnce());
}

impl Exclusive for Lock {
    #[inline(always)]
    fn with(&mut self, critical_section: impl FnOnce()) {
        let _guard = self.lock().expect("lock");
        critical_section();
    }
}

/// A C function that locks and one that unlocks. Each returns 0.
impl<L: Fn() -> libc::c_int, U: Fn() -> libc::c_int> Exclusive for (L, U) {
    #[inline(always)]
    fn with(&mut self, critical_section: impl FnOnce()) {
        assert_eq!(self.0(), 0);
        critical_section();
        self.1();
    }
}

/// Takes and clears each word, and then swaps the fence, if there is one.
struct Bare<'a, const N: usize>(&'a [AtomicU64; N], Option<&'a AtomicU64>);

impl<const N: usize> Exclusive for Bare<'_, N> {
    #[inline(always)]
    fn with(&mut self, critical_section: impl FnOnce()) {
        assert!(self.0.iter().all(|word| word.compare_exchange(0, 1, SeqCst, SeqCst).is_ok()));
        critical_section();
        self.0.iter().for_each(|word| word.store(0, Release));
        assert!(self.1.is_none_or(|fence| fence.swap(0, SeqCst) == 0));
    }
}

impl Peers {
    /// # Safety
    /// `peers` points to shared memory that nobody uses yet.
    pub unsafe fn initialise(peers: *mut Self) {
        // SAFETY: the attributes are ours, and the caller vouches for `peers`.
        unsafe {
            let mut attributes: libc::pthread_mutexattr_t = std::mem::zeroed();
            libc::pthread_mutexattr_init(&mut attributes);
            libc::pthread_mutexattr_setpshared(&mut attributes, libc::PTHREAD_PROCESS_SHARED);
            libc::pthread_mutexattr_setrobust(&mut attributes, libc::PTHREAD_MUTEX_ROBUST);
            assert_eq!(libc::pthread_mutex_init(&raw mut (*peers).mutex, &attributes), 0);
            assert_eq!(libc::sem_init(&raw mut (*peers).semaphore, 1, 1), 0);
        }
    }
}

impl Rival {
    pub fn name(self) -> &'static str {
        match self {
            Self::Anonlock(_, Order::Fifo, _) => "anonlock `Fifo`",
            Self::Anonlock(Algorithm::Rw, ..) => "anonlock `rw`",
            Self::Anonlock(..) => "anonlock",
            Self::RobustMutex => "robust mutex",
            Self::Semaphore => "POSIX semaphore",
            Self::Flock => "`flock(2)`",
            Self::Fcntl => "`fcntl` lock",
            Self::MajorityAlone => "floor: 3 locked instructions",
            Self::MajoritySeatAndFence => "floor: 5 locked instructions",
        }
    }

    /// Opens the lock in this process, and runs the workload on it.
    ///
    /// # Safety
    /// `peers` has been initialised, and stays mapped.
    pub unsafe fn run(self, path: &Path, peers: *mut Peers, workload: impl Workload) {
        let open = || File::options().append(true).create(true).open(path).expect("open");
        // SAFETY: the caller vouches for `peers`, and each file outlives its workload.
        unsafe {
            match self {
                Self::Anonlock(algorithm, order, registers) => {
                    let mut options = Options::new();
                    registers.map(|registers| options.registers(registers));
                    workload
                        .run(options.algorithm(algorithm).order(order).open(path).expect("open"));
                }
                Self::RobustMutex => {
                    let mutex: *mut libc::pthread_mutex_t = &raw mut (*peers).mutex;
                    workload.run((
                        || libc::pthread_mutex_lock(mutex),
                        || libc::pthread_mutex_unlock(mutex),
                    ));
                }
                Self::Semaphore => {
                    let semaphore: *mut libc::sem_t = &raw mut (*peers).semaphore;
                    workload.run((|| libc::sem_wait(semaphore), || libc::sem_post(semaphore)));
                }
                Self::MajorityAlone => {
                    workload.run(Bare::<3>((*peers).words.first_chunk().expect("three"), None));
                }
                Self::MajoritySeatAndFence => {
                    let [taken @ .., fence] = &(*peers).words;
                    workload.run(Bare(taken, Some(fence)));
                }
                Self::Flock => {
                    let file = open();
                    let call = |operation: libc::c_int| libc::flock(file.as_raw_fd(), operation);
                    workload.run((|| call(libc::LOCK_EX), || call(libc::LOCK_UN)));
                }
                Self::Fcntl => {
                    let file = open();
                    let call = |kind: libc::c_int| {
                        let request: libc::flock =
                            libc::flock { l_type: kind as libc::c_short, ..std::mem::zeroed() };
                        libc::fcntl(file.as_raw_fd(), libc::F_SETLKW, &request)
                    };
                    workload.run((|| call(libc::F_WRLCK), || call(libc::F_UNLCK)));
                }
            }
        }
    }
}
