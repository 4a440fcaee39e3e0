//! A lock as JSON.

use std::time::Duration;

use anonlock::{Obstacle, Snapshot, cli};
use serde_json::{Value, json};

use super::queue::{Wants, behind};
use crate::quoting::as_text;
use crate::users;

pub fn lock(lock: &Snapshot) -> Value {
    json!({
        "format": lock.format,
        "path": as_text(&lock.path),
        "algorithm": lock.algorithm.to_string(),
        "contenders": lock.contenders,
        "data_bytes": lock.data_bytes,
        "owner_died": lock.owner_died,
        "registers": lock.registers,
        "members": Value::from_iter((0..lock.members.len()).map(|index| member(lock, index))),
        "obstacles": Value::from_iter(lock.obstacles.iter().map(obstacle)),
    })
}

fn obstacle(obstacle: &Obstacle) -> Value {
    json!({"kind": obstacle.kind.to_string(), "pids": obstacle.pids})
}

fn member(lock: &Snapshot, index: usize) -> Value {
    let member = &lock.members[index];
    let details = cli::details(member);
    let seconds = |time: Duration| time.as_micros() as f64 / 1e6;
    json!({
        "id": member.id,
        "pid": member.pid,
        "user": users::of_member(member),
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
