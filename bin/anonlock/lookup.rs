//! Finding the locks of `dump`, `list`, `wait` and `stop`, which create none.

use std::os::unix::fs::MetadataExt;

use anonlock::cli::{Location, NamedLock, named_locks};
use clap::ArgMatches;

use crate::failure::{Failure, NO_INPUT, directory_problem};
use crate::quoting::{quoted, shown};
use crate::stderr::say;
use crate::{arguments, users};

/// The locks that were given. One may be missing, but not for want of a usable `ANONLOCK_DIR`, or of an
/// expanded `~`.
pub fn locations(matches: &ArgMatches) -> Result<Vec<Location>, Failure> {
    let locations = arguments::locations(matches)?;
    for path in locations.iter().map(|it| &it.path).filter(|path| !path.exists()) {
        if let Some(cause) = directory_problem(path) {
            return Err(Failure::new(NO_INPUT, format!("{}: {cause}", shown(path))));
        }
    }
    Ok(locations)
}

/// The named locks of other users. Anyone can put a file of such a name there, so it counts only if it is
/// that user's own.
pub fn others_locks() -> Vec<NamedLock> {
    let is_theirs = |lock: &NamedLock| {
        lock.user != nix::unistd::geteuid().as_raw()
            && lock.path.symlink_metadata().is_ok_and(|it| it.is_file() && it.uid() == lock.user)
    };
    named_locks().into_iter().flatten().filter(is_theirs).collect()
}

/// For a named lock that is free or missing: says which other users have a lock of its name, if that
/// `matters`, and how to reach it.
pub fn mention_namesakes(ours: &Location, matters: impl Fn(Location) -> bool) {
    let is_namesake =
        |it: &NamedLock| Location::named(&it.name).is_ok_and(|it| it.path == ours.path);
    let others = if ours.named { others_locks() } else { Vec::new() };
    for lock in others.into_iter().filter(|it| is_namesake(it) && matters(Location::file(&it.path)))
    {
        let (user, name, path) = (users::name(lock.user), shown(&lock.name), quoted(&lock.path));
        say(format!(
            "user {user} has a separate lock named {name}; to reach that one, use -f {path}"
        ));
    }
}
