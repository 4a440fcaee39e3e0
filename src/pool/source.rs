//! What the clones of a pool share: where their holds come from, in any process.

use std::sync::Arc;
use std::time::Duration;

use super::drive::{UnlessForked, block_on};
use super::local::{Caller, Local};
use super::stock::Hold;
use crate::error::Result;
use crate::format::{Ending, Mode};
use crate::lock::Lock;
use crate::member::Member;
use crate::origin::Origin;
use crate::sys::PerProcess;
use crate::wait::Deadline;

pub struct Source {
    pub origin: Origin,
    local: PerProcess<Arc<Local>>,
}

impl Source {
    pub fn new(mut lock: Lock) -> Self {
        // A guard that was forgotten never finished.
        lock.member.release(Ending::Unfinished);
        let (origin, local) = (lock.origin.clone(), Local::new(lock.origin.clone()));
        drop(local.stock.add(lock));
        Self { origin, local: PerProcess::new(local) }
    }

    #[inline(always)]
    pub fn hold(&self, mode: Mode, timeout: Duration) -> Result<Option<Hold>> {
        match self.local().arrive(mode, Caller::Thread) {
            Some(hold) => Ok(Some(hold)),
            None => self.block(mode, timeout),
        }
    }

    #[inline(always)]
    pub async fn hold_async(&self, mode: Mode, timeout: Duration) -> Result<Option<Hold>> {
        match self.local().arrive(mode, Caller::Task) {
            Some(hold) => Ok(Some(hold)),
            None => self.acquire(mode, Deadline::after(timeout), Caller::Task).await,
        }
    }

    /// An exclusive hold in which the condition is true.
    pub async fn hold_when(
        &self,
        mut condition: impl FnMut(&Member) -> bool,
        deadline: Deadline,
        caller: Caller,
    ) -> Result<Option<Hold>> {
        loop {
            let hold = match self.local().arrive(Mode::Exclusive, caller) {
                None => self.acquire(Mode::Exclusive, deadline, caller).await?,
                hold => hold,
            };
            match hold {
                Some(hold) if condition(hold.lease().member()) => return Ok(Some(hold)),
                Some(hold) if !deadline.remaining().is_zero() => {
                    let change = self.local().await_change(hold, deadline, caller);
                    UnlessForked::new(change).await.transpose()?;
                }
                _ => return Ok(None),
            }
        }
    }

    #[inline(always)]
    fn local(&self) -> &Local {
        self.local.get(|| Local::new(self.origin.clone()))
    }

    #[cold]
    fn block(&self, mode: Mode, timeout: Duration) -> Result<Option<Hold>> {
        let deadline = Deadline::after(timeout);
        block_on(deadline, self.local().acquire(mode, deadline, Caller::Thread))
    }

    /// A future that a forked child inherits starts again there.
    async fn acquire(
        &self,
        mode: Mode,
        deadline: Deadline,
        caller: Caller,
    ) -> Result<Option<Hold>> {
        loop {
            let waiting = self.local().acquire(mode, deadline, caller);
            if let Some(result) = UnlessForked::new(waiting).await {
                return result;
            }
        }
    }
}
