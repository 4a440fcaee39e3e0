//! The locks that are compared, behind one interface.

use std::fs::File;
use std::os::fd::AsRawFd;
use std::path::Path;

use anonlock::{Algorithm, Lock, Options, Order, Pool};

use crate::{Setting, c_library};

#[derive(Clone, Copy, PartialEq)]
pub enum Rival {
    /// With so many contenders and registers, if not the default.
    Handle(Algorithm, Order, Option<(usize, usize)>),
    Pool,
    CLibrary,
    RobustMutex,
    Semaphore,
    Flock,
    RwLock,
    /// It keeps new readers behind a waiting writer, as anonlock does.
    RwLockForWriters,
    /// Each hold opens the file and closes it again.
    HandleAnew,
    FlockAnew,
}

pub const HANDLE: Rival = Rival::Handle(Algorithm::Rmw, Order::Barge, None);
pub const ONE_REGISTER: Rival = Rival::Handle(Algorithm::Rmw, Order::Barge, Some((2, 1)));
pub const RW: Rival = Rival::Handle(Algorithm::Rw, Order::Barge, None);
pub const FIFO: Rival = Rival::Handle(Algorithm::Rmw, Order::Fifo, None);

/// The peers that live in shared memory.
#[repr(C, align(128))]
pub struct Peers {
    mutex: libc::pthread_mutex_t,
    semaphore: libc::sem_t,
    rwlock: libc::pthread_rwlock_t,
    rwlock_for_writers: libc::pthread_rwlock_t,
}

/// A loop that is compiled anew for each lock, so that no call in it is indirect.
pub trait Workload {
    fn run(self, lock: impl Holds);
}

/// Runs a critical section in each kind of hold. A peer that has only one kind uses that for all.
pub trait Holds {
    fn exclusive(&mut self, critical_section: impl FnOnce());

    #[inline(always)]
    fn shared(&mut self, critical_section: impl FnOnce()) {
        self.exclusive(critical_section);
    }

    #[inline(always)]
    fn slot(&mut self, _slots: usize, critical_section: impl FnOnce()) {
        self.exclusive(critical_section);
    }
}

/// A handle and a pool have the same methods.
macro_rules! holds_by_guards {
    ($lock:ty) => {
        impl Holds for $lock {
            #[inline(always)]
            fn exclusive(&mut self, critical_section: impl FnOnce()) {
                let _guard = self.lock().expect("lock");
                critical_section();
            }

            #[inline(always)]
            fn shared(&mut self, critical_section: impl FnOnce()) {
                let _guard = self.lock_shared().expect("lock");
                critical_section();
            }

            #[inline(always)]
            fn slot(&mut self, slots: usize, critical_section: impl FnOnce()) {
                let _guard = self.lock_slot(slots).expect("lock");
                critical_section();
            }
        }
    };
}

holds_by_guards!(Lock);
holds_by_guards!(Pool<Lock>);

/// A C function that locks and one that unlocks. Each returns 0.
impl<L: Fn() -> libc::c_int, U: Fn() -> libc::c_int> Holds for (L, U) {
    #[inline(always)]
    fn exclusive(&mut self, critical_section: impl FnOnce()) {
        assert_eq!(self.0(), 0);
        critical_section();
        self.1();
    }
}

struct RwLock(*mut libc::pthread_rwlock_t);

impl Holds for RwLock {
    #[inline(always)]
    fn exclusive(&mut self, critical_section: impl FnOnce()) {
        self.around(libc::pthread_rwlock_wrlock, critical_section);
    }

    #[inline(always)]
    fn shared(&mut self, critical_section: impl FnOnce()) {
        self.around(libc::pthread_rwlock_rdlock, critical_section);
    }
}

impl RwLock {
    #[inline(always)]
    fn around(
        &self,
        lock: unsafe extern "C" fn(*mut libc::pthread_rwlock_t) -> libc::c_int,
        critical_section: impl FnOnce(),
    ) {
        // SAFETY: only `Rival::run` makes one, of a lock that is initialised and stays mapped.
        unsafe {
            assert_eq!(lock(self.0), 0);
            critical_section();
            libc::pthread_rwlock_unlock(self.0);
        }
    }
}

/// A function that opens a lock, and runs its argument under it.
struct Anew<F>(F);

impl<F: Fn(&mut dyn FnMut())> Holds for Anew<F> {
    fn exclusive(&mut self, critical_section: impl FnOnce()) {
        let mut once = Some(critical_section);
        self.0(&mut || once.take().expect("one call")());
    }
}

impl Peers {
    /// The semaphore lets `slots` in.
    ///
    /// # Safety
    /// `peers` points to shared memory that nobody uses yet.
    pub unsafe fn initialise(peers: *mut Self, slots: usize) {
        // SAFETY: the attributes are ours, and the caller vouches for `peers`.
        unsafe {
            let mut attributes: libc::pthread_mutexattr_t = std::mem::zeroed();
            libc::pthread_mutexattr_init(&mut attributes);
            libc::pthread_mutexattr_setpshared(&mut attributes, libc::PTHREAD_PROCESS_SHARED);
            libc::pthread_mutexattr_setrobust(&mut attributes, libc::PTHREAD_MUTEX_ROBUST);
            assert_eq!(libc::pthread_mutex_init(&raw mut (*peers).mutex, &attributes), 0);
            assert_eq!(libc::sem_init(&raw mut (*peers).semaphore, 1, slots as u32), 0);
            let mut attributes: libc::pthread_rwlockattr_t = std::mem::zeroed();
            libc::pthread_rwlockattr_init(&mut attributes);
            libc::pthread_rwlockattr_setpshared(&mut attributes, libc::PTHREAD_PROCESS_SHARED);
            assert_eq!(libc::pthread_rwlock_init(&raw mut (*peers).rwlock, &attributes), 0);
            // glibc's PTHREAD_RWLOCK_PREFER_WRITER_NONRECURSIVE_NP.
            #[cfg(target_env = "gnu")]
            libc::pthread_rwlockattr_setkind_np(&mut attributes, 2);
            assert_eq!(
                libc::pthread_rwlock_init(&raw mut (*peers).rwlock_for_writers, &attributes),
                0
            );
        }
    }
}

impl Rival {
    pub fn name(self) -> &'static str {
        match self {
            ONE_REGISTER => "one register",
            FIFO => "`Fifo`",
            RW => "`rw`",
            Self::Handle(..) | Self::HandleAnew => "handle",
            Self::Pool => "`Pool`",
            Self::CLibrary => "C",
            Self::RobustMutex => "robust mutex",
            Self::Semaphore => "semaphore",
            Self::Flock | Self::FlockAnew => "`flock(2)`",
            Self::RwLock => "rwlock",
            Self::RwLockForWriters => "rwlock, writers first",
        }
    }

    /// Opens the lock in this process, and runs the workload on it.
    ///
    /// # Safety
    /// `peers` has been initialised, and stays mapped.
    pub unsafe fn run(
        self,
        setting: &Setting,
        path: &Path,
        peers: *mut Peers,
        workload: impl Workload,
    ) {
        let open = || File::options().append(true).create(true).open(path).expect("open");
        // SAFETY: the caller vouches for `peers`, and each file outlives its workload.
        unsafe {
            match self {
                Self::Handle(algorithm, order, size) => {
                    let mut options = Options::new();
                    size.map(|(n, m)| options.contenders(n).registers(m));
                    workload
                        .run(options.algorithm(algorithm).order(order).open(path).expect("open"));
                }
                Self::Pool => workload.run(Pool::new(Lock::open(path).expect("open"))),
                Self::CLibrary => {
                    c_library::run(&setting.built.join("libanonlock_c.so"), path, workload)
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
                Self::RwLock => workload.run(RwLock(&raw mut (*peers).rwlock)),
                Self::RwLockForWriters => {
                    workload.run(RwLock(&raw mut (*peers).rwlock_for_writers))
                }
                Self::HandleAnew => workload.run(Anew(|inside: &mut dyn FnMut()| {
                    Lock::open(path).expect("open").exclusive(inside);
                })),
                Self::FlockAnew => workload.run(Anew(|inside: &mut dyn FnMut()| {
                    let file = open();
                    assert_eq!(libc::flock(file.as_raw_fd(), libc::LOCK_EX), 0);
                    inside();
                })),
                Self::Flock => {
                    let file = open();
                    let call = |operation: libc::c_int| libc::flock(file.as_raw_fd(), operation);
                    workload.run((|| call(libc::LOCK_EX), || call(libc::LOCK_UN)));
                }
            }
        }
    }
}
