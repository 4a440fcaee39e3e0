//! Getting past waiters that were killed or stopped.
//!
//! Whoever wakes the head and finds it not asleep goes on down the queue. The first waiter that does
//! run sees that all those ahead of it were woken and have not run. It adopts the dead at the front
//! at once, and gives the rest a moment, all at the same time. Then they are skipped, and keep their
//! tickets for when they resume.
//!
//! On an overloaded machine thousands are woken and slow to run. If each of them probed the others,
//! the load would feed itself. So only that first waiter does this.

use std::time::Duration;

use super::deadline::TIME_TO_RESPOND;
use crate::file::liveness::Health;
use crate::member::Member;
use crate::queue::Waiter;

/// How many to adopt in one step, so that the step is short and we do not seem unresponsive
/// ourselves.
const BATCH: usize = 32;

/// Returns how soon to call it again, or `None` if some waiter ahead of `me` is responsive.
pub fn clear_ahead(member: &mut Member, me: Waiter) -> Option<Duration> {
    let queue = member.queue();
    let delay = |waiter: Waiter| Some((waiter, queue.unresponsive_for(waiter.id)?));
    let mut ahead: Vec<(Waiter, Duration)> =
        queue.ahead_of(me).map(delay).collect::<Option<_>>()?;
    ahead.sort_unstable_by_key(|(waiter, _)| waiter.rank());

    let is_dead =
        |(waiter, _): &&(Waiter, Duration)| member.liveness().probe(waiter.id) == Health::Dead;
    if let dead @ 1.. = ahead.iter().take(BATCH).take_while(is_dead).count() {
        // From the back, so that only the last to go is the head, and wakes a successor.
        let found: Vec<Health> =
            ahead[..dead].iter().rev().map(|(waiter, _)| member.adopt_if_dead(waiter.id)).collect();
        if found.contains(&Health::Dead) {
            return Some(Duration::ZERO);
        }
    }

    let due = TIME_TO_RESPOND.saturating_sub(ahead.first()?.1);
    if due.is_zero() {
        for (waiter, _) in ahead.iter().take_while(|(_, delay)| *delay >= TIME_TO_RESPOND) {
            member.queue().skip(*waiter);
        }
        member.queue().promote_next();
    }
    Some(due)
}
