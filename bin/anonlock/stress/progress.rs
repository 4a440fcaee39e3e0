//! The progress bar, which only a terminal gets.

use std::io::{self, IsTerminal, Write};
use std::time::{Duration, Instant};

use super::report::grouped;

const WIDTH: usize = 24;
const REDRAW: Duration = Duration::from_millis(100);

/// Dropping it erases the bar.
pub struct Progress {
    /// When to draw next. `None` if stderr is not a terminal.
    due: Option<Instant>,
}

impl Progress {
    pub fn new() -> Self {
        Self { due: io::stderr().is_terminal().then(Instant::now) }
    }

    /// `done` is from 0 to 1.
    pub fn show(&mut self, done: f64, acquisitions: u64, kills: u64) {
        if self.due.is_none_or(|due| Instant::now() < due) {
            return;
        }
        self.due = Some(Instant::now() + REDRAW);
        let percent = ((done * 100.0) as usize).min(100);
        let bar = "#".repeat(WIDTH * percent / 100);
        let mut line =
            format!("[{bar:-<WIDTH$}] {percent:3}%  {} acquisitions", grouped(acquisitions));
        if kills > 0 {
            line += &format!(", {} kills", grouped(kills));
        }
        draw(&line);
    }
}

impl Drop for Progress {
    fn drop(&mut self) {
        if self.due.is_some() {
            draw("");
        }
    }
}

fn draw(line: &str) {
    let _ = io::stderr().write_all(format!("\r{line}\x1b[K").as_bytes());
}
