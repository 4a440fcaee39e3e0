//! However pruning races with the users of a lock, they succeed, one at a time.

use std::fs::{self, File};
use std::os::fd::AsRawFd;
use std::path::Path;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicUsize};
use std::time::Duration;

use anonlock::{ErrorKind, Lock, Options, Pruned};

use crate::common::forks::alone;
use crate::common::{Process, Scene, eventually, text};

/// Two threads prune while `round` runs, again and again, until the lock has been removed often.
fn while_pruning(scene: &Scene, removals: usize, round: impl Fn()) {
    let (done, removed) = (AtomicBool::new(false), AtomicUsize::new(0));
    let prune = || {
        while !done.load(Relaxed) {
            for (_, outcome) in
                anonlock::prune(Some(scene.directory.path()), Duration::ZERO, false).unwrap()
            {
                assert!(matches!(outcome, Pruned::Removed | Pruned::InUse), "{outcome}");
                removed.fetch_add(usize::from(matches!(outcome, Pruned::Removed)), Relaxed);
            }
            std::thread::sleep(Duration::from_micros(fastrand::u64(..200)));
        }
    };
    std::thread::scope(|scope| {
        let _pruners = [scope.spawn(prune), scope.spawn(prune)];
        let rounds = std::panic::AssertUnwindSafe(|| {
            eventually("the lock was removed often", || {
                round();
                removed.load(Relaxed) >= removals
            });
        });
        let result = std::panic::catch_unwind(rounds);
        done.store(true, Relaxed);
        result.unwrap();
    });
}

#[test]
fn programs_that_race_with_it_all_succeed_one_at_a_time() {
    alone(|scene| {
        std::os::unix::fs::symlink("lock", scene.path("link")).unwrap();
        let inside = AtomicBool::new(false);
        let work = |name: &str| {
            for _ in 0..20 {
                std::thread::sleep(Duration::from_micros(fastrand::u64(..2000)));
                let mut lock = Lock::open(scene.path(name)).unwrap();
                let _guard = lock.lock().unwrap();
                assert!(!inside.swap(true, Relaxed));
                std::thread::yield_now();
                assert!(scene.lock.exists() && inside.swap(false, Relaxed));
            }
        };
        while_pruning(scene, 300, || {
            std::thread::scope(|scope| {
                for name in ["lock", "lock", "link"] {
                    scope.spawn(|| work(name));
                }
            });
        });
    });
}

/// A block whose shell opened the file as it went may fail, but must not run.
#[test]
fn jobs_and_blocks_that_race_with_it_never_overlap() {
    const SCRIPT: &str = r#"
        work='mkdir inside && test -e lock && rmdir inside || echo overlap'
        job() { "$ANONLOCK" run -f lock -c "$work" || echo "status $?"; }
        block() { ( "$ANONLOCK" hold 9 2>/dev/null && eval "$work" ) 9>>lock; }
        for worker in job job block; do
            for round in 1 2 3 4; do sleep 0.00$round; $worker; done &
        done
        wait"#;
    alone(|scene| {
        while_pruning(scene, 40, || {
            let output = scene.program("sh").args(["-c", SCRIPT]).output().unwrap();
            assert_eq!(text(&[output.stdout, output.stderr].concat()), "");
        });
    });
}

/// As a pruner does just before it removes the file.
fn lease(path: &Path) -> File {
    let file = File::open(path).unwrap();
    // SAFETY: no handler is installed, and the call takes no pointer.
    unsafe {
        libc::signal(libc::SIGIO, libc::SIG_IGN);
        assert_eq!(libc::fcntl(file.as_raw_fd(), libc::F_SETLEASE, libc::F_WRLCK), 0);
    }
    file
}

#[test]
fn a_job_that_meets_a_pruner_waits_and_makes_a_new_lock() {
    alone(|scene| {
        assert!(scene.is_free());
        let pruner = lease(&scene.lock);
        let error = Options::new().open_timeout(Duration::ZERO).open(&scene.lock).unwrap_err();
        assert_eq!((error.kind(), error.errno()), (ErrorKind::InUse, libc::ETIMEDOUT));
        let script = r#"exec "$ANONLOCK" run -f lock -v true 2>&1"#;
        let mut job = Process::spawn(scene.program("sh").args(["-c", script]));
        assert!(job.line().contains("has a lease"));
        fs::remove_file(&scene.lock).unwrap();
        drop(pruner);
        assert!(job.finish().success() && scene.lock.exists());
    });
}

/// A descriptor with `O_PATH` stands for an `open` that has found the file and not yet finished.
#[test]
fn a_removed_file_is_no_lock_for_whoever_still_reaches_it() {
    use nix::{fcntl::OFlag, sys::stat::Mode};
    alone(|scene| {
        assert!(scene.is_free());
        let late =
            nix::fcntl::open(&scene.lock, OFlag::O_PATH | OFlag::O_CLOEXEC, Mode::empty()).unwrap();
        let found = anonlock::prune(Some(&scene.lock), Duration::ZERO, false).unwrap();
        assert!(matches!(found[..], [(_, Pruned::Removed)]), "{found:?}");
        let old = format!("/proc/{}/fd/{}", std::process::id(), late.as_raw_fd());
        let script = format!(r#""$ANONLOCK" hold 9 9>>{old}"#);
        let output = scene.program("sh").args(["-c", &script]).output().unwrap();
        assert!(!output.status.success() && text(&output.stderr).contains("deleted"), "{output:?}");
    });
}

#[test]
fn looking_at_files_leaves_the_callers_fcntl_locks_on_them() {
    use nix::fcntl::{F_OFD_GETLK, F_SETLK, fcntl};
    let whole =
        || libc::flock { l_type: libc::F_WRLCK as _, l_whence: 0, l_start: 0, l_len: 0, l_pid: 0 };
    for contents in ["", "SQLite format 3"] {
        let scene = Scene::new();
        let path = scene.path("database");
        fs::write(&path, contents).unwrap();
        let database = File::options().read(true).write(true).open(&path).unwrap();
        fcntl(&database, F_SETLK(&whole())).unwrap();
        let is_locked = || {
            let mut found = whole();
            fcntl(&database, F_OFD_GETLK(&mut found)).unwrap();
            i32::from(found.l_type) != libc::F_UNLCK
        };
        for place in [scene.directory.path(), &path] {
            anonlock::prune(Some(place), Duration::ZERO, false).unwrap();
            assert!(is_locked(), "after prune");
        }
        assert_eq!(anonlock::inspect(&path).is_ok(), contents.is_empty());
        assert!(is_locked(), "after inspect");
    }
}
