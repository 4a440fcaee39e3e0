//! `anonlock stop`: end the jobs that hold a lock, as their time limit would.
//!
//! Each job's keeper does that, when we ask it. A job that has not begun has no keeper yet, and its
//! wrapper gives up instead.

mod find;

use std::collections::BTreeSet;
use std::fs;
use std::os::unix::fs::MetadataExt;
use std::time::{Duration, Instant};

use anonlock::cli::{Location, Outstanding, Process, inspect};
use anonlock::{ErrorKind, MemberInfo, State};
use clap::{ArgMatches, Command};
use nix::errno::Errno;

use crate::acquire::reasons;
use crate::arguments::{self, flag, number, option};
use crate::failure::{Exit, Failure, NO_PERMISSION};
use crate::processes::{self, SendSignal, Work};
use crate::quoting::shown;
use crate::run::DEFAULT_KILL_AFTER;
use crate::stderr::say;
use crate::{lookup, output, signals, stop_request, time};
use find::{Processes, Supervisors};

/// The status if something that holds the lock was left alone.
const STILL_HELD: u8 = 1;
const POLL: Duration = Duration::from_millis(20);
/// How long we look for a keeper, and how long SIGKILL and a keeper's exit may take.
const GRACE: Duration = Duration::from_secs(1);

const AFTER_HELP: &str = "\
With neither --file nor --name, the lock is the one named \"default\".
Repeat them to end the jobs of several locks.
All the work of each job gets SIGTERM, and later SIGKILL. Daemons are spared,
and so are waiting jobs, unless --pid names one.
The exit status is 0 once the holds have ended, or if there were none; 1 if a holder
is not a job, and was left alone; and 77 if you may not signal the job.

Examples:
  anonlock stop --name backup
  anonlock stop --name gpu --pid 4242 --kill-after 1m";

pub fn definition() -> Command {
    Command::new("stop").about("End the jobs that hold the lock").defer(|command| {
        let pid = option("pid", "PID", "Only the job, running or waiting, that has this process");
        let kill_after =
            option("kill-after", "DURATION", "The time from SIGTERM to SIGKILL [default: 10s]");
        command
            .after_help(AFTER_HELP)
            .arg(pid.value_parser(number(1..=u32::MAX)))
            .arg(kill_after.value_parser(time::parse))
            .arg(flag("dry-run", "Only say what would be ended"))
            .args(arguments::locks())
    })
}

const FORBIDDEN: &str = "you may not signal it; run this as its user, or as root";

/// One lock, and those of its jobs that we have yet to see end.
struct Lock {
    path: String,
    turns: Outstanding,
    jobs: Vec<Job>,
}

struct Job {
    member: MemberInfo,
    /// The process that has our request.
    asked: Option<Process>,
}

enum Progress {
    Pending,
    Stopped,
    /// It has ended by itself, or we have asked it as the holder of another lock.
    NothingToDo,
}

struct Stop {
    kill_after: Duration,
    dry_run: bool,
    start: Instant,
    /// By pid.
    asked: BTreeSet<u32>,
    status: u8,
}

pub fn main(matches: &ArgMatches) -> Exit {
    let mut stop = Stop {
        kill_after: matches.get_one("kill-after").copied().unwrap_or(DEFAULT_KILL_AFTER),
        dry_run: matches.get_flag("dry-run"),
        start: Instant::now(),
        asked: BTreeSet::new(),
        status: 0,
    };
    let (pid, mut processes) = (matches.get_one("pid").copied(), Processes::default());
    let mut locks = stop.choose(&lookup::locations(matches)?, pid, &processes)?;
    stop.start = Instant::now();
    let mut stopped: Vec<Job> = Vec::new();
    while !locks.is_empty() {
        locks.iter_mut().for_each(|lock| stopped.extend(stop.advance(lock, &processes)));
        locks.retain(|lock| !lock.jobs.is_empty());
        processes = Processes::default();
        std::thread::sleep(if locks.is_empty() { Duration::ZERO } else { POLL });
    }
    // A keeper may still be releasing further slots or locks.
    let released = Instant::now();
    for process in stopped.iter().flat_map(|job| &job.asked).filter(|_| !stop.dry_run) {
        while process.lives() && released.elapsed() < GRACE {
            std::thread::sleep(POLL / 10);
        }
    }
    let verb = if stop.dry_run { "would stop" } else { "stopped" };
    let lines = stopped.iter().map(|job| format!("{verb} {}\n", describe(&job.member)));
    output::print(String::from_iter(lines))?;
    Ok(stop.status)
}

impl Stop {
    /// The jobs to end. It names whatever else keeps a lock busy.
    fn choose(
        &mut self,
        locations: &[Location],
        pid: Option<u32>,
        processes: &Processes,
    ) -> Result<Vec<Lock>, Failure> {
        // The turns are noted first, so that the next job is never taken for one of these.
        let noted = Result::<Vec<_>, _>::from_iter(locations.iter().cloned().map(Outstanding::of))?;
        let mut locks: Vec<Lock> = Vec::new();
        for (location, turns) in locations.iter().zip(noted) {
            let path = shown(&location.path);
            let (mut members, obstacles, nothing) = match inspect(location, &processes.scan) {
                Err(error) if error.kind() == ErrorKind::InUse => {
                    self.status =
                        Failure::new(STILL_HELD, reasons::in_use(&error, location)).report();
                    continue;
                }
                Err(error) if error.errno() == libc::ENOENT => {
                    (Vec::new(), Vec::new(), "there is no such lock")
                }
                lock => lock.map(|lock| (lock.members, lock.obstacles, "the lock is free"))?,
            };
            members.retain(|member| match member.state {
                State::Waiting => pid.is_some(),
                state => matches!(state, State::Holding | State::Sharing),
            });
            if members.is_empty() && obstacles.is_empty() {
                self.report(&path, 0, &format!("{nothing}, so nothing was stopped"));
                lookup::mention_namesakes(location, |_| true);
                continue;
            } else if let Some(pid) = pid {
                processes.select(&turns, &mut members, pid);
                if members.iter().filter(|it| turns.has_supervisor(it.id)).count() > 1 {
                    let message = "means several jobs, in different PID namespaces; give the pid that ps shows here for the job's command";
                    return Err(Failure::new(STILL_HELD, format!("{path}: pid {pid} {message}")));
                }
            } else {
                for obstacle in obstacles.iter().map(reasons::describe) {
                    self.report(&path, STILL_HELD, &format!("left alone: {obstacle}"));
                }
            }
            let jobs = members.into_iter().map(|member| Job { member, asked: None }).collect();
            locks.push(Lock { path, turns, jobs });
        }
        if let Some(pid) = pid.filter(|_| locks.iter().all(|lock| lock.jobs.is_empty())) {
            let (status, why) = match signals::send(pid, 0, None) {
                Err(Errno::EPERM) => (NO_PERMISSION, FORBIDDEN),
                _ => (STILL_HELD, "it belongs to no holder or waiter; see anonlock dump"),
            };
            locks.iter().for_each(|it| self.report(&it.path, status, &format!("pid {pid}: {why}")));
        }
        if let Some(pid) = pid.filter(|&pid| locks.is_empty() && Process::living(pid).is_some()) {
            let message = format!(
                "pid {pid} still runs; give its lock with --name or -f, as anonlock list shows it"
            );
            return Err(Failure::new(STILL_HELD, message));
        }
        Ok(locks)
    }

    /// One look at the lock: asks the jobs that have yet to be asked, and returns those that have stopped.
    fn advance(&mut self, lock: &mut Lock, processes: &Processes) -> Vec<Job> {
        // A wrapper may have started its keeper just as we asked it, so that one is looked for too.
        let unsure =
            lock.jobs.iter().filter(|job| !job.asked.as_ref().is_some_and(Process::is_keeper));
        let wanted = unsure.map(|job| job.member.id).filter(|&id| lock.turns.has_supervisor(id));
        let supervisors = processes.supervisors(&lock.turns, wanted.collect());
        // Only now: a later job may have the same number, and so the same kernel lock.
        lock.turns.look_again();
        let mut stopped: Vec<Job> = Vec::new();
        for mut job in std::mem::take(&mut lock.jobs) {
            // A probe takes longer the more members there are, and one job that lasts is enough.
            if !lock.jobs.is_empty() && job.asked.as_ref().is_some_and(Process::is_keeper) {
                lock.jobs.push(job);
                continue;
            }
            match self.step(&mut job, &lock.turns, &supervisors) {
                Ok(Progress::Pending) => lock.jobs.push(job),
                Ok(Progress::Stopped) => stopped.push(job),
                Ok(Progress::NothingToDo) => {}
                Err(Failure { status, message }) => {
                    self.report(
                        &lock.path,
                        status,
                        &format!("{} {message}", describe(&job.member)),
                    );
                }
            }
        }
        stopped
    }

    fn step(
        &mut self,
        job: &mut Job,
        turns: &Outstanding,
        all: &Supervisors,
    ) -> Result<Progress, Failure> {
        let MemberInfo { id, pid, .. } = job.member;
        let (waited, may_signal) = (self.start.elapsed(), || signals::send(pid, 0, None));
        let new =
            all.found.get(&id).filter(|it| job.asked.as_ref().is_none_or(|old| old.pid != it.pid));
        match (new, &job.asked) {
            (_, Some(_)) if !turns.lasts(id) => Ok(Progress::Stopped),
            (_, None) if !turns.lasts(id) => Ok(Progress::NothingToDo),
            (Some(process), _) => self.ask(job, process),
            (_, Some(it)) if it.is_keeper() && waited > self.kill_after.saturating_add(GRACE) => {
                why_stuck(it).map_or(Ok(Progress::Pending), Err)
            }
            (_, Some(it)) if it.is_keeper() => Ok(Progress::Pending),
            _ if !turns.has_supervisor(id) => {
                Err(left_alone(STILL_HELD, "it is a block, a program or a -F job; end it yourself"))
            }
            (_, Some(wrapper)) if wrapper.lives() => Ok(Progress::Pending),
            _ if may_signal() == Err(Errno::EPERM)
                || all.some_are_hidden && may_signal().is_err() =>
            {
                Err(left_alone(NO_PERMISSION, FORBIDDEN))
            }
            _ if waited < GRACE => Ok(Progress::Pending),
            _ => Err(left_alone(
                STILL_HELD,
                "it is a block, or its keeper was killed or is out of sight; end its processes yourself",
            )),
        }
    }

    fn ask(&mut self, job: &mut Job, process: &Process) -> Result<Progress, Failure> {
        if !self.asked.insert(process.pid) {
            return Ok(Progress::NothingToDo);
        }
        let sent = match self.dry_run {
            true => process.signal(0),
            false => stop_request::send(process, self.kill_after),
        };
        match sent {
            Ok(()) => job.asked = Some(process.clone()),
            Err(Errno::ESRCH) => return Ok(Progress::Pending),
            Err(Errno::EAGAIN) => {
                let why = "its limit on pending signals (ulimit -i) lets no request through; end it with kill";
                return Err(left_alone(STILL_HELD, why));
            }
            Err(_) => return Err(left_alone(NO_PERMISSION, FORBIDDEN)),
        }
        Ok(if self.dry_run { Progress::Stopped } else { Progress::Pending })
    }

    fn report(&mut self, path: &str, status: u8, message: &str) {
        say(format!("{path}: {message}"));
        self.status = self.status.max(status);
    }
}

fn left_alone(status: u8, why: &str) -> Failure {
    Failure::new(status, format!("was left alone: {why}"))
}

/// For a hold that has outlasted SIGKILL. A process may just be slow to die, and then this is `None`.
fn why_stuck(keeper: &Process) -> Option<Failure> {
    let user = |pid: u32| fs::metadata(format!("/proc/{pid}")).ok().map(|it| it.uid());
    let Some(keepers_user) = user(keeper.pid).filter(|_| keeper.lives()) else {
        return Some(Failure::new(
            STILL_HELD,
            "has lost its keeper, but the hold lasts; see anonlock dump",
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
                "may not signal another user's {names}, and keeps the lock until that has ended"
            ),
        )
    })
}

fn describe(holder: &MemberInfo) -> String {
    format!("pid {} ({})", holder.pid, holder.command)
}
