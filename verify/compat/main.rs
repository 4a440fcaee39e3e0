//! What a release promised: see "Compatibility" in docs/internals/verification.md.

#[path = "../../tests/common/mod.rs"]
mod common;

mod live;
mod names;
