//! A lock as JSON.

use anonlock::{MemberInfo, Obstacle, Snapshot, cli};
use serde_json::{Value, json};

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
        "members": Value::from_iter(lock.members.iter().map(member)),
        "obstacles": Value::from_iter(lock.obstacles.iter().map(obstacle)),
    })
}

fn obstacle(obstacle: &Obstacle) -> Value {
    json!({"kind": obstacle.kind.to_string(), "pids": obstacle.pids})
}

fn member(member: &MemberInfo) -> Value {
    json!({
        "id": member.id,
        "pid": member.pid,
        "user": users::of_member(member),
        "state": member.state.to_string(),
        "slot": member.slot,
        "slots": cli::slots(member),
        "command": member.command,
        "seconds": member.elapsed.map(|elapsed| elapsed.as_micros() as f64 / 1e6),
        "carriers": member.carriers,
        "stopped": member.stopped,
        "permutation": member.permutation,
    })
}
