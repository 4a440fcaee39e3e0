//! How soon a sleeping handle enters after its holder is killed, beside a robust mutex.

use std::fs::File;
use std::io::{Read, Write};
use std::time::{Duration, Instant};

use anonlock::Lock;
use memmap2::MmapOptions;
use nix::sys::signal::{Signal, kill};
use nix::sys::wait::waitpid;
use nix::unistd::{ForkResult, fork, pause, pipe};

use crate::Setting;
use crate::locks::Peers;
use crate::report::{compare, interleave, table};

/// Milliseconds from the SIGKILL of a child that has called `hold`, until `enter` returns.
fn recover(hold: impl FnOnce(), enter: impl FnOnce()) -> f64 {
    let (from_child, to_parent) = pipe().expect("pipe");
    // SAFETY: this process has one thread.
    let ForkResult::Parent { child } = unsafe { fork() }.expect("fork") else {
        hold();
        File::from(to_parent).write_all(b"\n").expect("write");
        loop {
            pause();
        }
    };
    drop(to_parent);
    File::from(from_child).read_exact(&mut [0]).expect("the child holds the lock");
    let delay = std::thread::scope(|scope| {
        let killer = scope.spawn(|| {
            // At random, so that the kill falls anywhere between two of the waiter's polls.
            std::thread::sleep(Duration::from_micros(fastrand::u64(20_000..36_000)));
            let killed = Instant::now();
            kill(child, Signal::SIGKILL).expect("kill");
            killed
        });
        enter();
        let entered = Instant::now();
        entered - killer.join().expect("join")
    });
    waitpid(child, None).expect("wait");
    delay.as_secs_f64() * 1e3
}

fn handle(setting: &Setting) -> f64 {
    let open = || Lock::open(setting.scratch.path().join("holder-death")).expect("open");
    let mut lock = open();
    recover(
        || std::mem::forget(Box::leak(Box::new(open())).lock().expect("lock")),
        || assert!(lock.lock().expect("lock").owner_died()),
    )
}

fn robust_mutex(setting: &Setting) -> f64 {
    let file = tempfile::tempfile_in(&setting.scratch).expect("a file");
    file.set_len(size_of::<Peers>() as u64).expect("its length");
    let memory = MmapOptions::new().map_raw(&file).expect("a mapping");
    // The mutex is the first of the peers.
    let mutex: *mut libc::pthread_mutex_t = memory.as_mut_ptr().cast();
    // SAFETY: the mapping is new and large enough, and outlives every use of the mutex.
    unsafe {
        Peers::initialise(memory.as_mut_ptr().cast(), 1);
        let delay = recover(
            || assert_eq!(libc::pthread_mutex_lock(mutex), 0),
            || assert_eq!(libc::pthread_mutex_lock(mutex), libc::EOWNERDEAD),
        );
        libc::pthread_mutex_unlock(mutex);
        delay
    }
}

pub fn handles(setting: &Setting) {
    let rivals: [fn(&Setting) -> f64; 2] = [handle, robust_mutex];
    let delays = interleave(&rivals, 31, |measure| measure(setting));
    table("A killed holder", &["", "anonlock", "robust mutex", "ratio"]);
    compare("from SIGKILL until a sleeping handle enters, ms", &delays, |&delay| delay);
}
