//! The progress bar, which only a terminal gets.

use std::io::{self, IsTerminal, Write};

use console::Term;
use indicatif::{HumanCount, ProgressBar, ProgressDrawTarget, ProgressFinish, ProgressStyle};

const STEPS: u64 = 1000;

/// Dropping it erases the bar.
pub struct Progress(ProgressBar);

impl Progress {
    pub fn new() -> Self {
        if !io::stderr().is_terminal() {
            return Self(ProgressBar::hidden());
        }
        // The bar is drawn from wherever the cursor is.
        let _ = io::stderr().write_all(b"\r");
        // The usual target would hide it when `TERM` is not set.
        let target = ProgressDrawTarget::term_like_with_hz(Box::new(Term::buffered_stderr()), 10);
        let bar = ProgressBar::with_draw_target(Some(STEPS), target);
        let style = ProgressStyle::with_template("[{bar:24}] {percent:>3}%  {msg}");
        let style = style.expect("a valid template").progress_chars("#-");
        Self(bar.with_style(style).with_finish(ProgressFinish::AndClear))
    }

    /// `done` is from 0 to 1.
    pub fn show(&self, done: f64, acquisitions: u64, kills: u64) {
        let mut message = format!("{} acquisitions", HumanCount(acquisitions));
        if kills > 0 {
            message += &format!(", {} kills", HumanCount(kills));
        }
        self.0.set_message(message);
        self.0.set_position((done * STEPS as f64) as u64);
    }
}
