//! A lock as JSON, for `dump` and for Python's `inspect`.

use std::ffi::OsStr;
use std::time::Duration;

use serde_json::{Value, json};

use super::jobs::{details, merge_companions};
use super::members::user_of;
use super::obstacle::Obstacle;
use super::snapshot::Snapshot;
use super::waiters::{Wants, behind};
use crate::format::record::escape;

#[doc(hidden)]
impl Snapshot {
    /// What `anonlock dump --json` prints. It is not API.
    pub fn into_json(self, user_name: fn(u32) -> String) -> Value {
        lock(&merge_companions(self), user_name)
    }
}

/// For JSON, which escapes control characters itself. Only a byte that is not UTF-8 is spelled, as `\xff`.
pub fn as_text(text: impl AsRef<OsStr>) -> String {
    let chunks = text.as_ref().as_encoded_bytes().utf8_chunks();
    chunks.map(|chunk| chunk.valid().to_owned() + &escape(chunk.invalid())).collect()
}

fn lock(lock: &Snapshot, user_name: fn(u32) -> String) -> Value {
    json!({
        "format": lock.format,
        "path": as_text(&lock.path),
        "algorithm": lock.algorithm.to_string(),
        "contenders": lock.contenders,
        "data_bytes": lock.data_bytes,
        "owner_died": lock.owner_died,
        "registers": lock.registers,
        "members": Value::from_iter((0..lock.members.len()).map(|index| member(lock, index, user_name))),
        "obstacles": Value::from_iter(lock.obstacles.iter().map(obstacle)),
    })
}

fn obstacle(obstacle: &Obstacle) -> Value {
    json!({"kind": obstacle.kind.to_string(), "pids": obstacle.pids})
}

fn member(lock: &Snapshot, index: usize, user_name: fn(u32) -> String) -> Value {
    let member = &lock.members[index];
    let details = details(member);
    let seconds = |time: Duration| time.as_micros() as f64 / 1e6;
    json!({
        "id": member.id,
        "pid": member.pid,
        "user": user_of(member).map(user_name),
        "state": member.state.to_string(),
        "slot": member.slot,
        "slots": details.slots,
        "wants": Wants::of(member).map(wants),
        "behind": behind(lock, index),
        "urgent": details.urgent,
        "time_limit": details.note.time_limit.map(seconds),
        "being_ended": details.note.being_ended,
        "command": member.command,
        "seconds": member.elapsed.map(seconds),
        "carriers": member.carriers,
        "stopped": member.stopped,
        "permutation": member.permutation,
    })
}

fn wants(wants: Wants) -> Value {
    match wants {
        Wants::Slots { slots, of } => json!({"mode": "slots", "slots": slots, "of": of}),
        whole => json!({"mode": whole.to_string()}),
    }
}
