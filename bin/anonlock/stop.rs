//! `anonlock stop`: end the jobs that hold a lock, as their time limit would.
//!
//! Each job's keeper does that, when we ask it. Anyone who can write the lock file can put any pid in
//! it, so we find the keeper by the kernel's lock that proves the member alive.

use std::fs;
use std::os::unix::fs::MetadataExt;
use std::time::{Duration, Instant};

use anonlock::cli::{Location, Outstanding, Process, ProcessScan, Taker, inspect};
use anonlock::{ErrorKind, MemberInfo, State};
use clap::{ArgMatches, Command};
use nix::errno::Errno;

use crate::acquire::reasons;
use crate::arguments::{self, Target, flag, number, option};
use crate::failure::{Exit, Failure, NO_INPUT, NO_PERMISSION, directory_problem};
use crate::processes::{self, SendSignal, Work};
use crate::quoting::shown;
use crate::run::{DEFAULT_KILL_AFTER, stop_request};
use crate::stderr::say;
use crate::{output, signals, time};

/// The status if something that holds the lock was left alone.
const STILL_HELD: u8 = 1;
const POLL: Duration = Duration::from_millis(20);
/// How long a job that has just won gets to start its keeper, and SIGKILL to take effect.
const GRACE: Duration = Duration::from_secs(1);

const AFTER_HELP: &str = "\
With neither --file nor --name, the lock is the one named \"default\".
All the work of each job gets SIGTERM, and later SIGKILL. Daemons and waiting jobs are spared.
The exit status is 0 once the holds have ended, or if there were none; 1 if a holder
is not a job, and was left alone; and 77 if you may not signal the job.

Examples:
  anonlock stop --name backup
  anonlock stop --name gpu --pid 4242 --kill-after 1m";

pub fn definition() -> Command {
    Command::new("stop").about("End the jobs that hold the lock").defer(|command| {
        let pid = option("pid", "PID", "Only the holder that dump shows with this pid");
        let kill_after =
            option("kill-after", "DURATION", "The time from SIGTERM to SIGKILL [default: 10s]");
        command
            .after_help(AFTER_HELP)
            .arg(pid.value_parser(number(1..=u32::MAX)))
            .arg(kill_after.value_parser(time::parse))
            .arg(flag("dry-run", "Only say what would be ended"))
            .args(arguments::lock())
    })
}

/// What we can do about a holder.
enum Found {
    Keeper(Process),
    /// The wrapper of a job that has this lock, and still waits: for another, or for a `flock -x`.
    Waiting(Process),
    /// Its hold has ended meanwhile.
    Gone,
    NotAJob,
    NoKeeper,
    Forbidden,
}

struct Stop {
    path: String,
    holders: Outstanding,
    kill_after: Duration,
    dry_run: bool,
    start: Instant,
    status: u8,
}

pub fn main(matches: &ArgMatches) -> Exit {
    let location = Target::given(matches).unwrap_or_default().location()?;
    let mut stop = Stop {
        path: shown(&location.path),
        // Noted first, so that the next job is never taken for one of these.
        holders: Outstanding::of(location.clone())?,
        kill_after: matches.get_one("kill-after").copied().unwrap_or(DEFAULT_KILL_AFTER),
        dry_run: matches.get_flag("dry-run"),
        start: Instant::now(),
        status: 0,
    };
    let holders = stop.choose(&location, matches.get_one("pid").copied())?;
    // All are asked before any is waited for.
    let asked = Vec::from_iter(holders.iter().filter_map(|it| Some((it, stop.ask(it)?))));
    for (holder, found) in asked {
        if stop.dry_run {
            output::print(format!("would stop {}\n", describe(holder)))?;
        } else if stop.await_end(holder, found) {
            output::print(format!("stopped {}\n", describe(holder)))?;
        }
    }
    Ok(stop.status)
}

impl Stop {
    /// The holders to end. It names whatever else keeps the lock busy.
    fn choose(
        &mut self,
        location: &Location,
        pid: Option<u32>,
    ) -> Result<Vec<MemberInfo>, Failure> {
        let lock = match inspect(location, &ProcessScan::default()) {
            Err(error) if error.kind() == ErrorKind::InUse => {
                return Err(Failure::new(STILL_HELD, reasons::in_use(&error, location)));
            }
            Err(error) if error.errno() == libc::ENOENT => {
                let problem = directory_problem(&location.path);
                let failure =
                    |cause: String| Failure::new(NO_INPUT, format!("{}: {cause}", self.path));
                problem.map_or(Ok(()), |cause| Err(failure(cause)))?;
                self.report(0, "there is no such lock, so nothing was stopped");
                return Ok(Vec::new());
            }
            lock => lock?,
        };
        let mut holders = lock.members;
        holders.retain(|member| matches!(member.state, State::Holding | State::Sharing));
        if holders.is_empty() && lock.obstacles.is_empty() {
            self.report(0, "the lock is free, so nothing was stopped");
        } else if let Some(pid) = pid {
            holders.retain(|holder| holder.pid == pid || holder.carriers.contains(&pid));
            if holders.is_empty() {
                self.report(STILL_HELD, &format!("no holder has pid {pid}; see anonlock dump"));
            }
        } else {
            for obstacle in &lock.obstacles {
                self.report(STILL_HELD, &format!("left alone: {}", reasons::describe(obstacle)));
            }
        }
        Ok(holders)
    }

    /// Tells a job to end, or says why not.
    fn ask(&mut self, holder: &MemberInfo) -> Option<Found> {
        let mut found = self.find(holder);
        while matches!(found, Found::NoKeeper) && self.start.elapsed() < GRACE {
            std::thread::sleep(POLL);
            found = self.find(holder);
        }
        let sent = match &found {
            Found::Keeper(process) | Found::Waiting(process) if self.dry_run => process.signal(0),
            Found::Keeper(keeper) => stop_request::send(keeper, self.kill_after),
            Found::Waiting(wrapper) => {
                wrapper.signal(libc::SIGTERM).and_then(|()| wrapper.signal(libc::SIGCONT))
            }
            _ => Ok(()),
        };
        let (status, why) = match (&found, sent) {
            (Found::Forbidden, _) | (_, Err(Errno::EPERM)) => {
                (NO_PERMISSION, "you may not signal it; run this as its user, or as root")
            }
            (Found::Keeper(_) | Found::Waiting(_), _) => return Some(found),
            (Found::Gone, _) => return None,
            (Found::NotAJob, _) => {
                (STILL_HELD, "it is a block, a program or a -F job; end it yourself")
            }
            (Found::NoKeeper, _) => (
                STILL_HELD,
                "its keeper was killed, or is out of sight; end its processes yourself",
            ),
        };
        self.report(status, &format!("{} was left alone: {why}", describe(holder)));
        None
    }

    fn find(&mut self, holder: &MemberInfo) -> Found {
        let taker = self.holders.taker(holder.id);
        let took = |pid: u32| self.holders.was_taken_by(holder.id, pid);
        let found = match taker {
            None | Some(Taker::Descriptors) => Found::NotAJob,
            Some(Taker::Job) => {
                let mut keepers = Vec::from_iter(Process::all().filter(Process::is_keeper));
                // A nested job's keeper can become the child of the keeper that we look for.
                keepers.sort_by_key(|keeper| (keeper.start, keeper.pid));
                let may_not_look = keepers.iter().any(|keeper| took(keeper.pid).is_none())
                    && signals::send(holder.pid, 0, None) != Ok(())
                    || signals::send(holder.pid, 0, None) == Err(Errno::EPERM);
                // With `-o`, only the wrapper has the hold.
                let keeps = |it: &Process| [it.pid, it.parent].map(took).contains(&Some(true));
                let otherwise = if may_not_look { Found::Forbidden } else { Found::NoKeeper };
                keepers.into_iter().find(keeps).map_or(otherwise, Found::Keeper)
            }
            Some(Taker::Unknown) => {
                let wrapper =
                    Process::all().find(|it| is_wrapper(it) && took(it.pid) == Some(true));
                wrapper.map_or(Found::NotAJob, Found::Waiting)
            }
        };
        // A later job may have the same number, and so the same kernel lock.
        if self.holders.taker(holder.id).is_none() { Found::Gone } else { found }
    }

    /// Returns false if the job has work that its keeper may not signal.
    fn await_end(&mut self, holder: &MemberInfo, mut found: Found) -> bool {
        while let Some(taker) = self.holders.taker(holder.id) {
            match &found {
                // It has started its command after all.
                Found::Waiting(_) if taker == Taker::Job => {
                    found = self.ask(holder).unwrap_or(Found::Gone)
                }
                Found::Keeper(keeper)
                    if self.start.elapsed() > self.kill_after.saturating_add(GRACE) =>
                {
                    if let Some(why) = why_stuck(keeper) {
                        self.report(why.status, &format!("{}: {}", describe(holder), why.message));
                        return false;
                    }
                }
                Found::Waiting(wrapper) if self.start.elapsed() > self.kill_after => {
                    let _ = wrapper.signal(libc::SIGKILL);
                }
                Found::Keeper(_) | Found::Waiting(_) => {}
                _ => return false,
            }
            std::thread::sleep(POLL);
        }
        // The keeper may still be releasing further slots or locks, or writing the job log.
        let released = Instant::now();
        while matches!(&found, Found::Keeper(it) if it.lives()) && released.elapsed() < GRACE {
            std::thread::sleep(POLL / 10);
        }
        true
    }

    fn report(&mut self, status: u8, message: &str) {
        say(format!("{}: {message}", self.path));
        self.status = self.status.max(status);
    }
}

/// For a hold that has outlasted SIGKILL. A process may just be slow to die, and then this is `None`.
fn why_stuck(keeper: &Process) -> Option<Failure> {
    let user = |pid: u32| fs::metadata(format!("/proc/{pid}")).ok().map(|it| it.uid());
    let Some(keepers_user) = user(keeper.pid).filter(|_| keeper.lives()) else {
        return Some(Failure::new(
            STILL_HELD,
            "its keeper has gone, but the hold lasts; see anonlock dump",
        ));
    };
    let work = Work::whole_tree(keeper.pid).list().into_iter().map(|process| process.pid);
    let others =
        work.filter(|&pid| keepers_user != 0 && user(pid).is_some_and(|it| it != keepers_user));
    let others = Vec::from_iter(others);
    (!others.is_empty()).then(|| {
        let names = processes::named(&others);
        Failure::new(
            NO_PERMISSION,
            format!(
                "it may not signal another user's {names}, and keeps the lock until that has ended"
            ),
        )
    })
}

fn is_wrapper(process: &Process) -> bool {
    let words = || fs::read(format!("/proc/{}/cmdline", process.pid)).unwrap_or_default();
    process.name == b"anonlock" && words().split(|&byte| byte == 0).nth(1) == Some(b"run")
}

fn describe(holder: &MemberInfo) -> String {
    format!("pid {} ({})", holder.pid, holder.command)
}
