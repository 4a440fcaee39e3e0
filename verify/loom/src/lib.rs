//! The library's own concurrent code, compiled against a `sys` and a `life` that loom controls.
//! See `docs/verification.md`.

#![cfg(test)]
#![allow(dead_code, reason = "the library's modules also serve its API, which is not here")]

#[path = "../../../src/algorithm/mod.rs"]
mod algorithm;
#[path = "../../../src/contender.rs"]
mod contender;
#[path = "../../../src/hold.rs"]
mod hold;
#[path = "../../../src/id.rs"]
mod id;
#[path = "../../../src/layout.rs"]
mod layout;
#[path = "../../../src/member.rs"]
mod member;
#[path = "../../../src/order.rs"]
mod order;
#[path = "../../../src/queue.rs"]
mod queue;
#[path = "../../../src/record.rs"]
mod record;
#[path = "../../../src/recovery.rs"]
mod recovery;
#[path = "../../../src/registers.rs"]
mod registers;
#[path = "../../../src/roll_call.rs"]
mod roll_call;
#[path = "../../../src/seats.rs"]
mod seats;
#[path = "../../../src/shape.rs"]
mod shape;
#[path = "../../../src/sharers.rs"]
mod sharers;
#[path = "../../../src/status.rs"]
mod status;
#[path = "../../../src/table.rs"]
mod table;
#[path = "../../../src/wait.rs"]
#[allow(clippy::reversed_empty_ranges, reason = "under loom it does not spin")]
mod wait;

// The stand-ins.
mod life;
mod sys;

// The tests.
mod ordering;
mod reuse;
mod waking;
mod world;
