//! A `Pool` answers as the same number of handles would.

use std::collections::VecDeque;
use std::fs::File;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicI32};
use std::task::Poll;
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use crate::common::forks::alone;
use crate::common::futures::{Task, resources};
use crate::common::{Scene, await_kernel_state, eventually};
use anonlock::{Guard, Lock, Options, Order, Pool, PoolGuard, State};
use nix::fcntl::{F_OFD_SETLK, fcntl};
use nix::sys::inotify::{AddWatchFlags, InitFlags, Inotify};
use nix::unistd::{Pid, gettid};

#[derive(Clone, Copy, Debug, PartialEq)]
enum Kind {
    Write,
    Read,
    Slot(usize),
}

type Answer = Option<PoolGuard<Lock>>;

impl Kind {
    fn of_handle(self, lock: &mut Lock, timeout: Duration) -> Option<Guard<'_>> {
        match self {
            Self::Write => lock.try_lock_for(timeout),
            Self::Read => lock.try_lock_shared_for(timeout),
            Self::Slot(slots) => lock.try_lock_slot_for(slots, timeout),
        }
        .unwrap()
    }

    fn of_thread(self, pool: &Pool<Lock>, timeout: Duration) -> Answer {
        match self {
            Self::Write => pool.try_lock_for(timeout),
            Self::Read => pool.try_lock_shared_for(timeout),
            Self::Slot(slots) => pool.try_lock_slot_for(slots, timeout),
        }
        .unwrap()
    }

    fn of_task(self, pool: &Pool<Lock>, timeout: Duration) -> Task<Answer> {
        match self {
            Self::Write => Task::new(pool.try_lock_for_async(timeout)),
            Self::Read => Task::new(pool.try_lock_shared_for_async(timeout)),
            Self::Slot(slots) => Task::new(pool.try_lock_slot_for_async(slots, timeout)),
        }
    }
}

fn open(scene: &Scene, order: Order) -> Lock {
    Options::new().order(order).open(&scene.lock).unwrap()
}

fn waiting(scene: &Scene) -> usize {
    scene.snapshot().members.iter().filter(|member| member.state == State::Waiting).count()
}

#[test]
fn sharers_enter_before_a_writer_that_asked_after_them_and_not_before_an_earlier_one() {
    for kind in [Kind::Read, Kind::Slot(1), Kind::Slot(8)] {
        let scene = Scene::new();
        let (pool, mut first_writer) = (Pool::new(open(&scene, Order::Barge)), scene.holder(&[]));
        let ask = |_| {
            let mut task = kind.of_task(&pool, Duration::MAX);
            assert!(task.poll().is_pending());
            task
        };
        let mut early: Vec<_> = (0..30).map(ask).collect();
        let mut second_writer = thread::scope(|scope| {
            let queueing = scope.spawn(|| scene.waiter(&[]));
            eventually("it waits", || early[0].poll().is_pending() && queueing.is_finished());
            queueing.join().unwrap()
        });
        let mut late = ask(0);
        let sharing = thread::spawn(move || early.into_iter().for_each(|task| drop(task.finish())));
        first_writer.finish();
        eventually("the early sharers have had their turns", || sharing.is_finished());
        assert!(late.poll().is_pending());
        second_writer.entered();
        second_writer.finish();
        assert!(late.finish().is_some());
    }
}

#[test]
fn a_try_never_fails_beside_busy_sharers_that_leave_room() {
    for (kind, order) in [(Kind::Slot(16), Order::Barge), (Kind::Read, Order::Fifo)] {
        let scene = Scene::new();
        let (pool, stop) = (Pool::new(open(&scene, order)), AtomicBool::new(false));
        let share = || {
            while !stop.load(Relaxed) {
                drop(kind.of_thread(&pool, Duration::MAX));
            }
        };
        let fails = |turn: &usize| match turn % 2 {
            0 => kind.of_thread(&pool, Duration::ZERO).is_none(),
            _ => kind.of_task(&pool, Duration::ZERO).finish().is_none(),
        };
        let failures = thread::scope(|scope| {
            (0..4).for_each(|_| _ = scope.spawn(share));
            // Many tries fit in one time slice, so go on for several.
            let start = Instant::now();
            let turns = (0..).take_while(|&turn| turn < 200 || start.elapsed().as_millis() < 500);
            (turns.filter(fails).count(), stop.store(true, Relaxed)).0
        });
        assert_eq!(failures, 0, "{kind:?}");
    }
}

#[test]
fn as_many_tasks_as_there_are_slots_all_win_their_tries() {
    let scene = Scene::new();
    let pool = Pool::new(open(&scene, Order::Barge));
    let runtime = tokio::runtime::Builder::new_current_thread().build().unwrap();
    let tries = (0..256).map(|_| pool.try_lock_slot_async(256));
    let answers =
        runtime.block_on(async { tokio::task::JoinSet::from_iter(tries).join_all().await });
    assert_eq!(answers.iter().filter(|answer| matches!(answer, Ok(Some(_)))).count(), 256);
}

#[test]
fn a_future_that_is_dropped_while_it_attaches_stops_trying_and_frees_its_thread() {
    alone(|scene| {
        let pool = Pool::new(open(scene, Order::Barge));
        let file = File::create(&scene.lock).unwrap();
        assert!(pool.lock().is_err());
        // SAFETY: zeros are a valid `flock`, and stand for every byte.
        let all = libc::flock { l_type: libc::F_WRLCK as i16, ..unsafe { std::mem::zeroed() } };
        fcntl(&file, F_OFD_SETLK(&all)).unwrap();
        let [_, threads] = resources();
        let attaching = Task::pending(pool.lock_async());

        // Each try opens the file. The closes keep the kernel from merging those events.
        let watch = Inotify::init(InitFlags::IN_NONBLOCK).unwrap();
        watch.add_watch(&scene.lock, AddWatchFlags::IN_OPEN | AddWatchFlags::IN_CLOSE).unwrap();
        let opens = || {
            let events = std::iter::from_fn(|| watch.read_events().ok()).flatten();
            events.filter(|event| event.mask == AddWatchFlags::IN_OPEN).count()
        };
        eventually("it tries to attach", || opens() > 0);
        drop(attaching);
        opens();
        eventually("the thread has ended", || resources()[1] == threads);
        assert!(opens() <= 2, "more than the try that was under way opened the file");
        assert!(Task::new(pool.try_lock_async()).finish().is_none());
    });
}

#[test]
fn a_thread_is_not_kept_out_by_a_task_that_it_does_not_poll() {
    let scene = Scene::new();
    let pool = Pool::new(open(&scene, Order::Barge));
    let held = pool.lock().unwrap();
    let _task = Task::pending(pool.lock_async());
    let id = AtomicI32::new(0);
    thread::scope(|scope| {
        let waiter = scope.spawn(|| {
            id.store(gettid().as_raw(), Relaxed);
            pool.try_lock_for(Duration::from_secs(180)).unwrap().is_some()
        });
        eventually("the thread has started", || id.load(Relaxed) != 0);
        // Its first sleep is in the line.
        await_kernel_state(Pid::from_raw(id.load(Relaxed)), "S");
        drop(held);
        eventually("the thread has had its answer", || waiter.is_finished());
        assert!(waiter.join().unwrap());
    });
}

#[test]
fn a_try_passes_a_task_that_is_not_polled() {
    let scene = Scene::new();
    let pool = Pool::new(open(&scene, Order::Barge));
    let held = pool.lock().unwrap();
    let _woken = Task::pending(pool.lock_slot_async(8));
    drop(held);
    assert!(pool.try_lock_slot(8).unwrap().is_some());
}

#[test]
fn a_reader_whose_time_is_up_is_not_refused_for_a_writer_that_came_later() {
    let scene = Scene::new();
    let pool = Pool::new(open(&scene, Order::Barge));
    let held = pool.lock().unwrap();
    let _first = Task::pending(pool.lock_shared_async());
    let timed = Task::pending(pool.try_lock_shared_for_async(Duration::from_millis(300)));
    let _writer = Task::pending(pool.lock_async());
    drop(held);
    assert!(timed.finish().is_some());
}

/// Dropping it ends a hold. It comes with its slot.
type Hold = (Box<dyn Send>, Option<usize>);

/// A handle that ends its forgotten hold when it is dropped.
fn ask_handle(mut lock: Lock, kind: Kind, timeout: Duration) -> Option<Hold> {
    let guard = kind.of_handle(&mut lock, timeout)?;
    let slot = guard.slot();
    std::mem::forget(guard);
    Some((Box::new(lock), slot))
}

fn boxed(guard: PoolGuard<Lock>) -> Hold {
    let slot = guard.slot();
    (Box::new(guard), slot)
}

enum Call {
    Thread(Option<JoinHandle<Option<Hold>>>),
    Task(Task<Answer>),
    Answered(Option<Hold>),
}

impl Call {
    fn spawn(ask: impl FnOnce() -> Option<Hold> + Send + 'static) -> Self {
        Self::Thread(Some(thread::spawn(ask)))
    }

    /// `None` while it waits, and then whether it holds, and which slot.
    fn answer(&mut self) -> Option<Option<Option<usize>>> {
        let hold = match self {
            Self::Answered(hold) => return Some(hold.as_ref().map(|hold| hold.1)),
            Self::Thread(thread) => thread.take_if(|it| it.is_finished())?.join().unwrap(),
            Self::Task(task) => match task.poll() {
                Poll::Ready(answer) => answer.map(boxed),
                Poll::Pending => return None,
            },
        };
        *self = Self::Answered(hold);
        self.answer()
    }
}

/// One request, made of the pool and of a handle on another file.
struct Request {
    kind: Kind,
    is_of_pool: bool,
    may_be_dropped: bool,
    calls: [Call; 2],
}

struct Comparison {
    scenes: [Scene; 2],
    pool: Pool<Lock>,
    order: Order,
    holders: Vec<Request>,
    waiters: VecDeque<Request>,
    /// What has been done, to be shown if the answers differ.
    history: Vec<String>,
}

impl Comparison {
    fn has_room_for(&self, kind: Kind) -> bool {
        self.holders.iter().all(|holder| holder.kind != Kind::Write)
            && match kind {
                Kind::Write => self.holders.is_empty(),
                Kind::Read => true,
                Kind::Slot(slots) => self.holders.len() < slots,
            }
    }

    /// Polls all the waiters until `done`.
    fn run_until(&mut self, mut done: impl FnMut(&mut Self) -> bool) {
        let start = Instant::now();
        while !done(self) {
            self.waiters.iter_mut().flat_map(|it| &mut it.calls).for_each(|call| _ = call.answer());
            if start.elapsed().as_secs() >= 60 {
                let answers = |it: &mut Request| (it.kind, it.calls.each_mut().map(Call::answer));
                let waiters: Vec<_> = self.waiters.iter_mut().map(answers).collect();
                panic!("stuck after {:?}, with the later waiters {waiters:?}", self.history);
            }
            thread::sleep(Duration::from_micros(100));
        }
    }

    /// Waits for both answers, which must be the same, and keeps the holds.
    fn compare(&mut self, mut request: Request, should_hold: bool) {
        self.run_until(|_| request.calls.iter_mut().filter_map(Call::answer).count() == 2);
        let [pool, handle] = request.calls.each_mut().map(|call| call.answer().unwrap());
        assert_eq!((pool, pool.is_some()), (handle, should_hold), "after {:#?}", self.history);
        self.holders.extend(should_hold.then_some(request));
    }

    /// Lets in the waiters that have room, and sees the others queued.
    fn settle(&mut self) {
        while self.waiters.front().is_some_and(|first| self.has_room_for(first.kind)) {
            let first = self.waiters.pop_front().unwrap();
            self.compare(first, true);
        }
        let is_hidden = self.holders.iter().any(|it| it.is_of_pool && it.kind == Kind::Write);
        self.run_until(|this| {
            let mut calls = this.waiters.iter_mut().flat_map(|waiter| &mut waiter.calls);
            assert!(calls.all(|call| call.answer().is_none()), "after {:#?}", this.history);
            waiting(&this.scenes[1]) == this.waiters.len()
                && (is_hidden || waiting(&this.scenes[0]) >= this.waiters.len().min(1))
        });
    }

    /// A handle's wait cannot be cut short, so one that may be dropped is a pool's only caller.
    fn wait(&mut self, kind: Kind, may_be_dropped: bool) {
        self.history.push(format!("wait for {kind:?}"));
        // With `Barge`, a waiter that is woken may or may not overtake. The pool's tasks never do.
        let lock = open(&self.scenes[1], Order::Fifo);
        let of_handle = match may_be_dropped {
            true => Call::Task(kind.of_task(&Pool::new(lock), Duration::MAX)),
            false => Call::spawn(move || ask_handle(lock, kind, Duration::MAX)),
        };
        let calls = [Call::Task(kind.of_task(&self.pool, Duration::MAX)), of_handle];
        self.waiters.push_back(Request { kind, is_of_pool: true, may_be_dropped, calls });
    }

    /// By a thread of the pool, a task of it, or a handle on the pool's file.
    fn try_for(&mut self, kind: Kind, timeout: Duration, caller: &str) {
        self.history.push(format!("{caller} tries {kind:?} for {timeout:?}"));
        let [of_pool, of_handle] = self.scenes.each_ref().map(|scene| open(scene, self.order));
        let pool = self.pool.clone();
        let call = match caller {
            "thread" => Call::spawn(move || kind.of_thread(&pool, timeout).map(boxed)),
            "task" => Call::Task(kind.of_task(&pool, timeout)),
            _ => Call::spawn(move || ask_handle(of_pool, kind, timeout)),
        };
        let calls = [call, Call::spawn(move || ask_handle(of_handle, kind, timeout))];
        let request =
            Request { kind, is_of_pool: caller != "handle", may_be_dropped: false, calls };
        self.compare(request, self.waiters.is_empty() && self.has_room_for(kind));
    }

    fn release(&mut self, index: usize) {
        self.history.push(format!("release {:?}", self.holders.remove(index).kind));
    }
}

/// `ANONLOCK_TEST_SEEDS=1000` runs more sequences.
#[test]
fn a_pool_and_plain_handles_give_the_same_answers_to_random_requests() {
    let seeds = std::env::var("ANONLOCK_TEST_SEEDS").map_or(12, |seeds| seeds.parse().unwrap());
    for seed in 0..seeds {
        let (mut random, scenes) = (fastrand::Rng::with_seed(seed), [Scene::new(), Scene::new()]);
        let order = if seed % 2 == 0 { Order::Barge } else { Order::Fifo };
        let (pool, _keeps_the_file) = (Pool::new(open(&scenes[0], order)), open(&scenes[1], order));
        let (holders, waiters, history) =
            (Vec::new(), VecDeque::new(), vec![format!("seed {seed}")]);
        let mut both = Comparison { scenes, pool, order, holders, waiters, history };
        for _ in 0..60 {
            let kinds = [Kind::Write, Kind::Read, Kind::Read, Kind::Slot(2), Kind::Slot(4)];
            let kind = random.choice(kinds).unwrap();
            let droppable = (0..both.waiters.len()).filter(|&at| both.waiters[at].may_be_dropped);
            let droppable = random.choice(droppable.collect::<Vec<usize>>());
            // More readers than this would be a crowd, which counts as one against the slots.
            let has_space = both.holders.len() + both.waiters.len() < 7;
            match (random.u8(0..10), droppable) {
                (0..3, _) if has_space => both.wait(kind, random.bool()),
                (3..6, _) if has_space => {
                    let caller = random.choice(["thread", "task", "handle"]).unwrap();
                    both.try_for(kind, Duration::from_millis(random.u64(0..2)), caller);
                }
                (6, Some(index)) => {
                    both.history.push(format!("drop waiter {index}"));
                    both.waiters.remove(index);
                }
                _ if both.holders.is_empty() => {}
                _ => both.release(random.usize(..both.holders.len())),
            }
            both.settle();
        }
        while !both.holders.is_empty() {
            both.release(0);
            both.settle();
        }
    }
}
