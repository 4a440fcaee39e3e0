//! Moves a process forward with ptrace, from one step to the next.
//!
//! A *step* is a system call, or an instruction that accesses a shared mapping. No other process
//! can tell where between two steps the victim is, so those are the only places worth stopping at.

use std::collections::HashSet;
use std::fmt;
use std::mem::offset_of;
use std::ops::Range;

use iced_x86::{Decoder, DecoderOptions, InstructionInfoFactory, Mnemonic, OpAccess, Register};
use libc::user_regs_struct;
use nix::sys::ptrace::{self, Event, Options};
use nix::sys::signal::Signal;
use nix::sys::wait::{WaitStatus, waitpid};
use nix::unistd::Pid;

/// The victim sends itself this before and after what is to be traced. Untraced, it is ignored.
pub const MARKER: Signal = Signal::SIGWINCH;

const OPTIONS: Options = Options::PTRACE_O_TRACESYSGOOD.union(Options::PTRACE_O_EXITKILL);

/// A place just before a step: after so many system calls, at the first arrival at `address`, and
/// then so many steps on. Single steps are slow, and only the last part needs them.
#[derive(Clone, Default)]
pub struct Point {
    calls: usize,
    address: Option<u64>,
    pub steps: usize,
    /// The instructions that have run since the last system call.
    seen: HashSet<u64>,
}

impl fmt::Display for Point {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        let (Self { calls, steps, .. }, address) = (self, self.address.unwrap_or(0));
        write!(f, "{calls} system calls, address {address:#x}, and {steps} more steps")
    }
}

enum Next {
    Call,
    Load,
    Write,
    Private,
}

pub struct Tracer {
    pid: Pid,
    /// A signal that the victim is still to get.
    pending: Option<Signal>,
}

impl Tracer {
    /// Attaches, calls `start`, and returns once the victim has sent itself the first [`MARKER`].
    pub fn attach(pid: Pid, start: impl FnOnce()) -> Self {
        ptrace::seize(pid, OPTIONS).expect("ptrace must be allowed");
        start();
        assert_eq!(waitpid(pid, None), Ok(WaitStatus::Stopped(pid, MARKER)));
        Self { pid, pending: None }
    }

    /// Lets the victim run until it forks, and makes its child the victim. Returns the child.
    pub fn follow_fork(&mut self) -> Pid {
        const FORK: i32 = Event::PTRACE_EVENT_FORK as i32;
        ptrace::setoptions(self.pid, OPTIONS | Options::PTRACE_O_TRACEFORK).unwrap();
        loop {
            ptrace::cont(self.pid, self.pending.take()).unwrap();
            match waitpid(self.pid, None).expect("the victim is stuck") {
                WaitStatus::PtraceEvent(_, _, FORK) => break,
                WaitStatus::Stopped(_, signal) => self.pending = Some(signal),
                status => panic!("the victim did not fork: {status:?}"),
            }
        }
        let child = Pid::from_raw(ptrace::getevent(self.pid).unwrap() as i32);
        ptrace::detach(std::mem::replace(&mut self.pid, child), None).unwrap();
        self.wait().expect("the child has started");
        ptrace::setoptions(child, OPTIONS).unwrap();
        child
    }

    /// Stops the victim at `goal`, or returns `None` if it finishes first. The result names the same
    /// place with as few steps as it can.
    ///
    /// Loads are steps only if `loads` is set. `sleeps` is called before the victim goes to sleep.
    pub fn advance(
        &mut self,
        goal: &Point,
        loads: bool,
        mut sleeps: impl FnMut(),
    ) -> Option<Point> {
        for _ in 0..goal.calls {
            self.run()?;
            self.finish_call(&mut sleeps)?;
        }
        let (mut at, mut left) = (Point { steps: 0, ..goal.clone() }, goal.steps);
        let (mut shared, mut factory) = (self.mappings(), InstructionInfoFactory::new());
        // A wait depends on the clock, so this run may come to a system call before the address.
        let mut in_call = goal.address.map_or(Some(false), |address| self.run_to(address))?;
        loop {
            let registers = self.registers();
            let next = match in_call || shared.is_empty() {
                true => Next::Call,
                false => self.next(&registers, &shared, &mut factory),
            };
            if !matches!(next, Next::Call) && at.seen.insert(registers.rip) {
                (at.address, at.steps) = (Some(registers.rip), 0);
            }
            if matches!(next, Next::Call) && !std::mem::take(&mut in_call) {
                self.run()?;
            }
            if matches!(next, Next::Call | Next::Write) || loads && matches!(next, Next::Load) {
                if left == 0 {
                    return Some(at);
                }
                (at.steps, left) = (at.steps + 1, left - 1);
            }
            if let Next::Call = next {
                self.finish_call(&mut sleeps)?;
                (at, shared) = (Point { calls: at.calls + 1, ..Point::default() }, self.mappings());
            } else {
                ptrace::step(self.pid, self.pending.take()).unwrap();
                self.wait()?;
            }
        }
    }

    /// Whether the victim's next step is a write to one of these addresses.
    pub fn is_about_to_write(&self, addresses: Range<u64>) -> bool {
        let registers = self.registers();
        let next = self.next(&registers, &[addresses], &mut InstructionInfoFactory::new());
        let in_call = registers.rax as i64 == -i64::from(libc::ENOSYS);
        !in_call && matches!(next, Next::Write)
    }

    /// Lets the victim run on, untraced, if it has not exited.
    pub fn detach(self) {
        let _ = ptrace::detach(self.pid, self.pending);
    }

    /// Runs until a system call is entered or left (true), or until the breakpoint (false).
    fn run(&mut self) -> Option<bool> {
        loop {
            ptrace::syscall(self.pid, self.pending.take()).unwrap();
            match self.wait()? {
                WaitStatus::PtraceSyscall(_) => return Some(true),
                WaitStatus::Stopped(_, Signal::SIGTRAP) => return Some(false),
                _ => {}
            }
        }
    }

    /// [`Self::run`] with a hardware breakpoint, which the victim's other threads do not meet.
    fn run_to(&mut self, address: u64) -> Option<bool> {
        let pid = self.pid;
        let set = |register: usize, value: u64| {
            let offset = offset_of!(libc::user, u_debugreg) + 8 * register;
            ptrace::write_user(pid, offset as _, value as _).expect("a hardware breakpoint");
        };
        set(0, address);
        set(7, 1);
        let stop = self.run();
        set(7, 0);
        stop
    }

    fn finish_call(&mut self, sleeps: &mut impl FnMut()) -> Option<bool> {
        if is_sleep(&self.registers()) {
            sleeps();
        }
        self.run()
    }

    /// Waits for the next stop. Returns `None` if the traced part is over.
    fn wait(&mut self) -> Option<WaitStatus> {
        const GROUP_STOP: i32 = Event::PTRACE_EVENT_STOP as i32;
        let status = waitpid(self.pid, None).expect("the victim is stuck");
        match status {
            WaitStatus::Stopped(_, MARKER) | WaitStatus::Exited(..) => return None,
            WaitStatus::Stopped(_, Signal::SIGTRAP) | WaitStatus::PtraceSyscall(_) => {}
            WaitStatus::PtraceEvent(_, _, GROUP_STOP) => {}
            WaitStatus::Stopped(_, signal) => self.pending = Some(signal),
            _ => panic!("the victim has ended with {status:?}"),
        }
        Some(status)
    }

    fn registers(&self) -> user_regs_struct {
        ptrace::getregs(self.pid).unwrap()
    }

    /// The shared mappings, or none while the lock file is not among them.
    fn mappings(&self) -> Vec<Range<u64>> {
        let maps = std::fs::read_to_string(format!("/proc/{}/maps", self.pid)).unwrap();
        if !maps.lines().any(|line| line.contains(" rw-s ") && !line.ends_with("/board")) {
            return Vec::new();
        }
        let address = |digits: &str| u64::from_str_radix(digits, 16).unwrap();
        let shared = maps.lines().filter_map(|line| line.split_once(" rw-s ")?.0.split_once('-'));
        shared.map(|(start, end)| address(start)..address(end)).collect()
    }

    /// Decodes the instruction that the victim is about to execute.
    fn next(
        &self,
        registers: &user_regs_struct,
        shared: &[Range<u64>],
        factory: &mut InstructionInfoFactory,
    ) -> Next {
        let word = |offset: u64| ptrace::read(self.pid, (registers.rip + offset) as _).unwrap_or(0);
        let code = [word(0).to_le_bytes(), word(8).to_le_bytes()];
        let mut decoder =
            Decoder::with_ip(64, code.as_flattened(), registers.rip, DecoderOptions::NONE);
        let instruction = decoder.decode();
        if instruction.mnemonic() == Mnemonic::Syscall {
            return Next::Call;
        }
        let accesses = factory.info(&instruction).used_memory().iter().filter(|memory| {
            let address = memory.virtual_address(0, |register, _, _| value(registers, register));
            address.is_some_and(|address| shared.iter().any(|range| range.contains(&address)))
        });
        let writes = accesses.map(|it| !matches!(it.access(), OpAccess::Read | OpAccess::CondRead));
        writes.max().map_or(Next::Private, |writes| if writes { Next::Write } else { Next::Load })
    }
}

/// The value of a register that is part of an address. Thread-local storage is never shared.
fn value(r: &user_regs_struct, register: Register) -> Option<u64> {
    let general = [
        r.rax, r.rcx, r.rdx, r.rbx, r.rsp, r.rbp, r.rsi, r.rdi, r.r8, r.r9, r.r10, r.r11, r.r12,
        r.r13, r.r14, r.r15,
    ];
    match register {
        Register::CS | Register::DS | Register::ES | Register::SS => Some(0),
        _ => general.get((register as usize).wrapping_sub(Register::RAX as usize)).copied(),
    }
}

/// Whether the system call that is being entered waits for another process.
fn is_sleep(registers: &user_regs_struct) -> bool {
    let operation = registers.rsi as i32;
    match registers.orig_rax as i64 {
        libc::SYS_futex => {
            matches!(operation & libc::FUTEX_CMD_MASK, libc::FUTEX_WAIT | libc::FUTEX_WAIT_BITSET)
        }
        libc::SYS_fcntl => operation == libc::F_OFD_SETLKW,
        call => matches!(call, libc::SYS_clock_nanosleep | libc::SYS_rt_sigtimedwait),
    }
}
