//! `Mutex<T>` keeps a value in the lock file.

mod common;
#[path = "common/forks.rs"]
mod forks;

use std::time::Duration;

use anonlock::{ErrorKind, Lock, Mutex, Options, State};
use bytemuck::{Pod, Zeroable};
use common::Scene;
use forks::{Fork, alone};

#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C, align(4096))]
struct Page([u8; 4096]);

#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C, align(8192))]
struct TwoPages([Page; 2]);

#[test]
fn the_value_starts_as_zeros_and_outlasts_growth_and_resets() {
    let scene = Scene::new();
    let open = || Mutex::<[Page; 32]>::open(&scene.lock).unwrap();
    let is_all = |pages: &[Page; 32], byte| pages.iter().all(|page| page.0 == [byte; 4096]);
    let mut first = open();
    let mut guard = first.lock().unwrap();
    assert!(guard.as_ptr().is_aligned() && is_all(&guard, 0));
    guard.fill(Page([0xa5; 4096]));
    drop(guard);
    let mut others: Vec<_> = (0..70).map(|_| first.try_clone().unwrap()).collect();
    assert!(others.iter_mut().all(|other| is_all(&other.lock().unwrap(), 0xa5)));
    drop((first, others));
    assert!(is_all(&open().lock().unwrap(), 0xa5));
    assert_eq!(scene.snapshot().data_bytes, 32 * 4096);
}

#[test]
fn another_size_or_alignment_is_an_error_that_shows_both() {
    let scene = Scene::new();
    let mut in_use = Some(Mutex::<u64>::open(&scene.lock).unwrap());
    for _ in ["in use", "idle"] {
        let error = Mutex::<u32>::open(&scene.lock).unwrap_err().to_string();
        assert!(error.contains("size 8") && error.contains("size 4"), "{error}");
        assert_eq!(Mutex::<[u8; 8]>::open(&scene.lock).unwrap_err().kind(), ErrorKind::Mismatch);
        assert!(Mutex::<i64>::open(&scene.lock).is_ok());
        in_use.take();
    }
    Lock::open(scene.path("plain")).unwrap();
    assert_eq!(Mutex::<u8>::open(scene.path("plain")).unwrap_err().kind(), ErrorKind::Mismatch);
}

#[test]
fn a_type_past_the_limits_is_refused_and_creates_nothing() {
    let scene = Scene::new();
    let large = Mutex::<[[[Page; 512]; 27]; 19]>::open(&scene.lock).unwrap_err();
    for error in [large, Mutex::<TwoPages>::open(&scene.lock).unwrap_err()] {
        assert!(error.kind() == ErrorKind::InvalidOption && error.to_string().contains("1 GiB"));
    }
    assert!(!scene.lock.exists());
}

#[test]
fn the_next_holder_finds_a_dead_holders_half_done_work() {
    alone(|scene| {
        for stays_attached in [true, false] {
            let path = scene.path(&stays_attached.to_string());
            let open = || Mutex::<[u32; 2]>::open(&path).unwrap();
            let survivor = stays_attached.then(open);
            let mut victim = Fork::new(|parent| {
                let mut pair = open();
                let mut guard = pair.lock().unwrap();
                guard[0] = 1;
                parent.ask();
            });
            victim.line.hear();
            drop(victim);
            let mut pair = survivor.unwrap_or_else(open);
            let guard = pair.try_lock().unwrap().unwrap();
            assert_eq!((guard.owner_died(), *guard), (true, [1, 0]));
            drop(guard);
            assert!(!pair.lock().unwrap().owner_died());
        }
    });
}

#[test]
fn jobs_and_plain_locks_share_a_mutexs_lock() {
    let scene = Scene::new();
    let mut value = Options::new().contenders(2).open_mutex::<u64>(&scene.lock).unwrap();
    let mut guard = value.lock().unwrap();
    *guard = 42;
    assert!(Lock::open(&scene.lock).unwrap().try_lock_shared().unwrap().is_none());
    let mut job = scene.waiter(&[]);
    drop(guard);
    job.entered();
    assert_eq!(scene.snapshot().members[0].state, State::Holding);
    assert!(value.try_lock().unwrap().is_none());
    assert!(value.try_lock_for(Duration::from_millis(5)).unwrap().is_none());
    job.finish();
    assert_eq!(format!("{:?}", value.lock().unwrap()), "42");
    assert_eq!(value.path(), scene.lock);
}
