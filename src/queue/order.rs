//! Whether a handle may go ahead of the queue.

/// Who goes next.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Order {
    /// A running process may go ahead of those that sleep, which is much faster. Once the first
    /// in the queue has been passed over for about a millisecond, it is next.
    #[default]
    Barge,
    /// First come, first served: this handle never goes ahead of a waiter.
    Fifo,
}
