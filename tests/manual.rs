//! The commands in the help and in the command's manual work as typed, on a fresh account.

mod common;

use std::path::Path;

use common::{ANONLOCK, Scene, skip, text};

/// These never end, take seconds, or need an image.
const LEFT_OUT: [&str; 3] = ["--watch", "anonlock stress", "podman"];

/// Runs a script in an empty home. `/run/lock` is the scene's own.
#[track_caller]
fn works(scene: &Scene, script: &str) {
    let lacks = |tool: &str| {
        script.contains(&format!("| {tool} "))
            && scene.program(tool).arg("--version").output().is_err()
    };
    if let Some(tool) = ["jq", "man"].into_iter().find(|tool| lacks(tool)) {
        return skip(&format!("there is no {tool}"));
    }
    let lines = script.lines().filter(|line| !LEFT_OUT.iter().any(|word| line.contains(word)));
    let script = Vec::from_iter(lines).join("\n").replace("/run/lock/", "./");
    let path = format!("{}:/usr/bin:/bin", Path::new(ANONLOCK).parent().unwrap().display());
    let mut bash = scene.program("bash");
    bash.args(["-eo", "pipefail", "-c", &script]).env("PATH", path);
    let output = bash.env("HOME", scene.directory.path()).output().unwrap();
    assert!(output.status.success(), "{script}\n{}", text(&output.stderr));
}

/// The blocks of shell in a page of the manual.
fn blocks(page: &str) -> Vec<String> {
    let path = Path::new(env!("CARGO_MANIFEST_DIR")).join("docs").join(page);
    let page = std::fs::read_to_string(path).unwrap();
    page.split("```sh\n").skip(1).map(|rest| rest.split("```").next().unwrap().to_owned()).collect()
}

#[test]
fn the_examples_in_the_help_work() {
    for subcommand in ["", "run", "hold", "dump", "list", "completions", "man"] {
        let scene = Scene::new();
        let help = scene.anonlock(&["help"]).args(subcommand.split_whitespace()).output().unwrap();
        works(&scene, text(&help.stdout).split_once("Examples:").unwrap().1);
    }
}

#[test]
fn the_commands_in_the_manual_work() {
    for block in
        ["run.md", "hold.md", "tools.md", "recipes.md", "migrating.md"].into_iter().flat_map(blocks)
    {
        works(&Scene::new(), &block);
    }
}

#[test]
fn the_repair_recipe_mends_what_a_failed_job_left() {
    let scene = Scene::new();
    let recipe = blocks("recipes.md").into_iter().find(|block| block.contains("index.partial"));
    works(
        &scene,
        "! anonlock run --name index -c 'mkdir index.partial; : > index.partial/x; exit 1'",
    );
    works(&scene, &recipe.unwrap());
    assert!(scene.path("index.built").exists() && !scene.path("index.partial").exists());
}
