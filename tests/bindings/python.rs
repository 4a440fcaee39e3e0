//! The Python package. Its own tests are in `bindings/python/tests`.

use crate::common::Scene;
use crate::common::bindings::{blocks, python, source, succeed};

#[test]
fn the_package_passes_its_tests() {
    let scene = Scene::new();
    let Some(mut python) = python(&scene) else { return };
    succeed(python.arg(source("bindings/python/tests")));
}

#[test]
fn the_programs_in_the_manual_work() {
    let programs = blocks("docs/python.md", "python");
    assert!(!programs.is_empty());
    for program in programs {
        let scene = Scene::new();
        let Some(mut python) = python(&scene) else { return };
        succeed(python.args(["-W", "error", "-c", &program]));
    }
}
