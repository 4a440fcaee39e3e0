//! Looking again and again, for about as long as a sleep and a wake would take.

use std::time::{Duration, Instant};

/// A holder that wakes a waiter needs most of this for that call alone.
const SPIN: Duration = Duration::from_micros(20);

/// Yields at once, and then after pauses that double, since each look slows the holder down.
pub fn looks() -> impl Iterator<Item = ()> {
    let start = Instant::now();
    let later = (0..).take_while(move |_| !cfg!(loom) && start.elapsed() < SPIN);
    let pause = |look: u32| (0..1 << look.min(8)).for_each(|_| std::hint::spin_loop());
    std::iter::once(()).chain(later.map(pause))
}
