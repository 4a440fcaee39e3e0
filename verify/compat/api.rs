//! Every public item of the first release, with its type and its traits. It only has to compile.

use std::fmt::{Debug, Display};
use std::hash::Hash;
use std::ops::DerefMut;
use std::path::{Path, PathBuf};
use std::time::Duration;

use anonlock::{
    Algorithm, Error, ErrorKind, Guard, Lock, MemberInfo, Mutex, MutexGuard, Options, Order,
    Result, Snapshot, State,
};

fn movable<T: Debug + Send + Sync + Unpin>() {}
fn record<T: Debug + Send + Sync + Clone>() {}
fn plain<T: Debug + Send + Sync + Copy + Eq + Hash>() {}
fn error<T: std::error::Error + Send + Sync + Into<std::io::Error> + 'static>() {}
fn shown<T: Display>() {}
fn guards<T: DerefMut<Target = u64>>() {}

fn main() {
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
    let _: [fn(&mut Lock) -> Tried; 2] = [Lock::try_lock, Lock::try_lock_shared];
    let _: fn(&mut Lock, Duration) -> Tried = Lock::try_lock_for;
    let _: fn(&mut Lock, Duration) -> Tried = Lock::try_lock_shared_for;
    let _: fn(&mut Lock, usize) -> Result<Guard> = Lock::lock_slot;
    let _: fn(&mut Lock, usize) -> Tried = Lock::try_lock_slot;
    let _: fn(&mut Lock, usize, Duration) -> Tried = Lock::try_lock_slot_for;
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

type Tried<'a> = Result<Option<Guard<'a>>>;
type Counter = Mutex<u64>;
type Count<'a> = MutexGuard<'a, u64>;
