//! Jobs that queue behind a holder, and then all run `/bin/true`.

use std::fmt::Write as _;
use std::fs;
use std::process::Child;
use std::thread::sleep;
use std::time::{Duration, Instant};

use crate::Setting;
use crate::command::{COLUMNS, Wrapper, finish, holder, job, time_run, wrappers};
use crate::report::{compare, interleave, is_chosen, median, table};

struct Drain {
    /// The processor time that a job takes to get into the queue.
    microseconds_to_queue: f64,
    microseconds_per_job: f64,
    percent_of_a_core: f64,
    kib_per_job: f64,
}

fn is_asleep(waiter: &Child) -> bool {
    let state = fs::read_to_string(format!("/proc/{}/syscall", waiter.id())).expect("/proc");
    [libc::SYS_futex, libc::SYS_flock].iter().any(|call| state.starts_with(&format!("{call} ")))
}

/// The process's proportional share of the memory that it maps.
fn kib(child: &Child) -> f64 {
    let text = fs::read_to_string(format!("/proc/{}/smaps_rollup", child.id())).expect("/proc");
    let figure = text.split_once("Pss:").and_then(|(_, rest)| rest.split_whitespace().next());
    figure.and_then(|kib| kib.parse().ok()).expect("Pss")
}

fn drain(wrapper: &Wrapper, jobs: usize, idle: Duration) -> Drain {
    let holder = holder(wrapper);
    let waiters: Vec<Child> =
        (0..jobs).map(|_| job(wrapper, &["/bin/true"]).spawn().expect("spawn")).collect();
    for waiter in &waiters {
        while !is_asleep(waiter) {
            sleep(Duration::from_millis(1));
        }
    }
    let ran = || time_run(waiters.iter().map(Child::id));
    let (began, to_queue) = (Instant::now(), ran());
    sleep(idle);
    let percent_of_a_core = 100.0 / began.elapsed().as_nanos() as f64 * (ran() - to_queue);
    let kib_per_job = kib(&waiters[jobs / 2]);

    let released = Instant::now();
    finish(holder);
    waiters.into_iter().for_each(finish);
    Drain {
        microseconds_to_queue: to_queue / 1e3 / jobs as f64,
        microseconds_per_job: released.elapsed().as_secs_f64() * 1e6 / jobs as f64,
        percent_of_a_core,
        kib_per_job,
    }
}

pub fn queue(setting: &Setting) {
    let mut data = String::new();
    table("Queues", &COLUMNS);
    // Those at the back of a very long queue wake every eight seconds.
    for (name, jobs, rounds, idle) in
        [("10", 10, 15, 0), ("100", 100, 7, 0), ("1,000", 1000, 3, 2), ("10,000", 10_000, 1, 8)]
    {
        let draining = format!("draining {name}, µs a job");
        if !is_chosen(&draining) {
            continue;
        }
        // `flock`'s waiters sleep until their turn, so there is nothing to wait for.
        let [ours, theirs] = wrappers(setting);
        let rivals = [(ours, Duration::from_secs(idle)), (theirs, Duration::from_millis(20))];
        let drains = interleave(&rivals, rounds, |(wrapper, idle)| {
            drain(wrapper, jobs, Duration::from_millis(20).max(*idle))
        });
        compare(&draining, &drains, |it| it.microseconds_per_job);
        let [ours, theirs] = [0, 1].map(|at| median(&drains[at], |it| it.microseconds_per_job));
        let _ = writeln!(data, "{jobs} {ours} {theirs}");
        if idle > 0 {
            let queueing = format!("queueing {name}, µs of processor a job");
            compare(&queueing, &drains, |it| it.microseconds_to_queue);
            compare(&format!("{name} waiting, % of a core"), &drains, |it| it.percent_of_a_core);
        }
        if jobs == 1000 {
            compare("one of them, KiB (PSS)", &drains, |it| it.kib_per_job);
        }
    }
    fs::write(setting.built.join("waiters.dat"), data).expect("write");
}

pub fn several_slots(setting: &Setting) {
    let [plain, _] = wrappers(setting);
    let mut several = plain.clone();
    several.splice(2..2, ["-j", "8", "--slots", "8"].map(String::from));
    let drains = interleave(&[several, plain], 3, |wrapper| drain(wrapper, 1000, Duration::ZERO));
    table("Jobs with several slots", &["", "`-j 8 --slots 8`", "plain", "ratio"]);
    compare("queueing 1,000, µs of processor a job", &drains, |it| it.microseconds_to_queue);
    compare("draining them, µs a job", &drains, |it| it.microseconds_per_job);
}
