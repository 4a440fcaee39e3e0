//! The programs in `examples/` do what they say.

mod common;

use std::process::Command;

use common::{Process, Scene, text};
use serde_json::Value;

/// Builds an example: `cargo test --test examples` alone would not, or would leave an old one.
fn build(example: &str) -> String {
    let mut cargo = Command::new(env!("CARGO"));
    cargo.args(["build", "--offline", "--message-format=json", "--example", example]);
    cargo.args((!cfg!(debug_assertions)).then_some("--release"));
    let output = cargo.current_dir(env!("CARGO_MANIFEST_DIR")).output().unwrap();
    assert!(output.status.success(), "{}", text(&output.stderr));
    let messages = serde_json::Deserializer::from_slice(&output.stdout).into_iter::<Value>();
    messages.flatten().find_map(|message| message["executable"].as_str().map(Into::into)).unwrap()
}

#[test]
fn counters_in_several_processes_lose_nothing() {
    let (scene, counter) = (Scene::new(), build("counter"));
    let start = |times| Process::spawn(scene.program(&counter).args(["lock", times]));
    for mut process in ["50000"; 4].map(start) {
        assert!(process.finish().success());
    }
    assert_eq!(start("0").line(), "200000");
}

#[test]
fn repair_rolls_back_the_transfer_of_a_holder_that_died_or_failed() {
    let (scene, repair) = (Scene::new(), build("repair"));
    let run = |args: &[&str]| text(&scene.program(&repair).args(args).output().unwrap().stdout);
    assert_eq!(run(&["lock"]), "[-10, 10]\n");
    assert_eq!(run(&["lock", "crash"]), "");
    assert_eq!(run(&["lock"]), "found [-20, 10], rolling back to [-10, 10]\n[-20, 20]\n");
    assert_eq!(run(&["lock"]), "[-30, 30]\n");
    assert_eq!(run(&["lock", "fail"]), "");
    assert_eq!(run(&["lock"]), "found [-40, 30], rolling back to [-30, 30]\n[-40, 40]\n");
}
