//! Every documented name of the three libraries, with its type. The Rust ones only have to compile.

use std::fmt::{Debug, Display};
use std::hash::Hash;
use std::ops::{Deref, DerefMut};
use std::path::{Path, PathBuf};
use std::rc::Rc;
use std::time::Duration;

use anonlock::*;

use crate::common::Scene;
use crate::common::bindings::{C, python, source, succeed};

#[test]
fn a_program_in_c_links_with_every_name() {
    let scene = Scene::new();
    let Some(c) = C::install(&scene) else { return };
    succeed(&mut scene.program(&c.compile("verify/compat/names.c")));
}

#[test]
fn a_program_in_python_uses_every_name() {
    let scene = Scene::new();
    let Some(mut python) = python(&scene) else { return };
    succeed(python.args(["-W", "error"]).arg(source("verify/compat/names.py")));
}

const _: [fn(); 5] = [handles, values_and_pools, slots, conditions, tools];

type Tried<T> = Result<Option<T>>;
type Counter = Mutex<u64>;
type Count<'a> = MutexGuard<'a, u64>;
type Slice = Mutex<[u64]>;
type Reading<'a> = MutexReadGuard<'a, [u64]>;
type Writing<'a> = MutexGuard<'a, [u64]>;
type Condition = fn(&[u64]) -> bool;

fn movable<T: Debug + Send + Sync + Unpin>() {}
fn record<T: Debug + Send + Sync + Clone>() {}
fn plain<T: Debug + Send + Sync + Copy + Eq + Hash>() {}
fn error<T: std::error::Error + Send + Sync + Into<std::io::Error> + 'static>() {}
fn shown<T: Display>() {}
fn guards<T: DerefMut<Target = u64>>() {}
fn cloned<T: Clone>() {}
fn reads<T: Deref<Target = [u64]>>() {}
fn writes<T: DerefMut<Target = [u64]>>() {}
fn value<T: Value + ?Sized>() {}
fn handle<H: Handle<Reader = R>, R>() {}
fn spawned<T>(_: impl Future<Output = T> + Send + 'static) {}
fn local<T>(_: impl Future<Output = T> + 'static) {}

fn handles() {
    let _ = [movable::<Lock>, movable::<Guard>, movable::<Mutex<u64>>, movable::<MutexGuard<u64>>];
    let _ = [record::<Options>, record::<Snapshot>, record::<MemberInfo>];
    let _ = [plain::<Algorithm>, plain::<ErrorKind>, plain::<Order>, plain::<State>];
    let _ = [error::<Error>, shown::<Algorithm>, shown::<State>, guards::<MutexGuard<u64>>];

    let _ = [Algorithm::default(), Algorithm::Rmw, Algorithm::Rw];
    let _ = [Order::default(), Order::Barge, Order::Fifo];
    let _ = [State::Holding, State::Sharing, State::Waiting, State::Idle, State::Dead];
    let _ = [ErrorKind::InvalidOption, ErrorKind::NotALock, ErrorKind::NewerFormat];
    let _ = [ErrorKind::Damaged, ErrorKind::Mismatch, ErrorKind::UnsupportedFileSystem];
    let _ = [ErrorKind::InUse, ErrorKind::Full, ErrorKind::Io];
    let _: fn(&Error) -> ErrorKind = Error::kind;
    let _: fn(&Error) -> &Path = Error::path;

    let _: fn(PathBuf) -> Result<Lock> = Lock::open;
    let _: fn(&str) -> Result<Lock> = Lock::named;
    let _: fn(&Lock) -> Result<Lock> = Lock::try_clone;
    let _: fn(&Lock) -> &Path = Lock::path;
    let _: fn(&Lock) -> u64 = Lock::collisions;
    let _: [fn(&mut Lock) -> Result<Guard>; 2] = [Lock::lock, Lock::lock_shared];
    let _: [fn(&mut Lock) -> Tried<Guard>; 2] = [Lock::try_lock, Lock::try_lock_shared];
    let _: fn(&mut Lock, Duration) -> Tried<Guard> = Lock::try_lock_for;
    let _: fn(&mut Lock, Duration) -> Tried<Guard> = Lock::try_lock_shared_for;
    let _: fn(&mut Lock, usize) -> Result<Guard> = Lock::lock_slot;
    let _: fn(&mut Lock, usize) -> Tried<Guard> = Lock::try_lock_slot;
    let _: fn(&mut Lock, usize, Duration) -> Tried<Guard> = Lock::try_lock_slot_for;
    let _: fn(Guard) -> (bool, Option<usize>) = |guard| (guard.owner_died(), guard.slot());

    let _: fn(PathBuf) -> Result<Counter> = Mutex::open;
    let _: fn(&str) -> Result<Counter> = Mutex::named;
    let _: fn(&Counter) -> Result<Counter> = Mutex::try_clone;
    let _: fn(&Counter) -> &Path = Mutex::path;
    let _: fn(&mut Counter) -> Result<Count> = Mutex::lock;
    let _: fn(&mut Counter) -> Result<Option<Count>> = Mutex::try_lock;
    let _: fn(&mut Counter, Duration) -> Result<Option<Count>> = Mutex::try_lock_for;
    let _: fn(Count) -> bool = |count| count.owner_died();

    let _: [fn() -> Options; 2] = [Options::new, Options::default];
    let _: fn(&mut Options, Algorithm) -> &mut Options = Options::algorithm;
    let _: fn(&mut Options, usize) -> &mut Options = Options::contenders;
    let _: fn(&mut Options, usize) -> &mut Options = Options::registers;
    let _: fn(&mut Options, u32) -> &mut Options = Options::mode;
    let _: fn(&mut Options, Order) -> &mut Options = Options::order;
    let _: fn(&Options, PathBuf) -> Result<Lock> = Options::open;
    let _: fn(&Options, &str) -> Result<Lock> = Options::named;
    let _: fn(&Options, PathBuf) -> Result<Counter> = Options::open_mutex;
    let _: fn(&Options, &str) -> Result<Counter> = Options::named_mutex;

    let _: fn() -> Result<Vec<String>> = anonlock::names;
    let _: fn(PathBuf) -> Result<Snapshot> = anonlock::inspect;
    let _: fn(&str) -> Result<Snapshot> = anonlock::inspect_named;
    let _ = |lock: Snapshot| {
        let _: (PathBuf, u32, Algorithm) = (lock.path, lock.format, lock.algorithm);
        let _: (usize, usize, bool) = (lock.contenders, lock.data_bytes, lock.owner_died);
        let _: (Vec<Option<usize>>, Vec<MemberInfo>) = (lock.registers, lock.members);
    };
    let _ = |member: MemberInfo| {
        let _: (usize, u32, State) = (member.id, member.pid, member.state);
        let _: (Option<usize>, String) = (member.slot, member.command);
        let _: (Option<Duration>, Vec<usize>) = (member.elapsed, member.permutation);
    };
}

fn values_and_pools() {
    let _ = [movable::<Carried>, movable::<Slice>, movable::<Reading>, movable::<Writing>];
    let _ = [movable::<Pool<Lock>>, movable::<Pool<Slice>>, cloned::<Pool<Lock>>];
    let _ = [movable::<PoolGuard<Lock>>, movable::<PoolGuard<Slice>>];
    let _ = [movable::<PoolReadGuard<[u64]>>, reads::<PoolReadGuard<[u64]>>, reads::<Reading>];
    let _ = [writes::<Writing>, writes::<PoolGuard<Slice>>];
    let _ = [handle::<Lock, PoolGuard<Lock>>, handle::<Slice, PoolReadGuard<[u64]>>];
    let _ = [any_handle::<Lock>, any_value::<u8>];
    let _ = any_pod::<[u8; 100]>;

    let _: fn(&Error) -> i32 = Error::errno;
    let _: fn(MemberInfo) -> Vec<u32> = |member| member.carriers;
    let _: fn(Guard) = |guard| Guard::abandon(guard);
    let _: fn(Guard) -> Result<Carried> = |guard| Guard::carry(guard);
    let _: fn(&Carried) -> bool = Carried::owner_died;
    let _: fn(&Carried) -> Option<usize> = Carried::slot;

    let _: fn(&mut Options, usize) -> &mut Options = Options::align;
    let _: fn(&mut Options, bool) -> &mut Options = Options::catch_sigbus;
    let _: fn(&Options, PathBuf, usize) -> Result<Slice> = Options::open_slice;
    let _: fn(&Options, &str, usize) -> Result<Slice> = Options::named_slice;

    let _: fn(PathBuf, usize) -> Result<Slice> = Mutex::open_slice;
    let _: fn(&str, usize) -> Result<Slice> = Mutex::named_slice;
    let _: fn(&mut Slice) -> Result<Reading> = Mutex::lock_shared;
    let _: fn(&mut Slice) -> Tried<Reading> = Mutex::try_lock_shared;
    let _: fn(&mut Slice, Duration) -> Tried<Reading> = Mutex::try_lock_shared_for;
    let _: fn(&mut Slice, Condition) -> Result<Writing> = Mutex::lock_when;
    let _: fn(&mut Slice, Condition, Duration) -> Tried<Writing> = Mutex::try_lock_when_for;
    let _: fn(Reading) -> bool = |guard| guard.owner_died();
    let _: fn(Writing) = |guard| MutexGuard::abandon(guard);
    let _: fn(Writing) -> Result<Carried> = |guard| MutexGuard::carry(guard);
}

fn any_pod<T: bytemuck::Pod>() {
    let _ = [value::<T>, value::<[T]>];
}

fn any_value<T: Value + ?Sized>() {
    let _: fn(&Mutex<T>) -> Result<Mutex<T>> = Mutex::try_clone;
    let _: fn(&mut Mutex<T>) -> Result<MutexGuard<T>> = Mutex::lock;
    let _: fn(&PoolReadGuard<T>) -> bool = PoolReadGuard::owner_died;
    let _ = any_handle::<Mutex<T>>;
}

fn any_handle<H: Handle>() {
    let _: fn(H) -> Pool<H> = Pool::new;
    let _: fn(&Pool<H>) -> &Path = Pool::path;
    let _: fn(&Pool<H>) -> Result<PoolGuard<H>> = Pool::lock;
    let _: fn(&Pool<H>) -> Tried<PoolGuard<H>> = Pool::try_lock;
    let _: fn(&Pool<H>, Duration) -> Tried<PoolGuard<H>> = Pool::try_lock_for;
    let _: fn(&Pool<H>) -> Result<H::Reader> = Pool::lock_shared;
    let _: fn(&Pool<H>) -> Tried<H::Reader> = Pool::try_lock_shared;
    let _: fn(&Pool<H>, Duration) -> Tried<H::Reader> = Pool::try_lock_shared_for;
    let _: fn(&PoolGuard<H>) -> bool = PoolGuard::owner_died;
    let _: fn(PoolGuard<H>) = PoolGuard::abandon;
    let _: fn(H::Reader) -> Box<dyn Send + Sync> = |reader| Box::new(reader);
    let _ = |pool: &Pool<H>, time: Duration| {
        spawned::<Result<PoolGuard<H>>>(pool.lock_async());
        spawned::<Tried<PoolGuard<H>>>(pool.try_lock_async());
        spawned::<Tried<PoolGuard<H>>>(pool.try_lock_for_async(time));
        spawned::<Result<H::Reader>>(pool.lock_shared_async());
        spawned::<Tried<H::Reader>>(pool.try_lock_shared_async());
        spawned::<Tried<H::Reader>>(pool.try_lock_shared_for_async(time));
    };
}

fn slots() {
    type Slot = PoolGuard<Lock>;
    let _: fn(&Slot) -> Option<usize> = PoolGuard::slot;
    let _: fn(&Pool<Lock>, usize) -> Result<Slot> = Pool::lock_slot;
    let _: fn(&Pool<Lock>, usize) -> Tried<Slot> = Pool::try_lock_slot;
    let _: fn(&Pool<Lock>, usize, Duration) -> Tried<Slot> = Pool::try_lock_slot_for;
    let _ = |pool: &Pool<Lock>, slots: usize, time: Duration| {
        spawned::<Result<Slot>>(pool.lock_slot_async(slots));
        spawned::<Tried<Slot>>(pool.try_lock_slot_async(slots));
        spawned::<Tried<Slot>>(pool.try_lock_slot_for_async(slots, time));
    };
}

fn conditions() {
    type Met = PoolGuard<Slice>;
    let _: fn(&Pool<Slice>, Condition) -> Result<Met> = Pool::lock_when;
    let _: fn(&Pool<Slice>, Condition, Duration) -> Tried<Met> = Pool::try_lock_when_for;
    let _ = |pool: &Pool<Slice>, condition: Condition, time: Duration, unsendable: Rc<bool>| {
        spawned::<Result<Met>>(pool.lock_when_async(condition));
        spawned::<Tried<Met>>(pool.try_lock_when_for_async(condition, time));
        local::<Result<Met>>(pool.lock_when_async(move |_| *unsendable));
    };
}

fn tools() {
    let _ = [shown::<Obstacle>, shown::<ObstacleKind>, shown::<Pruned>];
    let _ = [record::<Obstacle>, plain::<ObstacleKind>, movable::<Pruned>];

    let _: fn() -> u64 = anonlock::fork_count;
    let _: fn(&mut Options, Duration) -> &mut Options = Options::open_timeout;
    let _: fn(&mut Options, bool) -> &mut Options = Options::follow_others_links;

    let _: fn(MemberInfo) -> bool = |member| member.stopped;
    let _: fn(Snapshot) -> Vec<Obstacle> = |snapshot| snapshot.obstacles;
    let _: fn(Obstacle) -> (ObstacleKind, Vec<u32>) = |obstacle| (obstacle.kind, obstacle.pids);
    let _ = [ObstacleKind::Flock, ObstacleKind::Fcntl];
    let _ = [ObstacleKind::Deleted, ObstacleKind::Stopped];

    let _: fn(Option<&Path>, Duration, bool) -> Result<Vec<(PathBuf, Pruned)>> = anonlock::prune;
    let _ = [Pruned::Removed, Pruned::InUse, Pruned::OwnerDied, Pruned::HasValue];
    let _ = [Pruned::HardLinked, Pruned::TooRecent, Pruned::NotALock, Pruned::HasOtherData];
    let _: fn(Error) -> Pruned = Pruned::Failed;
}
