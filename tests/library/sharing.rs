//! Readers run together, slots bound how many do, and an exclusive holder excludes them all.

use std::time::Duration;

use crate::common::client::{BOTH, Via, members};
use crate::common::{ALGORITHMS, Process, Scene, await_kernel_state};
use anonlock::{ErrorKind, Lock, Options, Order, State};
use nix::sys::signal::Signal::SIGSTOP;

const READER: &[&str] = &["-s"];
const WRITER: &[&str] = &[];
const ONE_OF_3: &[&str] = &["-j", "3"];

/// Runs the test for the command and for the library, under both algorithms.
fn everywhere(test: impl Fn(&Scene, Via)) {
    for (algorithm, via) in ALGORITHMS.into_iter().flat_map(|each| BOTH.map(|via| (each, via))) {
        println!("{algorithm}, {via:?}");
        let scene = Scene::new();
        assert!(scene.output(&["--algorithm", algorithm], "true").status.success());
        // While this is attached, the dead must be adopted: the file cannot be set up afresh.
        let _in_use = Lock::open(&scene.lock).unwrap();
        test(&scene, via);
    }
}

/// Whether a try gets in. A short wait must fail where a try does.
#[track_caller]
fn admits(scene: &Scene, via: Via, kind: &[&str]) -> bool {
    let status = |how: &[&str]| via.start(scene, &[kind, how].concat()).finish().code();
    let admitted = status(&["-n"]) == Some(0);
    assert!(admitted || status(&["-w", "0.02"]) == Some(1));
    admitted
}

fn slot_holders(scene: &Scene, via: Via) -> [Process; 3] {
    [0, 1, 2].map(|slot| {
        let mut holder = via.start(scene, ONE_OF_3);
        assert_eq!(holder.entered(), Some(slot));
        holder
    })
}

#[test]
fn readers_run_together_and_exclude_a_writer_until_the_last_leaves() {
    everywhere(|scene, via| {
        // More than there are seats.
        let mut readers: Vec<_> = (0..6).map(|_| via.start(scene, READER)).collect();
        readers.iter_mut().for_each(|reader| assert_eq!(reader.entered(), None));
        for mut reader in readers {
            assert!(!admits(scene, via, WRITER));
            reader.finish();
        }
        assert!(admits(scene, via, WRITER));
    });
}

#[test]
fn a_writer_excludes_readers_and_slots_and_then_lets_them_all_in() {
    everywhere(|scene, via| {
        let mut writer = via.holder(scene, WRITER);
        assert!(!admits(scene, via, READER) && !admits(scene, via, ONE_OF_3));
        let mut waiters = [ONE_OF_3, ONE_OF_3, READER, READER].map(|kind| via.waiter(scene, kind));
        writer.finish();
        assert_eq!(waiters.each_mut().map(Process::entered), [Some(0), Some(1), None, None]);
    });
}

#[test]
fn a_waiting_writer_is_not_overtaken_by_later_readers() {
    everywhere(|scene, via| {
        let barging: &[&str] = if via == Via::Library { &["--barge"] } else { &[] };
        let reader = [READER, barging].concat();
        let mut first = via.holder(scene, &reader);
        let mut writer = via.waiter(scene, barging);
        assert!(!admits(scene, via, &reader) && !admits(scene, via, ONE_OF_3));
        let mut later = via.waiter(scene, &reader);
        first.finish();
        writer.entered();
        assert_eq!(members(scene, State::Waiting), [later.child.id()]);
        writer.finish();
        later.entered();
    });
}

#[test]
fn readers_go_on_when_the_writer_ahead_is_killed_or_stopped() {
    everywhere(|scene, via| {
        let _first = via.holder(scene, READER);
        for killed in [true, false] {
            let mut writer = via.waiter(scene, WRITER);
            let mut later = via.waiter(scene, READER);
            if killed {
                writer.kill()
            } else {
                writer.signal(SIGSTOP)
            }
            later.entered();
        }
    });
}

#[test]
fn each_slot_has_one_holder_and_the_lowest_free_one_is_taken() {
    everywhere(|scene, via| {
        let [mut zero, mut one, mut two] = slot_holders(scene, via);
        assert!(!admits(scene, via, ONE_OF_3) && !admits(scene, via, WRITER));
        assert_eq!(via.start(scene, &["-j", "4"]).finish().code(), Some(0));
        let mut waiter = via.waiter(scene, ONE_OF_3);
        one.finish();
        assert_eq!(waiter.entered(), Some(1));
        two.finish();
        zero.finish();
        assert_eq!(via.start(scene, ONE_OF_3).entered(), Some(0));
    });
}

/// One scan covers 64 slots.
#[test]
fn the_lowest_free_slots_are_found_among_hundreds() {
    let scene = Scene::new();
    let mut locks: Vec<_> = (0..200).map(|_| Lock::open(&scene.lock).unwrap()).collect();
    let mut guards: Vec<_> = locks.iter_mut().map(|lock| lock.lock_slot(201).unwrap()).collect();
    assert!(guards.iter().map(|guard| guard.slot().unwrap()).eq(0..200));
    guards.retain(|guard| ![63, 64, 190].contains(&guard.slot().unwrap()));
    let job = scene.output(&["-n", "-j201", "--slots=4"], "echo $ANONLOCK_SLOT");
    assert_eq!(job.stdout, b"63,64,190,200\n");
}

#[test]
fn readers_count_against_the_slots_but_are_not_bound_by_them() {
    everywhere(|scene, via| {
        let _sharers = [READER, ONE_OF_3, READER].map(|kind| via.holder(scene, kind));
        assert!(!admits(scene, via, ONE_OF_3) && admits(scene, via, READER));
    });
}

#[test]
fn a_killed_sharer_frees_its_share_and_a_stopped_one_keeps_it() {
    everywhere(|scene, via| {
        let [mut zero, mut one, mut two] = slot_holders(scene, via);
        zero.signal(SIGSTOP);
        await_kernel_state(zero.pid(), "T");
        two.kill();
        let mut third = via.start(scene, &["-n", "-j", "3"]);
        assert_eq!(third.entered(), Some(2));
        let mut waiter = via.waiter(scene, ONE_OF_3);
        one.kill();
        assert_eq!(waiter.entered(), Some(1));
        third.kill();
        waiter.kill();
        assert!(!admits(scene, via, WRITER));

        let mut writer = via.waiter(scene, WRITER);
        zero.kill();
        writer.entered();
        assert!(!scene.snapshot().owner_died, "a sharer leaves nothing to repair");
        writer.kill();
        [READER, READER].map(|kind| via.holder(scene, kind)).iter_mut().for_each(Process::kill);
        assert!(scene.snapshot().owner_died, "nor does it repair anything");
        assert!(admits(scene, via, WRITER));
    });
}

#[test]
fn of_simultaneous_tries_every_reader_and_one_for_each_slot_succeed() {
    everywhere(|scene, via| {
        for _ in 0..3 {
            assert_eq!(via.race(scene, READER), [None; 8]);
            assert_eq!(via.race(scene, ONE_OF_3), [0, 1, 2].map(Some));
            slot_holders(scene, via).iter_mut().for_each(Process::kill);
            assert_eq!(via.race(scene, ONE_OF_3), [0, 1, 2].map(Some), "after deaths");
            via.holder(scene, WRITER).kill();
            assert_eq!(via.race(scene, READER), [None; 8], "after a death");
        }
    });
}

#[test]
fn a_crowd_of_readers_writers_and_slots_never_overlaps() {
    // Each job makes a directory for as long as it runs, which fails if the name is taken.
    let script = r#"mkdir in
        for job in $(seq 30); do
            "$ANONLOCK" run -f lock -c 'mkdir in/w && ls in && rmdir in/w' &
            "$ANONLOCK" run -f lock -s -c 'mkdir in/$$ && test ! -e in/w && rmdir in/$$ && echo r' &
            for twice in 1 2; do
                "$ANONLOCK" run -f lock -j 2 -c 's=$ANONLOCK_SLOT; mkdir in/$s && rmdir in/$s && echo $((s / 2))' &
            done
        done
        wait"#;
    let scene = Scene::new();
    let output = scene.program("sh").args(["-c", script]).output().unwrap();
    let mut lines: Vec<_> =
        crate::common::text(&output.stdout).lines().map(str::to_owned).collect();
    lines.sort();
    assert_eq!(crate::common::text(&output.stderr), "");
    assert_eq!(lines.concat(), "0".repeat(60) + &"r".repeat(30) + &"w".repeat(30));
}

#[test]
fn the_library_refuses_a_number_of_slots_past_the_limits() {
    let scene = Scene::new();
    let mut lock = Lock::open(&scene.lock).unwrap();
    for slots in [0, 16_385, 65_535] {
        assert_eq!(lock.lock_slot(slots).unwrap_err().kind(), ErrorKind::InvalidOption);
    }
    assert_eq!(lock.lock_slot(16_384).unwrap().slot(), Some(0));
}

#[test]
fn a_try_to_read_always_succeeds_among_busy_readers() {
    for (algorithm, order) in ALGORITHMS.into_iter().zip([Order::Barge, Order::Fifo]) {
        let scene = Scene::new();
        assert!(scene.output(&["--algorithm", algorithm], "true").status.success());
        let kinds = [&["-s", "--churn", "--barge"][..], &["-s", "--churn"]];
        let _readers: Vec<_> = (0..8).map(|n| Via::Library.holder(&scene, kinds[n % 2])).collect();
        let mut lock = Options::new().order(order).open(&scene.lock).unwrap();
        for timeout in [0, 1].repeat(200).into_iter().map(Duration::from_micros) {
            assert!(lock.try_lock_shared_for(timeout).unwrap().is_some(), "{order:?} {timeout:?}");
            std::thread::sleep(Duration::from_micros(100));
        }
    }
}

#[test]
fn a_reader_whose_turn_is_past_stays_behind_a_writer() {
    let scene = Scene::new();
    let mut first = scene.holder(WRITER);
    let mut lock = Lock::open(&scene.lock).unwrap();
    std::thread::scope(|scope| {
        scope.spawn(|| drop(lock.lock_shared().unwrap()));
        scene.await_state(nix::unistd::getpid(), State::Waiting);
        first.finish();
    });
    let _other_reader = scene.holder(READER);
    let _writer = Via::Library.waiter(&scene, &["--barge"]);
    std::thread::sleep(Duration::from_millis(1));
    assert!(lock.try_lock_shared().unwrap().is_none());
}
