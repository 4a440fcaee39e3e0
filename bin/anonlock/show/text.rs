//! Colours and tables.

use std::io::{self, IsTerminal};
use std::ops::Range;
use std::sync::LazyLock;

use anonlock::{MemberInfo, Snapshot, State};

use crate::{time, users};

static COLOURED: LazyLock<bool> = LazyLock::new(|| {
    io::stdout().is_terminal()
        && std::env::var_os("NO_COLOR").is_none_or(|value| value.is_empty())
        && std::env::var_os("TERM").is_none_or(|term| term != "dumb")
});

/// The numbers are a terminal's.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Style {
    Plain = 0,
    Bold = 1,
    Faint = 2,
    Red = 31,
    Green = 32,
    Yellow = 33,
    Magenta = 35,
    Cyan = 36,
}

impl Style {
    pub fn of(state: State) -> Self {
        match state {
            State::Holding => Self::Magenta,
            State::Sharing => Self::Cyan,
            State::Waiting => Self::Yellow,
            State::Dead => Self::Red,
            _ => Self::Faint,
        }
    }

    pub fn paint(self, text: &str) -> String {
        if *COLOURED && self != Self::Plain {
            format!("\x1b[{}m{text}\x1b[0m", self as u8)
        } else {
            text.to_owned()
        }
    }
}

pub type Cell = (Style, String);

pub fn plain(text: impl ToString) -> Cell {
    (Style::Plain, text.to_string())
}

pub fn heading(text: impl ToString) -> Cell {
    (Style::Bold, text.to_string())
}

/// Lines up the cells. The last of a row may have any width.
pub fn table(rows: &[Vec<Cell>]) -> String {
    let width = |cell: &Cell| console::measure_text_width(&cell.1);
    let mut widths: Vec<usize> = vec![0; rows.iter().map(Vec::len).max().unwrap_or(0)];
    for (column, cell) in rows.iter().flat_map(|row| row[..row.len() - 1].iter().enumerate()) {
        widths[column] = widths[column].max(width(cell));
    }
    let line = |row: &Vec<Cell>| {
        let padded = |(cell, &column): (&Cell, &usize)| {
            cell.0.paint(&cell.1) + &" ".repeat(column.saturating_sub(width(cell)) + 2)
        };
        row.iter().zip(&widths).map(padded).collect::<String>().trim_end().to_owned() + "\n"
    };
    rows.iter().map(line).collect()
}

/// It leaves the short rows, which have only a remark.
pub fn remove_columns(rows: &mut [Vec<Cell>], columns: Range<usize>) {
    let full = rows.iter_mut().filter(|row| row.len() > columns.end);
    full.for_each(|row| drop(row.drain(columns.clone())));
}

pub fn age(member: &MemberInfo) -> String {
    member.elapsed.map_or("-".to_owned(), time::format)
}

pub fn user(member: &MemberInfo) -> String {
    anonlock::cli::user_of(member).map_or_else(|| "-".to_owned(), users::name)
}

pub fn count(lock: &Snapshot, state: State) -> usize {
    lock.members.iter().filter(|member| member.state == state).count()
}

/// The state of the lock in a word or three, and the holder, or the sharer that came first.
pub fn state_and_holder(lock: &Snapshot) -> (Cell, Option<&MemberInfo>) {
    let members = |state: State| lock.members.iter().filter(move |member| member.state == state);
    if let Some(holder) = members(State::Holding).next() {
        ((Style::of(State::Holding), "held".to_owned()), Some(holder))
    } else if let Some(oldest) = members(State::Sharing).max_by_key(|sharer| sharer.elapsed) {
        let sharers = count(lock, State::Sharing);
        ((Style::of(State::Sharing), format!("shared by {sharers}")), Some(oldest))
    } else if !lock.obstacles.is_empty() {
        ((Style::Yellow, "blocked".to_owned()), None)
    } else {
        ((Style::Green, "free".to_owned()), None)
    }
}

pub fn is_stopped_holder(member: &MemberInfo) -> bool {
    member.stopped && matches!(member.state, State::Holding | State::Sharing)
}
