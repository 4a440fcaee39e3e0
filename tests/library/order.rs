//! Waiters are served in turn, and none holds up the rest.

use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicBool, AtomicUsize};
use std::time::{Duration, Instant};

use crate::common::client::{BOTH, Via, members};
use crate::common::{ALGORITHMS, Process, Scene, await_kernel_state, eventually};
use anonlock::{Guard, Lock, Options, Order, State};
use nix::sys::signal::Signal::{SIGCONT, SIGKILL, SIGSTOP};

fn queue(scene: &Scene, via: Via, length: usize, options: &[&str]) -> Vec<Process> {
    (0..length).map(|_| via.waiter(scene, options)).collect()
}

/// Checks that this process is the next to hold the lock.
#[track_caller]
fn assert_next(scene: &Scene, process: &mut Process) {
    let mut holders = Vec::new();
    eventually("somebody holds the lock", || {
        holders = members(scene, State::Holding);
        !holders.is_empty()
    });
    assert_eq!(holders, [process.child.id()]);
    process.entered();
}

#[test]
fn waiters_are_served_first_come_first_served() {
    for (algorithm, via) in ALGORITHMS.into_iter().flat_map(|each| BOTH.map(|via| (each, via))) {
        let scene = Scene::new();
        let mut holder = scene.holder(&["--algorithm", algorithm]);
        let mut waiters = queue(&scene, via, 8, &[]);
        // Newcomers reuse the numbers of those who have left, so turns and numbers differ.
        for _ in 0..24 {
            assert!(holder.finish().success());
            holder = waiters.remove(0);
            assert_next(&scene, &mut holder);
            waiters.push(via.waiter(&scene, &[]));
        }
    }
}

type Take = fn(&mut Lock) -> anonlock::Result<Guard>;
const ONE_OF_FOUR: Take = |lock| lock.lock_slot(4);

/// How often a handle that locks again at once gets in ahead of a waiter.
fn overtakings(order: Order, take: Take, via: Via, options: &[&str]) -> usize {
    let scene = Scene::new();
    let mut lock = Options::new().order(order).open(&scene.lock).unwrap();
    let mut guard = take(&mut lock).unwrap();
    let mut waiter = via.waiter(&scene, options);
    drop(waiter.child.stdin.take());
    let mut count = 0;
    loop {
        // Each hold outlasts the waiter's barging window, and lets it take note of that.
        await_kernel_state(waiter.pid(), "S");
        std::thread::sleep(Duration::from_millis(2));
        drop(guard);
        guard = take(&mut lock).unwrap();
        if members(&scene, State::Waiting).is_empty() {
            return count;
        }
        count += 1;
    }
}

#[test]
fn a_fifo_handle_never_goes_ahead_of_a_waiter() {
    for _ in 0..10 {
        assert_eq!(overtakings(Order::Fifo, Lock::lock, Via::Library, &["--barge"]), 0);
        assert_eq!(overtakings(Order::Fifo, ONE_OF_FOUR, Via::Library, &["--barge"]), 0);
    }
}

#[test]
fn a_barging_loop_hands_over_to_a_waiter() {
    for (via, option) in [(Via::Run, "-x"), (Via::Library, "--barge"), (Via::Library, "-s")] {
        for _ in 0..10 {
            let count = overtakings(Order::Barge, Lock::lock, via, &[option]);
            assert!(count <= 3, "{via:?} {option} was overtaken {count} times");
        }
    }
}

#[test]
fn a_loop_that_barges_for_slots_hands_over_to_a_waiter() {
    let waiters: [(Via, &[&str]); 3] = [
        (Via::Run, &["-j4", "--slots=4"]),
        (Via::Library, &["--barge"]),
        (Via::Library, &["--barge", "-j", "1"]),
    ];
    for (via, options) in waiters {
        for _ in 0..10 {
            let count = overtakings(Order::Barge, ONE_OF_FOUR, via, options);
            assert!(count <= 3, "{via:?} {options:?} was overtaken {count} times");
        }
    }
}

/// Each handle keeps its slot until another has taken one, unless the job waits and keeps them out.
/// So if they could pass the job for ever, all four slots would never be free at once.
#[test]
fn a_job_that_wants_every_slot_gets_them_among_busy_handles() {
    let scene = Scene::new();
    let (holds, done) = (AtomicUsize::new(0), AtomicBool::new(false));
    let work = || {
        let mut lock = Lock::open(&scene.lock).unwrap();
        while !done.load(SeqCst) {
            let _slot = lock.lock_slot(4).unwrap();
            let ours = holds.fetch_add(1, SeqCst) + 1;
            eventually("another handle enters, or all the others wait", || {
                holds.load(SeqCst) > ours
                    || done.load(SeqCst)
                    || members(&scene, State::Waiting).len() >= 3
            });
        }
    };
    std::thread::scope(|scope| {
        (0..3).for_each(|_| _ = scope.spawn(work));
        eventually("the handles are busy", || holds.load(SeqCst) > 10);
        let job = |_| scene.output(&["-w60", "-j4", "--slots=4"], "echo $ANONLOCK_SLOT").stdout;
        let slots: Vec<_> = (0..5).map(job).collect();
        done.store(true, SeqCst);
        assert_eq!(slots, [b"0,1,2,3\n"; 5]);
    });
}

/// Nobody stops until the slowest has had its share.
#[test]
fn busy_handles_all_get_slots_and_never_the_same_one() {
    let scene = Scene::new();
    let (in_use, served) = ([(); 2].map(|()| AtomicBool::new(false)), AtomicUsize::new(0));
    let deadline = Instant::now() + Duration::from_secs(60);
    let work = || {
        let mut lock = Lock::open(&scene.lock).unwrap();
        for hold in (1..).take_while(|_| served.load(SeqCst) < 8) {
            let guard = lock.lock_slot(2).unwrap();
            let slot = &in_use[guard.slot().unwrap()];
            assert!(!slot.swap(true, SeqCst), "two hold one slot");
            assert!(Instant::now() < deadline, "a handle starves");
            served.fetch_add(usize::from(hold == 5000), SeqCst);
            slot.store(false, SeqCst);
        }
    };
    std::thread::scope(|scope| (0..8).for_each(|_| _ = scope.spawn(work)));
}

#[test]
fn a_release_wakes_one_waiter_and_not_the_herd() {
    let sleeps = |process: &Process| {
        await_kernel_state(process.pid(), "S");
        let status = std::fs::read_to_string(format!("/proc/{}/status", process.pid())).unwrap();
        status.lines().find(|line| line.starts_with("voluntary_ctxt")).unwrap().to_owned()
    };
    for via in BOTH {
        let scene = Scene::new();
        let mut holder = via.holder(&scene, &[]);
        let front = queue(&scene, via, 20, &[]);
        let back = queue(&scene, via, 20, &[]);
        let mut woken = Vec::new();
        for mut next in front {
            let before: Vec<_> = back.iter().map(sleeps).collect();
            holder.finish();
            next.entered();
            holder = next;
            woken.push(back.iter().zip(before).filter(|(each, old)| sleeps(each) != *old).count());
        }
        // Now and then a waiter wakes by itself, to check on the head.
        assert!(woken.iter().any(|&count| count <= 2), "{via:?}: {woken:?}");
    }
}

#[test]
fn killed_waiters_do_not_hold_up_those_behind() {
    for (via, killed) in [(Via::Run, 20), (Via::Library, 20), (Via::Run, 100)] {
        let scene = Scene::new();
        let mut holder = via.holder(&scene, &[]);
        let doomed = queue(&scene, via, killed, &[]);
        let behind = queue(&scene, via, 3, &[]);
        doomed.iter().for_each(|waiter| waiter.signal(SIGKILL));
        drop(doomed);
        for mut next in behind {
            holder.finish();
            assert_next(&scene, &mut next);
            holder = next;
        }
    }
}

#[test]
fn twenty_stopped_waiters_are_passed_over_and_go_on_when_resumed() {
    for (via, holder_dies) in [(Via::Run, false), (Via::Run, true), (Via::Library, false)] {
        let scene = Scene::new();
        let mut holder = via.holder(&scene, &[]);
        let stopped = queue(&scene, via, 20, &[]);
        let [mut behind, mut last] = [(); 2].map(|()| via.waiter(&scene, &[]));
        stopped.iter().for_each(|waiter| waiter.signal(SIGSTOP));
        stopped.iter().for_each(|waiter| await_kernel_state(waiter.pid(), "T"));
        if holder_dies {
            holder.kill()
        } else {
            assert!(holder.finish().success())
        }
        assert_next(&scene, &mut behind);

        // They have kept their places.
        stopped.iter().for_each(|waiter| waiter.signal(SIGCONT));
        stopped.iter().for_each(|waiter| await_kernel_state(waiter.pid(), "S"));
        behind.finish();
        for mut next in stopped {
            assert_next(&scene, &mut next);
            next.finish();
        }
        assert_next(&scene, &mut last);
    }
}

#[test]
fn a_try_gets_a_free_lock_past_killed_and_stopped_waiters() {
    for (signal, state) in [(SIGKILL, "Z"), (SIGSTOP, "T")] {
        let scene = Scene::new();
        let _in_use = Lock::open(&scene.lock).unwrap();
        let mut holder = scene.holder(&[]);
        let waiters = queue(&scene, Via::Run, 20, &[]);
        waiters.iter().for_each(|waiter| waiter.signal(signal));
        waiters.iter().for_each(|waiter| await_kernel_state(waiter.pid(), state));
        holder.finish();
        assert!(scene.is_free(), "{signal}");
    }
}

#[test]
fn short_waits_get_a_free_lock_past_a_stopped_waiter() {
    let scene = Scene::new();
    let mut holder = scene.holder(&[]);
    let waiter = scene.waiter(&[]);
    waiter.signal(SIGSTOP);
    await_kernel_state(waiter.pid(), "T");
    holder.finish();
    eventually("a short wait succeeds", || scene.output(&["-w", "20ms"], "true").status.success());
}

/// Otherwise a stream of them would each wait in full for a free lock.
#[test]
fn waits_too_short_for_a_roll_call_still_pass_over_a_stopped_head() {
    let scene = Scene::new();
    let _holder = scene.holder(&[]);
    let waiter = scene.waiter(&[]);
    waiter.signal(SIGSTOP);
    eventually("the status of member 1 says that it is passed over", || {
        scene.output(&["-w", "20ms"], "true");
        std::fs::read(&scene.lock).unwrap()[200] & 0b111 == 0b110
    });
}

#[test]
fn twenty_waiters_that_time_out_do_not_hold_up_those_behind() {
    for via in BOTH {
        let scene = Scene::new();
        let mut holder = via.holder(&scene, &[]);
        let impatient: Vec<_> = (0..20).map(|_| via.start(&scene, &["-w", "0.5"])).collect();
        let mut behind = via.waiter(&scene, &[]);
        for mut waiter in impatient {
            assert_eq!(waiter.finish().code(), Some(1));
        }
        assert_eq!(scene.snapshot().members.len(), 2);
        holder.finish();
        assert_next(&scene, &mut behind);
    }
}

fn drain(length: usize) {
    let scene = Scene::new();
    let mut holder = scene.holder(&[]);
    std::fs::write(scene.path("counter"), "0\n").unwrap();
    let script = format!(
        r#"for job in $(seq {length}); do
            "$ANONLOCK" run -f lock -c 'read -r n < counter; echo $((n + 1)) > counter' 2>> errors &
        done
        echo started; wait"#
    );
    let mut jobs = Process::spawn(scene.program("sh").args(["-c", &script]));
    assert_eq!(jobs.line(), "started");
    eventually("all are in the queue", || members(&scene, State::Waiting).len() == length);
    holder.finish();
    assert!(jobs.finish().success());
    let read = |name| std::fs::read_to_string(scene.path(name)).unwrap();
    assert_eq!([read("errors"), read("counter")], [String::new(), format!("{length}\n")]);
}

#[test]
fn three_hundred_queued_jobs_all_get_their_turn() {
    drain(300);
}

#[test]
#[ignore = "needs 10,000 processes and several GiB of memory"]
fn ten_thousand_queued_jobs_all_get_their_turn() {
    drain(10_000);
}
