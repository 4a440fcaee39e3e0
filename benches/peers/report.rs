//! Taking turns among rivals, and printing what came out as Markdown.

use std::fmt;

/// Measures each rival once a round, starting with a different one each time, so that a change in
/// the machine's mood falls on all alike. Returns each rival's results.
pub fn interleave<R, T>(
    rivals: &[R],
    rounds: usize,
    mut measure: impl FnMut(&R) -> T,
) -> Vec<Vec<T>> {
    let mut results: Vec<Vec<T>> = rivals.iter().map(|_| Vec::new()).collect();
    for round in 0..rounds {
        for index in (0..rivals.len()).map(|turn| (round + turn) % rivals.len()) {
            results[index].push(measure(&rivals[index]));
        }
    }
    results
}

/// Prints as `median (least–most)`.
#[derive(Clone, Copy)]
pub struct Spread {
    pub median: f64,
    least: f64,
    most: f64,
}

impl Spread {
    pub fn of<T>(results: &[T], figure: impl Fn(&T) -> f64) -> Self {
        let mut values: Vec<f64> = results.iter().map(figure).collect();
        values.sort_by(f64::total_cmp);
        Self { median: values[values.len() / 2], least: values[0], most: values[values.len() - 1] }
    }

    pub fn ratio(self, peer: Self) -> String {
        format!("{:.2}×", self.median / peer.median)
    }
}

impl fmt::Display for Spread {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        // Three significant digits.
        let digits = (2.0 - self.median.log10().floor()).clamp(0.0, 4.0) as usize;
        write!(f, "{:.digits$} ({:.digits$}–{:.digits$})", self.median, self.least, self.most)
    }
}

pub fn table(title: &str, columns: &[&str]) {
    println!("\n{title}\n\n| {} |\n|{}", columns.join(" | "), "---|".repeat(columns.len()));
}

pub fn row(cells: &[&dyn fmt::Display]) {
    println!("| {} |", cells.iter().map(ToString::to_string).collect::<Vec<String>>().join(" | "));
}
