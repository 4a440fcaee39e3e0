//! Spinning for about as long as a sleep and a wake would take.

use std::time::{Duration, Instant};

/// A holder that wakes a waiter needs most of this for that call alone.
const SPIN: Duration = Duration::from_micros(20);

/// Yields an item at once, and more after pauses that double: each look at the lock slows its holder.
pub fn backoff() -> impl Iterator<Item = ()> {
    with_doublings(8)
}

/// The same with short pauses, for a waiter that nobody may pass: the lock is idle until it looks.
pub fn eagerly() -> impl Iterator<Item = ()> {
    with_doublings(1)
}

fn with_doublings(most: u32) -> impl Iterator<Item = ()> {
    let mut start: Option<Instant> = None;
    let in_time =
        move |_: &u32| !cfg!(loom) && start.get_or_insert_with(Instant::now).elapsed() < SPIN;
    let pause = move |look: u32| (0..1 << look.min(most)).for_each(|_| std::hint::spin_loop());
    std::iter::once(()).chain((0..).take_while(in_time).map(pause))
}
