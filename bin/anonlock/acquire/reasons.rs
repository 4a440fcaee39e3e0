//! Why a job waits, and for whom. Each text starts with the lock's path.

use std::time::Duration;

use anonlock::cli::{Block, FileUsers, Location};
use anonlock::{Error, MemberInfo, Obstacle, ObstacleKind};

use crate::quoting::shown;
use crate::{processes, time};

/// We could not win the lock.
pub fn busy(location: &Location, holders: &[MemberInfo]) -> String {
    let mut parts: Vec<String> = held_by(holders);
    if let Ok(Some((descriptor, _))) = Block::inherited(location) {
        parts.push(format!("this process has inherited that hold, on descriptor {descriptor}"));
    }
    parts.extend(obstacles(location).iter().map(describe));
    if parts.is_empty() {
        parts.push("others are ahead in the queue".to_owned());
    }
    format!("{}: {}", shown(&location.path), parts.join("; "))
}

/// We have won it, but could not take a shared `flock`.
pub fn flock(location: &Location) -> String {
    let flock = obstacles(location).into_iter().find(|it| it.kind == ObstacleKind::Flock);
    let reason = flock.map_or("it had an exclusive flock on it".to_owned(), |it| describe(&it));
    format!("{}: {reason}", shown(&location.path))
}

/// We could not attach. The file may no longer say who its users are, so this asks `/proc`.
pub fn in_use(error: &Error, location: &Location) -> String {
    with_pids(error.to_string(), &FileUsers::of(location).pids())
}

fn held_by(holders: &[MemberInfo]) -> Vec<String> {
    let Some(MemberInfo { pid, command, elapsed, .. }) = holders.first() else { return Vec::new() };
    let since = |elapsed: Duration| {
        format!(" since {} ({} ago)", time::of_day(elapsed), time::format(elapsed))
    };
    let since = elapsed.map(since).unwrap_or_default();
    let others = match holders.len() {
        1 => String::new(),
        all => format!(", and by {} more", all - 1),
    };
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

fn obstacles(location: &Location) -> Vec<Obstacle> {
    anonlock::inspect(&location.path).map(|lock| lock.obstacles).unwrap_or_default()
}

pub fn describe(obstacle: &Obstacle) -> String {
    with_pids(obstacle.to_string(), &obstacle.pids)
}

fn with_pids(text: String, pids: &[u32]) -> String {
    if pids.is_empty() { text } else { format!("{text}: {}", processes::named(pids)) }
}
