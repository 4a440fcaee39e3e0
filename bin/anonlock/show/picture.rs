//! A lock as a picture. It stays about a screen long, however large the lock.

use std::collections::BTreeMap;
use std::ops::Range;

use anonlock::cli::{Wants, behind};
use anonlock::{MemberInfo, Snapshot, State, cli};

use super::text::{
    Cell, Style, age, count, heading, is_stopped_holder, plain, remove_columns, state_and_holder,
    table, user,
};
use crate::quoting::shown;
use crate::{processes, time};

const ROWS_PER_STATE: usize = 8;
const REGISTER_ROWS: usize = 13;
const MEMBER_COLUMNS: usize = 7;
/// WANTS and BEHIND.
const WAITERS_COLUMNS: Range<usize> = 3..5;

pub fn picture(lock: &Snapshot) -> String {
    let parts = [summary(lock), members(lock), registers(lock)];
    parts.into_iter().filter(|part| !part.is_empty()).collect::<Vec<String>>().join("\n")
}

fn summary(lock: &Snapshot) -> String {
    let ((style, word), holder) = state_and_holder(lock);
    let path = shown(&lock.path);
    let mut text = format!("{}: {}", Style::Bold.paint(&path), style.paint(&word));
    if let Some(holder) = holder.filter(|holder| holder.state == State::Holding) {
        text += &format!(" by pid {}", holder.pid);
    }
    if let Some(elapsed) = holder.and_then(|holder| holder.elapsed) {
        text += &format!(" for {}", time::format(elapsed));
    }
    if let waiting @ 1.. = count(lock, State::Waiting) {
        text += &format!(", {waiting} waiting");
    }
    if lock.members.iter().any(is_stopped_holder) {
        text += &format!(
            "\n{}",
            Style::Red
                .paint("a holder is stopped, and keeps the lock until it is continued or killed")
        );
    }
    if let Some(work) = processes::leftover_work(&lock.path, &lock.members) {
        text += &format!("\n{}", Style::Yellow.paint(&work));
    }
    for obstacle in &lock.obstacles {
        text += &format!("\n{}", Style::Yellow.paint(&obstacle.to_string()));
        if !obstacle.pids.is_empty() {
            text += &format!(": {}", processes::named(&obstacle.pids));
        }
    }
    if lock.owner_died {
        text += &format!("\n{}", Style::Red.paint("the last exclusive holder never finished"));
    }
    let (n, m) = (lock.contenders, lock.registers.len());
    text += &format!("\nalgorithm {}, contenders {n}, registers {m}", lock.algorithm);
    if lock.data_bytes > 0 {
        text += &format!(", data bytes {}", lock.data_bytes);
    }
    text + "\n"
}

fn members(lock: &Snapshot) -> String {
    if lock.members.is_empty() {
        return String::new();
    }
    let headings = ["MEMBER", "PID", "STATE", "WANTS", "BEHIND", "FOR", "USER", "COMMAND"];
    let mut rows: Vec<Vec<Cell>> = vec![headings.map(heading).into()];
    let mut first = 0;
    for group in lock.members.chunk_by(|one, other| one.state == other.state) {
        for (nth, member) in group.iter().enumerate().take(ROWS_PER_STATE) {
            let limit =
                cli::details(member).note.time_limit.filter(|_| member.state != State::Waiting);
            let limit = limit.map(|limit| format!(" of {}", time::format(limit)));
            rows.push(vec![
                plain(name(member.id)),
                plain(member.pid),
                (Style::of(member.state), state(member, nth + 1)),
                plain(Wants::of(member).map_or("-".to_owned(), |wants| wants.to_string())),
                plain(match behind(lock, first + nth)[..] {
                    [] => "-".to_owned(),
                    [one] => name(one),
                    [one, ref others @ ..] => format!("{} +{}", name(one), others.len()),
                }),
                plain(age(member) + &limit.unwrap_or_default()),
                plain(user(member)),
                plain(&member.command),
            ]);
            if !member.carriers.is_empty() {
                let carriers = format!("carried by {}", processes::named(&member.carriers));
                rows.push(vec![plain(""), plain(carriers)]);
            }
        }
        if let more @ 1.. = group.len().saturating_sub(ROWS_PER_STATE) {
            rows.push(vec![(Style::Faint, format!("... and {more} more {}", group[0].state))]);
        }
        first += group.len();
    }
    if count(lock, State::Waiting) == 0 {
        remove_columns(&mut rows, WAITERS_COLUMNS);
    }
    table(&rows)
}

fn state(member: &MemberInfo, turn: usize) -> String {
    let details = cli::details(member);
    let slots = Vec::from_iter(details.slots.iter().map(usize::to_string));
    let state = match (member.state, &*slots) {
        (State::Waiting, _) => format!("waiting, turn {turn}"),
        (state, []) => state.to_string(),
        (state, [slot]) => format!("{state}, slot {slot}"),
        (state, slots) => format!("{state}, slots {}", slots.join(",")),
    };
    let marks = [
        details.urgent.then_some(", urgent"),
        member.stopped.then_some(", stopped"),
        details.note.being_ended.then_some(", being ended"),
    ];
    marks.into_iter().flatten().fold(state, |state, mark| state + mark)
}

/// Table 1 of the paper: a row for each register, and in it each member's own name for it.
fn registers(lock: &Snapshot) -> String {
    let columns = &lock.members[..lock.members.len().min(MEMBER_COLUMNS)];
    let mut rows = vec![vec![heading("REGISTER"), heading("OWNER")]];
    rows[0].extend(columns.iter().map(|member| heading(format!("TO {}", name(member.id)))));
    for (physical, &owner) in lock.registers.iter().enumerate().take(REGISTER_ROWS) {
        let own_name = |member: &MemberInfo| -> Cell {
            let local = member.permutation.iter().position(|&to| to == physical);
            let owns = owner == Some(member.id);
            let style = if owns { Style::of(member.state) } else { Style::Plain };
            (style, local.map_or("?".to_owned(), |local| format!("R[{local}]")))
        };
        let mut row =
            vec![plain(format!("R[{physical}]")), plain(owner.map_or("-".to_owned(), name))];
        row.extend(columns.iter().map(own_name));
        rows.push(row);
    }
    if let more @ 1.. = lock.registers.len().saturating_sub(REGISTER_ROWS) {
        rows.push(vec![(Style::Faint, format!("... and {more} more; in all, {}", shares(lock)))]);
    }
    table(&rows)
}

/// Who owns how many registers.
fn shares(lock: &Snapshot) -> String {
    let mut shares = BTreeMap::new();
    lock.registers.iter().for_each(|&owner| *shares.entry(owner).or_default() += 1);
    let share = |(owner, count): (Option<usize>, usize)| {
        format!("{} owns {count}", owner.map_or("nobody".to_owned(), name))
    };
    shares.into_iter().rev().map(share).collect::<Vec<String>>().join(", ")
}

fn name(id: usize) -> String {
    format!("#{id}")
}
