//! The command line of `anonlock stress`.

use std::time::Duration;

use anonlock::cli::{MAX_MEMBERS, Mode};
use anonlock::{Options, Order};
use clap::{Arg, ArgMatches, Command};

use crate::arguments::{self, flag, number, option};
use crate::time;

const AFTER_HELP: &str = "\
With neither --file nor --name, the lock is a temporary file.
The exit status is 1 after a violation, a stall or a worker's crash.
Use --kill-every on a lock that nothing else uses: it would take the notices of deaths.

Examples:
  anonlock stress --workers 128 --algorithm rw
  anonlock stress --kill-every 1ms --kills 5000
  anonlock stress --readers --slots 3 --tries --order mixed
  anonlock stress --no-lock";

pub fn definition() -> Command {
    Command::new("stress").about("Check the lock under many competing processes").defer(|command| {
        command
            .after_help(AFTER_HELP)
            .args(options())
            .args(arguments::locks())
            .args(arguments::shape())
    })
}

fn options() -> [Arg; 11] {
    let duration = |name: &'static str, help: &'static str| {
        option(name, "DURATION", help).value_parser(positive)
    };
    [
        option("workers", "N", "How many processes compete, up to 16384")
            .default_value("8")
            .value_parser(number(1..=MAX_MEMBERS as u16)),
        duration("seconds", "How long to run [default: 5, or no limit with --kills]")
            .value_name("S"),
        duration("kill-every", "Kill a random worker at most this often, and replace it"),
        option("kills", "N", "Stop after this many kills")
            .requires("kill-every")
            .value_parser(number(1..=u64::MAX)),
        flag("readers", "Mix in shared holds"),
        option("slots", "N", "Mix in holds of one of N slots")
            .value_parser(number(1..=MAX_MEMBERS as u16)),
        flag("tries", "Make a third of the attempts tries, and a third waits of up to 2ms"),
        option("order", "ORDER", "Whether workers may go ahead of waiters; mixed: half may")
            .default_value("barge")
            .value_parser(["barge", "fifo", "mixed"])
            .ignore_case(true),
        duration("stall-after", "Call it a stall when nobody gets the lock for this long")
            .default_value("10s"),
        flag("no-lock", "Work without the lock, to see the checks fail"),
        flag("json", "Print the report as JSON"),
    ]
}

fn positive(text: &str) -> Result<Duration, String> {
    Some(time::parse(text)?)
        .filter(|time| !time.is_zero())
        .ok_or("it must be more than zero".into())
}

pub struct Plan {
    pub options: Options,
    pub workers: usize,
    pub length: Duration,
    pub kill_every: Option<Duration>,
    pub kills: u64,
    /// Each attempt draws one of these.
    pub kinds: Vec<Mode>,
    pub slots: usize,
    pub tries: bool,
    /// The order of the even-numbered workers, and of the odd-numbered ones.
    pub orders: [Order; 2],
    pub stall_after: Duration,
    pub no_lock: bool,
}

impl Plan {
    pub fn new(matches: &ArgMatches) -> Self {
        let count = |name: &str| matches.get_one::<u16>(name).map_or(0, |&count| count.into());
        let duration = |name: &str| matches.get_one::<Duration>(name).copied();
        let kills: Option<u64> = matches.get_one("kills").copied();
        let length = if kills.is_some() { Duration::MAX } else { Duration::from_secs(5) };
        let mut kinds = vec![Mode::Exclusive];
        kinds.extend(matches.get_flag("readers").then_some(Mode::Shared));
        kinds.extend(matches.get_one("slots").copied().map(Mode::Slot));
        let order: &String = matches.get_one("order").expect("it has a default");
        Self {
            options: arguments::options(matches),
            workers: count("workers"),
            length: duration("seconds").unwrap_or(length),
            kill_every: duration("kill-every"),
            kills: kills.unwrap_or(u64::MAX),
            kinds,
            slots: count("slots"),
            tries: matches.get_flag("tries"),
            orders: match &*order.to_lowercase() {
                "fifo" => [Order::Fifo; 2],
                "mixed" => [Order::Barge, Order::Fifo],
                _ => [Order::Barge; 2],
            },
            stall_after: duration("stall-after").expect("it has a default"),
            no_lock: matches.get_flag("no-lock"),
        }
    }
}
