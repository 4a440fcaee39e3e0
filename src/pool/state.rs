//! What the clones of a pool share: the fast path, and the ways into the slow one, in any process.

use std::future::poll_fn;
use std::pin::{Pin, pin};
use std::sync::Arc;
use std::task::{Context, Poll, Wake, Waker};
use std::thread::{self, Thread};
use std::time::Duration;

use super::acquisition::{Acquisition, Caller, ProcessPool};
use super::background::locked;
use super::guard::PoolHold;
use crate::attach::Attacher;
use crate::error::Result;
use crate::format::layout::WAKE_REQUESTS;
use crate::format::{Ending, Mode};
use crate::lock::Lock;
use crate::member::Member;
use crate::sys::{LeakedInChild, PerProcess};
use crate::wait::Deadline;

type SlowPath = Pin<Box<dyn Future<Output = Result<Option<PoolHold>>> + Send>>;

pub struct PoolState {
    pub attacher: Attacher,
    per_process: PerProcess<ProcessPool>,
}

impl PoolState {
    pub fn new(mut lock: Lock) -> Self {
        // A guard that was forgotten never finished.
        if lock.member.has_hold() {
            lock.member.release(Ending::Unfinished);
        }
        let (attacher, pool) = (lock.attacher.clone(), ProcessPool::new(&lock.attacher));
        if lock.member.attached() {
            pool.gate.add(lock);
        }
        Self { attacher, per_process: PerProcess::new(pool) }
    }

    #[inline(always)]
    pub fn hold(&self, mode: Mode, timeout: Duration) -> Result<Option<PoolHold>> {
        match self.first_attempt(mode, Caller::Thread, true) {
            Some(hold) => Ok(Some(hold)),
            None => self.block(mode, timeout),
        }
    }

    /// A poll function, since nested `async` blocks would copy their state about, at more cost than
    /// the lock's. `finish` makes the guard.
    #[inline(always)]
    pub fn hold_async<T, F: Fn(Option<PoolHold>) -> T>(
        self: &Arc<Self>,
        mode: Mode,
        timeout: Duration,
        finish: F,
    ) -> impl Future<Output = Result<T>> + use<T, F> {
        let (mut state, mut slow) = (Some(Arc::clone(self)), None);
        poll_fn(move |context| {
            if let Some(hold) =
                state.as_ref().and_then(|it| it.first_attempt(mode, Caller::Task, true))
            {
                return Poll::Ready(Ok(finish(Some(hold))));
            }
            let start = || state.take().expect("one start").slow_path(mode, timeout);
            let slow = slow.get_or_insert_with(start);
            slow.as_mut().poll(context).map_ok(&finish)
        })
    }

    /// An exclusive hold in which the condition is true.
    pub async fn hold_when(
        &self,
        mut condition: impl FnMut(&Member) -> bool,
        deadline: Deadline,
        caller: Caller,
    ) -> Result<Option<PoolHold>> {
        loop {
            let hold = match self.first_attempt(Mode::Exclusive, caller, false) {
                None => self.acquire(Mode::Exclusive, deadline, caller).await?,
                hold => hold,
            };
            match hold {
                Some(hold) if condition(hold.loan().member()) => {
                    return Ok(Some(hold.start_tracking()));
                }
                Some(hold) if deadline.overdue().is_none() => {
                    self.await_change(hold, deadline, caller).await?
                }
                _ => return Ok(None),
            }
        }
    }

    #[inline(always)]
    pub fn first_attempt(&self, mode: Mode, caller: Caller, tracked: bool) -> Option<PoolHold> {
        let gate = &self.ours().gate;
        gate.first_attempt(mode, caller.may_barge(mode, gate.order), tracked).map(PoolHold::Own)
    }

    #[inline(always)]
    pub fn ours(&self) -> &ProcessPool {
        self.per_process.get(|| ProcessPool::new(&self.attacher))
    }

    #[cold]
    fn slow_path(self: Arc<Self>, mode: Mode, timeout: Duration) -> SlowPath {
        let deadline = Deadline::after(timeout);
        Box::pin(async move {
            Ok(self.acquire(mode, deadline, Caller::Task).await?.map(PoolHold::start_tracking))
        })
    }

    #[cold]
    fn block(&self, mode: Mode, timeout: Duration) -> Result<Option<PoolHold>> {
        Ok(block_on(self.acquire(mode, Deadline::after(timeout), Caller::Thread))?
            .map(PoolHold::start_tracking))
    }

    /// A future that a forked child inherits starts again there.
    fn acquire(
        &self,
        mode: Mode,
        deadline: Deadline,
        caller: Caller,
    ) -> impl Future<Output = Result<Option<PoolHold>>> {
        let mut acquire = LeakedInChild::default();
        poll_fn(move |context| {
            acquire
                .get(|| Acquisition::new(self.ours(), mode, deadline, caller))
                .poll(context.waker())
        })
    }

    /// Ends an exclusive hold as untouched, and waits until it is time to look at the data again.
    async fn await_change(&self, hold: PoolHold, deadline: Deadline, caller: Caller) -> Result<()> {
        let member = hold.loan().member();
        let (request, word) =
            (member.queue().request_change(), member.table().mapping.share(WAKE_REQUESTS));
        drop(hold);
        // It is much quicker than being woken by another thread. Benchmark row: "`Pool::lock_when`".
        if caller == Caller::Thread {
            request.wait(&word, deadline.remaining());
            return Ok(());
        }
        let pool = self.ours();
        let sleep = match &mut *locked(&pool.latest_change) {
            Some((same, sleep)) if *same == request && !sleep.is_over() => Arc::clone(sleep),
            latest => {
                let sleep = pool.changes.run(move || request.wait(&word, Duration::MAX));
                Arc::clone(&latest.insert((request, Arc::new(sleep.map_err(pool.no_thread())?))).1)
            }
        };
        let mut waiting = LeakedInChild::default();
        waiting.get(|| Some((sleep, None)));
        poll_fn(|context| {
            // In a forked child there is no sleep, so the wait ends at once.
            let Some((sleep, timer)) = waiting.get(|| None) else { return Poll::Ready(Ok(())) };
            if deadline.overdue().is_some() || !sleep.wake_when_over(context.waker()) {
                return Poll::Ready(Ok(()));
            }
            let started = pool.timers.wake_after(deadline.remaining(), context.waker());
            *timer = started.map_err(pool.no_thread())?;
            Poll::Pending
        })
        .await
    }
}

struct Unpark(Thread);

impl Wake for Unpark {
    fn wake(self: Arc<Self>) {
        self.0.unpark();
    }
}

/// For a future of [`Caller::Thread`], which sleeps in its poll.
pub fn block_on<T>(future: impl Future<Output = T>) -> T {
    let (mut future, waker) = (pin!(future), Waker::from(Arc::new(Unpark(thread::current()))));
    loop {
        if let Poll::Ready(value) = future.as_mut().poll(&mut Context::from_waker(&waker)) {
            return value;
        }
    }
}
