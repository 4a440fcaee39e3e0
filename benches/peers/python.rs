//! The Python package. The measuring is in `bindings/python/bench.py`.

use std::process::Command;

use crate::Setting;

const PACKAGE: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/bindings/python");

pub fn peers(setting: &Setting) {
    let run = |command: &mut Command| {
        assert!(command.status().is_ok_and(|status| status.success()), "{command:?} failed");
    };
    let environment = tempfile::tempdir().expect("a temporary directory");
    run(Command::new("python3").args(["-m", "venv"]).arg(environment.path()));
    let python = || Command::new(environment.path().join("bin/python"));
    run(python().args(["-m", "pip", "install", "--quiet", PACKAGE, "filelock"]));
    run(python().arg(format!("{PACKAGE}/bench.py")).arg(setting.scratch.path()));
}
