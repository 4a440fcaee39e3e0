//! Why a job waits, and for whom. Each text starts with the lock's path.

use std::time::Duration;

use anonlock::cli::{self, Block, FileUsers, Job, Location, ProcessScan, Wants, details, holders};
use anonlock::{Error, MemberInfo, Obstacle, ObstacleKind, Snapshot, State};

use super::lock_args::LockArgs;
use crate::quoting::shown;
use crate::{processes, time};

/// We could not win the lock.
pub fn busy(location: &Location, job: &Job, args: &LockArgs) -> String {
    let lock = job.inspect().ok();
    let mut parts = lock.as_ref().map_or(Vec::new(), |(lock, us)| in_the_way(lock, *us, args));
    if let Some((descriptor, _)) = Block::inherited(location) {
        parts.push(format!("this process has inherited that hold, on descriptor {descriptor}"));
    }
    parts.extend(lock.iter().flat_map(|(lock, _)| &lock.obstacles).map(describe));
    if parts.is_empty() {
        parts.push("others are ahead in the queue".to_owned());
    }
    format!("{}: {}", shown(&location.path), parts.join("; "))
}

/// The holders, if they keep us out, and the waiters whose turn comes before ours.
fn in_the_way(lock: &Snapshot, us: usize, args: &LockArgs) -> Vec<String> {
    let holders = Vec::from_iter(holders(lock));
    let sharers: usize = holders.iter().map(|holder| details(holder).slots.len().max(1)).sum();
    let kept_out = holders.iter().any(|holder| holder.state == State::Holding)
        || sharers >= args.queued_mode().sharers_to_block();
    // Once we have left the queue, we come after every waiter in this list.
    let ahead = lock.members.iter().take_while(|member| member.id != us);
    let ahead = ahead.filter(|it| !it.stopped && (details(it).urgent || !args.urgent));
    let ahead = Vec::from_iter(ahead.filter_map(|member| Some((member, Wants::of(member)?))));
    let mut parts = if kept_out { held_by(&holders) } else { Vec::new() };
    parts.extend(processes::leftover_work(&lock.path, holders).filter(|_| kept_out));
    if let Some((MemberInfo { pid, command, .. }, wants)) = ahead.first() {
        let hold = if matches!(wants, Wants::Slots { .. }) { "" } else { " access" };
        let others = and_more(", and behind", ahead.len());
        parts.push(format!("behind pid {pid} ({command}), which wants {wants}{hold}{others}"));
    }
    parts
}

/// We have won it, but could not take our `flock`.
pub fn flock(location: &Location) -> String {
    let obstacles = cli::inspect(location, &ProcessScan::default())
        .map(|lock| lock.obstacles)
        .unwrap_or_default();
    let flock = obstacles.into_iter().find(|it| it.kind == ObstacleKind::Flock);
    let reason = flock.map_or("another program has a flock on it".to_owned(), |it| describe(&it));
    format!("{}: {reason}", shown(&location.path))
}

/// We could not attach. The file may no longer say who its users are, so this asks `/proc`.
pub fn in_use(error: &Error, location: &Location) -> String {
    with_pids(error.to_string(), &FileUsers::of(location).pids())
}

fn held_by(holders: &[&MemberInfo]) -> Vec<String> {
    let Some(MemberInfo { pid, command, elapsed, .. }) = holders.first() else { return Vec::new() };
    let since = |elapsed: Duration| {
        format!(" since {} ({} ago)", time::of_day(elapsed), time::format(elapsed))
    };
    let since = elapsed.map(since).unwrap_or_default();
    let others = and_more(", and by", holders.len());
    let mut parts = vec![format!("held by pid {pid} ({command}){since}{others}")];
    let mut carriers: Vec<u32> = holders.iter().flat_map(|it| it.carriers.clone()).collect();
    carriers.sort_unstable();
    carriers.dedup();
    if !carriers.is_empty() {
        parts.push(format!("carried by {}", processes::named(&carriers)));
    }
    parts.extend(holders.iter().find(|holder| holder.stopped).map(|MemberInfo { pid, .. }| {
        format!("holder {pid} is stopped, and keeps the lock until it is continued or killed")
    }));
    parts
}

/// For a list of which only the first was named.
fn and_more(and: &str, all: usize) -> String {
    if all > 1 { format!("{and} {} more", all - 1) } else { String::new() }
}

pub fn describe(obstacle: &Obstacle) -> String {
    with_pids(obstacle.to_string(), &obstacle.pids)
}

fn with_pids(text: String, pids: &[u32]) -> String {
    if pids.is_empty() { text } else { format!("{text}: {}", processes::named(pids)) }
}
