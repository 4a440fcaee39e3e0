//! The Python package. The measuring is in `bindings/python/bench.py`.

use std::process::Command;

use crate::Setting;

const SCRIPT: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/bindings/python/bench.py");

pub fn peers(setting: &Setting) {
    println!("\n### Python");
    let mut python = Command::new(setting.built.join("python/bin/python"));
    python.arg(SCRIPT).arg(setting.scratch.path());
    assert!(python.status().is_ok_and(|status| status.success()), "{python:?} failed");
}
