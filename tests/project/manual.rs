//! The commands in the help and in the command's manual work as typed, on a fresh account.

use std::path::Path;

use crate::common::{ANONLOCK, Process, Scene, eventually, skip, text};

/// These never end, take seconds, need an image, or install.
const LEFT_OUT: [&str; 4] = ["--watch", "anonlock stress", "podman", "cargo "];

/// An example sleeps so that a job in the background can make its lock. We wait for just that.
const SLEEP: &str = "sleep() { until compgen -G 'anonlock.*'; do command sleep .01; done; }\n";

/// Runs a script in an empty home. `/run/lock` and `/tmp` are the scene's own.
#[track_caller]
fn works(scene: &Scene, script: &str) {
    let lacks = |tool: &str| {
        ["| ", "\n"].iter().any(|before| script.contains(&format!("{before}{tool} ")))
            && scene.program(tool).arg("--version").output().is_err()
    };
    if let Some(tool) = ["jq", "man"].into_iter().find(|tool| lacks(tool)) {
        return skip(&format!("there is no {tool}"));
    }
    let lines = script.lines().filter(|line| !LEFT_OUT.iter().any(|word| line.contains(word)));
    let script =
        Vec::from_iter(lines).join("\n").replace("/run/lock/", "./").replace("/tmp/", "./");
    let script = if script.contains("dump --name") { SLEEP.to_owned() + &script } else { script };
    let path = format!("{}:/usr/bin:/bin", Path::new(ANONLOCK).parent().unwrap().display());
    let mut bash = scene.program("bash");
    bash.args(["-eo", "pipefail", "-c", &script]).env("PATH", path);
    let output = bash.env("HOME", scene.directory.path()).output().unwrap();
    assert!(output.status.success(), "{script}\n{}", text(&output.stderr));
}

/// The blocks of one language in a page of the manual.
fn fenced(page: &str, language: &str) -> Vec<String> {
    let path = Path::new(env!("CARGO_MANIFEST_DIR")).join("docs").join(page);
    let page = std::fs::read_to_string(path).unwrap();
    let fence = format!("```{language}\n");
    page.split(&fence).skip(1).map(|rest| rest.split("```").next().unwrap().to_owned()).collect()
}

/// Its scripts, and what is typed in its transcripts.
fn blocks(page: &str) -> Vec<String> {
    let typed = |transcript: String| {
        Vec::from_iter(transcript.lines().filter_map(|line| line.strip_prefix("$ "))).join("\n")
    };
    fenced(page, "sh").into_iter().chain(fenced(page, "console").into_iter().map(typed)).collect()
}

#[test]
fn the_examples_in_the_help_work() {
    for subcommand in
        ["", "run", "hold", "dump", "list", "wait", "stop", "prune", "completions", "man"]
    {
        let scene = Scene::new();
        let help = scene.anonlock(&["help"]).args(subcommand.split_whitespace()).output().unwrap();
        works(&scene, text(&help.stdout).split_once("Examples:").unwrap().1);
    }
}

#[test]
fn the_commands_in_the_manual_work() {
    let pages = ["../README.md", "run.md", "hold.md", "tools.md", "recipes.md", "migrating.md"];
    for block in pages.into_iter().flat_map(blocks) {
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

#[test]
fn the_recipes_for_other_programs_run_their_jobs() {
    let scene = Scene::new();
    let [cron, unit, rule] =
        ["crontab", "ini", "make"].map(|it| fenced("recipes.md", it).remove(0));
    for line in [cron.trim_start_matches("* "), unit.split_once("ExecStart=").unwrap().1] {
        let line = line.replace("/usr/local/bin/", "").replace("sync-job", "touch ran");
        works(&scene, &format!("{line}rm ran"));
    }
    if scene.program("make").arg("--version").output().is_err() {
        return skip("there is no make");
    }
    std::fs::write(scene.path("Makefile"), rule).unwrap();
    works(&scene, "touch a.o; make a.bin CC='sort'; test -e a.bin");
    // A linker that is killed half-way.
    std::fs::write(scene.path("linker"), r#"echo half > "$2"; kill -KILL $$"#).unwrap();
    works(&scene, "touch b.o; make b.bin CC='sh linker' 2> log || grep 137 log; test ! -e b.bin");
}

#[test]
fn the_recipe_for_a_directory_excludes_flock_and_adds_turns_and_signals() {
    let scene = Scene::new();
    let recipe = blocks("migrating.md").into_iter().find(|block| block.contains("spool")).unwrap();
    let line = recipe.lines().last().unwrap().strip_suffix(r#" echo "mine""#).unwrap();
    let start = |script: &str| {
        let mut job = scene.anonlock(&[]);
        Process::spawn(job.args(line.split(' ').skip(1)).args(["sh", "-c", script]))
    };
    let members = || {
        let file = scene.path(&format!("anonlock.{}.spool", nix::unistd::geteuid()));
        anonlock::inspect(file).unwrap().members
    };
    std::fs::create_dir(scene.path("spool")).unwrap();
    let mut first = start("trap 'exit 7' TERM; echo in; while :; do sleep 0.01; done");
    first.entered();
    let flock = scene.program("flock").args(["-n", "spool", "true"]).status().unwrap();
    assert_eq!(flock.code(), Some(1));
    let waiters = [1, 2, 3].map(|turn| {
        let waiter = start(&format!("echo {turn} >> order"));
        let waiting = || members().iter().filter(|it| it.state == anonlock::State::Waiting).count();
        eventually("the job is in the queue", || waiting() == turn);
        waiter
    });
    first.signal(nix::sys::signal::Signal::SIGTERM);
    assert_eq!(first.finish().code(), Some(7));
    assert!(waiters.into_iter().all(|mut waiter| waiter.finish().success()));
    assert_eq!(std::fs::read_to_string(scene.path("order")).unwrap(), "1\n2\n3\n");
}

#[test]
fn the_recipe_for_one_waiting_run_turns_the_third_away() {
    let scene = Scene::new();
    let recipe = blocks("recipes.md").into_iter().find(|block| block.contains("--name q")).unwrap();
    let line = recipe.strip_suffix(" echo \"rebuilding\"\n").unwrap();
    let start = || {
        let words = line.split(' ').map(|word| if word == "anonlock" { ANONLOCK } else { word });
        let mut job = scene.anonlock(&[]);
        Process::spawn(job.args(words.skip(1)).args(["sh", "-c", "echo in; cat"]))
    };
    let mut first = start();
    first.entered();
    let mut second = start();
    let file = scene.path(&format!("anonlock.{}.w", nix::unistd::geteuid()));
    eventually("the second waits", || anonlock::inspect(&file).unwrap().members.len() == 2);
    let mut third = start();
    assert_eq!((third.line().as_str(), third.finish().code()), ("", Some(0)));
    assert!(first.finish().success());
    second.entered();
}
