//! Room for a job with many locks: in its environment, and among its descriptors.

use std::os::fd::RawFd;

use anonlock::cli::Location;
use nix::sys::resource::{Resource::RLIMIT_NOFILE, getrlimit, setrlimit};

use super::environment;
use crate::failure::{self, Failure, cannot};

/// Each hold takes up to 65 bytes of `ANONLOCK_HOLDS`, and Linux allows a variable 128 KiB.
const MOST_LOCKS: usize = 2000;
/// The file twice, and its directory.
const DESCRIPTORS_PER_LOCK: u64 = 3;
/// For the standard streams, watches, and files that are open for a moment.
const SPARE: u64 = 32;
/// Scripts use the low descriptors as they please: `exec 3>log` would close ours.
const FIRST_OF_FEW: u64 = 32;
/// Many descriptors go above the usual soft limit, and above those that `select` can watch, so that
/// the command keeps all of its own.
const FIRST_OF_MANY: u64 = 1024;

/// While it lasts, this process may open the descriptors of all its locks.
pub struct DescriptorBudget {
    /// The lowest number for the descriptors that the command inherits.
    pub first_descriptor: RawFd,
    /// The soft and the hard limit to go back to.
    restore: Option<(u64, u64)>,
}

impl DescriptorBudget {
    /// Refuses more locks than the job could hold.
    pub fn make(locations: &[Location]) -> Result<Self, Failure> {
        let holds = locations.len() + environment::receipts_of_others(locations);
        if holds > MOST_LOCKS {
            let message = format!(
                "a job can have at most {MOST_LOCKS} locks, with those of the jobs around it, and this one would have {holds}; let one lock cover several things"
            );
            return Err(Failure::new(failure::USAGE, message));
        }
        let few = Self { first_descriptor: FIRST_OF_FEW as RawFd, restore: None };
        if locations.len() == 1 {
            return Ok(few);
        }
        let own = DESCRIPTORS_PER_LOCK * locations.len() as u64;
        let (soft, hard) = getrlimit(RLIMIT_NOFILE).map_err(cannot("read the descriptor limit"))?;
        if FIRST_OF_FEW + own <= soft.min(FIRST_OF_MANY) / 2 {
            return Ok(few);
        }
        if hard < own {
            let (locks, enough) = (locations.len(), FIRST_OF_MANY + own + SPARE);
            let message = format!(
                "{locks} locks need {own} descriptors, and the hard limit is {hard}; raise it (ulimit -Hn) to {enough}"
            );
            return Err(Failure::new(failure::OS_ERROR, message));
        }
        // If this is forbidden, the soft limit may still be enough.
        let _ = setrlimit(RLIMIT_NOFILE, hard, hard);
        Ok(if hard >= FIRST_OF_MANY + own + SPARE {
            Self { first_descriptor: FIRST_OF_MANY as RawFd, restore: Some((soft, hard)) }
        } else {
            // Ours take the command's numbers, so the command keeps the higher limit.
            few
        })
    }
}

impl Drop for DescriptorBudget {
    fn drop(&mut self) {
        if let Some((soft, hard)) = self.restore {
            let _ = setrlimit(RLIMIT_NOFILE, soft, hard);
        }
    }
}
