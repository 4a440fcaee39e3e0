//! How many processes and threads this user may have.

use std::fs;
use std::path::Path;

use nix::sys::resource::{Resource, getrlimit};

/// The lowest of `RLIMIT_NPROC` and the `pids.max` of our control groups.
pub fn process_limit() -> u64 {
    let user_limit = getrlimit(Resource::RLIMIT_NPROC).map_or(0, |(soft, _)| soft);
    let groups = fs::read_to_string("/proc/self/cgroup").unwrap_or_default();
    let directories =
        groups.lines().filter_map(|line| match line.split_once(':')?.1.split_once(':')? {
            ("", group) => Some(format!("/sys/fs/cgroup{group}")),
            ("pids", group) => Some(format!("/sys/fs/cgroup/pids{group}")),
            _ => None,
        });
    let lowest_above = |directory: String| {
        let groups =
            Path::new(&directory).ancestors().take_while(|it| it.starts_with("/sys/fs/cgroup"));
        groups
            .filter_map(|it| fs::read_to_string(it.join("pids.max")).ok()?.trim().parse().ok())
            .min()
    };
    directories.filter_map(lowest_above).fold(user_limit, u64::min)
}
