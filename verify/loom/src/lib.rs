//! The library's own concurrent code, compiled against a `sys` and a `liveness` that loom controls.
//! See `docs/internals/verification.md`.
//!
//! The model differs from the real system:
//!
//! - Only sleeps shorter than 8 ms time out, and only once every thread sleeps. So the first
//!   waiter's second look can make up for a missed wake-up, and the poll for a death cannot.
//! - `SeqCst` is approximated. Loom's is too weak, so such a store is a swap and a fence, as on
//!   x86. That would hide a weakened *load* of a register after it.
//! - Loops are short. A contender gives up after one contested round, nobody spins, and the
//!   permutations are fixed.
//! - No load sees a store that is executed later.
//! - Members die only where a scenario says, and none is stopped.
//! - A pool's gate is not modelled. It is under an ordinary mutex.

#![cfg(test)]
#![allow(
    dead_code,
    unused_imports,
    reason = "the library's modules also serve its API, which is not here"
)]

#[path = "../../../src/algorithm/mod.rs"]
mod algorithm;
#[path = "../../../src/contest/mod.rs"]
mod contest;
#[path = "../../../src/format/mod.rs"]
mod format;
#[path = "../../../src/member/mod.rs"]
mod member;
#[path = "../../../src/queue/mod.rs"]
mod queue;
#[path = "../../../src/wait/mod.rs"]
mod wait;

// The stand-ins.
mod file {
    pub mod liveness;
}
mod sys;

// The tests.
mod ordering;
mod readers;
mod reuse;
mod waking;
mod world;
