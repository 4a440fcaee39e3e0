//! What one process does with the file `lock`: through the public API, or with the real command.

use std::fmt;
use std::fs::File;
use std::os::fd::AsRawFd;
use std::os::unix::process::{CommandExt, ExitStatusExt};
use std::path::Path;
use std::pin::pin;
use std::process::Command;
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::task::{Context, Poll, Wake, Waker};
use std::thread::{self, Thread};
use std::time::Duration;

use anonlock::{Algorithm, ErrorKind, Guard, Lock, Options, Order, Pool, Pruned};
use nix::fcntl::{FcntlArg, FdFlag, fcntl};
use nix::unistd::getpid;

use crate::board::{Board, EITHER, EXCLUSIVE, Entry, FIRST_SLOT, NO, NOTHING, SHARED, YES};
use crate::processes;
use crate::tracer::MARKER;

const SLOTS: usize = 2;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Mode {
    Write,
    Read,
    /// One of two slots.
    Slot,
    /// Both slots at once, which only a job can ask for.
    BothSlots,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Actor {
    /// A `Lock` that takes strict turns.
    Handle(Mode),
    /// A `Lock` with the default order.
    Barger(Mode),
    /// A writer that gives up after a few milliseconds.
    Quitter,
    /// A writer that calls `try_lock`. It adopts the dead without joining the queue.
    Trier,
    /// It carries its hold, and forks a child that keeps it.
    Daemon(Mode),
    /// A thread that uses a `Pool`.
    Thread(Mode),
    /// Two async writers of one `Pool`: the second asks while the first holds.
    Tasks,
    /// `anonlock run`. What is traced is the wrapper, which takes the lock.
    Job(Mode),
    /// An exclusive job with `--urgent`.
    UrgentJob,
    /// The same as `Job`, but what is traced is the keeper, which runs the command and releases the lock.
    Keeper(Mode),
    /// A shell that calls `anonlock hold`, and closes the descriptor.
    Block(Mode),
    /// The same, but it ends with `anonlock hold -u`, and that is what is traced.
    Unblock(Mode),
    /// `anonlock::prune`.
    Pruner,
    /// A member that never locks.
    Idle,
}

/// Which part of a program is traced. A command is traced from start to end.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Span {
    /// From before the open until after the close.
    Whole,
    /// From before the lock call until after the release.
    Hold,
    /// From inside the hold until after the release.
    Release,
}

/// The kind of lock that the actors ask for.
#[derive(Clone, Copy, Default)]
pub struct Shape {
    pub algorithm: Algorithm,
    /// For four contenders, instead of the default size. Commands are not told of it.
    pub registers: Option<usize>,
}

impl fmt::Display for Shape {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        write!(f, "{}", self.algorithm)?;
        self.registers.map_or(Ok(()), |registers| write!(f, "-{registers}"))
    }
}

/// An actor in one run.
#[derive(Clone, Copy)]
pub struct Role {
    pub board: &'static Board,
    /// Its entry on the board.
    pub index: usize,
    pub shape: Shape,
    /// Set for the victim.
    pub span: Option<Span>,
    /// Whether the file may be removed under it, so that it has to open it again.
    pub pruned: bool,
}

impl Role {
    pub fn play(self, actor: Actor) {
        if !matches!(actor, Actor::Job(_) | Actor::Keeper(_) | Actor::UrgentJob) {
            self.entry().pid.store(getpid().as_raw(), SeqCst);
        }
        match actor {
            Actor::Job(mode) | Actor::Keeper(mode) => self.job(mode, &[]),
            Actor::UrgentJob => self.job(Mode::Write, &["--urgent"]),
            Actor::Block(mode) => self.block(mode, false),
            Actor::Unblock(mode) => self.block(mode, true),
            _ => {
                let pid = getpid().as_raw();
                self.trace_from(Span::Whole);
                self.program(actor, || {
                    if matches!(self.span, Some(Span::Hold | Span::Release)) {
                        mark(pid);
                        self.board.end.pass();
                    }
                });
                if self.span == Some(Span::Whole) {
                    mark(pid);
                }
            }
        }
    }

    /// `released` is called when the hold is over, and the lock is still open.
    fn program(self, actor: Actor, released: impl FnOnce()) {
        if actor == Actor::Pruner {
            // The file may not exist, and so the directory is given.
            let found = anonlock::prune(Some(Path::new(".")), Duration::ZERO, false).unwrap();
            return assert!(!matches!(found[..], [(_, Pruned::Failed(_))]), "{found:?}");
        }
        let order = if let Actor::Barger(_) = actor { Order::Barge } else { Order::Fifo };
        let mut lock = self.open(order);
        if let Actor::Thread(_) | Actor::Tasks = actor {
            let pool = Pool::new(lock);
            self.trace_from(Span::Hold);
            self.use_pool(&pool, actor);
            return released();
        }
        self.trace_from(Span::Hold);
        let (mode, guard) = match actor {
            Actor::Handle(mode) | Actor::Barger(mode) | Actor::Daemon(mode) => {
                (mode, Some(take(&mut lock, mode)))
            }
            Actor::Quitter => (Mode::Write, lock.try_lock_for(Duration::from_millis(5)).unwrap()),
            Actor::Trier => (Mode::Write, lock.try_lock().unwrap()),
            _ => return self.board.end.pass(),
        };
        match guard {
            Some(guard) if actor == Actor::Daemon(mode) => self.daemonize(mode, guard),
            Some(guard) => self.hold(mode, guard.slot(), guard.owner_died(), || drop(guard)),
            None => {}
        }
        released();
    }

    fn open(self, order: Order) -> Lock {
        let mut options = Options::new();
        options.algorithm(self.shape.algorithm).order(order);
        if let Some(registers) = self.shape.registers {
            options.contenders(4).registers(registers);
        }
        loop {
            match options.open("lock") {
                Err(error) if self.pruned && error.kind() == ErrorKind::InUse => {}
                opened => return opened.unwrap(),
            }
        }
    }

    fn use_pool(self, pool: &Pool<Lock>, actor: Actor) {
        let hold = |mode: Mode, guard: anonlock::PoolGuard<Lock>| {
            self.hold(mode, guard.slot(), guard.owner_died(), || drop(guard));
        };
        match actor {
            Actor::Thread(Mode::Write) => hold(Mode::Write, pool.lock().unwrap()),
            Actor::Thread(Mode::Read) => hold(Mode::Read, pool.lock_shared().unwrap()),
            Actor::Thread(Mode::Slot) => hold(Mode::Slot, pool.lock_slot(SLOTS).unwrap()),
            _ => {
                let waker = Waker::from(Arc::new(Unpark(thread::current())));
                let context = &mut Context::from_waker(&waker);
                let (first, mut second) = (pin!(pool.lock_async()), pin!(pool.lock_async()));
                let guard = block_on(first, context).unwrap();
                self.hold(Mode::Write, None, guard.owner_died(), || {
                    assert!(second.as_mut().poll(context).is_pending(), "two holders in a pool");
                    drop(guard);
                });
                hold(Mode::Write, block_on(second, context).unwrap());
            }
        }
    }

    /// The critical section of a guard, which `release` drops.
    fn hold(self, mode: Mode, slot: Option<usize>, told: bool, release: impl FnOnce()) {
        self.guarded(mode, slot, told, || {
            self.trace_from(Span::Release);
            self.entry().exit.pass();
        });
        if mode == Mode::Write {
            self.board.died.store(NO, SeqCst);
        }
        self.entry().holds.store(NOTHING, SeqCst);
        release();
        self.entry().death_counts.store(NO, SeqCst);
    }

    /// Enters, and does `work`. A death then counts for a writer, and afterwards it may.
    fn guarded(self, mode: Mode, slot: Option<usize>, told: bool, work: impl FnOnce()) {
        let counts = |value: u32| {
            if mode == Mode::Write {
                self.entry().death_counts.store(value, SeqCst);
            }
        };
        counts(YES);
        self.board.enter(self.index, holds(mode, slot), Some(told));
        work();
        counts(EITHER);
    }

    /// The critical section of a hold that descriptors carry. Its end is never a death.
    fn hold_carried(self, mode: Mode, slot: Option<usize>) {
        self.board.enter(self.index, holds(mode, slot), None);
        self.entry().exit.pass();
        self.entry().holds.store(NOTHING, SeqCst);
    }

    fn daemonize(self, mode: Mode, guard: Guard) {
        let slot = guard.slot();
        self.guarded(mode, slot, guard.owner_died(), || ());
        let carried = Guard::carry(guard).unwrap();
        self.entry().death_counts.store(NO, SeqCst);
        self.entry().holds.store(NOTHING, SeqCst);
        processes::fork(|| {
            self.entry().pid.store(getpid().as_raw(), SeqCst);
            self.hold_carried(mode, slot);
        });
        drop(carried);
    }

    fn job(self, mode: Mode, options: &[&str]) {
        let mut run = self.command(&["run", "-f", "lock"], mode);
        run.args(options).arg("--").arg(std::env::current_exe().unwrap()).arg("--in-job");
        run.args([self.index.to_string(), format!("{mode:?}")]);
        self.trace_from(Span::Whole);
        panic!("{}", run.exec());
    }

    fn block(self, mode: Mode, unblocks: bool) {
        // After the traced call is killed, the shell keeps its descriptor a while, and calls again.
        let call = |args: &[&str], mut traced: bool| loop {
            let mut command = self.command(args, mode);
            if std::mem::take(&mut traced) {
                let trace = move || {
                    self.trace_from(Span::Whole);
                    Ok(())
                };
                // SAFETY: this process has one thread.
                unsafe { command.pre_exec(trace) };
            }
            let output = command.output().unwrap();
            if output.status.signal() != Some(libc::SIGKILL) {
                return output;
            }
            self.board.resume.pass();
        };
        for attempt in 0.. {
            let file = File::options().append(true).create(true).open("lock").unwrap();
            fcntl(&file, FcntlArg::F_SETFD(FdFlag::empty())).unwrap();
            let descriptor = file.as_raw_fd().to_string();
            let output = call(&["hold", &descriptor], attempt == 0 && !unblocks);
            if output.status.success() {
                self.hold_carried(
                    mode,
                    String::from_utf8_lossy(&output.stdout).trim().parse().ok(),
                );
                if unblocks {
                    let output = call(&["hold", &descriptor, "-u"], true);
                    assert!(output.status.success(), "{output:?}");
                }
                return;
            }
            assert!(self.pruned && attempt < 3, "{output:?}");
        }
    }

    fn command(self, args: &[&str], mode: Mode) -> Command {
        let mut command = Command::new(std::env::current_exe().unwrap().with_file_name("anonlock"));
        command.arg(args[0]).args(["-q", "--algorithm", &self.shape.algorithm.to_string()]);
        match mode {
            Mode::Write => command.arg("-x"),
            Mode::Read => command.arg("-s"),
            Mode::Slot => command.args(["-j", &SLOTS.to_string()]),
            Mode::BothSlots => command.args(["-j", "2", "--slots", "2"]),
        };
        command.args(&args[1..]);
        command
    }

    /// If this is where the victim's span begins, waits for the tracer.
    fn trace_from(self, span: Span) {
        if self.span == Some(span) {
            let pid = getpid().as_raw();
            self.board.victim.store(pid, SeqCst);
            self.board.start.pass();
            mark(pid);
        }
    }

    fn entry(self) -> &'static Entry {
        &self.board.entries[self.index]
    }
}

/// The command of a job, which is this program again.
pub fn in_job(index: &str, mode: &str) {
    let board = Board::map();
    processes::report_panics(board);
    let modes = [Mode::Write, Mode::Read, Mode::Slot, Mode::BothSlots];
    let mode = modes.into_iter().find(|it| format!("{it:?}") == mode).unwrap();
    let slots = std::env::var("ANONLOCK_SLOT").ok();
    assert_eq!(slots.as_deref() == Some("0,1"), mode == Mode::BothSlots, "the slots are {slots:?}");
    let slot = slots.and_then(|slot| slot.parse().ok());
    let told = std::env::var_os("ANONLOCK_OWNER_DIED").is_some();
    let (index, shape) = (index.parse().unwrap(), Shape::default());
    let role = Role { board, index, shape, span: None, pruned: false };
    role.hold(mode, slot, told, || ());
}

/// Shows the tracer where a span begins or ends.
fn mark(own_pid: i32) {
    // SAFETY: it takes only numbers. `raise` would add system calls of its own to the trace.
    unsafe { libc::syscall(libc::SYS_tgkill, own_pid, own_pid, MARKER as i32) };
}

fn take(lock: &mut Lock, mode: Mode) -> Guard<'_> {
    let guard = match mode {
        Mode::Write => lock.lock(),
        Mode::Read => lock.lock_shared(),
        Mode::Slot => lock.lock_slot(SLOTS),
        Mode::BothSlots => unreachable!("only a job can take several slots"),
    };
    guard.unwrap()
}

fn holds(mode: Mode, slot: Option<usize>) -> u32 {
    match (mode, slot) {
        (Mode::Write, None) => EXCLUSIVE,
        (Mode::Read, None) => SHARED,
        (Mode::Slot, Some(slot @ ..SLOTS)) => FIRST_SLOT << slot,
        (Mode::BothSlots, None) => FIRST_SLOT | FIRST_SLOT << 1,
        _ => panic!("{mode:?} was given the slot {slot:?}"),
    }
}

struct Unpark(Thread);

impl Wake for Unpark {
    fn wake(self: Arc<Self>) {
        self.0.unpark();
    }
}

fn block_on<F: Future + Unpin>(mut future: F, context: &mut Context) -> F::Output {
    loop {
        match pin!(&mut future).poll(context) {
            Poll::Ready(output) => return output,
            Poll::Pending => thread::park(),
        }
    }
}
