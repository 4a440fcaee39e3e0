//! Taking turns among rivals, and printing what came out as Markdown.

use std::fmt;

/// Measures each rival once a round, starting with a different one each time, so that a change in
/// the machine's speed falls on all alike. Returns each rival's results.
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

/// Whether to measure the row with these first cells. The variable `ROW` chooses those that contain it.
pub fn is_chosen(cells: &str) -> bool {
    std::env::var("ROW").ok().is_none_or(|text| cells.contains(&text))
}

fn sorted(values: impl Iterator<Item = f64>) -> Vec<f64> {
    let mut values: Vec<f64> = values.collect();
    values.sort_by(f64::total_cmp);
    values
}

pub fn median<T>(results: &[T], figure: impl Fn(&T) -> f64) -> f64 {
    sorted(results.iter().map(figure))[results.len() / 2]
}

/// With three significant digits.
pub fn number(value: f64) -> String {
    let digits = if value > 0.0 { (2.0 - value.log10().floor()).clamp(0.0, 4.0) } else { 0.0 };
    format!("{value:.*}", digits as usize)
}

/// The median of the rounds' ratios, with the least and the most. Empty if the peer's figure is 0.
pub fn ratio<T>(ours: &[T], theirs: &[T], figure: impl Fn(&T) -> f64) -> String {
    let ratios = sorted(ours.iter().zip(theirs).map(|(our, their)| figure(our) / figure(their)));
    let [least, median, most] = [0, ratios.len() / 2, ratios.len() - 1].map(|at| ratios[at]);
    let digits = if median < 10.0 { 2 } else { 0 };
    match ratios.len() {
        _ if !most.is_finite() || !least.is_finite() => String::new(),
        1 => format!("{median:.digits$}×"),
        _ => format!("{median:.digits$}× ({least:.digits$}–{most:.digits$})"),
    }
}

/// The cells for two rivals: each one's median, and the first's ratio to the second.
pub fn comparison<T>(results: &[Vec<T>], figure: impl Fn(&T) -> f64) -> String {
    let [ours, theirs] = [0, 1].map(|rival| number(median(&results[rival], &figure)));
    format!("{ours} | {theirs} | {}", ratio(&results[0], &results[1], &figure))
}

/// Prints a row that is `what` and a [`comparison`].
pub fn compare<T>(what: &str, results: &[Vec<T>], figure: impl Fn(&T) -> f64) {
    row(&[&what, &comparison(results, figure)]);
}

/// `heading` is the table's heading in `docs/performance.md`.
pub fn table(heading: &str, columns: &[&str]) {
    println!("\n### {heading}\n\n| {} |\n|{}", columns.join(" | "), "---|".repeat(columns.len()));
}

pub fn row(cells: &[&dyn fmt::Display]) {
    println!("| {} |", cells.iter().map(ToString::to_string).collect::<Vec<String>>().join(" | "));
}
