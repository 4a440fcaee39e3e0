//! The `_async` forms of a `Pool`: on tokio, and polled by hand.

use std::mem::forget;
use std::os::unix::fs::FileExt;
use std::pin::{Pin, pin};
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::task::{Context, Wake, Waker};
use std::time::{Duration, Instant};

use crate::common::forks::{Fork, alone};
use crate::common::futures::{Task, resources};
use crate::common::{Scene, eventually, text};
use anonlock::{ErrorKind, Guard, Lock, Mutex, Options, Order, Pool, State};
use nix::sys::resource::{Resource, setrlimit};
use nix::unistd::getpid;
use tokio::runtime::{Builder, Runtime};
use tokio::task::{JoinSet, yield_now};

const BRIEFLY: Duration = Duration::from_millis(20);
const LONG: Duration = Duration::from_secs(1000);

fn pool(scene: &Scene) -> Pool<Lock> {
    Pool::new(Lock::open(&scene.lock).unwrap())
}

/// With no timer and no I/O.
fn one_thread() -> Runtime {
    Builder::new_current_thread().build().unwrap()
}

fn nobody_waits(scene: &Scene) -> bool {
    scene.snapshot().members.iter().all(|member| member.state != State::Waiting)
}

#[test]
fn tasks_of_several_processes_hold_across_an_await_and_lose_no_count() {
    alone(|scene| {
        let pool = Pool::new(Mutex::<u64>::open(&scene.lock).unwrap());
        let count = |pool: Pool<Mutex<u64>>| async move {
            for _ in 0..20 {
                let mut guard = pool.lock_async().await.unwrap();
                let before = *guard;
                yield_now().await;
                *guard = before + 1;
            }
        };
        let all =
            || async { JoinSet::from_iter((0..50).map(|_| count(pool.clone()))).join_all().await };
        let child = Fork::new(|_| _ = one_thread().block_on(all()));
        Builder::new_multi_thread().worker_threads(3).build().unwrap().block_on(all());
        child.succeeds();
        assert_eq!(*Task::new(pool.lock_shared_async()).finish(), 2000);
    });
}

#[test]
fn five_thousand_waiting_tasks_cost_few_descriptors_and_threads() {
    alone(|scene| {
        let (pool, mut job) = (pool(scene), scene.holder(&[]));
        let frugal = || {
            let [descriptors, threads] = resources();
            assert!(descriptors < 50 && threads < 8, "{descriptors} and {threads}");
        };
        one_thread().block_on(async {
            let mut tasks = JoinSet::new();
            for index in 0..5000 {
                let pool = pool.clone();
                tasks.spawn(async move {
                    match index % 4 {
                        _ if index >= 3000 => {
                            return pool.lock_shared_async().await.unwrap().into();
                        }
                        0 => drop(pool.lock_async().await.unwrap()),
                        1 => drop(pool.lock_slot_async(3).await.unwrap()),
                        2 => drop(pool.try_lock_for_async(LONG).await.unwrap().unwrap()),
                        _ => assert!(pool.try_lock_for_async(BRIEFLY).await.unwrap().is_none()),
                    }
                    None
                });
            }
            for _ in 0..750 {
                tasks.join_next().await.unwrap().unwrap();
            }
            frugal();
            job.finish();
            let readers = tasks.join_all().await;
            assert_eq!(readers.iter().flatten().count(), 2000);
            frugal();
        });
    });
}

#[test]
fn tasks_are_served_in_the_order_in_which_they_asked() {
    let scene = Scene::new();
    let pool = Pool::new(Mutex::<u64>::open(&scene.lock).unwrap());
    let guard = pool.lock().unwrap();
    let mut tasks: Vec<_> = (0..20).map(|_| Task::pending(pool.lock_async())).collect();
    drop(guard);
    while !tasks.is_empty() {
        let first = tasks.remove(0);
        assert!(Task::new(pool.lock_async()).poll().is_pending());
        assert!(tasks.iter_mut().all(|later| later.poll().is_pending()));
        *first.finish() += 1;
    }
    assert_eq!(*pool.lock().unwrap(), 20);
}

#[test]
fn tries_and_timeouts_need_no_runtime() {
    let scene = Scene::new();
    let (pool, mut job) = (pool(&scene), scene.holder(&[]));
    let all = |timeout| {
        [
            Task::new(pool.try_lock_for_async(timeout)),
            Task::new(pool.try_lock_shared_for_async(timeout)),
            Task::new(pool.try_lock_slot_for_async(2, timeout)),
            Task::new(pool.try_lock_async()),
            Task::new(pool.try_lock_shared_async()),
            Task::new(pool.try_lock_slot_async(2)),
        ]
    };
    // First each is the first, and then each is behind others that have more time.
    for ahead in [0, 2] {
        let _ahead: Vec<_> =
            (0..ahead).map(|_| Task::pending(pool.try_lock_for_async(LONG))).collect();
        let start = Instant::now();
        assert!(all(BRIEFLY).into_iter().all(|task| task.finish().is_none()));
        assert!(start.elapsed() >= 3 * BRIEFLY);
    }
    job.finish();
    let slots = all(LONG).map(|task| task.finish().unwrap().slot());
    assert_eq!(slots, [None, None, Some(0), None, None, Some(0)]);
    let refused = one_thread().block_on(pool.lock_slot_async(0)).unwrap_err();
    assert_eq!(refused.kind(), ErrorKind::InvalidOption);
}

#[test]
fn a_dropped_future_leaves_the_queue_to_the_next() {
    let scene = Scene::new();
    let (pool, mut job) = (pool(&scene), scene.holder(&[]));
    let alone = Task::pending(pool.lock_async());
    scene.await_state(getpid(), State::Waiting);
    drop(alone);
    assert!(nobody_waits(&scene));

    let [mut first, second, third] = [(); 3].map(|()| Task::pending(pool.lock_async()));
    assert!(first.poll().is_pending() && !nobody_waits(&scene));
    drop((second, first));
    job.kill();
    assert!(third.finish().owner_died());
}

#[test]
fn a_future_that_is_not_polled_again_holds_nothing_and_its_exit_is_no_death() {
    alone(|scene| {
        let mut other = Lock::open(&scene.lock).unwrap();
        let guard = other.lock().unwrap();
        let mut child = Fork::new(|parent| {
            let task = Task::pending(pool(scene).lock_async());
            parent.ask();
            task.await_wake();
            parent.ask();
        });
        child.line.hear();
        scene.await_state(child.pid, State::Waiting);
        drop(guard);
        child.line.ask();
        assert!(scene.is_free());
        drop(child);
        assert!(!other.lock().unwrap().owner_died());
    });
}

#[test]
fn a_death_while_a_condition_is_read_is_no_death_in_a_hold() {
    alone(|scene| {
        let open = || Mutex::<u64>::open(&scene.lock).unwrap();
        let mut other = open();
        let die = |_: &u64| nix::sys::signal::raise(nix::sys::signal::SIGKILL).is_ok();
        let looks: [&dyn Fn(); 2] =
            [&|| drop(open().lock_when(die)), &|| drop(Pool::new(open()).lock_when(die))];
        for look in looks {
            assert_eq!(Fork::new(|_| look()).status(), 128 + libc::SIGKILL);
            assert!(!other.lock().unwrap().owner_died());
        }
    });
}

#[test]
fn a_death_counts_however_the_guard_was_obtained() {
    alone(|scene| {
        let open = || Mutex::<u64>::open(&scene.lock).unwrap();
        let mut other = open();
        let ways: [&dyn Fn(); 5] = [
            &|| forget(Box::leak(open().into()).lock()),
            &|| forget(Box::leak(open().into()).lock_when(|_| true)),
            &|| forget(Pool::new(open()).lock()),
            &|| forget(Pool::new(open()).lock_when(|_| true)),
            &|| forget(Task::new(Pool::new(open()).lock_async()).finish()),
        ];
        for (take, waits) in itertools::iproduct!(ways, [false, true]) {
            let guard = waits.then(|| other.lock().unwrap());
            let child = Fork::new(|_| take());
            if waits {
                scene.await_state(child.pid, State::Waiting);
            }
            drop(guard);
            child.succeeds();
            assert!(other.lock().unwrap().owner_died());
        }
    });
}

#[test]
fn a_try_on_a_fifo_pool_never_overtakes_its_waiters() {
    let scene = Scene::new();
    let pool = Pool::new(Options::new().order(Order::Fifo).open(&scene.lock).unwrap());
    let guard = pool.lock().unwrap();
    let first = Task::pending(pool.lock_async());
    drop(guard);
    assert!(pool.try_lock().unwrap().is_none() && pool.try_lock_shared().unwrap().is_none());
    assert!(Task::new(pool.try_lock_async()).finish().is_none());
    drop(first.finish());
    assert!(pool.try_lock().unwrap().is_some());
}

/// A member that owns a register and does not go on, as if it had been stopped there.
fn stuck_competitor(scene: &Scene) -> Lock {
    let lock = Lock::open(&scene.lock).unwrap();
    let id = scene.snapshot().members[0].id as u64 + 1;
    let file = std::fs::File::options().write(true).open(&scene.lock).unwrap();
    file.write_all_at(bytemuck::bytes_of(&[id; 2]), 8 * 16).unwrap();
    lock
}

/// If each outwaited the competitor in turn, this would outlast the alarm.
#[test]
fn timed_waits_behind_a_stopped_competitor_end_together_and_attach_few_members() {
    alone(|scene| {
        let (_stuck, pool) = (stuck_competitor(scene), pool(scene));
        nix::unistd::alarm::set(100);
        setrlimit(Resource::RLIMIT_NOFILE, 32, 32).unwrap();
        let wait = |index: usize| {
            let timeout = Duration::from_millis(50);
            match index % 4 {
                0 => Task::new(pool.try_lock_for_async(timeout)).finish(),
                1 => Task::new(pool.try_lock_shared_for_async(timeout)).finish(),
                2 => pool.try_lock_for(timeout).unwrap(),
                _ => pool.try_lock_shared_for(timeout).unwrap(),
            }
        };
        std::thread::scope(|scope| {
            (0..400).for_each(|index| _ = scope.spawn(move || assert!(wait(index).is_none())));
        });
        // The competitor, the caller whose turn it was, a thread's try and a task's.
        assert!(scene.snapshot().members.len() <= 4);
    });
}

#[test]
fn futures_dropped_at_any_point_hold_nothing_and_change_nothing() {
    let scene = Scene::new();
    let (pool, mut other) = (pool(&scene), Lock::open(&scene.lock).unwrap());
    for round in 0..1500 {
        let (guard, died) = (other.lock().unwrap(), round % 2 == 0);
        assert_eq!(guard.owner_died(), round % 2 == 1);
        let tasks = [
            Task::pending(pool.lock_async()),
            Task::pending(pool.lock_shared_async()),
            Task::pending(pool.lock_slot_async(2)),
        ];
        let pause = || {
            let (start, length) = (Instant::now(), Duration::from_micros(fastrand::u64(0..150)));
            while start.elapsed() < length {}
        };
        pause();
        if died {
            Guard::abandon(guard)
        } else {
            drop(guard)
        }
        pause();
        drop(tasks);
        assert!(scene.snapshot().members.iter().all(|it| it.state == State::Idle));
    }
}

#[test]
fn a_poll_returns_while_a_try_would_have_to_wait() {
    let scene = Scene::new();
    let (pool, mut job) = (pool(&scene), scene.holder(&[]));
    let mut stopped = scene.waiter(&[]);
    stopped.signal(nix::sys::signal::SIGSTOP);
    crate::common::await_kernel_state(stopped.pid(), "T");
    job.finish();
    // It has to outwait the stopped job, whose turn it is.
    let task = Task::pending(pool.try_lock_shared_async());
    assert!(task.finish().is_some());
    stopped.kill();
}

/// The tunable makes glibc reserve as much in each stack as 4 MiB of `thread_local!` would.
#[test]
fn a_program_with_much_thread_local_data_waits_from_a_task() {
    let (scene, program) = (Scene::new(), std::env::current_exe().unwrap());
    let mut tests = scene.program(program.to_str().unwrap());
    tests.args(["--exact", "tasks::tries_and_timeouts_need_no_runtime"]);
    tests.env("GLIBC_TUNABLES", "glibc.rtld.optional_static_tls=4194304");
    let output = tests.env("RUST_MIN_STACK", "16777216").output().unwrap();
    assert!(text(&output.stdout).contains(" 1 passed"), "{output:?}");
}

#[test]
fn busy_tasks_do_not_starve_a_job() {
    let scene = Scene::new();
    let (pool, stop) = (pool(&scene), Arc::new(AtomicBool::new(false)));
    let runtime = Builder::new_multi_thread().worker_threads(2).build().unwrap();
    for _ in 0..200 {
        let (pool, stop) = (pool.clone(), Arc::clone(&stop));
        runtime.spawn(async move {
            while !stop.load(Relaxed) {
                let _guard = pool.lock_async().await.unwrap();
                yield_now().await;
            }
        });
    }
    scene.await_state(getpid(), State::Holding);
    let served = (0..5).all(|_| scene.output(&["-w", "60"], "true").status.success());
    stop.store(true, Relaxed);
    assert!(served);
}

#[test]
fn a_waker_that_panics_strands_no_other_task() {
    struct Broken(AtomicBool);
    impl Wake for Broken {
        fn wake(self: Arc<Self>) {
            self.0.store(true, Relaxed);
            std::panic::resume_unwind(Box::new(()));
        }
    }
    let scene = Scene::new();
    let pool = Pool::new(Mutex::<u64>::open(&scene.lock).unwrap());
    let break_waker = |mut future: Pin<&mut dyn Future<Output = _>>| {
        let broken = Arc::new(Broken(false.into()));
        let waker = Waker::from(Arc::clone(&broken));
        // It is ready only if its time ran out within this poll.
        if future.as_mut().poll(&mut Context::from_waker(&waker)).is_pending() {
            eventually("it is woken", || broken.0.load(Relaxed));
        }
    };

    break_waker(pin!(pool.try_lock_when_for_async(|_| false, Duration::MAX)));
    let mut looked = false;
    let second_look = move |_: &u64| std::mem::replace(&mut looked, true);
    let _guard = Task::new(pool.lock_when_async(second_look)).finish();

    let _first = Task::pending(pool.lock_async());
    break_waker(pin!(pool.try_lock_for_async(BRIEFLY)));
    assert!(Task::new(pool.try_lock_for_async(BRIEFLY)).finish().is_none());
}
