//! The public API, and what its fast path does without.

use std::alloc::{GlobalAlloc, Layout, System};
use std::cell::Cell;
use std::collections::HashSet;
use std::error::Error as _;
use std::os::unix::fs::{MetadataExt, symlink};
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::time::{Duration, Instant};
use std::{io, thread};

use crate::common::forks::{Fork, alone};
use crate::common::{Scene, skip};
use anonlock::{Algorithm, Error, ErrorKind, Guard, Lock, Mutex, Options, Order, State};

struct Counting;
thread_local!(static ALLOCATIONS: Cell<usize> = const { Cell::new(0) });

// SAFETY: the system's allocator does the work.
unsafe impl GlobalAlloc for Counting {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        ALLOCATIONS.set(ALLOCATIONS.get() + 1);
        // SAFETY: the caller's promises are passed on.
        unsafe { System.alloc(layout) }
    }

    unsafe fn dealloc(&self, address: *mut u8, layout: Layout) {
        // SAFETY: as above.
        unsafe { System.dealloc(address, layout) }
    }
}

#[global_allocator]
static ALLOCATOR: Counting = Counting;

fn handles<const N: usize>(scene: &Scene) -> [Lock; N] {
    [(); N].map(|()| Lock::open(&scene.lock).unwrap())
}

#[test]
fn threads_exclude_each_other() {
    for algorithm in [Algorithm::Rmw, Algorithm::Rw] {
        for order in [Order::Barge, Order::Fifo] {
            let (scene, count) = (Scene::new(), &AtomicUsize::new(0));
            let lock = Options::new().algorithm(algorithm).order(order).open(&scene.lock).unwrap();
            thread::scope(|scope| {
                for mut lock in (0..8).map(|_| lock.try_clone().unwrap()) {
                    scope.spawn(move || {
                        for _ in 0..50 {
                            let _guard = lock.lock().unwrap();
                            let seen = count.load(SeqCst);
                            thread::sleep(Duration::from_micros(1));
                            count.store(seen + 1, SeqCst);
                        }
                    });
                }
            });
            assert_eq!(count.load(SeqCst), 400, "{algorithm} {order:?}");
        }
    }
}

#[test]
fn a_timed_wait_lasts_its_time_and_leaves_the_queue() {
    let scene = Scene::new();
    let [mut holder, mut other] = handles(&scene);
    let guard = holder.lock().unwrap();
    let (start, time) = (Instant::now(), Duration::from_millis(20));
    assert!(other.try_lock_for(time).unwrap().is_none());
    assert!(other.try_lock_shared_for(time).unwrap().is_none());
    assert!(other.try_lock_slot_for(2, time).unwrap().is_none());
    assert!(start.elapsed() >= 3 * time);
    assert_eq!(scene.snapshot().members[1].state, State::Idle);

    let waiter = thread::spawn(move || other.try_lock_for(Duration::MAX).unwrap().is_some());
    scene.await_state(nix::unistd::getpid(), State::Waiting);
    drop(guard);
    assert!(waiter.join().unwrap());
}

#[test]
fn readers_and_slots_share_and_keep_writers_out() {
    let scene = Scene::new();
    let [mut a, mut b, mut c] = handles(&scene);
    let (first, second) = (a.lock_slot(2).unwrap(), b.lock_slot(2).unwrap());
    assert_eq!((first.slot(), second.slot()), (Some(0), Some(1)));
    assert!(c.try_lock_slot(2).unwrap().is_none() && c.try_lock().unwrap().is_none());
    assert_eq!(c.try_lock_shared().unwrap().unwrap().slot(), None);
    drop(first);
    assert_eq!(c.try_lock_slot(2).unwrap().unwrap().slot(), Some(0));
    let sharer = &scene.snapshot().members[0];
    assert_eq!((sharer.state, sharer.slot), (State::Sharing, Some(1)));
    for slots in [0, 16_385] {
        assert_eq!(c.lock_slot(slots).unwrap_err().kind(), ErrorKind::InvalidOption);
    }
}

#[test]
fn a_forgotten_guard_holds_until_its_handle_is_used_or_dropped() {
    let scene = Scene::new();
    let [mut forgetful, mut other] = handles(&scene);
    std::mem::forget(forgetful.lock().unwrap());
    assert!(other.try_lock().unwrap().is_none());
    assert!(forgetful.lock().unwrap().owner_died());
    std::mem::forget(forgetful.lock_shared().unwrap());
    assert!(other.try_lock().unwrap().is_none());
    let guard = forgetful.lock().unwrap();
    assert!(!guard.owner_died());
    std::mem::forget(guard);
    drop(forgetful);
    assert!(other.try_lock().unwrap().unwrap().owner_died());
}

#[test]
fn a_panic_releases_the_lock_and_is_told_until_a_writer_finishes() {
    struct LocksOnDrop(Lock);
    impl Drop for LocksOnDrop {
        fn drop(&mut self) {
            drop(self.0.lock().unwrap());
        }
    }
    fn panic_with(value: impl Send) {
        let work = move || {
            let _dropped_by_the_panic = value;
            panic!("on purpose");
        };
        thread::scope(|scope| scope.spawn(work).join()).unwrap_err();
    }
    let scene = Scene::new();
    let [mut lock, mut other, last] = handles(&scene);
    panic_with(lock.lock_shared().unwrap());
    assert!(!other.try_lock().unwrap().unwrap().owner_died());
    panic_with(lock.lock().unwrap());
    assert!(scene.snapshot().owner_died);
    assert!(other.try_lock_shared().unwrap().unwrap().owner_died());
    assert!(other.try_lock().unwrap().unwrap().owner_died());
    panic_with(LocksOnDrop(last));
    assert!(!other.try_lock().unwrap().unwrap().owner_died());
}

const _: () = {
    const fn crosses_threads<T: Send + Sync + std::fmt::Debug>() {}
    crosses_threads::<(Lock, Guard, Mutex<u64>, anonlock::MutexGuard<u64>, Options, Error)>();
};

#[test]
fn an_error_names_the_path_and_keeps_its_source() {
    let scene = Scene::new();
    let path = scene.path("missing\x1b/lock");
    let error = Lock::open(&path).unwrap_err();
    assert_eq!((error.kind(), error.path()), (ErrorKind::Io, &*path));
    assert!(error.to_string().contains(r"missing\x1b/lock: cannot create"), "{error}");
    assert!(error.source().unwrap().is::<io::Error>());
    assert_eq!(io::Error::from(error).kind(), io::ErrorKind::NotFound);
    assert_eq!(Lock::open("").unwrap_err().kind(), ErrorKind::InvalidOption);
    assert_eq!(anonlock::inspect(&scene.lock).unwrap_err().kind(), ErrorKind::Io);
    assert!(!scene.lock.exists());
}

#[test]
fn invalid_options_create_nothing() {
    let scene = Scene::new();
    for (options, cause) in [
        (Options::new().registers(6), "5 and 7"),
        (Options::new().registers(0), "needs a register"),
        (Options::new().registers(usize::MAX), "limit is 255"),
        (Options::new().algorithm(Algorithm::Rw).registers(1), "lets two processes in"),
        (Options::new().contenders(1), "2 to 64"),
        (Options::new().contenders(65), "2 to 64"),
        (Options::new().mode(0o444), "mode 444"),
    ] {
        let error = options.open(&scene.lock).unwrap_err();
        assert_eq!(error.kind(), ErrorKind::InvalidOption);
        assert!(error.to_string().contains(cause) && !scene.lock.exists(), "{error}");
    }
}

#[test]
fn the_shape_and_the_mode_are_the_creators() {
    let scene = Scene::new();
    Options::new().algorithm(Algorithm::Rw).contenders(2).mode(0o666).open(&scene.lock).unwrap();
    let lock = Options::new().registers(3).mode(0o600).open(&scene.lock).unwrap();
    let seen = anonlock::inspect(lock.path()).unwrap();
    assert_eq!((seen.algorithm, seen.contenders, seen.registers.len()), (Algorithm::Rw, 2, 3));
    assert_eq!(scene.lock.metadata().unwrap().mode() & 0o777, 0o666);
    let error = Options::new().registers(5).open(&scene.lock).unwrap_err();
    assert_eq!(error.kind(), ErrorKind::Mismatch);
    assert!(["registers 3", "registers 5"].iter().all(|part| error.to_string().contains(part)));
}

#[test]
fn every_path_to_a_file_leads_to_one_lock() {
    let scene = Scene::new();
    symlink("lock", scene.path("link")).unwrap();
    symlink(".", scene.path("here")).unwrap();
    let mut holder = Lock::open(scene.path("link")).unwrap();
    let _guard = holder.lock().unwrap();
    std::fs::hard_link(&scene.lock, scene.path("alias")).unwrap();
    for name in ["lock", "here/link", "alias"] {
        assert!(Lock::open(scene.path(name)).unwrap().try_lock().unwrap().is_none(), "{name}");
    }
    std::fs::remove_file(&scene.lock).unwrap();
    assert_eq!(Lock::open(scene.path("here/lock")).unwrap_err().kind(), ErrorKind::InUse);
}

#[test]
fn a_named_lock_is_the_commands_lock_of_that_name() {
    alone(|scene| {
        let (mut lock, _value) = (Lock::named("b").unwrap(), Mutex::<u8>::named("a").unwrap());
        let _guard = lock.lock().unwrap();
        let mut job = scene.anonlock(&["run", "--name", "b", "-nE", "42", "true"]);
        job.env("ANONLOCK_DIR", std::env::current_dir().unwrap());
        assert_eq!(job.status().unwrap().code(), Some(42));
        assert_eq!(anonlock::names().unwrap(), ["a", "b"]);
        assert_eq!(anonlock::inspect_named("b").unwrap().members[0].state, State::Holding);
        assert_eq!(Lock::named("a\0").unwrap_err().kind(), ErrorKind::InvalidOption);
    });
}

#[test]
fn an_empty_file_is_inspected_as_a_new_lock_and_stays_empty() {
    let scene = Scene::new();
    std::fs::write(&scene.lock, "").unwrap();
    let seen = scene.snapshot();
    assert!(seen.registers == [None; 3] && seen.members.is_empty() && !seen.owner_died);
    assert_eq!(scene.lock.metadata().unwrap().len(), 0);
}

#[test]
fn an_uncontended_lock_makes_no_allocation_and_no_system_call() {
    alone(|scene| {
        let mut counter = Mutex::<u64>::open(&scene.lock).unwrap();
        let child = Fork::new(|_| {
            let mut counter = counter.try_clone().unwrap();
            let before = ALLOCATIONS.get();
            // SAFETY: from here on, any system call but read, write and exit kills this child.
            let strict = unsafe { libc::prctl(libc::PR_SET_SECCOMP, libc::SECCOMP_MODE_STRICT) };
            for _ in 0..1000 {
                *counter.lock().unwrap() += 1;
                *counter.try_lock().unwrap().unwrap() += 1;
            }
            let status = if ALLOCATIONS.get() > before {
                1
            } else if strict != 0 {
                2
            } else {
                0
            };
            // SAFETY: it ends the only thread. `_exit` would make another call.
            unsafe { libc::syscall(libc::SYS_exit, status) };
        });
        match child.status() {
            2 => skip("strict seccomp is not available, so only allocations were counted"),
            status => assert_eq!(status, 0, "1 is an allocation, 137 a system call"),
        }
        assert_eq!(*counter.lock().unwrap(), 2000);
    });
}

#[test]
fn a_lone_winner_owns_a_majority_in_rmw_and_all_in_rw() {
    for (algorithm, owned) in [(Algorithm::Rmw, 13), (Algorithm::Rw, 25)] {
        let scene = Scene::new();
        let mut lock = Options::new().algorithm(algorithm).registers(25).open(&scene.lock).unwrap();
        let guard = lock.lock().unwrap();
        let seen = scene.snapshot();
        let holder = &seen.members[0];
        for (x, &physical) in holder.permutation.iter().enumerate() {
            assert_eq!(seen.registers[physical], (x < owned).then_some(holder.id), "{algorithm}");
        }
        assert_eq!(holder.permutation.len(), 25);
        drop(guard);
        assert_eq!((scene.snapshot().registers, lock.collisions()), (vec![None; 25], 0));
    }
}

/// A fair draw misses one of the six in 200 tries with a chance below 10⁻¹⁵.
#[test]
fn each_attach_draws_any_permutation() {
    let scene = Scene::new();
    let first = Options::new().contenders(2).registers(3).open(&scene.lock).unwrap();
    let draw = |_| {
        let _clone = first.try_clone().unwrap();
        scene.snapshot().members.remove(1).permutation
    };
    assert_eq!((0..200).map(draw).collect::<HashSet<_>>().len(), 6);
}

#[test]
fn a_mismatch_names_only_what_was_asked_for_and_reads_well_from_main() {
    let scene = Scene::new();
    drop(Lock::open(&scene.lock).unwrap());
    let error = Options::new().contenders(6).open(&scene.lock).unwrap_err();
    assert!(error.to_string().contains(", but contenders 6 was asked for"), "{error}");
    assert_eq!(format!("{error:?}"), format!("{error} (Mismatch)"));
}
