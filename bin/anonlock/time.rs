//! Durations and times, as people type and read them.

use std::time::{Duration, SystemTime, UNIX_EPOCH};

use fundu::TimeUnit::{
    Day, Hour, MicroSecond, MilliSecond, Minute, Month, NanoSecond, Second, Week, Year,
};
use fundu::{ConfigBuilder, Multiplier, Parser, TimeUnit, TimeUnitsLike};

use crate::quoting::shown;

/// A duration as `sleep` and `timeout` spell it, or as systemd does. One that is too long to count
/// is `Duration::MAX`, like `infinity`.
pub fn parse(text: &str) -> Result<Duration, String> {
    let duration =
        read(text).ok_or("expected a duration such as 1.5, 200ms, 30s, 5min, 1m30s, 2h or 1d")?;
    // To systemd `M` is months. It is clearly minutes only where they belong, as in 1H30M or 1M30S.
    let units =
        Vec::from_iter(text.split(|it: char| !it.is_alphabetic()).filter(|it| !it.is_empty()));
    let is_minutes = |at: usize| {
        units[..at].last().is_some_and(|unit| unit.starts_with(['D', 'H']))
            || units.get(at + 1).is_some_and(|unit| unit.starts_with('S'))
    };
    if (0..units.len()).any(|at| units[at] == "M" && !is_minutes(at)) {
        let with = |unit: &str| shown(text.trim().replace('M', unit));
        return Err(format!(
            "M could be minutes or months; write {} or {}",
            with("m"),
            with("months")
        ));
    }
    Ok(duration)
}

/// Like [`parse`], but every `M` is minutes.
pub fn read(text: &str) -> Option<Duration> {
    let text = text.trim().to_ascii_lowercase();
    // fundu would add up the numbers in `1 000` and `1.2.3`.
    let mut numbers = text.split(char::is_alphabetic).map(str::trim).filter(|it| !it.is_empty());
    numbers.try_for_each(|number| number.parse::<f64>().ok().map(drop))?;
    let config = ConfigBuilder::new().allow_time_unit_delimiter().parse_multiple(None).build();
    Parser::with_config(config).parse(&text, &Units, None, None).ok()?.try_into().ok()
}

struct Units;

impl TimeUnitsLike for Units {
    fn is_empty(&self) -> bool {
        false
    }

    fn get(&self, name: &str) -> Option<(TimeUnit, Multiplier)> {
        let unit = match name {
            "ns" | "nsec" | "nanos" => NanoSecond,
            // The micro sign, and the Greek letter.
            "us" | "usec" | "\u{b5}s" | "\u{3bc}s" => MicroSecond,
            "ms" | "msec" | "millis" => MilliSecond,
            "s" | "sec" | "secs" | "second" | "seconds" => Second,
            "m" | "min" | "mins" | "minute" | "minutes" => Minute,
            "h" | "hr" | "hrs" | "hour" | "hours" => Hour,
            "d" | "day" | "days" => Day,
            "w" | "wk" | "wks" | "week" | "weeks" => Week,
            "month" | "months" => Month,
            "y" | "yr" | "yrs" | "year" | "years" => Year,
            _ => return None,
        };
        Some((unit, Multiplier::default()))
    }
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
