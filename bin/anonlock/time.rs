//! Durations and times, as people type and read them.

use std::time::{Duration, SystemTime, UNIX_EPOCH};

use crate::quoting::shown;
use crate::stderr::say;

/// A duration as `sleep` and `timeout` spell it, or as systemd does. It warns of an `M` that is months.
pub fn parse(text: &str) -> Result<Duration, &'static str> {
    let duration =
        read(text).ok_or("expected a duration such as 1.5, 200ms, 30s, 5min, 1m30s, 2h or 1d")?;
    if lower_case_units(text).contains('M') {
        let text = shown(text.trim());
        let with = |unit: &str| {
            String::from_iter(runs(&text).map(|run| if run == "M" { unit } else { run }))
        };
        say(format!(
            "the M of {text} is months; write {} for minutes, or {} to mean that",
            with("m"),
            with("months")
        ));
    }
    Ok(duration)
}

/// Like [`parse`], but without the warning.
pub fn read(text: &str) -> Option<Duration> {
    let text = &lower_case_units(text.trim());
    one_number(text).or_else(|| humantime::parse_duration(text).ok())
}

/// `M` is minutes beside hours, seconds or days in upper case. Otherwise it is months, and stays.
fn lower_case_units(text: &str) -> String {
    let is_minutes = runs(text).any(|run| run.starts_with(['H', 'S', 'D']));
    let lower = |run: &str| {
        if run == "M" && !is_minutes { run.to_owned() } else { run.to_ascii_lowercase() }
    };
    runs(text).map(lower).collect()
}

/// The units, and what lies between them.
fn runs(text: &str) -> impl Iterator<Item = &str> {
    let runs = text.as_bytes().chunk_by(|a, b| a.is_ascii_alphabetic() == b.is_ascii_alphabetic());
    runs.flat_map(std::str::from_utf8)
}

/// What humantime lacks: a bare number, `.5`, an exponent and `infinity`.
fn one_number(text: &str) -> Option<Duration> {
    const UNITS: [(&str, f64); 6] =
        [("ms", 0.001), ("s", 1.0), ("m", 60.0), ("h", 3600.0), ("d", 86_400.0), ("", 1.0)];
    let seconds = UNITS.iter().find_map(|(suffix, unit)| {
        let number: f64 = text.strip_suffix(suffix)?.parse().ok()?;
        Some(number * unit)
    })?;
    (!seconds.is_nan() && seconds.is_sign_positive())
        .then(|| Duration::try_from_secs_f64(seconds).unwrap_or(Duration::MAX))
}

/// Short, and no more exact than a person needs: `15ms`, `3.2s`, `4m07s`, `2h05m`, `3d04h`.
pub fn format(duration: Duration) -> String {
    match duration.as_secs() {
        0 => format!("{}ms", duration.as_millis()),
        seconds @ ..60 => format!("{seconds}.{}s", duration.subsec_millis() / 100),
        seconds @ ..3600 => format!("{}m{:02}s", seconds / 60, seconds % 60),
        seconds @ ..86_400 => format!("{}h{:02}m", seconds / 3600, seconds / 60 % 60),
        seconds => format!("{}d{:02}h", seconds / 86_400, seconds / 3600 % 24),
    }
}

/// The local time, as `HH:MM:SS`, of the moment that was `ago` before now.
pub fn of_day(ago: Duration) -> String {
    let now = SystemTime::now().duration_since(UNIX_EPOCH).unwrap_or_default();
    let then = now.saturating_sub(ago).as_secs() as i64;
    // SAFETY: zeros are a valid `tm`, and both pointers are to our own variables.
    let local: libc::tm = unsafe {
        let mut local: libc::tm = std::mem::zeroed();
        libc::localtime_r(&then, &mut local);
        local
    };
    format!("{:02}:{:02}:{:02}", local.tm_hour, local.tm_min, local.tm_sec)
}
